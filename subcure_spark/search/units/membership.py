"""Which rows belong to some units, and what those units are called. A unit's key is the word of its value."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.hashing import find, value_words
from subcure_spark.engine.scan import Block, Marks
from subcure_spark.engine.values import decoded


@dataclass(frozen=True, eq=False)
class UnitSelection:
    """All the analysed rows of the units with these keys, which are sorted."""

    column: str
    keys: np.ndarray
    analysed: Complete
    counts_copies = False

    @property
    def columns(self) -> tuple[str, ...]:
        return self.analysed.columns

    def __call__(self, block: Block) -> Marks:
        members = np.zeros(block.size, bool)
        members[find(self.keys, value_words(block[self.column]))[0]] = True
        return Marks.of(members & block.derive(self.analysed))


class ListUnits:
    """A kernel: the sorted keys of a table's units."""

    def __init__(self, column: str) -> None:
        self.columns = (column,)

    def __call__(self, block: Block) -> np.ndarray:
        return np.unique(value_words(block[self.columns[0]]))

    def merge(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.unique(np.concatenate(parts))


class NameUnits:
    """A kernel: the places among the sorted `keys` that were found, ascending, and the values there."""

    def __init__(self, column: str, keys: np.ndarray) -> None:
        self.columns, self.keys = (column,), keys

    def __call__(self, block: Block) -> tuple[np.ndarray, pa.Array]:
        values = block[self.columns[0]]
        rows, places = find(self.keys, value_words(values))
        places, first = np.unique(places, return_index=True)
        return places, decoded(values.take(rows[first]))

    def merge(self, parts: list[tuple[np.ndarray, pa.Array]]) -> tuple[np.ndarray, pa.Array]:
        places, first = np.unique(np.concatenate([places for places, _ in parts]), return_index=True)
        return places, pa.concat_arrays([values for _, values in parts]).take(first)
