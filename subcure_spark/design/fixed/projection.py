"""Partial the fixed effects out of every column.

A task removes the largest effect by subtracting each level's mean. The other levels have codes, and one pass sums
their normal equations. The driver solves those, and later passes subtract the coefficients before the means.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.basis import EPSILON
from subcure_spark.design.fixed.level_counts import CountLevels, LevelCounts, level_counts
from subcure_spark.design.fixed.level_index import LevelIndex
from subcure_spark.design.fixed.level_means import (
    LevelMeans,
    Recentring,
    columns_of,
    subtract_means,
    unknown_masses,
    with_columns,
)
from subcure_spark.design.fixed.level_solver import MOST_DENSE, LevelSystem, Sparse, UnconvergedError
from subcure_spark.design.rows import Measure, Rows

DIRECT_NOISE, ITERATED_NOISE = 256 * EPSILON, 1e-10  # in a partialled value, as a share of the column's typical size
ABSORBED = 16  # times that noise. A column with less left is absorbed
CANCELLED = 1e-6  # of a column's square. With less left, the next pass measures it directly
MOST_REFINEMENTS = 6
LINKED = 16  # a level that meets more of many codes is sent as it is, since its products would be far larger
FEW_CODES, MANY_CODES = 80, 2_000  # with few, dense products are quicker than sparse ones


class LevelSums(NamedTuple):
    """D has a dummy for each code, and X holds the partialled columns."""

    assembled: Sparse  # D'WD, less the part that the largest effect explains
    links: list[Sparse]  # more to subtract, as factors
    totals: np.ndarray  # by code: mass, and X'WD
    tally: Any  # a `LevelTally`, if that was asked for
    squares: np.ndarray  # by column: as it was, and partialled
    gram: np.ndarray  # X'WX, if the tally was not asked for
    mass: float


@dataclass(frozen=True, eq=False)
class Projection:
    """For rows that hold whole levels of the largest effect. Their copies are those that are kept.

    `normal` is the coded levels' normal matrix, where that is small.
    """

    index: LevelIndex
    coded: tuple[LevelMeans, ...] = ()
    absorbed: np.ndarray | None = None
    normal: np.ndarray | None = None

    def __call__(self, rows: Rows) -> Rows:
        columns, level_mass, _ = self._partialled(rows, columns_of(rows))
        if self.absorbed is not None:
            columns[self.absorbed] = 0
        levels = rows.by_level(self.index.largest)
        return replace(with_columns(rows, columns, level_mass), grouped=self.index.is_whole(levels.keys)[levels.places])

    def recentring(self, rows: Rows) -> Recentring:
        """The same change in a form that applies to any of these rows alone."""
        return Recentring([*self.coded, self._partialled(rows, columns_of(rows))[2]], self.absorbed)

    def _partialled(self, rows: Rows, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, LevelMeans]:
        level_mass, levels = unknown_masses(rows), rows.by_level(self.index.largest)
        for means in self.coded:
            subtract_means(rows, columns, level_mass, means)
        whole = self.index.is_whole(levels.keys)
        (mass,), totals = levels.totals(rows.mass[None])[:, whole], levels.totals(columns * rows.mass)[:, whole]
        means = LevelMeans(self.index.largest, levels.keys[whole], totals / np.where(mass > 0, mass, np.inf), mass)
        subtract_means(rows, columns, level_mass, means)
        return columns, level_mass, means

    def sums(self, rows: Rows, with_tally: bool = True) -> LevelSums:
        index, mass, columns = self.index, rows.mass, columns_of(rows)
        before = np.square(columns) @ mass
        columns, codes = self._partialled(rows, columns)[0], index.codes(rows)
        codes = codes[(codes < index.size).any(axis=1)]
        weighted = columns * mass
        totals = np.zeros((len(columns) + 1, index.size + 1))
        for coded in codes:
            totals += [np.bincount(coded, values, index.size + 1) for values in (mass, *weighted)]
        levels = rows.by_level(index.largest)
        level_mass = levels.totals(mass[None])[0] * index.is_whole(levels.keys)
        assembled, links = _eliminated(codes, index.size, mass, levels.places, level_mass)
        squares = np.stack([before, np.einsum("ij,ij->i", weighted, columns)])
        tally, gram = (CountLevels(index)(rows), np.zeros(0)) if with_tally else (0, weighted @ columns.T)
        return LevelSums(assembled, links, totals[:, :-1], tally, squares, gram, float(mass.sum()))


def _eliminated(
    codes: np.ndarray, size: int, mass: np.ndarray, places: np.ndarray, level_mass: np.ndarray
) -> tuple[Sparse, list[Sparse]]:
    """D'WD - L'L, where L has a row for each whole level: its mass by code, over the root of its mass."""
    shares = mass * (np.where(level_mass > 0, level_mass, np.inf) ** -0.5)[places]
    if size <= FEW_CODES:
        side, own, factor = size + 1, np.zeros((size + 1) ** 2), np.zeros(len(level_mass) * (size + 1))
        for coded in codes:
            own += sum(np.bincount(coded * side + other, mass, len(own)) for other in codes)
            factor += np.bincount(places * side + coded, shares, len(factor))
        factor = factor.reshape(-1, side)[:, :-1]
        return own.reshape(side, side)[:-1, :-1] - factor.T @ factor, []
    from scipy import sparse

    effect, row = np.nonzero((codes < size) & (mass > 0))
    code = codes[effect, row]
    dummies = sparse.csr_matrix((np.sqrt(mass[row]), (row, code)), (len(mass), size))
    factors = sparse.csr_matrix((shares[row], (places[row], code)), (len(level_mass), size))
    factors.eliminate_zeros()
    links = []
    if size > MANY_CODES and (linked := np.diff(factors.indptr) > LINKED).any():
        factors, links = factors[~linked], [factors[linked]]
    assembled = (dummies.T @ dummies - factors.T @ factors).tocsr()
    return assembled.toarray() if size <= MOST_DENSE else assembled, links


class Projected(NamedTuple):
    projection: Any  # a `Projection`, or one that first changes the rows
    counts: LevelCounts
    noise: np.ndarray  # of a partialled value, for each column of Z
    mass: float


def fit_levels(
    index: LevelIndex,
    measure: Measure,
    offsets: np.ndarray,
    ways: int,
    is_late: Callable[[int], bool],
    is_zero: Callable[[Rows], np.ndarray] | None = None,
) -> Projected:
    """One pass, or more where the effects absorb nearly all of a column.

    `offsets` has, for each column, the size of what its encoding subtracted from values that storing had rounded.
    """
    projection, coefficients = Projection(index), np.zeros((len(offsets), index.size))
    for done in range(MOST_REFINEMENTS):
        sums = measure(projection.sums)
        before, left = sums.squares
        noise, refine = DIRECT_NOISE, np.zeros(len(left), bool)
        normal: np.ndarray | None = np.zeros((0, 0))
        if index.size:
            system, totals = LevelSystem(sums.assembled, sums.links, sums.totals[0]), sums.totals[1:]
            step = system.solve(totals, np.sqrt(np.maximum(left, 1e-4 * before)), is_late)
            gained = np.einsum("ij,ij->i", step, totals)
            refine = gained > (1 - CANCELLED) * left if done or not system.has_cancelled else gained > 0
            coefficients, left = coefficients + step, np.maximum(left - gained, refine * left)
            mass = np.where(system.free | (system.mass == 0), system.mass, np.inf)
            spans = enumerate(zip(index.keys, index.spans, strict=True))
            projection = Projection(index, tuple(LevelMeans(i, k, coefficients[:, s], mass[s]) for i, (k, s) in spans))
            noise = ITERATED_NOISE if system.is_iterated else noise
            normal = None if system.is_iterated else sums.assembled * system.free * system.free[:, None]
        noises = noise * np.sqrt(before / max(sums.mass, 1e-300)) + EPSILON * offsets
        absorbed = left <= (ABSORBED * noises) ** 2 * sums.mass
        if not (refine & ~absorbed).any():
            counts = level_counts(index, sums.tally, ways, measure, is_zero)
            return Projected(replace(projection, absorbed=absorbed, normal=normal), counts, noises[1:], sums.mass)
    raise UnconvergedError(MOST_REFINEMENTS)
