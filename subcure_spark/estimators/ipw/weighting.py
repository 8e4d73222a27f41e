"""The sums and the fit of inverse propensity weighting.

A row's terms are f = [w1 (y - c1), w1, w0 (y - c0), w0], with w1 = t / p, w0 = (1 - t) / (1 - p) and the
anchor's two means c. The effect is a function of their totals. A row's influence is its own share of that
function, minus its pull on the propensities: (g' H^-1 z) (t - p), where g is the effect's slope in theta.
A sampling weight multiplies all of a row's terms.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis
from subcure_spark.design.linalg import safe_ratio
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import ClusterScores, ScoreLookup, meat_change
from subcure_spark.estimators.support import Contributions, Support
from subcure_spark.estimators.variance import Errors

EXTREME = 0.01
HIGHEST_LOG_ODDS = 100.0  # weights stay finite


class IpwSums(NamedTuple):
    counts: np.ndarray  # rows, treated rows, rows of extreme propensity, mass, and with weights the loss without them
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
    crossed: np.ndarray  # the slopes with squared weights
    scores: ClusterScores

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


class RowTerms(NamedTuple):
    surprise: np.ndarray  # t - p
    miss: np.ndarray  # the probability of the arm that the row is not in
    inverse_weight: np.ndarray  # 1 / (1 - miss)
    f: np.ndarray
    against: np.ndarray  # the log odds of the arm that the row is not in


def row_terms(rows: Rows, theta: np.ndarray, means: np.ndarray) -> RowTerms:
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
    return RowTerms(side * miss, miss, weight, f, against)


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
    clusters: int | None = None
    lookup: ScoreLookup = ScoreLookup()
    errors: Errors = Errors()
    parameters: int = 0
    levels = None
    first_stage_f = None

    @property
    def is_close(self) -> bool:
        return self.count > 0 and self.drift < 3e-3  # each of Newton's steps is about the square of the last

    @property
    def freedom(self) -> int | None:
        return self.errors.freedom(self.count, self.parameters, self.clusters)

    @property
    def gram(self) -> np.ndarray:
        assert self.sums is not None
        return self.sums.hessian

    @property
    def effect(self) -> float:
        return float(self.means[0] - self.means[1])

    def leverage(self, rows: Rows) -> np.ndarray:
        rows = self.basis(rows)
        miss = row_terms(rows, self.theta, self.means).miss
        return rows.weighted(miss) * rows.quadratic(self.inverse)  # large too where a row defies its propensity

    def first_stage_shares(self, rows: Rows) -> np.ndarray:
        return np.zeros(len(rows))

    def contributions(self, rows: Rows) -> Contributions:
        rows = self.basis(rows)
        surprise, miss, weight, f, _ = row_terms(rows, self.theta, self.means)
        variance = miss / weight
        variance[variance < EXTREME / 10] = 0  # the warning on overlap covers these rows
        loading = rows.weighted(f[1] / self.masses[0] + f[3] / self.masses[1])
        treated, both = self.arm_variances[0], sum(self.arm_variances)
        treated_share = treated / both if both else 0.5
        return Contributions(
            loading,
            self._scores(rows, surprise, f),
            rows.weighted(variance) * rows.quadratic(self.inverse),
            loading * np.where(rows.treated == 1, treated_share, 1 - treated_share),
        )

    def cluster_scores(self, rows: Rows) -> ClusterScores:
        rows = self.basis(rows)
        surprise, _, _, f, _ = row_terms(rows, self.theta, self.means)
        return ClusterScores.of(rows, self._scores(rows, surprise, f)[None])

    def _scores(self, rows: Rows, surprise: np.ndarray, f: np.ndarray) -> np.ndarray:
        return rows.weighted(f[0] / self.masses[0] - f[2] / self.masses[1] - rows.times(self.pull) * surprise)

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        rows = self.basis(rows)
        surprise, miss, weight, f, _ = row_terms(rows, self.theta, self.means)
        own = rows.weighted(f[0] / self.masses[0] - f[2] / self.masses[1])
        loading = rows.weighted(f[1] / self.masses[0] + f[3] / self.masses[1])
        reach = share * rows.quadratic(self.inverse)
        pull, push = rows.times(self.pull), rows.weighted(surprise)
        through_theta = safe_ratio((pull - reach * own * surprise) * push, 1 - reach * rows.weighted(miss) / weight)
        shift = share * (through_theta - safe_ratio(own, 1 - share * loading))
        if not error_factor:
            return shift
        arm_variance = np.where(rows.treated == 1, *self.arm_variances)
        totals = None if rows.cluster is None else self.lookup(rows)
        change = share * 2 * loading * arm_variance + meat_change(own - pull * push, totals, share)
        return shift + error_factor * (np.sqrt(np.maximum(self.error**2 + change, 0)) - self.error)


def is_separated(sums: IpwSums) -> bool:
    """One row on the wrong side of the boundary would cost log 2."""
    return sums.loss < 0.6 and sums.counts[4] < 0.6


def stepped_fit(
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
    variance = own.sum() + 2 * slope @ sums.crossed @ pull + pull @ sums.meat @ pull
    arms = float(own[:2, :2].sum()), float(own[2:, 2:].sum())
    return replace(fit, error=float(np.sqrt(max(variance, 0))), arm_variances=arms)


def with_clusters(fit: IpwFit, anchor: IpwFit, summed: ClusterScores, rows: Rows | None) -> IpwFit | None:
    """The clustered error. `summed` has the scores at the anchor, so the drift grows with what has changed since."""
    assert fit.sums is not None
    scores = summed if rows is None else ClusterScores.total([summed, fit.cluster_scores(rows)])
    clusters, _, products = scores.moments()
    if clusters < 2:
        return None
    error, drift = float(np.sqrt(products[0, 0])), fit.drift
    if rows is None:
        turned = fit.pull - anchor.pull
        moved = np.abs(fit.means - anchor.means).sum() + np.sqrt(abs(turned @ fit.sums.meat @ turned))
        stale = moved / (fit.error + 1e6 * fit.rounding + 1e-300) + np.abs(anchor.masses / fit.masses - 1).max()
        drift = max(drift, min(1e-2 * stale, 1e-3))
    treated, control = np.array(fit.arm_variances) * (error / fit.error if fit.error else 0.0) ** 2
    lookup = anchor.lookup.updated(scores)
    return replace(fit, error=error, drift=drift, arm_variances=(treated, control), clusters=clusters, lookup=lookup)
