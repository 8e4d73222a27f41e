"""Normalised (Hajek) inverse propensity weighting with logistic propensities.

A row's terms are f = [w1 (y - c1), w1, w0 (y - c0), w0], with w1 = t / p, w0 = (1 - t) / (1 - p) and the
anchor's two means c. The effect is a function of their totals. A row's influence is its own share of that
function, minus its pull on the propensities: (g' H^-1 z) (t - p), where g is the effect's slope in theta.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.estimators.base import SETTLED, Measure, Stalls, Summary, add
from subcure_spark.estimators.basis import EPSILON, Basis
from subcure_spark.estimators.conditioning import (
    MeasureDesign,
    choose_basis,
    conditioned,
    is_strained,
    penalised,
    without,
)
from subcure_spark.estimators.linalg import safe_ratio, whitener
from subcure_spark.estimators.support import Contributions, Support
from subcure_spark.tables.encoding import Encoding
from subcure_spark.tables.rows import Rows

NEGLIGIBLE_PENALTY = 1e-9  # on standardised columns; it keeps theta finite under separation
EXTREME = 0.01
LONGEST_STEP = 3.0  # in log odds, where only sums are at hand
MOST_STEPS = 20  # in one run
CERTAIN = 1e-6  # a row whose other arm is less likely than this is in no doubt
MOST_RETREATS = 40  # in one step
HIGHEST_LOG_ODDS = 100.0  # weights stay finite


class IpwSums(NamedTuple):
    counts: np.ndarray  # rows, treated rows, rows of extreme propensity
    loss: float
    gradient: np.ndarray  # Z'(t - p)
    hessian: np.ndarray
    totals: np.ndarray  # of f
    slopes: np.ndarray  # of the totals in theta: -f (t - p) z'
    squares: np.ndarray  # f f'
    meat: np.ndarray | float  # (t - p)^2 z z'
    noise: np.ndarray  # the diagonal of meat, for the dense columns
    in_doubt: np.ndarray  # positive for a dense column that is not zero in some row whose arm is in doubt
    outcomes: np.ndarray  # y^2, of the treated and of the controls

    @property
    def magnitudes(self) -> np.ndarray:
        return np.append(self.hessian.diagonal()[: len(self.noise)], self.outcomes.sum())

    @property
    def dominated(self) -> np.ndarray:
        """The dense columns whose curvature comes from rows that are in no doubt. Elsewhere it is about their noise."""
        return self.hessian.diagonal()[: len(self.noise)] > 100 * self.noise

    def moved(self, step: np.ndarray) -> "IpwSums":
        """The expansion at theta + step."""
        bend = self.hessian @ step
        return self._replace(
            loss=self.loss + step @ (bend / 2 - self.gradient),
            gradient=self.gradient - bend,
            totals=self.totals + self.slopes @ step,
        )


class _Terms(NamedTuple):
    surprise: np.ndarray  # t - p
    miss: np.ndarray  # the probability of the arm that the row is not in
    inverse_weight: np.ndarray  # 1 / (1 - miss)
    f: np.ndarray
    against: np.ndarray  # the log odds of the arm that the row is not in


def _terms(rows: Rows, theta: np.ndarray, means: np.ndarray) -> _Terms:
    side = 2 * rows.treated - 1
    against = -side * rows.times(theta)
    odds = np.exp(np.minimum(against, HIGHEST_LOG_ODDS))
    weight = 1 + odds
    miss = odds / weight
    f = np.empty((4, len(rows)))
    np.multiply(weight, rows.treated, out=f[1])
    np.subtract(weight, f[1], out=f[3])
    np.multiply(f[1], rows.outcome - means[0], out=f[0])
    np.multiply(f[3], rows.outcome - means[1], out=f[2])
    return _Terms(side * miss, miss, weight, f, against)


@dataclass(frozen=True)
class IpwFit:
    basis: Basis
    theta: np.ndarray
    means: np.ndarray  # treated, control
    masses: np.ndarray  # each arm's total weight
    inverse: np.ndarray  # of the Hessian
    pull: np.ndarray  # -H^-1 g
    sums: IpwSums | None = None
    count: int = 0
    drift: float = np.inf
    error: float = np.nan
    arm_variances: tuple[float, float] = (0.0, 0.0)
    precise: bool = True
    rounding: float = 0.0
    support: Support | None = None

    @property
    def is_close(self) -> bool:
        return self.count > 0 and self.drift < 3e-3  # each of Newton's steps is about the square of the last

    @property
    def gram(self) -> np.ndarray:
        assert self.sums is not None
        return self.sums.hessian

    @property
    def effect(self) -> float:
        return float(self.means[0] - self.means[1])

    @property
    def adjusted(self) -> bool:
        return self.sums is None or is_separated(self.sums) or whitener(self.sums.hessian).shape[1] > 1

    def leverage(self, rows: Rows) -> np.ndarray:
        rows = self.basis(rows)
        miss = _terms(rows, self.theta, self.means).miss
        return miss * rows.quadratic(self.inverse)  # large too where a row defies its propensity

    def contributions(self, rows: Rows) -> Contributions:
        rows = self.basis(rows)
        surprise, miss, weight, f, _ = _terms(rows, self.theta, self.means)
        score = f[0] / self.masses[0] - f[2] / self.masses[1] - rows.times(self.pull) * surprise
        variance = miss / weight
        variance[variance < EXTREME / 10] = 0  # the warning on overlap covers these rows
        return Contributions(
            f[1] / self.masses[0] + f[3] / self.masses[1], score, variance * rows.quadratic(self.inverse)
        )

    def shifts(self, rows: Rows, error_weight: float = 0.0, restore: bool = False) -> np.ndarray:
        sign, rows = -1.0 if restore else 1.0, self.basis(rows)
        surprise, miss, weight, f, _ = _terms(rows, self.theta, self.means)
        own = f[0] / self.masses[0] - f[2] / self.masses[1]
        share = f[1] / self.masses[0] + f[3] / self.masses[1]
        reach = sign * rows.quadratic(self.inverse)
        pull = rows.times(self.pull)
        through_theta = safe_ratio((pull - reach * own * surprise) * surprise, 1 - reach * miss / weight)
        shift = sign * (through_theta - safe_ratio(own, 1 - sign * share))
        if not error_weight:
            return shift
        arm_variance = np.where(rows.treated == 1, *self.arm_variances)
        change = sign * (2 * share * arm_variance - (own - pull * surprise) ** 2)
        return shift + error_weight * (np.sqrt(np.maximum(self.error**2 + change, 0)) - self.error)


@dataclass(frozen=True)
class Ipw:
    """`separable` accepts arms that the confounders split fully. `floor` is the l2 strength without a `penalty`."""

    basis: Basis  # where fits start
    penalty: np.ndarray | None = None
    floor: float = NEGLIGIBLE_PENALTY
    separable: bool = True
    stalls: Stalls = field(default_factory=Stalls)
    linear = False

    @classmethod
    def of(cls, encoding: Encoding, penalty: float | None) -> "Ipw":
        if not penalty:
            return cls(Basis.of(encoding))
        strengths = np.full(encoding.width, float(penalty))
        strengths[1 : 1 + len(encoding.numeric)] /= np.array([column.scale for column in encoding.numeric]) ** 2
        strengths[0] = 0
        return cls(Basis.of(encoding), strengths, floor=0.0)

    def scaled(self, factor: float) -> "Ipw":
        """The same model for a table with `factor` times the rows."""
        penalty = None if self.penalty is None else self.penalty * factor
        return replace(self, penalty=penalty, floor=self.floor * factor, separable=True)

    def ridge(self, basis: Basis) -> np.ndarray:
        """R, where the penalty is theta' R theta / 2. The intercept is free."""
        return penalised(np.diag(self.floor * (np.arange(basis.width) > 0)), basis, self.penalty)

    def origin(self, basis: Basis | None = None) -> IpwFit:
        zeros = np.zeros(self.basis.width)
        return IpwFit(basis or self.basis, zeros, np.zeros(2), np.ones(2), np.zeros((0, 0)), zeros)

    def suits(self, basis: Basis, sums: IpwSums, roughly: bool = False) -> bool:
        """A row that is in no doubt can hide a collinearity from the Hessian, but not from the meat."""
        hessian = penalised(sums.hessian, basis, self.penalty)
        if is_separated(sums):
            return True
        if not isinstance(sums.meat, np.ndarray):
            return not sums.dominated.any() and not is_strained(hessian, basis)
        separating = [column for column in basis.numeric if not sums.in_doubt[column]]
        if roughly:
            return not is_strained(without(hessian, separating), basis, limit=1e-9)
        both = hessian, penalised(sums.meat, basis, self.penalty)
        return not any(is_strained(without(gram, separating), basis) for gram in both)

    def rebased(self, anchor: IpwFit, measure: Measure) -> IpwFit:
        """Choose on the rows in doubt, then balance for the Hessian. A column that is null only on those separates."""

        def weighing(factor: Callable[[IpwFit, Rows], np.ndarray]) -> Measure:
            return lambda summary: measure(_Reweighted(summary, factor, anchor))

        basis = choose_basis(anchor.basis, weighing(_in_doubt), self.penalty)
        gram = weighing(_in_doubt)(MeasureDesign(basis, shrunk=False)).gram
        separating = [column for column in basis.numeric if not gram[column, column]]
        if basis.dropped:
            null = measure(MeasureDesign(basis, shrunk=True)).residues.within_rounding()
            basis = replace(basis, dropped=frozenset(column for column in basis.dropped if null[column]))
        basis = conditioned(basis, weighing(_variance), self.penalty, ignored=separating)
        theta = np.linalg.lstsq(basis.matrix().T, anchor.theta @ anchor.basis.matrix(), rcond=1e-300)[0]
        return replace(self.origin(basis), theta=theta, means=anchor.means)

    def summarise(self, rows: Rows, anchor: IpwFit, with_error: bool = True) -> IpwSums:
        rows = anchor.basis(rows)
        surprise, miss, weight, f, against = _terms(rows, anchor.theta, anchor.means)
        variance = miss / weight
        copies = rows.weight
        extreme = variance < EXTREME * (1 - EXTREME)
        counted, squares = surprise * copies, copies * rows.outcome**2
        noise = surprise * counted
        hessian = rows.gram(variance * copies)
        dense_noise = in_doubt = hessian.diagonal()[: len(rows.dense)]  # near enough, unless some rows are in no doubt
        if miss.min(initial=1) < 100 * CERTAIN:
            dense_noise, in_doubt = np.square(rows.dense) @ noise, np.abs(rows.dense) @ (copies * (miss > CERTAIN))
        return IpwSums(
            counts=np.array([copies.sum(), copies @ rows.treated, copies @ extreme]),
            loss=float(copies @ np.maximum(np.log(weight), against)),
            gradient=rows.totals(counted[None])[0],
            hessian=hessian,
            totals=f @ copies,
            slopes=-rows.totals(f * counted),
            squares=(f * copies) @ f.T,
            meat=rows.gram(noise) if with_error else 0.0,
            noise=dense_noise,
            in_doubt=in_doubt,
            outcomes=np.array([squares @ rows.treated, squares @ (1 - rows.treated)]),
        )

    def solve(
        self,
        sums: IpwSums | None,
        anchor: IpwFit,
        rows: Rows | None = None,
        near: IpwFit | None = None,
        with_error: bool = True,
    ) -> IpwFit | None:
        ridge = self.ridge(anchor.basis)

        def at(theta: np.ndarray) -> _Point:
            held = None if rows is None else self.summarise(rows, replace(anchor, theta=theta), with_error)
            return _Point(theta, add([None if sums is None else sums.moved(theta - anchor.theta), held]), ridge)

        here = at(near.theta if rows is not None and near is not None and near.basis is anchor.basis else anchor.theta)
        if not 0 < round(here.sums.counts[1]) < round(here.sums.counts[0]):
            return None
        if rows is not None and here.is_worse_than_nothing():
            here = at(0 * here.theta)
        for done in range(MOST_STEPS + 1):
            axes = whitener(here.sums.hessian + ridge)
            whitened = here.slope @ axes
            step, drift = axes @ whitened, float(np.sqrt(whitened @ whitened / here.sums.counts[0]))
            drift = max(drift, SETTLED) if here.is_held_back() else drift
            if rows is None or drift < SETTLED or done == MOST_STEPS:
                break
            there = _descended(here, step * min(1.0, 10 * LONGEST_STEP / _length(step, here.sums)), at)
            if there is None:
                break
            here = there
        if is_separated(here.sums) and not self.separable:
            return None
        stuck = rows is not None and drift >= SETTLED
        step = step * min(0.0 if stuck else 1.0, LONGEST_STEP / _length(step, here.sums))
        fit = _finish(here.sums, anchor, here.theta, step, axes @ axes.T, with_error)
        return replace(fit, drift=drift if fit.precise else max(drift, SETTLED), precise=fit.precise and not stuck)

    def retreat(self, anchor: IpwFit, sums: IpwSums, good: tuple[IpwFit, IpwSums] | None) -> IpwFit | None:
        ridge = self.ridge(anchor.basis)
        there = _Point(anchor.theta, sums, ridge)
        if good is None:
            return replace(anchor, theta=0 * anchor.theta, count=0) if there.is_worse_than_nothing() else None
        here = _Point(good[0].theta, good[1], ridge)
        return replace(anchor, theta=here.short_of(there), count=0) if there.is_worse_than(here) else None

    def cautions(self, fit: IpwFit) -> list[str]:
        assert fit.sums is not None
        count, treated, extreme = fit.sums.counts
        if is_separated(fit.sums):
            return [
                "There is no overlap: the confounders separate the arms completely, so the IPW estimate is a "
                "plain difference in means that adjusts for nothing."
            ]
        effective = fit.masses**2 / fit.sums.squares.diagonal()[1::2]
        if extreme < 0.5 and (effective > 0.1 * np.array([treated, count - treated])).all():
            return []
        return [
            f"Overlap is poor: {round(extreme):,} of {fit.count:,} rows have a propensity below {EXTREME} or above "
            f"{1 - EXTREME}, and the weights leave an effective {effective[0]:,.0f} treated and "
            f"{effective[1]:,.0f} control rows. The IPW estimate may be unstable; compare it with --estimator ols."
        ]


