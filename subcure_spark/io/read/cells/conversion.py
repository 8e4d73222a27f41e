"""How one column of text cells becomes a typed column. Both engines run this."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.io.read.cells.spellings import as_times, castable
from subcure_spark.io.read.cells.strings import matches, null_where, respelled, text_array, trimmed


@dataclass(frozen=True)
class Column:
    name: str
    position: int
    type: pa.DataType
    padded: bool = False
    missing: tuple[str, ...] = ()
    decimal: str | None = None  # None where Arrow can cast the numbers as they stand
    date_order: str = ""
    merged: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, cells: pa.Array) -> pa.Array:
        values = trimmed(cells) if self.padded else cells
        if self.missing:
            values = null_where(values, pc.is_in(values, text_array(self.missing)))
        if pa.types.is_temporal(self.type):
            return as_times(values, self.date_order, self.type)
        if pa.types.is_boolean(self.type):
            return matches(values, "(?i:true|t|yes|y)")
        if self.decimal:
            values = castable(values, self.decimal, whole=pa.types.is_integer(self.type))
        if self.merged:
            values = respelled(values, lambda label: self.merged.get(label, label))
        return values.cast(self.type)
