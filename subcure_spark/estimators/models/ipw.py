"""Normalised (Hajek) inverse propensity weighting with logistic propensities."""

from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.interface import Caution, Fit
from subcure_spark.estimators.model import Effect, Equations, Model, Values
from subcure_spark.estimators.models.fisher import FisherShortcuts

EXTREME = 0.01
HIGHEST_LOG_ODDS = 100.0  # weights stay finite
_POOR_OVERLAP = "Overlap is poor, so the IPW and doubly robust estimates may be unstable."


class Propensities(NamedTuple):
    against: np.ndarray  # the log odds of the arm that the row is not in
    miss: np.ndarray  # the probability of that arm
    weight: np.ndarray  # 1 / (1 - miss)
    residual: np.ndarray  # t - p

    @classmethod
    def of(cls, treated: np.ndarray, log_odds: Values) -> "Propensities":
        side = 2 * treated - 1
        against = -side * log_odds
        odds = np.exp(np.minimum(against, HIGHEST_LOG_ODDS))
        weight = 1 + odds
        miss = odds / weight
        return cls(against, miss, weight, side * miss)


class Ipw(Model):
    """The regression is the propensity's, and the scalars are the weighted means of the treated and of the controls."""

    scalars = 2
    in_outcome_units = takes_penalty = True
    worst_loss = 1.0  # even odds cost log 2
    subject, remedies = "The propensity model", ", set --penalty, or use --estimator ols"
    shortcuts = FisherShortcuts()

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        log_odds, treated_mean, control_mean = predictors
        against, miss, weight, residual = Propensities.of(rows.treated, log_odds)
        as_treated = weight * rows.treated
        as_control = weight - as_treated
        treated, control = as_treated * (rows.outcome - treated_mean), as_control * (rows.outcome - control_mean)
        variance, loss = miss / weight, np.maximum(np.log(weight), against)
        squares = (np.square(rows.weighted(arm)) for arm in (as_treated, as_control))
        return Equations(
            values=[residual, treated, control],
            slopes={
                (0, 0): -variance,
                (1, 0): -treated * residual,
                (2, 0): -control * residual,
                (1, 1): -as_treated,
                (2, 2): -as_control,
            },
            outcome_slopes={1: as_treated, 2: as_control},
            loss=loss,
            curvatures={(1, 0): as_treated * residual, (2, 0): as_control * residual},
            tallies=[loss, variance < EXTREME * (1 - EXTREME), *squares],
        )

    def effect(self, *scalars: float) -> Effect:
        return Effect(scalars[0] - scalars[1], (1.0, -1.0))

    def is_separated(self, tallies: np.ndarray) -> bool:
        """One row on the wrong side of the boundary would add log 2 to the loss without weights."""
        return bool(tallies[0] < 0.6)

    def cautions(self, fit: Fit) -> list[Caution]:
        (count, treated), (_, extreme, *squares) = fit.sums.counts, fit.sums.tallies
        if self.is_separated(fit.sums.tallies):
            text = (
                "There is no overlap: the confounders separate the arms completely, so the IPW estimate is a "
                "plain difference in means that adjusts for nothing."
            )
            return [Caution(text, _POOR_OVERLAP)]
        effective = fit.sums.hessian.diagonal()[-2:] ** 2 / squares
        if extreme < 0.5 and (effective > 0.1 * np.array([treated, count - treated])).all():
            return []
        text = (
            f"Overlap is poor: {round(extreme):,} of {fit.count:,} rows have a propensity below {EXTREME} or above "
            f"{1 - EXTREME}, and the weights leave an effective {effective[0]:,.0f} treated and "
            f"{effective[1]:,.0f} control rows. The IPW estimate may be unstable; compare it with --estimator ols."
        )
        return [Caution(text, _POOR_OVERLAP)]
