"""Predicates: which rows they match, their values as JSON without a lost digit, and reading a saved pattern."""

import math
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.scan import Block, Marks, Selection
from subcure_spark.engine.values import as_floats, decoded, factorise, is_present, kind_of
from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.names import find_column

Value = bool | int | float | str
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime(1970, 1, 1)
_INSTANT = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(\.\d+)?(\+00:00)?")
COMPARISONS = {"=": operator.eq, ">=": operator.ge, "<=": operator.le}


def family(data_type: pa.DataType) -> str:
    """How a column is compared: integer, float, decimal, boolean, text, date, timestamp, or other for not at all."""
    types = pa.types
    if types.is_dictionary(data_type):
        return family(data_type.value_type)
    tests = {
        "integer": types.is_integer,
        "float": types.is_floating,
        "decimal": types.is_decimal,
        "boolean": types.is_boolean,
        "date": types.is_date,
        "timestamp": types.is_timestamp,
    }
    return next((name for name, test in tests.items() if test(data_type)), None) or (
        "text" if kind_of(data_type) == "text" else "other"
    )


def json_value(scalar: pa.Scalar) -> Value:
    """Decimals, dates and timestamps become text. An instant with a time zone is given in UTC."""
    kind = family(scalar.type)
    if kind == "timestamp":
        per_second = TICKS_PER_SECOND[scalar.type.unit]
        seconds, ticks = divmod(scalar.value, per_second)
        fraction = f".{ticks * 10**9 // per_second:09d}".rstrip("0") if ticks else ""
        return (_EPOCH + timedelta(seconds=seconds)).isoformat() + fraction + ("+00:00" if scalar.type.tz else "")
    value = scalar.as_py()
    return value.isoformat() if kind == "date" else f"{value:f}" if kind == "decimal" else value


def stored_value(value: Value, data_type: pa.DataType) -> Fraction | str:
    """A JSON value in the unit that a column of this type stores. ValueError if the two cannot be compared."""
    data_type = data_type.value_type if pa.types.is_dictionary(data_type) else data_type
    kind = family(data_type)
    if isinstance(value, bool):
        if kind == "boolean":
            return Fraction(value)
    elif kind in ("integer", "float", "decimal"):
        if isinstance(value, int | float):
            return Fraction(Decimal(repr(value)) if kind == "decimal" else value)
        if re.fullmatch(r"-?\d+(\.\d+)?" if kind == "decimal" else r"-?\d+\.\d+", value):
            return Fraction(value)
    elif isinstance(value, str):
        if kind == "text":
            return value
        if kind == "date":
            return Fraction((date.fromisoformat(value) - _EPOCH.date()).days)
        if kind == "timestamp" and (parts := _INSTANT.fullmatch(value)) and bool(parts[3]) == bool(data_type.tz):
            seconds = (datetime.fromisoformat(parts[1]) - _EPOCH) // timedelta(seconds=1)
            return (seconds + Fraction(parts[2] or 0)) * TICKS_PER_SECOND[data_type.unit]
    raise ValueError(value)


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
    """The analysed rows that match, or with `others` those that do not."""

    predicates: Condition
    analysed: Complete
    others: bool = False
    counts_copies = False

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.analysed.columns, *(predicate.column for predicate in self.predicates))

    def __call__(self, block: Block) -> Marks:
        return Marks.of((Matcher(block)(self.predicates) != self.others) & block.derive(self.analysed))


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
