"""The pattern columns cut into bins, so that a histogram gives the sums of all predicates on a column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.search.patterns.lattice import Lattice

BUNDLE_CELLS = 200
COARSE_BINS = 48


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
