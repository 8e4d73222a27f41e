"""The levels of the fixed effects: which are removed inside the tasks, the others' codes, and their counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding, summarised
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import NO_KEYS, ByKey, Grouping
from subcure_spark.engine.hashing import mix, places_in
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
    listing = summarised(encoding, partial(_coded_levels, index.largest), _united)
    return replace(index, keys=tuple(table.scan(listing, "listing the levels")))


class LevelCounts(NamedTuple):
    """`levels` and `singletons` are by effect. Singletons that are dropped count in none of the `parameters`.

    Those are beside the intercept, as fixest counts them: an effect that is nested in the clusters costs none.
    """

    levels: tuple[int, ...]
    singletons: tuple[int, ...]
    parameters: int
    dropped_rows: int = 0
    dropped_clusters: tuple[int, ...] = (0, 0)  # in each way
    zero_rows: int = 0  # those of the dropped rows that lie in a level without events


class _Clusters(NamedTuple):
    """Those that have rows. They are counted where blocks hold them whole, and otherwise listed."""

    counted: np.ndarray = np.zeros(2, int)
    first: ByKey = NO_KEYS
    second: ByKey = NO_KEYS

    @classmethod
    def of(cls, rows: Rows) -> "_Clusters":
        keys = [way.keys[way.totals(rows.copies[None])[0] > 0] for way in rows.cluster_ways()[:2]]
        keys, whole = [*keys, NO_KEYS.keys][:2], [*rows.whole_ways(), False][:2]
        listed = (NO_KEYS if is_whole else ByKey.of_keys(own) for own, is_whole in zip(keys, whole, strict=True))
        return cls(np.array(list(map(len, keys))) * whole, *listed)

    def counts(self) -> np.ndarray:
        return self.counted + np.array([len(self.first.keys), len(self.second.keys)])


class LevelTally(NamedTuple):
    rows: np.ndarray  # by code
    hashes: np.ndarray  # by code: see `_cluster_moments`
    whole: np.ndarray  # the levels without a code: all, those of one row, and those in several clusters of each way
    row_count: float
    clusters: _Clusters  # only where rows are dropped, and the clusters are no fixed effect


@dataclass(frozen=True, eq=False)
class CountLevels:
    """A summary. With `lone`, which marks codes, it leaves out their rows, and then those that are alone in a level."""

    index: LevelIndex
    lone: np.ndarray | None = None
    is_zero: Callable[[Rows], np.ndarray] | None = None  # marks further rows to leave out

    def __call__(self, rows: Rows) -> LevelTally:
        index, levels = self.index, rows.by_level(self.index.largest)
        codes, whole = index.codes(rows), index.is_whole(levels.keys)
        is_zero = None if self.is_zero is None else self.is_zero(rows)
        if self.lone is not None:
            copies = rows.copies * ~np.append(self.lone, False)[codes].any(axis=0)
            is_alone = whole & (np.rint(levels.totals(copies[None])[0]) == 1)
            rows = rows.with_copies(copies * ~is_alone[levels.places])
        if is_zero is not None:
            rows = rows.with_copies(rows.copies * ~is_zero)
        sizes, hashes = np.zeros(index.size + 1), np.zeros((2, 3, index.size + 1), np.uint64)
        for coded in codes[(codes < index.size).any(axis=1)]:
            sizes += np.bincount(coded, rows.copies, index.size + 1)
            hashes += _cluster_moments(rows, coded, index.size + 1)
        counts, straddling, clusters = levels.totals(rows.copies[None])[0] * whole, np.zeros((2, 0), bool), _Clusters()
        if rows.cluster is not None and rows.cluster_ways()[0] is not levels:
            straddling = _straddles(_cluster_moments(rows, levels.places, len(whole))) & whole
        if rows.cluster is not None and (index.drops_singletons or rows.working is not None) and index.clusters is None:
            clusters = _Clusters.of(rows)
        tallies = np.array([np.count_nonzero(found) for found in (counts > 0.5, np.rint(counts) == 1, *straddling)])
        return LevelTally(sizes[:-1], hashes[..., :-1], tallies, float(rows.copies.sum()), clusters)


def _cluster_moments(rows: Rows, places: np.ndarray, size: int) -> np.ndarray:
    """For each way, sums of the 0th, 1st and 2nd powers of the clusters' hashes, modulo 2**64. They add up."""
    moments = np.zeros((2, 3, size), np.uint64)
    for own, keys in zip(moments, (rows.cluster, rows.second_cluster), strict=True):
        if keys is not None:
            kept = np.flatnonzero(rows.copies > 0)
            hashes = mix(keys[kept])
            own[0] = np.bincount(places[kept], minlength=size)
            np.add.at(own[1], places[kept], hashes)
            np.add.at(own[2], places[kept], hashes * hashes)
    return moments


def _straddles(moments: np.ndarray) -> np.ndarray:
    """Whether the hashes have a variance, so that the level lies in several clusters."""
    return moments[:, 0] * moments[:, 2] != moments[:, 1] * moments[:, 1]


def level_counts(
    index: LevelIndex,
    tally: LevelTally,
    ways: int,
    measure: Callable[[CountLevels], LevelTally],
    is_zero: Callable[[Rows], np.ndarray] | None,
) -> LevelCounts:
    """Dropping a singleton can leave another row alone, so that takes passes until none is left."""
    levels, singletons, *_ = _by_effect(index, tally)
    left, lone = tally, np.zeros(index.size, bool)
    while index.drops_singletons and _by_effect(index, left)[1].any():
        lone |= np.rint(left.rows) == 1
        left = measure(CountLevels(index, lone))
    with_zeros = left.row_count
    if is_zero is not None:
        left = measure(CountLevels(index, lone if index.drops_singletons else None, is_zero))
    counted, _, *straddling = _by_effect(index, left)
    parameters = np.maximum(counted - 1, 0) @ np.all(np.array(straddling)[:ways] > 0, axis=0)
    clusters = tally.clusters.counts() - left.clusters.counts()
    clusters[0] += 0 if index.clusters is None else (levels - counted)[index.clusters]
    dropped = round(tally.row_count - left.row_count)
    return LevelCounts(
        tuple(levels.tolist()),
        tuple(singletons.tolist()),
        int(parameters),
        dropped,
        tuple(clusters.tolist()),
        round(with_zeros - left.row_count),
    )


def _by_effect(index: LevelIndex, tally: LevelTally) -> np.ndarray:
    """The levels that have rows, those of one row, and those in several clusters of each way."""
    rows = np.rint(tally.rows)
    coded = np.stack([rows > 0, rows == 1, *_straddles(tally.hashes)])
    tallies = np.array([coded[:, span].sum(axis=1) for span in index.spans])
    tallies[index.largest] += tally.whole
    return tallies.T
