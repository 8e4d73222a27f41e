"""Bring a small selection's rows to the driver, in a pass that other kernels can share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.engine.scan import Block, Kernel, Marks, Selection, within_quota

T = TypeVar("T")
MOST_FETCHED_BYTES = 24 << 20


@dataclass(frozen=True)
class Fetched:
    rows: pa.Table
    marks: Marks

    def size(self) -> int:
        return int(self.rows.nbytes) + 16 * len(self.rows)


@dataclass(frozen=True)
class FetchSelected:
    """A kernel: the selected rows, with the columns and types of `schema`."""

    selection: Selection
    schema: pa.Schema

    @property
    def columns(self) -> Sequence[str]:
        return list(dict.fromkeys([*self.schema.names, *self.selection.columns]))

    def __call__(self, block: Block) -> Fetched:
        marks = self.selection(block)
        chosen = np.flatnonzero(within_quota(marks))
        return Fetched(
            block.take(chosen, self.schema.names).to_arrow().cast(self.schema),
            Marks(marks.quota[chosen], marks.group[chosen]),
        )

    def merge(self, parts: list[Fetched]) -> Fetched:
        marks = Marks.joined([part.marks for part in parts])
        chosen = within_quota(marks)
        rows = pa.concat_tables([part.rows for part in parts]).filter(chosen)
        return Fetched(rows, Marks(marks.quota[chosen], marks.group[chosen]))


class UpTo(Generic[T]):
    """A kernel's result, or None once it is larger than `most` bytes."""

    def __init__(self, kernel: Kernel[T], size: Callable[[T], int], most: int = MOST_FETCHED_BYTES) -> None:
        self.kernel, self.columns, self.size, self.most = kernel, kernel.columns, size, most

    def __call__(self, block: Block) -> T | None:
        return self._small(self.kernel(block))

    def merge(self, parts: list[T | None]) -> T | None:
        small = [part for part in parts if part is not None]
        return self._small(self.kernel.merge(small)) if len(small) == len(parts) else None

    def _small(self, result: T) -> T | None:
        return result if self.size(result) <= self.most else None


class CountSelected:
    """A kernel: how many rows the selection matches, all copies included."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.columns = selection, selection.columns

    def __call__(self, block: Block) -> int:
        return int(np.count_nonzero(self.selection(block).quota))

    def merge(self, parts: list[int]) -> int:
        return sum(parts)
