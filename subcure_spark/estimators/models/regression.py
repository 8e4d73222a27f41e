"""A regression of the outcome on the treatment and the confounders, and the effects that follow from it."""

import math
from collections.abc import Iterator
from copy import copy

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.errors import refuse
from subcure_spark.estimators.comparison import ArmComparison
from subcure_spark.estimators.families import FAMILIES, UndefinedError
from subcure_spark.estimators.general.linear_solver import LinearShortcuts, LinearSolver
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.model import Effect, Equations, Mean, Model, Values, lift_error
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, compares_means


class Glm(Model):
    roles = Model.roles | {"errors"}
    remedies = ", or use --family linear"
    is_count = False  # whether the outcome's spread is taken to grow with the root of its mean

    def __init__(self, query: Query) -> None:
        self.family, self.subject = FAMILIES[query.family], f"The {query.family} model"
        self.outcome, self.has_arms = query.outcome, not query.continuous
        self.compared = ArmComparison.of(query) if compares_means(query) else None
        self.is_lift = query.effect == "lift"

    def tuned(self, encoding: Encoding, sample: Rows) -> "Glm":
        model = copy(self)
        model.family = self.family.tuned(sample, encoding)
        model.is_count = not (self.family.is_binary or encoding.step)
        model.dispersion = 1 / model.family.unit / (encoding.weights.centre if encoding.weights else 1.0)
        return model

    def effect_scale(self, encoding: Encoding, sample: Rows) -> float:
        is_difference = self.compared is not None and not self.compared.is_lift
        return super().effect_scale(encoding, sample) * (self.family.unit if is_difference else 1.0)

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        baseline, coefficient, *changes = predictors
        t, y = rows.treated, rows.outcome
        untreated = np.asarray(baseline if rows.offset is None else baseline + rows.offset)
        score, weight, outcome_slope, loss = self.family.terms(y, predictor := untreated + coefficient * t)
        along_t, is_event = -weight * t, self.family.events(y)
        outcome_slope = outcome_slope * np.sqrt(weight) if self.is_count else outcome_slope
        (to_control, gain), means = (changes[0], coefficient + changes[1]) if changes else (0.0, coefficient), []
        if self.compared is not None and self.has_arms:
            control, treated = (self.family.response(untreated + to_control + more) for more in (0.0, gain))
            both = treated.slope - control.slope
            means.append(Mean(control.mean, {0: control.slope, 2: control.slope}))
            means.append(Mean(treated.mean - control.mean, {0: both, 1: treated.slope, 2: both, 3: treated.slope}))
        elif self.compared is not None:
            _, slope, bend = self.family.response(predictor)
            means = [Mean(0 * t, {}), Mean(slope * gain, {0: bend * gain, 1: bend * gain * t + slope, 3: slope})]
        return Equations(
            values=[score, t * score],
            slopes={(0, 0): -weight, (0, 1): along_t, (1, 0): along_t, (1, 1): along_t * t},
            outcome_slopes={0: outcome_slope, 1: outcome_slope * t},
            loss=loss,
            tallies=[np.ones(len(t)), rows.arm, is_event, is_event * rows.arm],
            means=means,
        )

    def check(self, tallies: np.ndarray) -> None:
        """The plainest separation needs no iteration."""
        rows, treated, events, treated_events = tallies
        groups = {"": (rows, events)}
        if self.has_arms:
            groups |= {" treated": (treated, treated_events), " control": (rows - treated, events - treated_events)}
        for name, (size, count) in groups.items():
            if count < 0.25 or (self.family.is_binary and count > size - 0.25):
                raise UndefinedError(f"{self.outcome!r} is {int(count > 0.25)} in every{name} row, which is separation")

    def effect(self, *quantities: float) -> Effect:
        if self.compared is None:
            return Effect(quantities[0], [1.0])
        return self.compared(*quantities[1:]).in_terms(np.eye(3)[1:])


class AbsorbedGlm(Glm):
    """With fixed effects, the absorber fits the likelihood. The rows are then those of its last least-squares step."""

    is_linear, solver, shortcuts = True, LinearSolver, LinearShortcuts()

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        assert rows.working is not None and rows.measured is not None
        t, (own_weight, slope) = rows.treated, rows.working
        residual, minus_t, means = rows.outcome - predictors[0] - predictors[1] * t, -t, []
        slope = slope * np.sqrt(rows.weight / own_weight) if self.is_count else slope
        if self.compared is not None:  # these only give a Poisson model's arms
            scale = own_weight / rows.weighted(1.0)
            means = [Mean(scale * part, {}) for part in (1.0, rows.measured[0], rows.measured[0] * rows.arm)]
        slopes: dict[tuple[int, int], Values] = {(0, 0): -1.0, (0, 1): minus_t, (1, 0): minus_t, (1, 1): minus_t * t}
        return Equations([residual, t * residual], slopes, {0: slope, 1: slope * t}, means=means)

    def check(self, tallies: np.ndarray) -> None:
        pass

    def effect(self, *quantities: float) -> Effect:
        if self.compared is None:
            return Effect(quantities[0], [1.0])
        ratio, (mass, total, treated) = np.exp(np.clip(quantities[0], -100, 100)), quantities[1:]
        control = float((total - treated + treated / ratio) / mass)
        logarithm = math.log(ratio)  # the levels' means are not at hand, so the test is that of the coefficient
        base = 1 / logarithm - ratio / (ratio - 1) if abs(logarithm) > 1e-5 else -0.5
        return Effect(ratio - 1, [ratio, 0, 0, 0], (control * ratio, control), np.array([base, 0, 0, 0]))

    def lift_interval(self, lift: float, covariances: np.ndarray, reach: float) -> tuple[float, float]:
        spread = reach * lift_error(lift, covariances) / (1 + lift)
        return (1 + lift) * math.exp(-spread) - 1, (1 + lift) * math.exp(min(spread, 700)) - 1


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
