"""Bring a small selection's rows to the driver, in a pass that other kernels can share."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.engine.scan import Block, Kernel, Marks, Scan, Selection, within_quota
from subcure_spark.spec.limits import LIMITS

T = TypeVar("T")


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
