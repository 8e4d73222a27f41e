"""Bring a small selection's rows to the driver, in a pass that other kernels can share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.engine.scan import Block, Marks, Selection, within_quota

MOST_FETCHED_VALUES = 1_000_000


@dataclass(frozen=True)
class Fetched:
    rows: pa.Table
    marks: Marks


@dataclass(frozen=True)
class FetchSelected:
    """A kernel: the given columns of the selected rows."""

    selection: Selection
    columns: Sequence[str]

    def __call__(self, block: Block) -> Fetched:
        marks = self.selection(block)
        chosen = np.flatnonzero(within_quota(marks))
        return Fetched(block.take(chosen, self.columns).to_arrow(), Marks(marks.quota[chosen], marks.group[chosen]))

    def merge(self, parts: list[Fetched]) -> Fetched:
        marks = Marks.joined([part.marks for part in parts])
        chosen = within_quota(marks)
        rows = pa.concat_tables([part.rows for part in parts]).filter(chosen)
        return Fetched(rows, Marks(marks.quota[chosen], marks.group[chosen]))


class CountSelected:
    """A kernel: how many rows the selection matches, all copies included."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.columns = selection, selection.columns

    def __call__(self, block: Block) -> int:
        return int(np.count_nonzero(self.selection(block).quota))

    def merge(self, parts: list[int]) -> int:
        return sum(parts)
