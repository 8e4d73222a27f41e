"""Ways to set rows apart in strata, each of which a proof gives a free mean. Any of them gives a valid proof."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.measuring import Measurer
from subcure_spark.design.fixed.levels import LevelIndex
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import Keyed
from subcure_spark.engine.hashing import combine, find, places_in

NOTHING = np.zeros(0, np.uint64)
LEAST_DAMPING = 0.02
_SALT = np.uint64(0xD6E8FEB86659FD93)  # so that no usual key looks like a common level
SEEN = 4  # rows of a sample. A level with fewer may be rare


class Partitioned(NamedTuple):
    """The dense columns of `rows` end with u and v. A stratum that `is_whole` has no rows in another block."""

    rows: Rows
    strata: Keyed
    is_whole: np.ndarray


@dataclass(frozen=True, eq=False)
class Partition:
    """A stratum is a combination of the discrete columns' levels, in which all `common` levels count as one.

    A column whose entry is None takes no part. Rows with only common levels are a stratum if it `has_rest`. Otherwise
    they are in none, and have the key 0. The common levels of the first `coded` columns keep their dummies. The
    `damped` cells keep only a `damping` of their weight.
    """

    common: tuple[np.ndarray | None, ...]
    coded: int
    numeric: tuple[int, ...]
    index: LevelIndex | None
    has_whole_levels: bool
    has_sets_apart: bool
    has_rest: bool
    damped: np.ndarray = field(default_factory=lambda: NOTHING)
    damping: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def dummies(self) -> list[tuple[int, np.ndarray]]:
        return [(line, keys) for line, keys in enumerate(self.common[: self.coded]) if keys is not None and len(keys)]

    @property
    def is_used(self) -> np.ndarray:
        """For each column of the split rows. Each coded column's last dummy stands for its other levels."""
        dummies = (np.arange(len(keys) + 1) < len(keys) for _, keys in self.dummies)
        return np.concatenate([np.ones(len(self.numeric), bool), [False, False], *dummies])

    def __call__(self, rows: Rows) -> Partitioned:
        assert rows.levels is not None
        codes, words, width = [], [], len(self.numeric) + 2
        is_apart = np.full(len(rows), self.has_rest)
        for line, keys in enumerate(self.common):
            if keys is None:
                continue
            places = _places(keys, rows.levels[line])
            if line < self.coded and len(keys):
                codes.append(places + width)
                width += len(keys) + 1
            is_rare = places == len(keys)
            is_apart |= is_rare
            words.append((rows.levels[line] ^ _SALT) * is_rare)
        strata = (
            Keyed.of((combine(words, len(rows)) | np.uint64(1)) * is_apart) if is_apart.any() else _one_key(len(rows))
        )
        is_whole = np.zeros(len(strata.keys), bool)
        if self.index is not None:
            levels = rows.by_level(self.index.largest)
            is_whole[strata.places] = self.index.is_whole(levels.keys)[levels.places]
        weight = rows.weighted(np.ones(len(rows)))
        if len(self.damped):
            members, places = find(self.damped, rows.cell)
            weight[members] *= self.damping[places]
        dense = np.stack([*(rows.dense[column] for column in self.numeric), rows.treated, rows.outcome])
        coded = np.array(codes, np.intp).reshape(len(codes), len(rows))
        return Partitioned(rows.with_columns(dense=dense, codes=coded, width=width, weight=weight), strata, is_whole)

    @property
    def has_strata(self) -> bool:
        return self.has_sets_apart or self.has_whole_levels

    def for_sample(self) -> "Partition":
        """Without the whole levels, of which a sample has only parts."""
        if self.index is None or not self.has_whole_levels:
            return self
        common = (None if line == self.index.largest else keys for line, keys in enumerate(self.common))
        return replace(self, common=tuple(common), index=None)

    def capped(self, cells: np.ndarray, leverage: np.ndarray, cap: float) -> "Partition":
        """A step toward the weights with which no cell has more leverage than the cap. `cells` are sorted."""
        cells, leverage = cells[leverage > cap], np.minimum(leverage[leverage > cap], 1)
        damped = np.union1d(self.damped, cells)
        damping = np.ones(len(damped))
        damping[np.searchsorted(damped, self.damped)] = self.damping
        damping[np.searchsorted(damped, cells)] *= (cap / leverage * (1 - leverage) / (1 - cap)) ** 1.3
        return replace(self, damped=damped, damping=np.where(damping < LEAST_DAMPING, 0, damping.astype(np.float32)))


