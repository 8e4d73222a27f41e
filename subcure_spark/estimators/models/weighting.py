"""Normalised (Hajek) inverse propensity weighting, and its doubly robust form with each arm's outcome model."""

from copy import copy
from typing import Literal, NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.errors import InputError
from subcure_spark.estimators.comparison import ArmComparison
from subcure_spark.estimators.families import FAMILIES, FARTHEST, UndefinedError
from subcure_spark.estimators.fit import Caution, Fit
from subcure_spark.estimators.model import Effect, Equations, Model, Shortcuts, Values
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query

EXTREME = 0.01
ON_THE_EDGE = 1e-8  # in log odds. A propensity that equals the trimming limit but for rounding stays in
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
        odds = np.exp(np.minimum(against, FARTHEST))
        weight = 1 + odds
        miss = odds / weight
        return cls(against, miss, weight, side * miss)


class _IpwShortcuts(Shortcuts):
    def update_formula(self, fit: Fit) -> Literal["fisher"]:
        return "fisher"


class Ipw(Model):
    """The regression is the propensity's, and the scalars are the weighted means of the treated and of the controls."""

    scalars = 2
    roles = Model.roles | {"effect"}
    in_outcome_units = takes_penalty = needs_overlap = True
    worst_loss = 1.0  # even odds cost log 2
    subject, remedies = "The propensity model", ", set --penalty, or use --estimator ols"
    shortcuts: Shortcuts = _IpwShortcuts()

    def __init__(self, query: Query, options: Options) -> None:
        self.compared, self.estimand, self.trim = ArmComparison.of(query), options.estimand, options.trim
        self.is_lift = self.compared.is_lift
        self.trimming_limit = np.log(1 / self.trim - 1) + ON_THE_EDGE if self.trim else np.inf
        self.centre, self.strictness = 0.0, 1e3 if self.trim else 1.0  # a whole category may lie on the edge

    @classmethod
    def of(cls, query: Query, options: Options, interacts: bool) -> Model:
        if query.effect == "coefficient":
            raise InputError(f"--estimator {options.estimator} has no coefficient. Use --effect difference or lift.")
        return cls(query, options)

    def tuned(self, encoding: Encoding, sample: Rows) -> "Ipw":
        model = copy(self)
        model.centre, model.family = encoding.outcome.centre, self.family.tuned(sample, encoding)
        return model

    def effect_scale(self, encoding: Encoding, sample: Rows) -> float:
        return encoding.outcome.scale / self.compared.unit(sample)

    def inside(self, log_odds: Values) -> Values:
        return (np.abs(log_odds) <= self.trimming_limit) * 1.0 if self.trim else 1.0

    def _weights(self, rows: Rows, found: Propensities, log_odds: Values) -> tuple[np.ndarray, np.ndarray]:
        """Also the slope of each weight's logarithm in the log odds."""
        weight, growth = found.weight, -found.residual
        if self.estimand == "att":
            weight, growth = np.where(rows.treated, 1.0, found.miss * weight), 1 - rows.treated
        elif self.estimand == "overlap":
            weight, growth = found.miss, (1 - 2 * rows.treated) / weight
        return weight * self.inside(log_odds) if self.trim else weight, growth

    def arm_weights(self, rows: Rows, *predictors: Values) -> np.ndarray:
        return self._weights(rows, Propensities.of(rows.treated, predictors[0]), predictors[0])[0]

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        log_odds, treated_mean, control_mean = predictors
        found = Propensities.of(rows.treated, log_odds)
        weight, growth = self._weights(rows, found, log_odds)
        as_treated = weight * rows.treated
        as_control = weight - as_treated
        treated, control = as_treated * (rows.outcome - treated_mean), as_control * (rows.outcome - control_mean)
        variance, loss = found.miss / found.weight, np.maximum(np.log(found.weight), found.against)
        return Equations(
            values=[found.residual, treated, control],
            slopes={
                (0, 0): -variance,
                (1, 0): treated * growth,
                (2, 0): control * growth,
                (1, 1): -as_treated,
                (2, 2): -as_control,
            },
            outcome_slopes={1: as_treated, 2: as_control},
            loss=loss,
            curvatures={(1, 0): -as_treated * growth, (2, 0): -as_control * growth},
            tallies=self._tallies(rows, loss, variance, as_treated, as_control),
        )

    def _tallies(self, rows: Rows, loss: np.ndarray, variance: np.ndarray, *arms: np.ndarray) -> list[np.ndarray]:
        """The loss, the extreme rows, and each arm's rows, weights and squared weights."""
        is_extreme = variance < EXTREME * (1 - EXTREME)
        if self.estimand != "ate" or self.trim:  # only those that get a large weight
            is_extreme &= arms[0] + arms[1] > 2
        weights = [rows.weighted(arm) for arm in arms]
        zeros = self.compared.tallies(rows) if self.compared.is_lift else []
        return [loss, is_extreme, *(arm > 0 for arm in arms), *weights, *map(np.square, weights), *zeros]

    def check(self, tallies: np.ndarray) -> None:
        if self.trim and tallies[2:4].min() < 0.5:
            raise UndefinedError(f"--trim {self.trim:g} leaves an arm without rows")
        self.compared.check(tallies[8:])

    def effect(self, *scalars: float) -> Effect:
        return self.compared(scalars[1] + self.centre, scalars[0] - scalars[1]).in_terms(np.array([[0, 1], [1, -1]]))

    def trimmed(self, fit: Fit) -> int | None:
        return None if self.trim is None else fit.count - round(fit.sums.tallies[2:4].sum())

    def is_separated(self, tallies: np.ndarray) -> bool:
        """One row on the wrong side of the boundary would add log 2 to the loss without weights."""
        return bool(tallies[0] < 0.6)

    def cautions(self, fit: Fit) -> list[Caution]:
        (_, extreme), counts, weights, squares = fit.sums.tallies[:8].reshape(4, 2)
        if self.is_separated(fit.sums.tallies):
            text = (
                "There is no overlap: the confounders separate the arms completely, so the IPW estimate is a "
                "plain difference in means that adjusts for nothing."
            )
            return [Caution(text, _POOR_OVERLAP, "no-overlap")]
        effective = weights**2 / squares
        is_uneven = (effective <= 0.1 * counts).any()
        if extreme < 0.5 and not is_uneven:
            return []
        text = (
            f"Overlap is poor: {round(extreme):,} of {fit.count:,} rows have a propensity below {EXTREME} or above "
            f"{1 - EXTREME}, and the weights leave an effective {effective[0]:,.0f} treated and "
            f"{effective[1]:,.0f} control rows. The IPW estimate may be unstable; compare it with --estimator ols."
        )
        return [
            Caution(text, _POOR_OVERLAP, "no-overlap" if is_uneven or extreme >= EXTREME * fit.count else "overlap")
        ]