def _in_doubt(fit: IpwFit, rows: Rows) -> np.ndarray:
    return (2 * rows.treated - 1) * fit.basis(rows).times(fit.theta) < -np.log(CERTAIN)


def _variance(fit: IpwFit, rows: Rows) -> np.ndarray:
    terms = _terms(fit.basis(rows), fit.theta, fit.means)
    return terms.miss / terms.inverse_weight


@dataclass(frozen=True)
class _Reweighted:
    summary: Summary
    factor: Callable[[IpwFit, Rows], np.ndarray]
    fit: IpwFit

    def __call__(self, rows: Rows) -> object:
        return self.summary(rows.weighted(rows.weight * self.factor(self.fit, rows)))


@dataclass(frozen=True)
class _Point:
    """The penalised loss at one theta."""

    theta: np.ndarray
    sums: IpwSums
    ridge: np.ndarray

    @property
    def loss(self) -> float:
        return float(self.sums.loss + self.theta @ self.ridge @ self.theta / 2)

    @property
    def slope(self) -> np.ndarray:
        """Downhill."""
        return self.sums.gradient - self.ridge @ self.theta

    def is_worse_than(self, other: "_Point") -> bool:
        return not self.loss <= other.loss + 1e-12 * other.sums.counts[0]

    def is_worse_than_nothing(self) -> bool:
        """Even odds cost log 2 a row."""
        return bool(self.theta.any()) and not self.loss <= self.sums.counts[0]

    def is_held_back(self) -> bool:
        """A wild row's curvature makes Newton's steps slight, while the other rows still pull on its column."""
        pull = self.slope[: len(self.sums.noise)]
        return bool((self.sums.dominated & (pull**2 > 1e-14 * (np.abs(self.sums.noise) + 1))).any())

    def short_of(self, there: "_Point") -> np.ndarray:
        """Where the two points' tangents cross. A wild row puts a kink in the loss, and this lands near it."""
        step = there.theta - self.theta
        fall, rise = float(self.slope @ step), float(-there.slope @ step)
        share = (self.loss - there.loss + rise) / (fall + rise) if fall + rise > 0 else 0.0
        return self.theta + step * (share if 1e-6 < share < 0.9 else 1e-6 if share <= 1e-6 else 0.5)


