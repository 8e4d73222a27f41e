"""The linear model in Frisch-Waugh form: weighted least squares, in two stages if there are instruments.

Let t be the treatment's residual on the confounders Z, and r the outcome's residual on both. Let u be the part of t
that the instruments predict, or t itself if there are none. The effect is sum(w u y) / sum(w u^2), and a row's score
is w u r. The error's meat is the sum of the squared scores, once those of each cluster have been added up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.design.linalg import Inverse, safe_ratio, whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.absorber import level_room, with_level_leverage
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.residuals import Contributions
from subcure_spark.estimators.variance import NO_CLUSTERS, ClusterScores, Variance, meat_change


def whitened_instruments(gram: np.ndarray, axes: np.ndarray, instruments: tuple[int, ...]) -> np.ndarray:
    """Mixes of Z's columns, one for each independent instrument. `axes` whitens the confounders."""
    columns = list(instruments)
    explained = axes.T @ gram[:, columns]
    left = gram[np.ix_(columns, columns)] - explained.T @ explained
    mixes = -(axes @ explained).T
    mixes[np.arange(len(columns)), columns] += 1
    return whitener(left, gram.diagonal()[columns]).T @ mixes


class FirstStageSums(NamedTuple):
    """z holds the whitened instruments, and v is the treatment's residual on them and the confounders."""

    moments: np.ndarray  # z'Wt
    meat: np.ndarray  # the products of the scores w v z, unless they are clustered
    scores: ClusterScores
    squares: float  # v'Wv

    @classmethod
    def of(cls, rows: Rows, t: np.ndarray, u: np.ndarray, z: np.ndarray, variance: Variance) -> "FirstStageSums":
        moments, squares, scores = z @ (rows.mass * t), float(rows.mass @ (t - u) ** 2), z * rows.weighted(t - u)
        meat = np.zeros(()) if variance.clustered else (scores * rows.copies) @ scores.T
        by_cluster = ClusterScores.of(rows, scores).closed_in(rows) if variance.clustered else NO_CLUSTERS
        return cls(moments, meat, by_cluster, squares)

    def f_statistic(self, fit: Fit) -> float | None:
        """The Wald statistic of the instruments over their number, under the model's own errors.

        None where it is infinite, or where there are too few clusters for so many instruments.
        """
        count = len(self.moments)
        if self.squares <= 1e-20 * self.moments @ self.moments:
            return None
        meat = self.meat if fit.clusters is None else self.scores.moments()[2]
        axes = whitener(np.eye(count) * self.squares if fit.variance.kind == "classical" else meat)
        factor = fit.small_sample_factor(more_parameters=count - 1)
        return float(np.sum((self.moments @ axes) ** 2) / count / factor) if axes.shape[1] == count else None


class Meat(NamedTuple):
    """S is a row's score, or the total of its cluster."""

    squares: float  # of the scores, unless they are clustered
    along_effect: float  # sum of S w u t
    pulls: np.ndarray  # Z'[S w r, S w u]: with `along_effect`, the meat's slopes
    scores: ClusterScores = NO_CLUSTERS


class OlsSums(NamedTuple):
    """t, u and r are the residuals at the anchor, and Z is in its basis."""

    gram: np.ndarray  # Z'WZ
    cross: np.ndarray  # Z'W[t, r]
    products: np.ndarray  # t'Wt, t'Wr, r'Wr
    sizes: np.ndarray  # the weighted squares of the treatment and of the outcome, and the sum of (w u y)^2
    counts: np.ndarray  # all rows, those of the treated arm, and their mass
    squares: float
    along_effect: float
    pulls: np.ndarray
    scores: ClusterScores

    @property
    def loss(self) -> float:
        return 0.0

    @property
    def magnitudes(self) -> np.ndarray:
        return np.append(self.gram.diagonal(), self.sizes[:2])


class _Leaving(NamedTuple):
    """What one row's deletion does. The other rows' residuals change by z'G^-1 z_i times the row's own `_out`."""

    shift: np.ndarray
    spread: np.ndarray
    t_out: np.ndarray
    v_out: np.ndarray | float  # of the first stage's residual
    room: np.ndarray  # 1 - leverage


