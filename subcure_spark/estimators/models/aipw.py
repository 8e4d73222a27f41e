"""Doubly robust weighting: a logistic propensity, and a model of the outcome in each arm."""

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.families import FAMILIES
from subcure_spark.estimators.model import Equations, Values
from subcure_spark.estimators.models.ipw import Ipw, Propensities
from subcure_spark.estimators.shortcuts import Shortcuts
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query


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