def _descended(here: _Point, step: np.ndarray, at: Callable[[np.ndarray], _Point]) -> _Point | None:
    there = at(here.theta + step)
    for _ in range(MOST_RETREATS):
        if not there.is_worse_than(here):
            return there
        there = at(here.short_of(there))
    return None


def _length(step: np.ndarray, sums: IpwSums) -> float:
    """The change in log odds for a typical row, or for the rows of one category if that is larger."""
    first = sums.hessian[0]
    typical = np.sqrt(abs(step @ sums.hessian @ step) / max(first[0], 1e-300))
    return max(float(typical), float(np.abs(step[1:][sums.hessian.diagonal()[1:] == first[1:]]).max(initial=1e-300)))


def is_separated(sums: IpwSums) -> bool:
    """One row on the wrong side of the boundary would cost log 2."""
    return sums.loss < 0.6


def _finish(
    sums: IpwSums,
    anchor: IpwFit,
    theta: np.ndarray,
    step: np.ndarray,
    inverse: np.ndarray,
    with_error: bool,
) -> IpwFit:
    totals = sums.moved(step).totals
    if (totals[1::2] < sums.totals[1::2] / 2).any():  # too long a step for the expansion
        totals = sums.totals
    masses = totals[1::2]
    offsets = totals[::2] / masses
    slope = np.array([1, -offsets[0], -1, offsets[1]]) / masses.repeat(2)  # of the effect in the totals
    pull = -inverse @ (slope @ sums.slopes)
    means = np.where(sums.outcomes > 0, anchor.means + offsets, 0.0)  # no step would ever land on exactly zero
    sizes = np.sqrt(np.abs(sums.outcomes) / [sums.counts[1], sums.counts[0] - sums.counts[1]])
    spreads = np.sqrt(np.abs(sums.squares.diagonal()[::2] / sums.squares.diagonal()[1::2]))  # around the anchor
    fit = IpwFit(anchor.basis, theta + step, means, masses, inverse, pull, sums, round(sums.counts[0]))
    precise = bool((np.abs(offsets) <= 0.1 * spreads + 64 * EPSILON * sizes).all())
    fit = replace(fit, precise=precise, rounding=EPSILON * float(sizes.sum()))
    if not with_error:
        return fit
    own = np.outer(slope, slope) * sums.squares
    variance = own.sum() + 2 * slope @ sums.slopes @ pull + pull @ sums.meat @ pull
    arms = float(own[:2, :2].sum()), float(own[2:, 2:].sum())
    return replace(fit, error=float(np.sqrt(max(variance, 0))), arm_variances=arms)
