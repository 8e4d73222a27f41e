"""Which fixed effect is removed inside the tasks, and a code for each level of the others."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subcure_spark.design.encoding import Encoding, Summarised
from subcure_spark.design.rows import Rows
from subcure_spark.engine.grouping import Grouping
from subcure_spark.engine.hashing import places_in
from subcure_spark.engine.scan import Table


@dataclass(frozen=True, eq=False)
class LevelIndex:
    """Blocks hold whole levels of the `largest` effect, but for those that have a code.

    `keys` has each effect's coded levels in ascending order.
    `clusters` is the effect whose levels are the clusters, if one is.
    """

    largest: int
    keys: tuple[np.ndarray, ...]
    clusters: int | None = None
    drops_singletons: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.keys))

    @property
    def spans(self) -> list[slice]:
        """Each effect's codes."""
        ends = np.cumsum([len(keys) for keys in self.keys]).tolist()
        return [slice(end - len(keys), end) for keys, end in zip(self.keys, ends, strict=True)]

    def in_memory(self) -> "LevelIndex":
        """For rows that are all at hand, so that every level is whole."""
        keys = tuple(keys[:0] if effect == self.largest else keys for effect, keys in enumerate(self.keys))
        return replace(self, keys=keys)

    def is_whole(self, keys: np.ndarray) -> np.ndarray:
        """For levels of the largest effect."""
        return places_in(self.keys[self.largest], keys) == len(self.keys[self.largest])

    def codes(self, rows: Rows) -> np.ndarray:
        """For each effect and row. A level that has no code gets `size`."""
        codes = []
        for effect, (known, span) in enumerate(zip(self.keys, self.spans, strict=True)):
            levels = rows.by_level(effect)
            places = places_in(known, levels.keys)
            codes.append(np.where(places < len(known), places + span.start, self.size)[levels.places])
        return np.array(codes)


def _coded_levels(largest: int, rows: Rows) -> list[np.ndarray]:
    found = [rows.by_level(effect).keys for effect in range(len(rows.whole.effects))]
    found[largest] = found[largest][: 0 if rows.whole.effects[largest] else None]
    return found


def _united(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.unique(np.concatenate(keys)) for keys in zip(*parts, strict=True)]


def index_levels(
    table: Table, encoding: Encoding, largest: str, grouping: Grouping | None, drops_singletons: bool
) -> LevelIndex:
    """For a table with this grouping. It takes a pass, unless the blocks hold all levels whole."""
    effects = encoding.fixed_effects
    clusters = next((i for i, name in enumerate(effects) if (name,) == encoding.clusters), None)
    index = LevelIndex(effects.index(largest), (np.zeros(0, np.uint64),), clusters, drops_singletons)
    if len(effects) == 1 and grouping is not None and largest in grouping.whole and not grouping.is_spread.any():
        return index
    listing = Summarised(encoding, partial(_coded_levels, index.largest), _united)
    return replace(index, keys=tuple(table.scan(listing, "listing the levels")))
