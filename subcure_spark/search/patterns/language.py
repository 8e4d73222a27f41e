"""Which columns a pattern may use."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.hashing import distinct, mix, value_words
from subcure_spark.engine.scan import Scan
from subcure_spark.engine.values import as_floats, checked_text, factorise, is_present, sources_of, with_derived
from subcure_spark.errors import InputError, refuse
from subcure_spark.problem.statement import Problem
from subcure_spark.search.patterns.predicates import family
from subcure_spark.spec.levels import AS_STORED
from subcure_spark.spec.names import find_column, listing
from subcure_spark.spec.query import columns_by_role

SKETCH = 2048
FEW_VALUES = 20  # a column with no more is never taken for a key
KEY_NAME = re.compile(r"(^|[\W_])(id|key)$|[a-z](Id|ID|Key)$|^ID$")


class Sketch(NamedTuple):
    """A column's distinct values of lowest hash with their counts, its extremes, and its bytes of text."""

    hashes: np.ndarray
    counts: np.ndarray
    low: float
    high: float
    text: int


def _merged_sketches(sketches: list[Sketch]) -> Sketch:
    hashes, counts, lows, highs, texts = zip(*sketches, strict=True)
    hashes, counts = distinct(np.concatenate(hashes), np.concatenate(counts), most=SKETCH)
    return Sketch(hashes, counts, min(lows), max(highs), sum(texts))


def _counted(array: pa.Array) -> tuple[pa.Array, np.ndarray]:
    codes, values = factorise(array)
    counts = np.bincount(codes, minlength=len(values))
    return values.filter(pa.array(counts > 0)), counts[counts > 0]


def _sketch(array: pa.Array, complete: np.ndarray) -> Sketch:
    used, kind = complete & is_present(array), family(array.type)
    values, counts = _counted(array if used.all() else array.filter(pa.array(used)))
    hashes = mix(value_words(values))
    lowest = np.argpartition(hashes, min(2 * SKETCH, len(hashes) - 1))[: 2 * SKETCH]
    hashes, copies = distinct(hashes[lowest], counts[lowest], most=SKETCH)
    numbers = as_floats(values) if kind == "integer" else np.zeros(0)
    text = int(pc.binary_length(values.cast(pa.large_string())).to_numpy() @ counts) if kind == "text" else 0
    low, high = numbers.min(initial=np.inf), numbers.max(initial=-np.inf)
    return Sketch(hashes, copies, low, high, text)


@dataclass(frozen=True)
class Language:
    """`ordered` columns take <= and >= too. `row_bytes` is about what one sampled row weighs."""

    columns: tuple[str, ...]
    ordered: frozenset[str]
    row_bytes: int
    left_out: dict[str, list[str]]
    unnamed: frozenset[str] = frozenset()  # by the model and by --pattern-columns

    def notes(self) -> list[str]:
        return [
            f"Left out of the pattern columns as {reason}: {listing(names)}." for reason, names in self.left_out.items()
        ]


def candidate_columns(problem: Problem) -> list[str]:
    """The columns named by the user, or else all whose role allows it."""
    schema, given = problem.table.schema, problem.options.pattern_columns
    if given is None:
        return sorted(name for name in schema.names if name not in _reserved(problem))
    names, problems = set(), [] if given else ["--pattern-columns names no column. Name some, or leave it out."]
    for typed in given:
        try:
            names.add(name := find_column(typed, schema.names, "pattern column"))
        except InputError as fault:
            problems.append(str(fault))
            continue
        if family(data_type := schema.field(name).type) == "other" and not pa.types.is_null(data_type):
            problems.append(
                f"The pattern column {name!r} has the type {data_type}, which a predicate cannot test. "
                "Derive a number, a date or a label from it."
            )
    refuse(problems)
    return sorted(names)


def _reserved(problem: Problem) -> dict[str | None, str]:
    """The columns that describe no subpopulation, with their roles."""
    roles = [
        (column, role.label)
        for name, role in columns_by_role(problem.query)
        if not role.in_patterns
        for column in sources_of([name])
    ]
    return dict([(problem.options.id, "id"), *roles])


def reserved_warnings(problem: Problem, candidates: list[str]) -> list[str]:
    roles = _reserved(problem)
    named = [name for name in candidates if name in roles]
    return [f"The pattern may use the {roles[name]} {name!r}, so the group may be no subpopulation." for name in named]


def sketching(problem: Problem, candidates: list[str]) -> Scan[dict[str, Sketch]]:
    """A sketch of each column over the complete rows."""
    names = dict.fromkeys([*candidates, *problem.encoding.columns])
    schema = with_derived(problem.table.schema, names)
    wanted = [name for name in names if family(schema.field(name).type) in _sketched(name in candidates)]
    complete = problem.encoding.complete
    return Scan(
        [*complete.columns, *wanted],
        lambda block: {name: _sketch(checked_text(name, block[name]), block.derive(complete)) for name in wanted},
        lambda parts: {name: _merged_sketches([part[name] for part in parts]) for name in wanted},
    )


def _sketched(candidate: bool) -> tuple[str, ...]:
    """Of the model's other columns, only the length of text matters."""
    return ("text", "integer", "float", "decimal", "boolean", "date", "timestamp") if candidate else ("text",)


def choose_language(problem: Problem, candidates: list[str], sketches: dict[str, Sketch], ranges: bool) -> Language:
    columns, ordered = [], set()
    left_out: dict[str, list[str]] = {}
    for name in candidates:
        data_type = problem.table.schema.field(name).type
        kind = family(data_type)
        codes = name in problem.query.categorical or (kind == "integer" and pa.types.is_dictionary(data_type))
        takes_ranges = ranges and kind not in ("text", "boolean") and not codes
        if pa.types.is_null(data_type) or (name in sketches and not len(sketches[name].counts)):
            reason = "empty"
        elif not problem.stored.get(name, AS_STORED).is_testable:
            reason = "text that SQL does not read as the same numbers or dates"
        elif kind == "other":
            reason = "of a type that a predicate cannot test"
        else:
            reason = "" if problem.options.pattern_columns else _too_specific(name, kind, sketches[name], takes_ranges)
        if reason:
            left_out.setdefault(reason, []).append(name)
            continue
        columns.append(name)
        if takes_ranges:
            ordered.add(name)
    held = {*columns, *problem.encoding.columns}
    formed = 0 if problem.encoding.view is None else problem.encoding.values_per_row + 4
    text = sum(sketches[name].text for name in held if name in sketches)
    unnamed = frozenset(() if problem.options.pattern_columns else columns) - set(sources_of(problem.encoding.columns))
    row_bytes = 8 * (len(held) + formed) + text // problem.rows + 32
    return Language(tuple(columns), frozenset(ordered), row_bytes, left_out, unnamed)


def _too_specific(name: str, kind: str, sketch: Sketch, takes_ranges: bool) -> str:
    """Why a column would name single rows instead of describing a group. Empty if it would not."""
    values, rows = len(sketch.counts), sketch.counts.sum()
    if values <= FEW_VALUES:
        return ""
    if kind == "integer" and rows == values:
        numbered = sketch.high - sketch.low < 2 * values or sketch.high > 1e9
        if numbered or values >= 1000 or KEY_NAME.search(name):
            return "keys or free text"
    mostly_single = 2 * np.count_nonzero(sketch.counts == 1) > rows
    if kind == "text":
        return "keys or free text" if mostly_single else ""
    return "too fine for equality tests" if mostly_single and not takes_ranges else ""
