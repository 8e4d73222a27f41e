"""The pattern columns cut into bins, so that one histogram gives the sums of every pattern with one more predicate."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.hashing import combine
from subcure_spark.search.patterns.lattice import Lattice

BUNDLE_CELLS = 200
COARSE_BINS = 48
Wanted = Callable[[np.ndarray], np.ndarray] | None
CHUNK = 200_000  # rows, or histogram cells, handled at once


@dataclass(frozen=True)
class Cuts:
    """One column's bins, of which bin 0 holds the nulls. `conditions[op, bin - 1]` is -1 where there is none."""

    bins: np.ndarray
    conditions: np.ndarray

    @property
    def width(self) -> int:
        return self.conditions.shape[1] + 1


def cut(lattice: Lattice, place: int, ranges: bool, most_bins: int | None = None) -> Cuts:
    """Where there are too many values, bins are narrow in the tails, and a frequent value has its own."""
    axis = lattice.axes[place]
    count, ranges = len(axis.values), ranges and axis.ordered
    firsts = np.arange(count)
    if ranges and most_bins is not None and count > most_bins:
        mass = np.bincount(axis.ranks + 1, lattice.copies, count + 1)[1:]
        shares = np.sin(np.linspace(0, np.pi / 2, most_bins // 2, endpoint=False)) ** 2
        frequent = np.flatnonzero(mass > 2 * mass.sum() / most_bins)
        cuts = np.searchsorted(np.cumsum(mass), shares * mass.sum(), side="right")
        firsts = np.unique(np.concatenate([cuts, frequent, frequent + 1]).clip(0, count - 1))
    lasts = np.append(firsts[1:], count)[: len(firsts)] - 1
    ranks = np.stack([firsts, firsts, lasts])
    conditions = np.where(axis.writable[ranks], lattice.starts[place] + 3 * ranks + np.arange(3)[:, None], -1)
    conditions[0, firsts != lasts] = -1
    bins = np.searchsorted(firsts, np.arange(-1, count), side="right").astype(np.min_scalar_type(len(firsts)))
    return Cuts(bins[axis.ranks + 1], conditions if ranges else conditions[:1])


@dataclass(frozen=True)
class Bundle:
    """Neighbouring columns of few bins share one histogram, whose margins are theirs."""

    places: range
    cells: np.ndarray
    shape: tuple[int, ...]


class Grid:
    def __init__(self, columns: Sequence[Cuts]) -> None:
        self.columns = columns
        self.bundles: list[Bundle] = []
        room = min(BUNDLE_CELLS, len(columns[0].bins) // 100)
        stop = len(columns)
        while stop:
            start, cells, size = stop - 1, columns[stop - 1].bins, columns[stop - 1].width
            while start and size * columns[start - 1].width <= room:
                start -= 1
                cells, size = cells + columns[start].bins * np.uint8(size), size * columns[start].width
            self.bundles.append(Bundle(range(start, stop), cells, tuple(c.width for c in columns[start:stop])))
            stop = start

    @classmethod
    def of(cls, lattice: Lattice, ranges: bool, most_bins: int | None = None) -> "Grid":
        return cls([cut(lattice, place, ranges, most_bins) for place in range(len(lattice.axes))])

    def first_places(self, lattice: Lattice, parents: np.ndarray) -> np.ndarray:
        """To reach each group by one path, a pattern grows only on later columns, or by a range on its last one."""
        last = lattice.axis_of(parents[:, -1])
        open_ended = np.array([len(cuts.conditions) > 1 for cuts in self.columns])[last] & (parents[:, -1] % 3 > 0)
        return np.where(last < 0, 0, last + ~open_ended)

    def work(self, held: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Rows times columns, plus the conditions to sum, for parents of `held` sampled rows each."""
        later = np.cumsum([0, *(cuts.conditions.size for cuts in reversed(self.columns))])[::-1]
        return held * (len(self.columns) - first) + 3 * later[first]


@dataclass(frozen=True)
class Groups:
    """Patterns with their sums, one row of `sums` per quantity: first the size, then the score."""

    patterns: np.ndarray
    sums: np.ndarray

    def __len__(self) -> int:
        return len(self.patterns)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Groups":
        return Groups(self.patterns[chosen], self.sums[:, chosen])

    @property
    def size(self) -> np.ndarray:
        return self.sums[0]

    @property
    def score(self) -> np.ndarray:
        return self.sums[1]

    @classmethod
    def joined(cls, parts: Sequence["Groups"]) -> "Groups":
        """Only the sums that all parts have are kept."""
        shared = min(len(part.sums) for part in parts)
        return cls(np.concatenate([part.patterns for part in parts]), np.hstack([part.sums[:shared] for part in parts]))

    def distinct(self) -> np.ndarray:
        """Groups with equal sums hold the same rows. Of each such set, the place of the shortest, earliest pattern."""
        if not len(self):
            return np.zeros(0, np.intp)
        last = self.patterns[:, -1].astype(np.int64) + 1
        rank = (np.count_nonzero(self.patterns >= 0, axis=1) * (last.max() + 1) + last) * len(self)
        hashes = combine(((sums + 0.0).view(np.uint64) for sums in self.sums), len(self))
        order = np.argsort(hashes)
        starts = np.flatnonzero(np.append(True, np.diff(hashes[order]) != 0))
        return np.sort(np.minimum.reduceat(rank[order] + order, starts) % len(self))


def extend(
    lattice: Lattice, grid: Grid, parents: np.ndarray, first: np.ndarray, values: np.ndarray, wanted: Wanted = None
) -> Iterator[Groups]:
    """The sums of each row of `values` over the children of parent i on the columns from `first[i]` on.

    `values[0]` must be positive. Children that are empty, equal to their parent or not `wanted` are left out.
    """
    order = np.argsort(first, kind="stable")[: np.count_nonzero(first < len(grid.columns))]
    parents, first = parents[order], first[order]
    cells = max(math.prod(bundle.shape) for bundle in grid.bundles) // 4
    held: list[np.ndarray] = []
    load = 0
    for done, members in enumerate(lattice.members(parents), 1):
        held.append(members)
        load += max(len(members), cells)
        if load >= CHUNK or done == len(parents):
            some = slice(done - len(held), done)
            histograms = _histograms(grid, first[some], held, values)
            yield Groups.joined([part for pair in histograms for part in _children(parents[some], *pair, wanted)])
            held, load = [], 0


def _histograms(
    grid: Grid, first: np.ndarray, members: list[np.ndarray], values: np.ndarray
) -> Iterator[tuple[Cuts, np.ndarray]]:
    """For each column, the sums by quantity, parent and bin. It covers the leading parents that may use the column."""
    lengths = np.array([len(rows) for rows in members])
    rows, ends = np.concatenate(members), np.cumsum(lengths)
    values = values.take(rows, axis=1)
    counts = np.searchsorted(first, np.arange(len(grid.columns)), side="right")
    owners = np.repeat(np.arange(len(members)), lengths)
    for bundle in grid.bundles:
        if not (count := counts[bundle.places[-1]]):
            continue
        end, width = ends[count - 1], math.prod(bundle.shape)
        cell = owners[:end] * width
        cell += bundle.cells.take(rows[:end])
        joint = np.stack([np.bincount(cell, value[:end], count * width) for value in values])
        for place, bins in zip(bundle.places, bundle.shape, strict=True):
            joint = joint.reshape(len(values), count, bins, -1)
            yield grid.columns[place], joint[:, : counts[place]] @ np.ones(joint.shape[3])
            joint = joint.sum(axis=2)


def _children(parents: np.ndarray, cuts: Cuts, histogram: np.ndarray, wanted: Wanted) -> Iterator[Groups]:
    sizes, equal = histogram[0].sum(axis=1, keepdims=True), histogram[:, :, 1:]
    tables = [equal]
    if len(cuts.conditions) > 1:
        below = equal.cumsum(axis=2)
        tables += [below[:, :, -1:] - below + equal, below]
    for op, (conditions, sums) in enumerate(zip(cuts.conditions, tables, strict=True)):
        tight = not op or (conditions >= 0).all()  # an infinite value cannot be a threshold, so a looser one must do
        new = ((equal if tight else sums)[0] > 0) & (sums[0] < sizes) & (conditions >= 0)
        if op:
            new &= (sums[0] > equal[0]) | (cuts.conditions[0] < 0)
        parent, position = np.nonzero(new if wanted is None else new & wanted(sums))
        patterns = parents[parent]
        patterns[:, 0] = conditions[position]
        yield Groups(np.sort(patterns, axis=1), sums[:, parent, position])
