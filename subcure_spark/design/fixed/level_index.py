"""Which fixed effect is removed inside the tasks, and a code for each level of the others."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subcure_spark.design.encoding import Encoding, Summarised
from subcure_spark.design.rows import Rows
from subcure_spark.engine.grouping import Grouping
from subcure_spark.engine.hashing import places_in
from subcure_spark.engine.scan import SPREAD, Table

FEW_LEVELS = 200  # up to here, codes cost less than a shuffle


@dataclass(frozen=True, eq=False)
class LevelIndex:
    """Blocks hold whole levels of the `largest` effect, but for those that the `grouping` spreads.

    `keys` has each effect's coded levels in ascending order. Of the largest effect, those are the spread ones.
    `clusters` is the effect whose levels are the clusters, if one is.
    """

    largest: int
    grouping: Grouping | None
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
        return replace(self, grouping=None, keys=keys)

    def is_whole(self, keys: np.ndarray) -> np.ndarray:
        """For levels of the largest effect."""
        return np.ones(len(keys), bool) if self.grouping is None else ~self.grouping.is_spread(keys)

    def codes(self, rows: Rows) -> np.ndarray:
        """For each effect and row. A level that has no code gets `size`."""
        codes = []
        for effect, (known, span) in enumerate(zip(self.keys, self.spans, strict=True)):
            levels = rows.by_level(effect)
            places = places_in(known, levels.keys)
            codes.append(np.where(places < len(known), places + span.start, self.size)[levels.places])
        return np.array(codes)


def _coded_levels(index: LevelIndex, rows: Rows) -> list[np.ndarray]:
    assert rows.levels is not None
    found = [rows.by_level(effect).keys for effect in range(len(rows.levels))]
    found[index.largest] = found[index.largest][~index.is_whole(found[index.largest])]
    return found


def _united(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.unique(np.concatenate(keys)) for keys in zip(*parts, strict=True)]


def index_levels(
    table: Table, encoding: Encoding, buckets: list[np.ndarray], drops_singletons: bool, codes_all: bool
) -> LevelIndex:
    """Groups the table, and lists the levels in one pass. `buckets` are the counts of `CountBuckets`."""
    largest = max(range(len(buckets)), key=lambda effect: _fineness(buckets[effect]))
    grouping = Grouping.of(encoding.fixed_effects[largest], buckets[largest])
    if np.count_nonzero(buckets[largest]) > FEW_LEVELS and not codes_all:
        table.group(grouping)
    else:
        grouping = replace(grouping, part_of_bucket=np.full_like(grouping.part_of_bucket, SPREAD))
    clusters = next((i for i, name in enumerate(encoding.fixed_effects) if (name,) == encoding.clusters), None)
    index = LevelIndex(largest, grouping, (np.zeros(0, np.uint64),), clusters, drops_singletons)
    if len(buckets) == 1 and not (grouping.part_of_bucket == SPREAD).any():
        return index
    listing = Summarised(encoding, partial(_coded_levels, index), _united)
    return replace(index, keys=tuple(table.scan(listing, "listing the levels")))


def _fineness(counts: np.ndarray) -> tuple[int, float]:
    """More levels fill more buckets, and once all are filled they fill them more evenly."""
    return int(np.count_nonzero(counts)), -float(np.median(np.abs(counts - np.median(counts))))
