"""The exact optimum for a difference, a lift or a ratio metric without confounders. See docs/bounds.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.arm_ratios import ArmRatio, fewest_items
from subcure_spark.bounds.proof import Proof
from subcure_spark.design.encoding import Summarised
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.ranking import single
from subcure_spark.engine.scan import Both
from subcure_spark.estimators.clusters import ClusterScores
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.models.ipw import Ipw
from subcure_spark.estimators.models.regression import LinearMeans
from subcure_spark.problem.pool import PoolScan, largest_pool
from subcure_spark.problem.statement import Problem

FIRST_POOL = 16_384
MARGIN = 1e-13  # of the outcome's root mean square: rounding may only lower the bound


class Optimum(NamedTuple):
    """No fewer than `size` deletions reach the threshold. These `rows`, or the `units` of these keys, do."""

    size: int
    rows: Rows | None = None
    units: np.ndarray | None = None


class TwoArmsProof(Proof):
    """For a model that comes down to the arms' own means."""

    is_sharp = True

    def covers(self, problem: Problem) -> bool:
        fit, model, encoding = problem.before, problem.estimator.model, problem.encoding
        if encoding.dose or encoding.instruments or encoding.fixed_effects or encoding.interacts:
            return False
        if encoding.unit and not problem.units_lie_in_arms:
            return False
        if isinstance(model, Ipw):
            return not (model.trim or model.is_separated(fit.sums.tallies)) and whitener(fit.gram).shape[1] == 1
        return isinstance(model, LeastSquares | LinearMeans) and fit.rank <= 2

    def obstacle(self, problem: Problem) -> str | None:
        name = problem.query.denominator
        return "some denominators are negative" if name and problem.profile.extremes[name][0] < 0 else None

    def bound(self, problem: Problem, repaired: object, threshold: float, low: int, high: int) -> int:
        return optimum(problem, high - 1, threshold).size


def is_exact(problem: Problem) -> bool:
    """Whether `optimum` solves the problem."""
    proof = TwoArmsProof()
    return proof.knows(problem) and not proof.obstacle(problem) and not problem.goal.error_factor


@dataclass(frozen=True)
class _Condition:
    """The arms' ratios, controls first, times these `factors` must add up to no more than `limit`."""

    factors: np.ndarray
    limit: float
    as_measured: bool  # or else centred, which changes no difference

    @classmethod
    def of(cls, problem: Problem, threshold: float) -> "_Condition":
        sign, is_lift = np.sign(problem.before.effect - threshold), problem.query.effect == "lift"
        factors = sign * np.array([-1 - threshold * is_lift, 1])
        return cls(factors, sign * threshold * (not is_lift), is_lift or problem.query.denominator is not None)

    def items(self, rows: Rows) -> np.ndarray:
        """Each row's numerator and denominator."""
        values = list(rows.measured) if self.as_measured and rows.measured is not None else [rows.outcome]
        scaled = values[0] * np.where(rows.arm, *self.factors[::-1])
        return rows.weighted(np.array([scaled, values[1] if len(values) > 1 else np.ones(len(rows))]))

    def totals(self, rows: Rows) -> np.ndarray:
        """Each arm's rows, and its sums of a, b and a²."""
        a, b = self.items(rows)
        return np.array([[arm.sum(), arm @ a, arm @ b, (arm * a) @ a] for arm in (1 - rows.arm, rows.arm)])

    def gap(self, totals: np.ndarray) -> float:
        rows, a, b, squares = totals.T
        return float(np.sum((a - MARGIN * np.sqrt(squares * rows)) / b) - self.limit)


@dataclass(frozen=True)
class _Extremes:
    """Rankings by a - ratio * b: for each arm, at each of its `ratios`."""

    condition: _Condition
    ratios: np.ndarray

    def __call__(self, rows: Rows) -> np.ndarray:
        a, b = self.condition.items(rows)
        lines = ((arm, ratio) for arm, ratios in enumerate(self.ratios) for ratio in ratios)
        return np.array([np.where(rows.arm == arm, a - ratio * b, -np.inf) for arm, ratio in lines])