def _one_key(size: int) -> Keyed:
    return Keyed(np.zeros(1, np.uint64), np.zeros(size, np.intp))


def _places(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    if (highest := int(values.max(initial=0))) < len(values):  # a table is quicker than a search
        return places_in(keys, np.arange(highest + 1, dtype=np.uint64)).take(values.view(np.int64))
    return places_in(keys, values)


class Partitions:
    """Those that a sample suggests."""

    def __init__(self, measurer: Measurer) -> None:
        layout, sample, is_whole = measurer.layout, measurer.sample, measurer.is_whole
        self.by_unit = measurer.unit is not None
        self.index, counted = layout.index, measurer.problem.before.levels
        self.numeric = tuple(column for column in range(len(sample.dense)) if column not in layout.basis.instruments)
        spans = (layout.encoding.columns_of(layout.encoding.categorical[i].name) for i in layout.categorical)
        self.levels = list(self.index.keys) if self.index else [np.array(span, np.uint64) for span in spans]
        self.counts: list[tuple[np.ndarray, np.ndarray]] = []
        for line in range(0 if sample.levels is None else len(sample.levels)):
            keyed = sample.by_level(line)
            rows, cells = keyed.totals([sample.copies, np.ones(len(sample))])
            self.counts.append((keyed.keys, rows * (is_whole | (cells >= SEEN))))
        self.has_whole_levels = False
        if self.index is not None and counted is not None:
            largest = self.index.largest
            self.has_whole_levels = counted.levels[largest] > len(self.index.keys[largest])
        self.categories = len(self.counts) - len(layout.few_valued)
        self.certain = len(self.counts) if is_whole else self.categories  # a sample may miss a number's third value

    def of(self, rare: float = 0.0, apart: tuple[int, ...] = ()) -> Partition:
        """Levels with fewer than `rare` rows are set apart, and so are all levels of some columns."""
        common: list[np.ndarray | None] = []
        for line, (keys, rows) in enumerate(self.counts):
            is_coded = line < len(self.levels)
            if line in apart:
                common.append(NOTHING)
            elif rare and is_coded:
                common.append(np.intersect1d(keys[rows >= rare], self.levels[line]))
            elif rare and (line < self.categories or len(keys) <= 2) and rows.min() < rare:
                common.append(keys[rows >= rare])
            else:
                common.append(self.levels[line] if is_coded else None)
        is_apart = any(
            keys is not None and len(keys) < len(own) for keys, own in zip(common, self.levels, strict=False)
        )
        is_apart |= any(keys is not None for keys in common[len(self.levels) :])
        return Partition(
            tuple(common), len(self.levels), self.numeric, self.index, self.has_whole_levels, is_apart, False
        )

    def of_rarest(self, rare: float) -> Partition:
        """Only in the column that has the rarest level."""
        plain, both = self.of(), self.of(rare)
        lines = [line for line, keys in enumerate(both.common) if keys is not None and line < self.certain]
        if not lines:
            return plain
        line = min(lines, key=lambda each: self.counts[each][1].min())
        common = (*plain.common[:line], *both.common[line : line + 1], *plain.common[line + 1 :])
        return replace(both, common=common)

    def __call__(self, size: int) -> Iterator[Partition]:
        """Distinct ones, for deletions of about so many rows, from those that are usually best."""
        lines, seen = range(len(self.counts)), set()
        by_width = sorted(range(len(self.levels)), key=lambda line: -len(self.counts[line][0]))
        widest = (self.index.largest,) if self.index and not len(self.levels[self.index.largest]) else by_width[:1]
        discrete = tuple(line for line in lines if line < self.categories or len(self.counts[line][0]) <= 2)
        by_rarity = [(size, ()), (size, widest), (size / 4, ()), (4 * size, ())]
        choices = [(0, widest), *by_rarity, (0, discrete), (0, lines), *[(0, ())] * self.by_unit]
        for rare, apart in choices:
            partition = self.of(rare, tuple(apart))
            if (shape := tuple(None if keys is None else len(keys) for keys in partition.common)) not in seen:
                seen.add(shape)
                yield replace(partition, has_rest=len(self.numeric) == 1 and not self.levels)
