"""Which rows belong to some units, and what those units are called. A unit's key is the word of its value."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.hashing import find, value_words
from subcure_spark.engine.scan import Arrays, Block, Marks, Scan, keeping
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


def list_units(column: str) -> Scan[Arrays]:
    """The sorted keys of a table's units."""
    return keeping([column], lambda block: (value_words(block[column]),), lambda keys: (np.unique(keys),))


def name_units(column: str, keys: np.ndarray) -> Scan[tuple[np.ndarray, pa.Array]]:
    """The places among the sorted `keys` that were found, ascending, and the values there."""

    def found(block: Block) -> tuple[np.ndarray, pa.Array]:
        rows, places = find(keys, value_words(block[column]))
        places, first = np.unique(places, return_index=True)
        return places, decoded(block[column].take(rows[first]))

    def merge(parts: list[tuple[np.ndarray, pa.Array]]) -> tuple[np.ndarray, pa.Array]:
        places, first = np.unique(np.concatenate([places for places, _ in parts]), return_index=True)
        return places, pa.concat_arrays([values for _, values in parts]).take(first)

    return Scan([column], found, merge)