@dataclass(frozen=True, kw_only=True)
class OlsFit(Fit):
    coefficients: np.ndarray  # of Z: for the treatment, for outcome - effect * treatment, and with instruments for u
    inverted: Inverse  # of the confounders' part of the Gram matrix
    is_ordinary: bool = False  # without weights, instruments or fixed effects
    spread: float = 0.0  # u'Wu
    least_room: float = 0.0  # of 1 - leverage. A row with less cannot be deleted
    meat: Meat | None = None
    residual_squares: float = 0.0
    instruments: np.ndarray | None = None  # one mix of Z's columns for each, whitened and free of the confounders
    instrument_inverse: np.ndarray | None = None  # what they add to `inverse`
    misfit: np.ndarray | None = None  # r's coefficients on them, which are zero unless there are several

    @property
    def inverse(self) -> np.ndarray:
        return self.inverted.matrix

    @property
    def is_close(self) -> bool:
        return self.count > 0

    @property
    def has_exact_effect(self) -> bool:
        return self.precise or super().has_exact_effect

    def residuals(self, rows: Rows) -> np.ndarray:
        """t and r, and with instruments u."""
        residuals = self.basis(rows).times(-self.coefficients)
        residuals[0] += rows.treated
        residuals[1] += rows.outcome - self.effect * rows.treated
        return residuals

    def leverage(self, rows: Rows) -> np.ndarray:
        rows = self.viewed(rows)
        u = instrumented(self.residuals(rows))
        return self._on_z(rows, 1.0) + rows.weighted(u * u) / self.spread

    def first_stage_shares(self, rows: Rows) -> np.ndarray:
        residuals = self.residuals(rows := self.viewed(rows))
        return rows.weighted(instrumented(residuals) * residuals[0]) / self.spread

    def first_stage_sums(self, rows: Rows) -> FirstStageSums | float:
        if self.instruments is None:
            return 0.0
        (t, _, u), z = self.residuals(rows), self.basis(rows).times(self.instruments)
        return FirstStageSums.of(rows, t, u, z, self.variance)

    def cluster_sums(self, rows: Rows, residuals: np.ndarray, variance: Variance) -> ClusterScores:
        if not variance.clustered:
            return NO_CLUSTERS
        return variance.cluster_sums(rows, rows.weighted(instrumented(residuals) * residuals[1])[None])

    def coefficient_scores(self, rows: Rows) -> np.ndarray:
        residuals = self.residuals(rows)
        own = instrumented(residuals) * (pulls := rows.weighted(residuals[1])) / self.spread
        return np.vstack([own, self.basis(rows).times(self.inverse) * pulls - self.coefficients[:1].T * own])

    def gaps(self, rows: Rows) -> np.ndarray:
        t, r = self.residuals(rows)
        return r + self.effect * t

    def contributions(self, rows: Rows) -> Contributions:
        residuals = self.residuals(rows)
        u, r = instrumented(residuals), residuals[1]
        loading = rows.weighted(u) / self.spread
        leverage = rows.weighted(self.basis(rows).quadratic(self.inverse)) + u * loading
        alone = rows.weighted(np.full(1, 1 + 1e-9))
        for codes in rows.codes:  # a row that is alone in its category has no part in the effect
            leverage[self.gram.diagonal().take(codes) < alone] = 0
        if rows.levels is not None:
            leverage[u * loading < 1e-20] = 0
        first_stage = loading * (residuals[0] - u) if len(residuals) > 2 else 0.0
        room = 1.0 if rows.level_mass is None else level_room(rows)
        return Contributions(loading, loading * r, leverage, u * loading, first_stage, room)

    def cluster_scores(self, rows: Rows, unit: float = 1.0) -> np.ndarray:
        return super().cluster_scores(rows, 1 / self.spread)

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        rows = self.viewed(rows)
        residuals = self.residuals(rows)
        leaving = self._leaving(rows, residuals, share)
        if not error_factor:
            return leaving.shift
        factor = self.small_sample_factor(share)
        r_out = safe_ratio(share * rows.weighted(residuals[1] - leaving.shift * residuals[0]), leaving.room)
        if self.variance.kind == "classical":
            squares = self.residual_squares - r_out * (residuals[1] - leaving.shift * residuals[0])
            variance = np.maximum(squares + leaving.shift**2 * self.spread, 0) * factor / leaving.spread
        else:
            variance = (
                np.maximum(self._meat_after(rows, residuals, leaving, r_out, share), 0) * factor / leaving.spread**2
            )
        return leaving.shift + error_factor * (np.sqrt(variance) - self.error)

    def _on_z(self, rows: Rows, share: float) -> np.ndarray:
        return with_level_leverage(rows, self.basis(rows).quadratic(self.inverse), self.inverse[0, 0], share)

    def _leaving(self, rows: Rows, residuals: np.ndarray, share: float) -> _Leaving:
        """Exact, unless there are several fixed effects."""
        t, r = residuals[:2]
        room = 1 - self._on_z(rows, share)
        room = np.where(room > self.least_room, room, 0) if self.least_room else room
        t_out = safe_ratio(share * rows.weighted(t), room)
        spread, moment = self.spread - t * t_out, -r * t_out
        v_out: np.ndarray | float = 0.0
        if self.instrument_inverse is not None and self.misfit is not None:
            z, v = self.basis(rows), t - residuals[2]
            on_instruments = rows.weighted(share * z.quadratic(self.instrument_inverse, "instruments"))
            v_out = safe_ratio(share * rows.weighted(v), room - on_instruments)
            spread, moment = spread + v * v_out, moment + (r - z.times(self.misfit)) * v_out
        spread = np.where(spread > 1e-9 * self.spread, spread, np.inf)  # without such a row there is no effect
        return _Leaving(moment / spread, np.where(spread < np.inf, spread, 1e-9 * self.spread), t_out, v_out, room)

    def _meat_after(
        self, rows: Rows, residuals: np.ndarray, leaving: _Leaving, r_out: np.ndarray, share: float
    ) -> np.ndarray:
        """The row's own score goes, and the others change to first order."""
        assert self.meat is not None
        t, r, u, z = residuals[0], residuals[1], instrumented(residuals), self.basis(rows)
        scores = rows.weighted(u * r)
        totals = None if rows.cluster is None else self.lookup(rows, scores)
        pull_u, pull_r = z.times(self.meat.pulls @ self.inverse)
        u_out, reach = leaving.t_out - leaving.v_out, z.quadratic(self.inverse)
        others, own_u = pull_u * u_out + pull_r * r_out - self.meat.along_effect * leaving.shift, reach * u_out
        if self.instrument_inverse is not None:
            others -= z.times(self.meat.pulls[0] @ self.instrument_inverse) * leaving.v_out
            own_u -= z.quadratic(self.instrument_inverse, "instruments") * leaving.v_out
        own = rows.weighted(own_u * r + (reach * r_out - leaving.shift * t) * u) * (
            scores if totals is None else totals
        )
        if totals is not None and rows.level_mass is not None:  # the rest of its level moves too
            scores = safe_ratio(scores, level_room(rows, share))
        return (
            self.meat.squares
            + (meat_change(scores, totals, share) - 2 * share * own) * self.inflation(rows)
            + 2 * others
        )


def instrumented(residuals: np.ndarray) -> np.ndarray:
    """u, from a fit's residuals."""
    return residuals[2 if len(residuals) > 2 else 0]


def meat_of(rows: Rows, residuals: np.ndarray, fit: OlsFit, scores: ClusterScores) -> Meat:
    t, r, u = residuals[0], residuals[1], instrumented(residuals)
    totals = rows.weighted(u * r)
    totals = totals if rows.cluster is None else fit.lookup(rows, totals)
    totals, rows = totals * fit.inflation(rows) if fit.variance.leverage_power else totals, fit.basis(rows)
    slopes, counted = np.empty((2, len(rows))), rows.mass * totals
    np.multiply(r, counted, out=slopes[0])
    np.multiply(u, counted, out=slopes[1])
    squares = float(slopes[0] @ u) if rows.cluster is None else 0.0
    return Meat(squares, float(slopes[1] @ t), rows.totals(slopes), scores)
