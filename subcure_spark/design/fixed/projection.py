"""Partial the fixed effects out of every column.

A task removes the largest effect by subtracting each level's mean. The other levels have codes, and one pass sums
their normal equations. The driver solves those, and later passes subtract the coefficients before the means.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.basis import EPSILON
from subcure_spark.design.fixed.levels import CountLevels, LevelCounts, LevelIndex, level_counts
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Measure, Rows, concatenate
from subcure_spark.engine.by_key import Keyed
from subcure_spark.engine.hashing import places_in
from subcure_spark.spec.limits import LIMITS

MOST_DENSE = 400  # codes. Beyond that, conjugate gradients are quicker
TOLERANCE = 1e-12  # of the residual, as a share of the column's norm
DETERMINED = 1e-13  # of a level's mass. With less left, the largest effect determines the level
Sparse = Any  # one of SciPy's matrices, or an array for up to `MOST_DENSE` codes
DIRECT_NOISE, ITERATED_NOISE = 256 * EPSILON, 1e-10  # in a partialled value, as a share of the column's typical size
ABSORBED = 16  # times that noise. A column with less left is absorbed
CANCELLED = 1e-6  # of a column's square. With less left, the next pass measures it directly
MOST_REFINEMENTS = 6
LINKED = 16  # a level that meets more of many codes is sent as it is, since its products would be far larger
FEW_CODES, MANY_CODES = 80, 2_000  # with few, dense products are quicker than sparse ones


class LevelMeans(NamedTuple):
    """For some levels of one effect, by ascending key: what to subtract from each column, and the level's mass."""

    effect: int
    keys: np.ndarray
    values: np.ndarray
    mass: np.ndarray


def columns_of(rows: Rows) -> np.ndarray:
    """A new array of the outcome, the treatment, Z with its dummies but no intercept, and any denominator."""
    columns = np.zeros((rows.width + len(rows.outcomes), len(rows)))
    if rows.denominator is not None:
        columns[-1] = rows.denominator
    columns[0], columns[1], columns[2 : len(rows.dense) + 1] = rows.outcome, rows.treated, rows.dense[1:]
    for codes in rows.codes:
        columns[codes + 1, np.arange(len(rows))] = 1
    return columns


def with_columns(rows: Rows, columns: np.ndarray, level_mass: np.ndarray) -> Rows:
    """The reverse of `columns_of`, which uses up that array."""
    outcome, treated = columns[0], columns[1].copy()
    columns[1] = 1
    dense, changes = columns[1 : rows.width + 1], rows.changes
    return rows.with_columns(
        outcome=outcome,
        treated=treated,
        dense=dense,
        denominator=None if rows.denominator is None else columns[-1],
        changes=None if changes is None else np.pad(changes, ((0, 0), (0, len(dense) - changes.shape[1]), (0, 0))),
        codes=rows.codes[:0],
        side=rows.arm,
        level_mass=level_mass,
    )


def subtract_means(rows: Rows, columns: np.ndarray, level_mass: np.ndarray, means: LevelMeans) -> None:
    """In place. Rows of other levels stay as they are."""
    if not len(means.keys):
        return
    levels = rows.by_level(means.effect)
    places = places_in(means.keys, levels.keys)
    known = places < len(means.keys)
    for column, values in zip(columns, means.values.take(places, axis=1, mode="clip") * known, strict=True):
        column -= values.take(levels.places)
    np.copyto(level_mass[means.effect], means.mass.take(places, mode="clip")[levels.places], where=known[levels.places])


def unknown_masses(rows: Rows) -> np.ndarray:
    """A level of infinite mass does not move when a row goes."""
    assert rows.levels is not None
    return np.full(rows.levels.shape, np.inf) if rows.level_mass is None else rows.level_mass.copy()


@dataclass(frozen=True, eq=False)
class Recentring:
    """Applies to any rows, however few. `absorbed` marks the columns of which nothing is left."""

    means: Sequence[LevelMeans]
    absorbed: np.ndarray | None = None

    def __call__(self, rows: Rows) -> Rows:
        recentred = rows.remembered("recentred", self, lambda: self._applied(rows))
        return replace(recentred, copies=rows.copies, whole=rows.whole)

    def _applied(self, rows: Rows) -> Rows:
        columns, level_mass = columns_of(rows), unknown_masses(rows)
        for means in self.means:
            subtract_means(rows, columns, level_mass, means)
        if self.absorbed is not None:
            columns[self.absorbed] = 0
        return with_columns(rows, columns, level_mass)


def averaged(rows: Rows) -> Rows:
    """One row for each cell, at the mean of the cell's rows and with their copies and mass."""
    assert rows.level_mass is not None
    cells = Keyed.of(rows.cell)
    order = np.arange(len(rows)) if rows.cluster is None else np.argsort(rows.cluster, kind="stable")
    first = np.zeros(len(cells.keys), np.intp)
    first[cells.places[order[::-1]]] = order[::-1]
    totals = cells.totals(np.vstack([rows.copies, rows.mass, columns_of(rows) * rows.mass]))
    shown = replace(rows.take(first), copies=totals[0], weight=totals[1] / totals[0])
    return with_columns(shown, totals[2:] / totals[1], rows.level_mass[:, first])


