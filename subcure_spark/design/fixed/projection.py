"""Partial the fixed effects out of every column.

A task removes the largest effect by subtracting each level's mean. The other levels have codes, and one pass sums
their normal equations. The driver solves those, and later passes subtract the coefficients before the means.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.basis import EPSILON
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
from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import mix

DIRECT_NOISE, ITERATED_NOISE = 256 * EPSILON, 1e-10  # in a partialled value, as a share of the column's typical size
ABSORBED = 16  # times that noise. A column with less left is absorbed
CANCELLED = 1e-6  # of a column's square. With less left, the next pass measures it directly
MOST_REFINEMENTS = 6
LINKED = 16  # a level that meets more of many codes is sent as it is, since its products would be far larger
FEW_CODES, MANY_CODES = 80, 2_000  # with few, dense products are quicker than sparse ones


class LevelCounts(NamedTuple):
    """For each effect."""

    levels: tuple[int, ...]
    singletons: tuple[int, ...]
    nested: tuple[bool, ...]  # whether each level lies in one cluster

    @property
    def parameters(self) -> int:
        """Beside the intercept, as fixest counts them: an effect that is nested in the clusters costs none."""
        return sum(count - 1 for count, nested in zip(self.levels, self.nested, strict=True) if not nested)


class LevelSums(NamedTuple):
    """D has a dummy for each code, and X holds the partialled columns."""

    assembled: Sparse  # D'WD, less the part that the largest effect explains
    links: list[Sparse]  # more to subtract, as factors
    totals: np.ndarray  # by code: rows, mass, and X'WD
    clusters: np.ndarray  # by code: see `_cluster_moments`
    whole: np.ndarray  # the levels without a code: all, those of one row, and those in several clusters
    squares: np.ndarray  # by column: as it was, and partialled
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

    def sums(self, rows: Rows) -> LevelSums:
        index, mass, columns = self.index, rows.mass, columns_of(rows)
        before = np.square(columns) @ mass
        columns, codes = self._partialled(rows, columns)[0], index.codes(rows)
        codes = codes[(codes < index.size).any(axis=1)]
        weighted = columns * mass
        totals, clusters = np.zeros((len(columns) + 2, index.size + 1)), np.zeros((3, index.size + 1), np.uint64)
        for coded in codes:
            totals += [np.bincount(coded, values, index.size + 1) for values in (rows.copies, mass, *weighted)]
            clusters += _cluster_moments(rows, coded, index.size + 1)

        levels = rows.by_level(index.largest)
        whole = index.is_whole(levels.keys)
        counts, level_mass = levels.totals(np.stack([rows.copies, mass])) * whole
        straddling = np.zeros(0, bool)
        if rows.cluster is not None and rows.by_cluster() is not levels:
            straddling = _straddles(_cluster_moments(rows, levels.places, len(whole))) & whole
        assembled, links = _eliminated(codes, index.size, mass, levels.places, level_mass)
        tallies = np.array([np.count_nonzero(found) for found in (counts > 0.5, np.rint(counts) == 1, straddling)])
        squares = np.stack([before, np.einsum("ij,ij->i", weighted, columns)])
        return LevelSums(assembled, links, totals[:, :-1], clusters[:, :-1], tallies, squares, float(mass.sum()))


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


def _cluster_moments(rows: Rows, places: np.ndarray, size: int) -> np.ndarray:
    """Sums of the 0th, 1st and 2nd powers of the clusters' hashes, modulo 2**64. They add up over blocks."""
    moments = np.zeros((3, size), np.uint64)
    if rows.cluster is not None:
        kept = np.flatnonzero(rows.copies > 0)
        places, hashes = places[kept], mix(rows.cluster[kept])
        moments[0] = np.bincount(places, minlength=size)
        np.add.at(moments[1], places, hashes)
        np.add.at(moments[2], places, hashes * hashes)
    return moments


def _straddles(moments: np.ndarray) -> np.ndarray:
    """Whether the hashes have a variance, so that the level lies in several clusters."""
    return moments[0] * moments[2] != moments[1] * moments[1]


class Projected(NamedTuple):
    projection: Projection
    counts: LevelCounts
    noise: np.ndarray  # of a partialled value, for each column of Z
    mass: float


def fit_levels(
    index: LevelIndex,
    measure: Callable[[Callable[[Rows], LevelSums]], LevelSums],
    offsets: np.ndarray,
    clustered: bool,
    is_late: Callable[[int], bool],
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
            system, totals = LevelSystem(sums.assembled, sums.links, sums.totals[1]), sums.totals[2:]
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
            counts = _counts(index, sums, clustered)
            return Projected(replace(projection, absorbed=absorbed, normal=normal), counts, noises[1:], sums.mass)
    raise UnconvergedError(MOST_REFINEMENTS)


def _counts(index: LevelIndex, sums: LevelSums, clustered: bool) -> LevelCounts:
    rows = np.rint(sums.totals[0])
    coded = np.stack([rows > 0, rows == 1, _straddles(sums.clusters)])
    tallies = np.array([coded[:, span].sum(axis=1) for span in index.spans])
    tallies[index.largest] += sums.whole
    levels, singletons, straddling = tallies.T.tolist()
    return LevelCounts(tuple(levels), tuple(singletons), tuple(clustered and not count for count in straddling))
