"""Logit and Poisson regression: the linear proof on the working rows, within a ball. See docs/proofs.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from subcure_spark.bounds.certificate import Contrast, Tuning
from subcure_spark.bounds.measuring import Measurer, Proof, TopSums, first_size
from subcure_spark.bounds.partitions import Partitions
from subcure_spark.bounds.shells import Shells
from subcure_spark.bounds.strata import MARGIN, Spread, Strata
from subcure_spark.bounds.tuning import Search, rule_out_shells, surveyed
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.estimators.families import Family, Logit, Poisson
from subcure_spark.estimators.general.equations import EquationFit
from subcure_spark.estimators.models.regression import Glm
from subcure_spark.problem.statement import Problem

FARTHEST = 30.0  # of a linear predictor. Beyond it, the working rows lose their digits
SPANS = (0.25, 0.5, 1.0, 2.0, 4.0)  # of the balls that are tried: about the most that a usual row's predictor changes


class LikelihoodProof(Proof):
    def covers(self, problem: Problem) -> bool:
        model = problem.estimator.model
        if type(model) is not Glm or type(model.family) not in (Logit, Poisson) or problem.encoding.fixed_effects:
            return False
        return model.compared is None or (_is_rate_ratio(problem) and not problem.encoding.interacts)

    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        if _is_rate_ratio(measurer.problem):
            if not threshold > -1:
                return low
            threshold = math.log1p(threshold)
        fit = cast(EquationFit, measurer.problem.before)
        assert fit.elimination is not None
        moved, of_treatment = fit.scalars[0] - threshold, fit.elimination.on_scalars[0]
        threshold += math.copysign(min(64 * fit.rounding, abs(moved)), moved)
        view = _Working(
            fit.model.family, threshold, fit.values[:-1] + moved * of_treatment, of_treatment, np.sign(moved)
        )
        return _WithinBall(measurer.seeing(view, measurer.work), low, high).bound()


def _is_rate_ratio(problem: Problem) -> bool:
    return problem.query.family == "poisson" and problem.query.effect == "lift"


@dataclass(frozen=True, eq=False)
class _Working:
    """A view: the rows of a least-squares step from these coefficients, with the treatment's held at the threshold.

    Their `offset` is the response's second derivative over its first.
    """

    family: Family
    threshold: float
    coefficients: np.ndarray
    of_treatment: np.ndarray
    side: float

    def __call__(self, rows: Rows) -> Rows:
        predictor, explained = rows.times(np.array([self.coefficients, self.of_treatment]))
        predictor += self.threshold * rows.treated + (0.0 if rows.offset is None else rows.offset)
        predictor = np.where(np.abs(predictor) < FARTHEST, predictor, np.nan)
        score, weight, _, _ = self.family.terms(rows.outcome, predictor)
        return rows.with_columns(
            treated=self.side * (rows.treated - explained),
            outcome=score / weight,
            weight=rows.weighted(weight),
            offset=-np.tanh(predictor / 2) if self.family.is_binary else np.ones(len(rows)),
        )


def _softening(rows: Rows, span: np.ndarray) -> np.ndarray:
    """(μ(η + t) - μ(η)) t is at least 1 - this times μ'(η) t², for any t within the span."""
    assert rows.offset is not None
    span = span + 1e-6
    fall = np.expm1(-span)
    return 1 + fall / span / (1 + (1 - np.abs(rows.offset)) / 2 * fall)


def _third_order(span: np.ndarray) -> np.ndarray:
    """What a second-order expansion of μ leaves out, in μ'(η) t²."""
    span = np.clip(span, 1e-3, 100)
    return (np.expm1(span) - span - span * span / 2) / (span * span) * (1 + MARGIN)


class _Curved(Contrast):
    def remainder(self, rows: Rows, radius: float) -> np.ndarray:
        assert rows.offset is not None
        span, u = self.balance * radius * np.sqrt(self.strata(rows).reach), self.balance**2 * rows.treated
        third = _third_order(span)
        of_u = u * rows.offset / 2 + np.abs(u) * third
        of_t = _softening(rows, span)
        return rows.weighted(np.maximum(of_u + of_t, 0))


