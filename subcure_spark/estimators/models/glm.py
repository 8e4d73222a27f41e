"""Logit, probit and Poisson regression. The scalar is the treatment's coefficient."""

import math
from copy import copy

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.comparison import ArmComparison
from subcure_spark.estimators.families import FAMILIES
from subcure_spark.estimators.general.linear_solver import LinearShortcuts, LinearSolver
from subcure_spark.estimators.model import Effect, Equations, Mean, Model, Values, lift_error
from subcure_spark.estimators.undefined import UndefinedError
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
