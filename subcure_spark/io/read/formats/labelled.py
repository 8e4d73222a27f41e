"""Stata, SPSS and SAS files, whose columns may hold codes with value labels. Both code and label stay known."""

import io
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import time
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.spellings import is_code
from subcure_spark.io.read.cells.strings import any_of, matches, null_where
from subcure_spark.io.read.listing import Fetch, File, only_file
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
_DOT = 2_147_483_621  # the key of "." among value labels. ".a" to ".z" follow it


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


def read_stata(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    data = only_file(files, fetch)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = _parsed(data)
    except MemoryError:
        raise
    except Exception as problem:  # pandas passes on whatever a damaged file makes its parser raise
        raise InputError(f"{files[0].name!r} cannot be read as a Stata file ({problem}). Save it again.") from None
    return labelled_table(file, options, needs)


def _parsed(data: bytes) -> LabelledFile:
    from pandas.io.stata import StataReader

    with StataReader(io.BytesIO(data)) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = getattr(reader, "_lbllist", None) or getattr(reader, "lbllist", frame.columns)
    labels = {column: sets[name] for column, name in zip(frame.columns, used, strict=True) if name in sets}
    gaps: dict[str, Counter[str]] = {}
    if wanted := [name for name in frame if frame[name].dtype.kind == "f" and frame[name].isna().any()]:
        with StataReader(io.BytesIO(data)) as reader:
            marked = reader.read(convert_categoricals=False, convert_missing=True, convert_dates=False, columns=wanted)
        for name in wanted:
            kinds = Counter(map(str, marked[name][frame[name].isna().to_numpy()]))
            gaps[name] = Counter({_named(kind, labels.get(name, {})): n for kind, n in kinds.items() if len(kind) == 2})
    return LabelledFile(frame, labels, gaps)


def _named(kind: str, labels: dict) -> str:
    label = labels.get(_DOT + 1 + ord(kind[1]) - ord("a"))
    return kind if label is None else f"{kind} {label!r}"


def read_spss_or_sas(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"Reading {files[0].name!r} needs pyreadstat. Install subcure-spark with its [spss-sas] extra."
        ) from None
    data = only_file(files, fetch)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(data)
        try:
            if data.startswith(b"$FL"):
                reader = partial(pyreadstat.read_sav, user_missing=True)
            else:
                reader = pyreadstat.read_xport if data.startswith(b"HEADER") else pyreadstat.read_sas7bdat
            reader = partial(reader, str(path), encoding=options.encoding)
            frame, meta = reader()
            durations = _long_durations(frame, reader)
        except MemoryError:
            raise
        except Exception as problem:  # its own errors, and those of decoding
            raise InputError(
                f"{files[0].name!r} cannot be read as SPSS or SAS data ({problem}). Save it again, or try --encoding."
            ) from None
    labels = meta.variable_value_labels
    gaps = {
        name: _take_missing(frame, name, ranges, labels.get(name, {})) for name, ranges in meta.missing_ranges.items()
    }
    kind, frame = ("seconds", frame.assign(**durations)) if needs.rules > 1 else ("cut_durations", frame)
    guesses = {kind: dict.fromkeys(durations, True)} if durations else {}
    return labelled_table(LabelledFile(frame, labels, gaps, guesses), options, needs)


def _long_durations(frame: Any, reader: Callable[..., Any]) -> dict[str, Any]:
    """In seconds: the columns that pyreadstat made times of day of, although they are negative or pass 24 hours."""
    names = [name for name in frame if any(isinstance(value, time) for value in frame[name].dropna()[:1])]
    seconds = reader(usecols=names, disable_datetime_conversion=True)[0] if names else {}
    return {name: seconds[name] for name in names if not seconds[name].dropna().between(0, 86_400, "left").all()}


def _take_missing(frame: Any, name: str, ranges: Sequence[dict], labels: dict) -> Counter[str]:
    """Make the values that the file declares as missing null, and count them."""
    counts = frame[name].value_counts()
    codes = [code for code in counts.index.tolist() if any(span["lo"] <= code <= span["hi"] for span in ranges)]
    frame[name] = frame[name].mask(frame[name].isin(codes))
    return Counter(
        {shown(code) + (f" {labels[code]!r}" if code in labels else ""): int(counts[code]) for code in codes}
    )
