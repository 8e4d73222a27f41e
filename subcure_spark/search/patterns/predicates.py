"""Predicates: which rows they match, and how a pattern is saved and read back."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.scan import Block, Marks, Selection
from subcure_spark.engine.values import as_floats, decoded, factorise, is_present
from subcure_spark.errors import InputError, refuse
from subcure_spark.results.schema import PatternRecord
from subcure_spark.search.patterns.literals import Value, family, stored_value
from subcure_spark.spec.names import find_column

COMPARISONS = {"=": operator.eq, ">=": operator.ge, "<=": operator.le}


@dataclass(frozen=True)
class Predicate:
    """`value` is in its JSON form. A null or NaN matches no predicate."""

    column: str
    op: str
    value: Value


@dataclass(frozen=True)
class AnyOf:
    """A union of conjunctions. Iterating gives all their predicates."""

    groups: tuple[tuple[Predicate, ...], ...]

    def __iter__(self) -> Iterator[Predicate]:
        return (predicate for group in self.groups for predicate in group)


Condition = Sequence[Predicate] | AnyOf


class Matcher:
    """Evaluates patterns on one block. Each column is converted once, and each predicate tested once."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self._columns: dict[str, tuple[np.ndarray, Any]] = {}
        self._matches: dict[Predicate, np.ndarray] = {}

    def __call__(self, predicates: Condition) -> np.ndarray:
        if isinstance(predicates, AnyOf):
            return np.logical_or.reduce([self(group) for group in predicates.groups])
        matches = np.ones(self.block.size, bool)
        for predicate in predicates:
            if predicate not in self._matches:
                self._matches[predicate] = self._test(predicate)
            matches &= self._matches[predicate]
        return matches

    def _test(self, predicate: Predicate) -> np.ndarray:
        array, compare = self.block[predicate.column], COMPARISONS[predicate.op]
        if array.null_count == len(array):
            return np.zeros(len(array), bool)
        if predicate.column not in self._columns:
            self._columns[predicate.column] = _comparable(array)
        numbers, extra = self._columns[predicate.column]
        kind, value = family(array.type), stored_value(predicate.value, array.type)
        if isinstance(value, str):
            places = np.flatnonzero(extra == np.array(value, object))
            return numbers == int(places[0]) if len(places) == 1 else np.isin(numbers, places)
        if kind not in ("float", "decimal"):
            return _compare_integers(numbers, predicate.op, value) & extra
        matches = compare(numbers, float(value))
        if kind == "decimal":  # several decimals may round to the same double
            ties = np.flatnonzero(numbers == float(value))
            codes, tied = factorise(decoded(array).take(ties))
            matches[ties] = np.array([compare(Fraction(item), value) for item in tied.to_pylist()], bool)[codes]
        return matches


def _comparable(array: pa.Array) -> tuple[np.ndarray, Any]:
    """Codes and labels for text, doubles for floats and decimals, and else integers and which are present."""
    kind = family(array.type)
    if kind == "text":
        codes, labels = factorise(array)
        return codes, np.array(labels.to_pylist(), object)
    if kind in ("float", "decimal"):
        return as_floats(array), None
    array = decoded(array)
    if kind == "date":
        array = array.cast(pa.date32()).view(pa.int32())
    elif kind != "integer":
        array = array.cast(pa.int64())
    return array.fill_null(0).to_numpy(), is_present(array)


def _compare_integers(numbers: np.ndarray, op: str, value: Fraction) -> np.ndarray:
    limits = np.iinfo(numbers.dtype)
    low = limits.min if op == "<=" else max(math.ceil(value), limits.min)
    high = limits.max if op == ">=" else min(math.floor(value), limits.max)
    if low > high:
        return np.zeros(len(numbers), bool)
    return (numbers >= numbers.dtype.type(low)) & (numbers <= numbers.dtype.type(high))


@dataclass(frozen=True)
class PatternSelection:
    """The rows that match and are analysed."""

    predicates: Condition
    analysed: Complete
    counts_copies = False

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.analysed.columns, *(predicate.column for predicate in self.predicates))

    def __call__(self, block: Block) -> Marks:
        return Marks.of(Matcher(block)(self.predicates) & block.derive(self.analysed))


def saved_selection(pattern: Mapping[str, Any], schema: pa.Schema, analysed: Complete) -> Selection:
    """A saved pattern, checked against a table that may be newer than the one that it was found on."""
    groups, problems = [], []
    for group in pattern.get("groups") or [pattern]:
        predicates = []
        for saved in group.get("predicates") or [{}]:
            try:
                predicates.append(_bound(saved, schema))
            except InputError as problem:
                problems.append(str(problem))
        groups.append(tuple(predicates))
    refuse(list(dict.fromkeys(problems)))
    return PatternSelection(AnyOf(tuple(groups)), analysed)


def _bound(saved: dict[str, Any], schema: pa.Schema) -> Predicate:
    if saved.get("op") not in COMPARISONS or "column" not in saved or not isinstance(saved.get("value"), Value):
        raise InputError(f"The saved pattern is damaged: {saved} is not a predicate. Run the repair again.")
    predicate = Predicate(find_column(saved["column"], schema.names, "pattern column"), saved["op"], saved["value"])
    data_type = schema.field(predicate.column).type
    try:
        if not pa.types.is_null(data_type):
            value = stored_value(predicate.value, data_type)
            if isinstance(value, str) and predicate.op != "=":
                raise ValueError(value)
    except (ValueError, OverflowError):
        raise InputError(
            f"The pattern tests {predicate.column} {predicate.op} {predicate.value!r}, but column "
            f"{predicate.column!r} has the type {data_type} in this table. Convert it to the type that it had "
            "when the pattern was found."
        ) from None
    return predicate


def in_words(pattern: PatternRecord) -> str:
    """
    >>> in_words({"predicates": [{"column": "age", "op": ">=", "value": 65}]})
    'age is at least 65'
    """
    verbs = {"=": "is", ">=": "is at least", "<=": "is at most"}
    clauses = []
    for predicate in pattern["predicates"]:
        value, op = predicate["value"], predicate["op"]
        shown = f'"{value}"' if isinstance(value, str) and op == "=" else str(value)
        clauses.append(f"{predicate['column']} {verbs[op]} {shown.lower() if isinstance(value, bool) else shown}")
    return " and ".join(filter(None, [", ".join(clauses[:-1]), *clauses[-1:]]))
