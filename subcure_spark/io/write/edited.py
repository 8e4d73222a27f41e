"""A table with new outcomes in some rows, as a frame of the kind that was passed in."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from numbers import Integral
from typing import Any, cast

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import distinct
from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block, Marks
from subcure_spark.engine.values import as_floats
from subcure_spark.io.read.source import Source
from subcure_spark.spec.claim import STORED

NEW_VALUE = "subcure_new_value"  # a column of the saved rows
Changes = Sequence[tuple[KeySelection, float]]


@dataclass(frozen=True)
class _Holding:
    """The rows that have this value, or with None any value."""

    columns: tuple[str]
    value: float | None
    counts_copies = False

    def __call__(self, block: Block) -> Marks:
        values = as_floats(block[self.columns[0]])
        return Marks.of(~np.isnan(values) if self.value is None else values == self.value)


def with_new_values(rows: pa.Table, changes: Changes) -> pa.Table:
    """`rows` are all the changed ones."""
    masks = LocalTable(rows).disjoint([selection for selection, _ in changes])
    return rows.append_column(
        NEW_VALUE, pa.array(np.select(masks, [value for _, value in changes]) if changes else [], pa.float64())
    )


def edited(source: Source, outcome: str, changes: Changes, decimal: object) -> Any:
    origin, name = source.origin, STORED + outcome if STORED + outcome in source.origin.schema.names else outcome
    has_comma = decimal == "," or any(
        outcome in source.guesses.get(key, ()) for key in ("decimal_comma", "assumed_decimal_comma")
    )

    def cell(value: float) -> object:
        """Spelled as the table spells that value, as with yes and no, or else like its other values."""
        for wanted in (value, None):
            if found := _first(source.restored(origin.removed(_Holding((outcome,), wanted))), name):
                break
        if wanted is not None:
            return found[0]
        text = repr(value).removesuffix(".0")
        spellings = {str: text.replace(".", ",") if has_comma else text, Decimal: Decimal(text), Integral: int(value)}
        return next((spelled for kind, spelled in spellings.items() if isinstance(found[0], kind)), value)

    if origin.engine == "local":
        frame = source.restored(origin.kept(KeySelection.nothing()))
        for mask, (_, value) in zip(
            cast(LocalTable, origin).disjoint([each for each, _ in changes]), changes, strict=True
        ):
            frame = _with_cells(frame, name, mask, cell(value))
        return frame
    from pyspark.sql import functions as F

    def changed(selection: KeySelection, value: float) -> Any:
        rows = source.restored(origin.removed(selection))
        return rows.withColumn(name, F.lit(cell(value)).cast(rows.schema[name].dataType))

    parts = [KeySelection.nothing(), *(selection for selection, _ in changes)]
    everything = KeySelection(
        parts[-1].columns,
        *distinct(*(np.concatenate(line) for line in zip(*((p.keys, p.quota) for p in parts), strict=True))),
    )
    return reduce(lambda rows, change: rows.union(changed(*change)), changes, source.restored(origin.kept(everything)))


def _first(frame: Any, name: str) -> list[object]:
    if hasattr(frame, "sparkSession"):
        return [row[name] for row in frame.take(1)]
    if isinstance(frame, pa.Table):
        return frame[name][:1].to_pylist()
    return list(frame[_label(frame, name)].head(1))


def _label(frame: Any, name: str) -> Any:
    return next(label for label in frame.columns if str(label) == name)


def _with_cells(frame: Any, name: str, mask: np.ndarray, cell: object) -> Any:
    if isinstance(frame, pa.Table):
        column, size = frame[name], len(frame)
        longer = pa.chunked_array([*column.chunks, pa.array([cell], column.type)])
        place = frame.column_names.index(name)
        return frame.set_column(place, frame.field(place), longer.take(np.where(mask, size, np.arange(size))))
    if hasattr(frame, "with_columns"):
        return frame.with_columns(frame[name].clone().scatter(np.flatnonzero(mask), cell))
    label = _label(frame, name)
    frame[label] = frame[label].mask(mask, cell)
    return frame
