"""Check that an id column names every row once."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import value_words
from subcure_spark.engine.scan import Scan, Table
from subcure_spark.engine.values import is_present
from subcure_spark.errors import InputError
from subcure_spark.spec.names import listing

MOST_SPANS = 100_000
_REMEDY = "Name a unique, complete column, or leave --id out to know rows by their content."


@dataclass(frozen=True)
class IdSummary:
    """`spans` has the lowest and highest id of each run in a block, or is None if they cannot prove uniqueness."""

    missing: int
    spans: np.ndarray | None


def summarise_ids(column: str) -> Scan[IdSummary]:
    """Ids that were issued in order are proven unique here, which saves a shuffle."""
    return Scan([column], lambda block: block.converted(column, _id_summary), _merged_ids)


def _id_summary(ids: pa.Array) -> IdSummary:
    words = np.sort(value_words(ids).view(np.int64))
    gaps = np.diff(words.view(np.uint64))
    ends = np.flatnonzero(gaps > max(gaps.sum() // np.uint64(8), 1))  # a block may join the ends of several files
    lows, highs = np.concatenate([words[:1], words[ends + 1]]), np.concatenate([words[ends], words[-1:]])
    spans = np.column_stack([lows, highs]) if gaps.all() else None
    return IdSummary(len(ids) - int(is_present(ids).sum()), spans)


def _merged_ids(parts: list[IdSummary]) -> IdSummary:
    missing = sum(part.missing for part in parts)
    known = [part.spans for part in parts if part.spans is not None]
    if len(known) < len(parts):
        return IdSummary(missing, None)
    spans = np.concatenate(known)
    spans = spans[np.argsort(spans[:, 0])]
    apart = (spans[1:, 0] > spans[:-1, 1]).all()
    return IdSummary(missing, spans if apart and len(spans) <= MOST_SPANS else None)


def check_ids(table: Table, column: str, summary: IdSummary) -> None:
    if summary.missing:
        raise InputError(f"The id {column!r} is missing in {summary.missing:,} of the rows. {_REMEDY}")
    if summary.spans is None and (repeated := table.repeated_values(column)):
        raise InputError(f"The id {column!r} is not unique: it repeats {listing(repeated)}. {_REMEDY}")