class _Pulls(NamedTuple):
    leverages: TopSums
    lengths: TopSums

    @classmethod
    def of(cls, lines: np.ndarray, copies: np.ndarray) -> "_Pulls":
        return cls(*(TopSums.of(line, copies) for line in lines))


def _lines(strata: Strata, rows: Rows) -> np.ndarray:
    reach = strata(rows).reach
    return rows.weighted(np.array([reach, np.abs(rows.outcome) * np.sqrt(reach)]))


def _unit_lines(strata: Strata, rows: Rows) -> ByKey:
    return ByKey.of(rows.by_unit(), _lines(strata, rows) * rows.copies)


def _unit_pulls(units: ByKey) -> _Pulls:
    return _Pulls.of(units.sums, np.ones(len(units.keys)))


def _on_spheres(strata: Strata, radii: list[float], rows: Rows) -> tuple[Any, ...]:
    placed = strata(rows)
    grams = tuple(placed.x.gram(rows.mass * _softening(rows, radius * np.sqrt(placed.reach))) for radius in radii)
    return grams, placed.x.total(rows.mass * rows.outcome), Spread.of(strata, False, rows)


def _of_rows(strata: Strata, radii: list[float], rows: Rows) -> tuple[_Pulls, tuple[Any, ...]]:
    return _Pulls.of(_lines(strata, rows), rows.copies), _on_spheres(strata, radii, rows)


class _Ball:
    """It holds the coefficients of the confounders after any k deletions, with the treatment's at the threshold."""

    def __init__(self, measurer: Measurer, strata: Strata, mass: float, spans: Sequence[float]) -> None:
        self.radii = [span * math.sqrt(mass / strata.dimension) for span in spans]
        given, purpose = (strata, self.radii), "confining the coefficients"
        if measurer.unit:
            sums = measurer.by_key(
                measurer.unit, partial(_unit_lines, strata), _unit_pulls, partial(_on_spheres, *given), purpose
            )
        else:
            sums = measurer.total(partial(_of_rows, *given), purpose)
        self.pulls, (grams, score, self.spread) = sums
        self.softenings = [strata.spectrum(*gram)[0][-1] for gram in grams]
        self.miss = float(np.linalg.norm(score @ strata.axes)) + MARGIN

    def __call__(self, size: int) -> float:
        """A radius at which the loss rises outward. A smaller sphere is softened no more than a larger one."""
        pull = (self.miss + self.pulls.lengths(size)) * (1 + MARGIN)
        for radius, softening in zip(self.radii, self.softenings, strict=True):
            if radius * (room := 1 - MARGIN - self.pulls.leverages(size) - softening) > pull:
                return pull / room
        return math.inf


class _WithinBall(Search):
    def run(self) -> None:
        measurer = self.measurer
        measurer.spend(1)
        gains, strata = surveyed(measurer, Partitions(measurer).of())
        if strata is None or not (strata.dimension and gains.can_hold(measurer, strata)):
            return
        measurer.spend(1)
        spans = SPANS if measurer.is_whole or self.is_tight else SPANS[1:3]  # a wider ball takes many passes
        ball = _Ball(measurer, strata, float(strata.shared.sums[0].sum()), spans)
        if (
            size := min(gains.size(self.high), first_size(lambda each: ball(each) == math.inf, self.high) - 1)
        ) < self.low:
            return
        contrast = _Curved.of(strata, balance := gains.balance(size, 0.3), gains.products)
        contrast = replace(contrast, of_plus=0 * contrast.of_plus)
        shells = self.take_up(Shells(measurer, contrast, ball.spread, lambda each: ball(each) / balance))
        start = Tuning(gains.price(size), 0.0, 0.0, charges=True)
        rule_out_shells(shells, start, size, self.low, 6 * (measurer.is_whole or self.is_tight))
