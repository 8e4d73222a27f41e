"""The in-memory engine."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import (
    BLOCK_ROWS,
    MERGE_WIDTH,
    Block,
    Kernel,
    Marks,
    Selection,
    Table,
    merge_all,
    within_quota,
)
from subcure_spark.engine.values import decoded

T = TypeVar("T")
MOST_THREADS = 8


class LocalTable(Table):
    """An Arrow table. Where it was made from a pandas `frame`, results are rows of that frame."""

    engine = "local"

    def __init__(self, data: pa.Table, frame: Any = None) -> None:
        self.data, self.frame, self.schema = data, frame, data.schema
        self._blocks = [Block.of(data.slice(i, BLOCK_ROWS)) for i in range(0, len(data) or 1, BLOCK_ROWS)]

    def _scan(self, kernel: Kernel[T]) -> T:
        return merge_all(kernel, self._map(kernel))[0]

    def _map(self, function: Callable[[Block], T]) -> Iterator[T]:
        if len(self._blocks) == 1:
            yield function(self._blocks[0])
            return
        with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
            for i in range(0, len(self._blocks), MERGE_WIDTH):
                yield from threads.map(function, self._blocks[i : i + MERGE_WIDTH])

    def repeated_values(self, column: str) -> list[object]:
        self.announce("checking that the id is unique")
        counts = pc.value_counts(pa.chunked_array([decoded(block[column]) for block in self._blocks]))
        return counts.field("values").filter(pc.greater(counts.field("counts"), 1))[:3].to_pylist()

    def _deleted(self, selection: Selection) -> np.ndarray:
        return within_quota(Marks.joined(list(self._map(selection))))

    def _rows(self, mask: np.ndarray) -> Any:
        return self.data.filter(mask) if self.frame is None else self.frame.iloc[np.flatnonzero(mask)].copy()

    def removed(self, selection: Selection) -> Any:
        return self._rows(self._deleted(selection))

    def kept(self, selection: Selection) -> Any:
        return self._rows(~self._deleted(selection))

    def stream(self, selection: Selection, *, removed: bool) -> Iterator[pa.Table]:
        yield self.data.filter(self._deleted(selection) == removed)
