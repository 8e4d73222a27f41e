"""Columns of codes with value labels, as Stata and SPSS store them. Both the code and the label stay known."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.spellings import is_code
from subcure_spark.io.read.cells.strings import any_of, matches, null_where
from subcure_spark.io.read.source import Guesses, Source
from subcure_spark.io.read.typed import without_missing
from subcure_spark.spec.claim import STORED, ColumnRoles
from subcure_spark.spec.levels import Declaration, Declarations
from subcure_spark.spec.names import fold
from subcure_spark.spec.read_options import ReadOptions

_NO_ANSWER = re.compile(
    r"(refus|declined to|inapplicable|missing|unknown|skipped|(don.?t|do not|doesn.?t) know|prefer not"
    r"|no (answer|response|data)|not (applicable|answered|asked|ascertained|available|in universe|stated|reported)).*"
    r"|declined|n/?a|dk(/.*)?|niu|iap"
)


@dataclass(frozen=True)
class LabelledFile:
    """`gaps` counts, by column, the kinds of missing value that the file tells apart. They are null in `frame`."""

    frame: Any  # of pandas
    labels: Mapping[str, Mapping[Any, str]]
    gaps: Mapping[str, Counter[str]] = field(default_factory=dict)
    guesses: Mapping[str, Any] = field(default_factory=dict)


def labelled_table(file: LabelledFile, options: ReadOptions, needs: ColumnRoles) -> Source:
    def again(other: ColumnRoles) -> Guesses | None:
        theirs, their_declared, their_guesses = _read(file, options, other)
        return their_guesses if (theirs.schema, their_declared) == (table.schema, declared) else None

    table, declared, guesses = _read(file, options, needs)
    if needs.stored and options.missing:
        stored = _read(file, replace(options, missing=None), replace(needs, rules=2))[0]
        names = [*table.column_names, *(STORED + name for name in stored.column_names)]
        table = pa.table([*table.columns, *stored.columns], names)
    return Source(LocalTable(table), declared).guessing(guesses, again)


def _read(file: LabelledFile, options: ReadOptions, needs: ColumnRoles) -> tuple[pa.Table, Declarations, Guesses]:
    roles, columns = needs.roles(list(file.frame.columns)), {}
    guesses = dict(file.guesses)
    declared: dict[str, Declaration] = {}

    def note(kind: str, detail: object) -> None:
        guesses.setdefault(kind, {})[name] = detail

    for name in file.frame.columns:
        values, role = _column(file.frame[name]), roles.get(name)
        labels = {} if pa.types.is_temporal(values.type) else file.labels.get(name, {})
        if options.missing and labels and role != "id":
            named = [str(code) for code, label in labels.items() if fold(str(label)) in map(fold, options.missing)]
            values = without_missing(values, [*options.missing, *named])
        if role and (gaps := file.gaps.get(name)):
            note("kinds_of_missing", ", ".join(f"{count:,} × {kind}" for kind, count in sorted(gaps.items())))
        codes = sorted(pc.unique(values.drop_null()).to_pylist()) if labels and not options.stata_codes else []
        known = {code: str(labels[code]) for code in codes if code in labels}
        is_nominal = known and len(known) == len(codes) and role not in ("outcome", "id")
        is_nominal = is_nominal and not (needs.rules > 1 and _repeat_their_numbers(known))
        if needs.rules > 2 and role in ("outcome", "treatment", *["confounder", "computed"] * (not is_nominal)):
            _refuse_missing_codes(name, values, labels, options)
        if is_nominal and len(set(known.values())) == len(codes):
            values = pa.array(list(known.values())).take(pc.index_in(values, pa.array(codes, values.type)))
            note("value_labels", len(known))
            unused = {str(label): code for code, label in labels.items()}
            aliases = unused | {label: code for code, label in known.items()}
            declared[name] = Declaration(True, tuple(known.values()), tuple(aliases.items()))
        elif labels:  # where two codes share a label, the codes are the levels
            aliases_of_codes = tuple((code, str(label)) for code, label in labels.items())
            declared[name] = Declaration(bool(is_nominal), (), aliases_of_codes)
            if known and role and not is_nominal:
                note("value_codes", ", ".join(f"{shown(code)} is {text!r}" for code, text in list(known.items())[:5]))
        columns[name] = values
    return pa.table(columns), declared, guesses


def _refuse_missing_codes(name: str, values: pa.Array, labels: Mapping[Any, str], options: ReadOptions) -> None:
    """A value whose label says that there is no answer, or a labelled code such as 99 far from the real values."""
    found = pc.unique(values.drop_null()).to_pylist() if labels and kind_of(values.type) == "number" else []
    real, kept = [value for value in found if not is_code(value)], options.not_missing or ()
    for code in sorted(labels.keys() & found):
        label = str(labels[code])
        is_apart = len(found) > 2 and is_code(code) and all(abs(code - value) > 5 for value in real)
        if (is_apart or _NO_ANSWER.fullmatch(fold(label))) and shown(code) not in kept and label not in kept:
            raise InputError(
                f"Column {name!r} holds {shown(code)}, which the file labels {label!r}. Pass --missing={shown(code)} "
                f"if that stands for no value, or --not-missing={shown(code)} if it is a real one."
            )


def _repeat_their_numbers(labels: Mapping[Any, str]) -> bool:
    """Whether most labels are just their code, or their code and one unit, such as "5 years"."""
    found = ((code, re.fullmatch(r"\s*([-+]?\d*\.?\d+)\s*(\D*?)s?\s*", label)) for code, label in labels.items())
    units = Counter(match[2] for code, match in found if match and float(match[1]) == code)
    return 2 * max(units.values(), default=0) > max(len(labels), 2)


def shown(code: object) -> str:
    return repr(code).removesuffix(".0")


def _column(series: Any) -> pa.Array:
    values = pa.array(series, from_pandas=True)
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp("us"), safe=False)
        has_clock = any_of(pc.not_equal(values, pc.floor_temporal(values, unit="day")))
        return values if has_clock else values.cast(pa.date32())
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type) or pa.types.is_date(values.type):
        return values
    values = values.cast(pa.string())
    return null_where(values, matches(values, ""))  # missing text is stored as the empty string
