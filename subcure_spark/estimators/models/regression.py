"""A regression of the outcome on the treatment and the confounders, and the effects that follow from it."""

from collections.abc import Iterator

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.errors import refuse
from subcure_spark.estimators.comparison import ArmComparison
from subcure_spark.estimators.general.linear_solver import LinearShortcuts, LinearSolver
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.model import Effect, Equations, Mean, Model, Values
from subcure_spark.estimators.models.glm import AbsorbedGlm, Glm
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, compares_means


class Regression(Model):
    """What --estimator ols names. It only chooses the model."""

    roles = LeastSquares.roles | {"denominator", "family", "exposure", "offset"}
    takes_interactions = True

    @classmethod
    def of(cls, query: Query, options: Options, interacts: bool) -> Model:
        refuse(list(_undefined(query, interacts)))
        if query.family != "linear":
            is_rate_ratio = query.family == "poisson" and query.effect == "lift" and not interacts
            absorbs = query.fixed_effects and (is_rate_ratio or not compares_means(query))
            return AbsorbedGlm(query) if absorbs else Glm(query)
        is_coefficient = not compares_means(query) or not (interacts or query.denominator or query.effect == "lift")
        return LeastSquares() if is_coefficient else LinearMeans(query)


def _undefined(query: Query, interacts: bool) -> Iterator[str]:
    asked = "--denominator" if query.denominator else "--effect lift" if query.effect == "lift" else None
    if asked and query.instruments:
        yield (
            f"{asked} does not go with --instruments: their effect holds for the rows that they move, whose baseline "
            "the model does not give. Audit the difference, or make the assignment the treatment."
        )
    if asked and query.continuous:
        yield f"{asked} compares two arms, and a dose has none. Use --effect difference for the outcome's mean slope."
    if query.denominator and query.errors == "classical":
        yield "--errors classical does not go with --denominator. Leave it out, for robust errors."
    if query.errors in ("hc2", "hc3") and (query.fixed_effects or query.instruments or query.family != "linear"):
        yield f"--errors {query.errors} is for least squares without fixed effects or instruments. Use --errors hc1."
    if query.family != "linear" and query.instruments:
        yield f"--family {query.family} cannot take --instruments. Use --family linear."
    if query.family != "linear" and query.denominator:
        yield f"--family {query.family} cannot take --denominator. Use --family linear, or poisson with --exposure."


class LinearMeans(Model):
    """Least squares for the outcome and for any denominator. Each has the treatment's coefficient as its scalar."""

    roles = Regression.roles
    in_outcome_units = is_linear = is_least_squares = True
    subject, solver, shortcuts = LeastSquares.subject, LinearSolver, LinearShortcuts()
    cautions = LeastSquares.cautions

    def __init__(self, query: Query) -> None:
        self.compared, self.is_lift = ArmComparison.of(query), query.effect == "lift"
        self.regressions = self.scalars = self.outcomes = 1 + (query.denominator is not None)

    def effect_scale(self, encoding: Encoding, sample: Rows) -> float:
        return super().effect_scale(encoding, sample) / self.compared.unit(sample)

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        """The means are each outcome's prediction without the treatment, and what the treatment adds to that."""
        assert rows.measured is not None
        t, count, arm = rows.treated, self.outcomes, rows.arm * self.compared.has_arms
        minus_t, minus_squares, rest_of_t = -t, -t * t, t - arm  # fixed effects take a part of the treatment
        residuals, slopes, means = [], dict[tuple[int, int], Values](), []
        for k, (outcome, measured) in enumerate(zip(rows.outcomes, rows.measured, strict=True)):
            own, coefficient = count + k, predictors[count + k]
            residuals.append(outcome - predictors[k] - coefficient * t)
            slopes |= {(k, k): -1.0, (k, own): minus_t, (own, k): minus_t, (own, own): minus_squares}
            control = Mean(measured - residuals[k] - coefficient * arm, {k: 1.0, own: rest_of_t})
            gain = Mean(np.broadcast_to(coefficient, len(t)), {own: 1.0})
            for j, mean in enumerate((control, gain), 2 * own):
                is_changed = j < len(predictors)
                means.append(Mean(mean.values + predictors[j], {**mean.slopes, j: 1.0}) if is_changed else mean)
        values, tallies = [*residuals, *(t * r for r in residuals)], self.compared.tallies(rows)
        return Equations(values, slopes, {0: 1.0, count: t}, tallies=tallies, means=means)

    def check(self, tallies: np.ndarray) -> None:
        self.compared.check(tallies)

    def effect(self, *quantities: float) -> Effect:
        return self.compared(*quantities[self.scalars :]).in_terms(np.eye(len(quantities))[self.scalars :])
