"""The in-memory engine."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import cache
from threading import Lock
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import (
    MERGE_WIDTH,
    SPREAD,
    Block,
    Kernel,
    Marks,
    Parts,
    Selection,
    Table,
    by_part,
    contiguous,
    merge_all,
    within_quota,
)
from subcure_spark.engine.values import decoded, kind_of
from subcure_spark.spec.claim import EVENT
from subcure_spark.spec.limits import LIMITS

T = TypeVar("T")
MOST_THREADS = 8


class Presenting(NamedTuple):
    """How to give results in the user's kind of frame: the input's rows under a mask, and any small table."""

    rows: Callable[[np.ndarray], Any]
    frame: Callable[[pa.Table], Any]


class LocalTable(Table):
    """An Arrow table."""

    engine = "local"

    def __init__(self, data: pa.Table, presenting: Presenting | None = None) -> None:
        self.data, self.schema = data, data.schema
        self.presenting = presenting or Presenting(data.filter, lambda small: small)
        starts = range(0, len(data) or 1, LIMITS.block_rows)
        self._blocks = cache(lambda: [Block.of(data.slice(i, starts.step)) for i in starts])  # copies share them
        self._scanned: list[Block] = []  # in their place, once they are grouped
        self._grouping: Parts | None = None
        self._counter: Table | None = None  # of the passes, if another table is

    def _scan(self, kernel: Kernel[T]) -> T:
        return merge_all(kernel, _mapped(kernel, self._scanned or self._blocks()))[0]

    def group(self, grouping: Parts) -> None:
        if grouping == self._grouping:
            return
        self._grouping = grouping
        order, runs = by_part(np.concatenate([grouping(block) for block in self._blocks()]))
        columns, self._scanned = _Reordered(self.data, order), []
        for part, start, size in runs:
            step, whole = (LIMITS.block_rows, ()) if part == SPREAD else (size, grouping.whole)
            for first in range(start, start + size, step):
                length = min(step, start + size - first)
                self._scanned.append(Block(_Window(columns, first, length), length, whole))

    def filtered(self, where: str | None) -> "LocalTable":
        assert where is None
        return copy(self)

    def united(self, tables: Sequence[Table]) -> tuple[Table, list[str | None]]:
        return copy(self), [None] * len(tables)

    def grouped(self, grouping: Parts) -> "LocalTable":
        table = copy(self)
        table.group(grouping)
        return table

    def projected(self, columns: Sequence[str]) -> "LocalTable":
        table = copy(self)
        table.data = self.data.select(columns)
        table.schema, table._counter = table.data.schema, self
        return table

    def announce(self, purpose: str) -> None:
        Table.announce(self._counter or self, purpose)

    def repeated_values(self, column: str) -> list[object]:
        self.announce("checking that the id is unique")
        counts = pc.value_counts(pa.chunked_array([decoded(block[column]) for block in self._blocks()]))
        return counts.field("values").filter(pc.greater(counts.field("counts"), 1))[:3].to_pylist()

    def _deleted(self, selection: Selection) -> np.ndarray:
        return within_quota(Marks.joined(list(_mapped(selection, self._blocks()))))

    def disjoint(self, selections: Sequence[Selection]) -> list[np.ndarray]:
        """A mask for each. Where several take copies of one row, they take different ones."""
        masks, is_free = [], np.ones(len(self.data), bool)
        for selection in selections:
            marks = Marks.joined(list(_mapped(selection, self._blocks())))
            masks.append(within_quota(Marks(marks.quota * is_free, marks.group)))
            is_free &= ~masks[-1]
        return masks

    def frame_of(self, data: pa.Table) -> Any:
        return self.presenting.frame(data)

    def removed(self, selection: Selection) -> Any:
        return self.presenting.rows(self._deleted(selection))

    def kept(self, selection: Selection) -> Any:
        return self.presenting.rows(~self._deleted(selection))

    def stream(self, selection: Selection, *, removed: bool) -> Iterator[pa.Table]:
        yield self.data.filter(self._deleted(selection) == removed)


def _mapped(function: Callable[[Block], T], blocks: list[Block]) -> Iterator[T]:
    if len(blocks) == 1:
        yield function(blocks[0])
        return
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
        for i in range(0, len(blocks), MERGE_WIDTH):
            yield from threads.map(function, blocks[i : i + MERGE_WIDTH])


class _Reordered:
    """A table's rows in another order. A column is copied when it is first read."""

    def __init__(self, data: pa.Table, order: np.ndarray) -> None:
        self.data, self.order, self.names = data, pa.array(order), frozenset(data.schema.names)
        self._columns: dict[str, pa.ChunkedArray] = {}
        self._lock = Lock()

    def column(self, name: str) -> pa.ChunkedArray:
        with self._lock:
            if name not in self._columns:
                self._columns[name] = self.data[name].take(self.order)
            return self._columns[name]


class _Window(Mapping[str, pa.Array]):
    def __init__(self, columns: _Reordered, start: int, size: int) -> None:
        self.columns, self.start, self.size = columns, start, size

    def __getitem__(self, name: str) -> pa.Array:
        return contiguous(self.columns.column(name).slice(self.start, self.size))

    def __contains__(self, name: object) -> bool:
        return name in self.columns.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns.data.schema.names)

    def __len__(self) -> int:
        return len(self.columns.data.schema)


def nested(subjects: pa.Table, events: pa.Table, on: str, events_on: str) -> tuple[pa.Table, pa.Array]:
    """The subjects with a list for each column of their events, and the keys of the events that have no subject."""
    known, keys = decoded(contiguous(subjects[on])), decoded(contiguous(events[events_on]))
    if known.type != keys.type:
        is_whole = all(pa.types.is_integer(each.type) for each in (known, keys))
        common = {"text": pa.large_string(), "number": pa.int64() if is_whole else pa.float64()}
        known, keys = (each.cast(common.get(kind_of(known.type), known.type)) for each in (known, keys))
    owners = pc.index_in(keys, value_set=known).fill_null(len(known)).to_numpy().astype(np.int64)
    order = np.sort(owners << 32 | np.arange(len(owners))) & (2**32 - 1)  # quicker than a stable sort
    offsets = np.append(0, np.cumsum(np.bincount(owners, minlength=len(known) + 1)[:-1])).astype(np.int32)
    for name, column in zip(events.schema.names, events.take(order[: offsets[-1]]).columns, strict=True):
        subjects = subjects.append_column(EVENT + name, pa.ListArray.from_arrays(offsets, contiguous(column)))
    return subjects, keys.take(order[offsets[-1] :])