def optimum(problem: Problem, most: int, threshold: float | None = None) -> Optimum:
    """Look for a repair of at most `most` rows or units. The threshold is the goal's near edge, unless it is given."""
    if threshold is None:
        threshold = problem.goal.low if problem.goal.gap(problem.before.effect) > 0 else problem.goal.high
    condition = _Condition.of(problem, threshold)
    return (_of_rows if problem.encoding.unit is None else _of_units)(problem, condition, most)


def _of_rows(problem: Problem, condition: _Condition, most: int) -> Optimum:
    ratios = _ratio_ranges(problem, condition)
    size, largest = min(FIRST_POOL, max(most, 1)), largest_pool(problem) // ratios.size
    while True:
        ranking = PoolScan(problem, _Extremes(condition, ratios), [size] * ratios.size)
        kernel = Both(ranking, Summarised(problem.encoding, condition.totals))
        pool, totals = problem.table.scan(kernel, "ranking each arm's outcomes")
        if (gap := condition.gap(totals)) <= 0:
            return Optimum(1)
        leaders = np.sort(pool.scores)[:, -size] if len(pool.cells) >= size else -np.inf
        floors = np.maximum(ranking.floors[:, 0], leaders).reshape(ratios.shape)
        cells, arms = [pool.cells.where(pool.cells.arm == arm) for arm in (0, 1)], []
        for own, (rows, a, b, _), ends, lowest in zip(cells, totals, ratios, floors, strict=True):
            slope = (lowest[1] - lowest[0]) / (ends[0] - ends[1]) if len(ends) > 1 and lowest[0] > -np.inf else 1.0
            floor = None if own.copies.sum() == rows else (lowest[0] + (ends[0] - a / b) * slope, slope)
            arms.append(_centred(np.vstack([condition.items(own), own.copies]), a, b, floor, most, gap))
        count, deleted = fewest_items(arms, gap, most)
        if deleted is not None:
            return Optimum(count, concatenate(list(map(Rows.with_copies, cells, deleted))))
        if count > most or size >= largest or all(arm.floor is None for arm in arms):
            return Optimum(count)
        size = min(max(2 * count, 4 * size), largest)


def _ratio_ranges(problem: Problem, condition: _Condition) -> np.ndarray:
    """For each arm, a little above its ratio and below where it would close the gap alone. Plain means need neither."""
    encoding, arms = problem.encoding, problem.before.arms
    if arms is None or not (encoding.weights or encoding.denominator):
        return np.zeros((2, 1))
    ratios = condition.factors * (np.array(arms[::-1]) - encoding.outcome.centre * (not condition.as_measured))
    gap = ratios.sum() - condition.limit
    slack = 1e-5 * (abs(gap) + np.abs(ratios).sum()) + 1e-12 * abs(encoding.outcome.centre) + 1e-30
    return single(np.column_stack([ratios + slack, ratios - gap - slack]))


def _centred(
    items: np.ndarray, a: float, b: float, floor: tuple[float, float] | None, most: int, gap: float
) -> ArmRatio:
    items[0] -= a / b * items[1]
    return ArmRatio(items, b, floor, most, gap)


def _of_units(problem: Problem, condition: _Condition, most: int) -> Optimum:
    def by_unit(rows: Rows) -> ClusterScores:
        return ClusterScores(rows.by_unit().keys, rows.by_unit().totals([*condition.items(rows), rows.arm]))

    kernel = Both(Summarised(problem.encoding, by_unit), Summarised(problem.encoding, condition.totals))
    units, totals = problem.table.scan(kernel, "summing each unit's outcomes")
    if (gap := condition.gap(totals)) <= 0:
        return Optimum(1)
    places = [np.flatnonzero((units.values[2] > 0) == arm) for arm in (0, 1)]
    items = (np.vstack([units.values[:2, own], np.ones(len(own))]) for own in places)
    arms = [_centred(own, a, b, None, most, gap) for own, (_, a, b, _) in zip(items, totals, strict=True)]
    count, deleted = fewest_items(arms, gap, most)
    if deleted is None:
        return Optimum(count)
    gone = np.concatenate([own[copies > 0] for own, copies in zip(places, deleted, strict=True)])
    return Optimum(count, units=units.keys[np.sort(gone)])