class Aipw(Ipw):
    """The regressions are the propensity's, the treated outcome's and the control outcome's."""

    regressions, extrapolates, compares_arms = 3, True, True
    roles = Ipw.roles | {"family"}
    takes_penalty, worst_loss, shortcuts = False, np.inf, Shortcuts()
    subject, remedies = "The doubly robust model", ", or use --estimator ols"

    def __init__(self, query: Query, options: Options) -> None:
        super().__init__(query, options)
        self.family, self.in_outcome_units = FAMILIES[query.family], query.family == "linear"
        self.linear_regressions = (1, 2) if query.family == "linear" else ()

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        found, inside = Propensities.of(rows.treated, predictors[0]), self.inside(predictors[0])
        variance, loss = found.miss / found.weight, np.maximum(np.log(found.weight), found.against)
        values, slopes = {0: found.residual}, dict[tuple[int, int], Values]({(0, 0): -variance})
        outcome_slopes, losses, weights = dict[int, Values](), loss, []
        for k, arm in enumerate((rows.treated, 1 - rows.treated), 1):
            predictor, mean, weight = np.asarray(predictors[k]), k + 2, arm * found.weight * inside
            fit, (predicted, slope, _) = self.family.terms(rows.outcome, predictor), self.family.response(predictor)
            correction = weight * (rows.outcome - predicted)
            values |= {k: arm * fit.score, mean: inside * (predicted - predictors[mean]) + correction}
            slopes |= {(k, k): -arm * fit.weight, (mean, k): (inside - weight) * slope}
            slopes |= {(mean, 0): -correction * found.residual, (mean, mean): -inside}
            outcome_slopes |= {k: arm * fit.outcome_slope, mean: weight}
            losses = losses + arm * fit.loss
            weights.append(weight)
        tallies = self._tallies(rows, loss, variance, *weights)
        return Equations([values[i] for i in range(5)], slopes, outcome_slopes, losses, tallies=tallies)
