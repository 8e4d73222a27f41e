"""One step down the lattice: grouped sums for every pattern that has one more predicate than a given one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.hashing import combine
from subcure_spark.search.patterns.grid import Cuts, Grid
from subcure_spark.search.patterns.lattice import Lattice

Wanted = Callable[[np.ndarray], np.ndarray] | None
CHUNK = 200_000  # rows, or histogram cells, handled at once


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
    for bundle in grid.bundles:
        if not (count := counts[bundle.places[-1]]):
            continue
        end, width = ends[count - 1], math.prod(bundle.shape)
        cell = np.repeat(np.arange(count) * width, lengths[:count])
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