def with_moved_means(change: Rows, first_effect: int = 0, table_mass: float = np.inf) -> tuple[Rows, Recentring]:
    """What it does to the sums when partialled rows gain these copies, which are negative for a deletion.

    A level's mean was zero and now is not. That takes mass * mean * mean' from the sums of products, which is written
    as a pair of made-up rows: one at the mean that goes, and one at zero that comes. For one effect this is exact.
    Further effects are treated as unrelated to it, but for the table's mean and for levels that were empty.
    A row of infinite level mass does not move that effect.
    """
    assert change.level_mass is not None
    parts, moved = [replace(change, weight=change.weighted(np.ones(len(change))))], []
    weighted = np.vstack([change.mass, columns_of(change) * change.mass])
    for effect in sorted(range(len(change.level_mass)), key=lambda effect: effect != first_effect):
        masses, levels = change.level_mass[effect], change.by_level(effect)
        moving, first = np.isfinite(masses), np.zeros(len(levels.keys), np.intp)
        totals = levels.totals(weighted if moving.all() else weighted * moving)
        for rows in (np.flatnonzero(~moving)[::-1], np.flatnonzero(moving)[::-1]):
            first[levels.places[rows]] = rows
        mass = masses[first] + totals[0]
        live = np.isfinite(mass) & (mass > 1e-12 * masses[first])
        means = totals[1:] / np.where(live, mass, np.inf)
        moved.append(LevelMeans(effect, levels.keys, means, np.where(live | np.isinf(mass), mass, 0.0)))
        parts += _pairs(change.take(first[live]), mass[live], means[:, live], -1.0)
        if (empty := masses[first] <= 0).any():
            weighted[1:] -= (means * empty)[:, levels.places] * change.mass
        if effect != first_effect and live.any() and 0 < (left := table_mass + totals[0].sum()) < np.inf:
            mean = totals[1:, live].sum(axis=1, keepdims=True) / left
            parts += _pairs(change.take(first[live][:1]), np.array([left]), mean, 1.0)
    return concatenate(parts), Recentring(moved)


def _pairs(like: Rows, mass: np.ndarray, means: np.ndarray, copies: float) -> list[Rows]:
    """Rows that add copies * mass * mean * mean' to the sums of products."""
    shown = replace(like, weight=mass)
    assert shown.level_mass is not None
    pair = ((means, copies), (0 * means, -copies))
    return [with_columns(shown, at, shown.level_mass).with_copies(np.full(len(shown), count)) for at, count in pair]


class UnconvergedError(Exception):
    """Conjugate gradients were still moving after this many iterations."""

    def __init__(self, iterations: int) -> None:
        super().__init__(iterations)
        self.iterations = iterations


class LevelSystem:
    """The matrix is `assembled` - L'L, where L stacks the `links`. It is singular, and any solution will do."""

    def __init__(self, assembled: Sparse, links: Sequence[Sparse], mass: np.ndarray) -> None:
        self.assembled, self.links, diagonal = assembled, None, assembled.diagonal()
        if links:
            from scipy import sparse

            self.links = sparse.vstack(links, format="csr")
            diagonal = diagonal - np.asarray(self.links.power(2).sum(axis=0)).ravel()
        self.free = diagonal > DETERMINED * mass
        self.diagonal, self.mass = np.where(self.free, diagonal, 0.0), mass

    @property
    def is_iterated(self) -> bool:
        return len(self.mass) > MOST_DENSE

    @property
    def has_cancelled(self) -> bool:
        """Whether the elimination left few digits of some level, so that a solution needs refining."""
        return bool((self.diagonal < 1e-4 * self.mass)[self.free].any())

    def solve(self, totals: np.ndarray, norms: np.ndarray, is_late: Callable[[int], bool]) -> np.ndarray:
        """One solution for each row of `totals`, which sums a column of that norm by level."""
        if not self.is_iterated:
            axes = whitener(self.assembled, self.diagonal)
            return totals @ axes @ axes.T
        return np.array([self._iterated(*pair, is_late) for pair in zip(totals, norms, strict=True)])

    def _iterated(self, totals: np.ndarray, norm: float, is_late: Callable[[int], bool]) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, cg

        scale, done = np.where(self.free, self.diagonal, np.inf) ** -0.5, 0

        def times(vector: np.ndarray) -> np.ndarray:
            nonlocal done
            if (done := done + 1) > LIMITS.level_iterations or is_late(done // 100):
                raise UnconvergedError(done - 1)
            product = self.assembled @ (scaled := scale * vector)
            return scale * (product if self.links is None else product - self.links.T @ (self.links @ scaled))

        if not norm:
            return 0 * totals
        relative = {"rtol" if "rtol" in inspect.signature(cg).parameters else "tol": 0.0}  # renamed in SciPy 1.12
        operator = LinearOperator(self.assembled.shape, times, dtype=float)
        solution, failed = cg(
            operator, scale * totals, atol=TOLERANCE * norm, maxiter=LIMITS.level_iterations, **relative
        )
        if failed:
            raise UnconvergedError(done)
        return scale * solution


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
