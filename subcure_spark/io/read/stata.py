"""Read a Stata file."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.errors import InputError
from subcure_spark.io.read import account
from subcure_spark.io.read.files import Fetch, File, content
from subcure_spark.io.read.loaded import Account, Loaded
from subcure_spark.io.read.strings import any_of, matches, null_where
from subcure_spark.spec.names import listing
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: Needs) -> Loaded:
    if len(files) > 1:
        raise InputError(f"The folder has several Stata files: {listing(f.name for f in files)}. Name one.")
    frame, labels = _frame_and_labels(files[0], content(files[0], fetch))

    def read_for(some: Needs) -> Loaded:
        return _labelled(frame, labels, options, some)

    def for_needs(other: Needs) -> Account | None:
        theirs = read_for(other)
        return (theirs.guesses, theirs.notes) if theirs.frame.schema == loaded.frame.schema else None

    loaded = read_for(needs)
    return replace(loaded, for_needs=for_needs)


def _labelled(frame: Any, labels: dict[str, dict[Any, str]], options: ReadOptions, needs: Needs) -> Loaded:
    roles = needs.roles(list(frame.columns))
    guesses: dict[str, Any] = {}
    columns = {}
    for name in frame.columns:
        values = _column(frame[name])
        if name in labels and not options.stata_codes and not pa.types.is_temporal(values.type):
            codes = sorted(pc.unique(values.drop_null()).to_pylist())
            known = {code: str(labels[name][code]) for code in codes if code in labels[name]}
            # Labels replace codes only where nothing is lost: each code has a label of its own.
            if known and len(set(known.values())) == len(codes) and roles.get(name) not in ("outcome", "id"):
                values = pa.array(list(known.values())).take(pc.index_in(values, pa.array(codes, values.type)))
                guesses.setdefault("value_labels", {})[name] = len(known)
            elif known and name in roles:
                shown = ", ".join(f"{code:g} is {label!r}" for code, label in list(known.items())[:5])
                guesses.setdefault("value_codes", {})[name] = shown
        columns[name] = values
    return Loaded(pa.table(columns), guesses, account.notes(guesses))


def _frame_and_labels(file: File, data: bytes) -> tuple[Any, dict[str, dict[Any, str]]]:
    """The stored values, and the value labels by column."""
    from pandas.io.stata import StataReader

    try:
        with warnings.catch_warnings(), StataReader(io.BytesIO(data)) as reader:
            warnings.simplefilter("ignore")
            frame = reader.read(convert_categoricals=False)
            sets = reader.value_labels()
            # pandas has no public way to tell which set of labels a column uses.
            used = getattr(reader, "_lbllist", None) or getattr(reader, "lbllist", frame.columns)
    except MemoryError:
        raise
    except Exception as problem:  # pandas passes on whatever a damaged file makes its parser raise
        raise InputError(f"{file.name!r} cannot be read as a Stata file ({problem}). Save it again.") from None
    return frame, {column: sets[name] for column, name in zip(frame.columns, used, strict=True) if name in sets}


def _column(series: Any) -> pa.Array:
    values = pa.array(series, from_pandas=True)
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp("us"), safe=False)
        has_clock = any_of(pc.not_equal(values, pc.floor_temporal(values, unit="day")))
        return values if has_clock else values.cast(pa.date32())
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return values
    values = values.cast(pa.string())
    return null_where(values, matches(values, ""))  # Stata's missing text is the empty string
