"""Which rows are which: their keys, the check of an id, fingerprints, and selections of rows by key."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import checksum, distinct, find, hash_rows, value_words
from subcure_spark.engine.scan import (
    EVERY_COPY,
    Arrays,
    Block,
    Kernel,
    Marks,
    Scan,
    Selection,
    Table,
    keeping,
    within_quota,
)
from subcure_spark.engine.values import is_present
from subcure_spark.errors import InputError
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import fold, listing

MOST_SPANS = 100_000
_REMEDY = "Name a unique, complete column, or leave --id out to know rows by their content."
T = TypeVar("T")


def key_columns(id_column: str | None, columns: Sequence[str]) -> tuple[str, ...]:
    """The columns whose hash is a row's key, in an order that does not depend on the table's."""
    return (id_column,) if id_column is not None else tuple(sorted(columns, key=lambda name: (fold(name), name)))


@dataclass(frozen=True)
class KeySelection:
    """Delete `quota[i]` rows whose key is `keys[i]`. The keys are sorted."""

    columns: tuple[str, ...]
    keys: np.ndarray
    quota: np.ndarray

    @classmethod
    def nothing(cls) -> "KeySelection":
        return cls((), np.zeros(0, np.uint64), np.zeros(0, np.int64))

    @property
    def counts_copies(self) -> bool:
        return bool((self.quota != EVERY_COPY).any())

    def __call__(self, block: Block) -> Marks:
        keys = hash_rows(block, self.columns)
        quota = np.zeros(block.size, np.int64)
        rows, places = find(self.keys, keys)
        quota[rows] = self.quota[places]
        return Marks(quota, keys)


@dataclass(frozen=True)
class SomeCopies(KeySelection):
    """It also knows the `shares` of each key's copies that go. No block knows which ones, so each loses that share."""

    shares: np.ndarray


def shares_gone(selection: Selection, block: Block) -> np.ndarray:
    """For each row. Only `SomeCopies` may count copies."""
    marks = selection(block)
    shares = (marks.quota > 0) * 1.0
    if isinstance(selection, SomeCopies) and selection.counts_copies:
        rows, places = find(selection.keys, marks.group)
        shares[rows] = selection.shares[places]
    return shares


def key_counts(columns: Sequence[str]) -> Scan[Arrays]:
    """The distinct keys of a small table, sorted, and how often each occurs."""
    return keeping(columns, lambda block: (hash_rows(block, columns), np.ones(block.size, np.int64)), distinct)


@dataclass(frozen=True)
class Digest:
    rows: int
    checksum: int

    def __str__(self) -> str:
        return f"{self.rows}:{self.checksum:016x}"

    @staticmethod
    def total(parts: list["Digest"]) -> "Digest":
        return Digest(sum(part.rows for part in parts), sum(part.checksum for part in parts) % 2**64)


def fingerprint(columns: Sequence[str]) -> Scan[Digest]:
    return Scan(columns, lambda block: Digest(block.size, checksum(hash_rows(block, columns))))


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


def check_ids(table: Table, column: str, summary: IdSummary, role: str = "id", remedy: str = _REMEDY) -> None:
    if summary.missing:
        raise InputError(f"The {role} {column!r} is missing in {summary.missing:,} of the rows. {remedy}")
    if summary.spans is None and (repeated := table.repeated_values(column)):
        raise InputError(f"The {role} {column!r} is not unique: it repeats {listing(repeated)}. {remedy}")


@dataclass(frozen=True)
class Fetched:
    rows: pa.Table
    marks: Marks


def fetch_selected(selection: Selection, schema: pa.Schema) -> Scan[Fetched]:
    """The selected rows, with the columns and types of `schema`."""

    def fetched(block: Block) -> Fetched:
        marks = selection(block)
        chosen = np.flatnonzero(within_quota(marks))
        rows = block.take(chosen, schema.names).to_arrow().cast(schema)
        return Fetched(rows, Marks(marks.quota[chosen], marks.group[chosen]))

    def merge(parts: list[Fetched]) -> Fetched:
        marks = Marks.joined([part.marks for part in parts])
        chosen = within_quota(marks)
        rows = pa.concat_tables([part.rows for part in parts]).filter(chosen)
        return Fetched(rows, Marks(marks.quota[chosen], marks.group[chosen]))

    return Scan([*schema.names, *selection.columns], fetched, merge)


def fetch_if_small(selection: Selection, schema: pa.Schema) -> Scan[Fetched | None]:
    """The same, or None once the rows are too large for the driver."""
    kernel, most = fetch_selected(selection, schema), LIMITS.fetched_bytes

    def small(found: Fetched) -> Fetched | None:
        return found if found.rows.nbytes + 16 * len(found.rows) <= most else None

    def merge(parts: list[Any]) -> Fetched | None:
        return small(kernel.merge(parts)) if all(parts) else None

    return Scan(kernel.columns, lambda block: small(kernel(block)), merge)


def count_selected(selection: Selection) -> Scan[int]:
    """How many rows the selection matches, all copies included."""
    return Scan(selection.columns, lambda block: int(np.count_nonzero(selection(block).quota)))


def on_selected(selection: Selection, kernel: Kernel[T]) -> Scan[T]:
    """The kernel sees only the selected rows of each block."""

    def measure(block: Block) -> T:
        return kernel(block.take(np.flatnonzero(selection(block).quota), kernel.columns))

    return Scan([*selection.columns, *kernel.columns], measure, kernel.merge)
