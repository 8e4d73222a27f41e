"""The exact optimum for a difference in means and a one-sided threshold. See docs/bounds.md."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.bounds.proof import Proof
from subcure_spark.design.encoding import Summarised
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.scan import Both
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.estimators.models.ipw import Ipw
from subcure_spark.problem.pool import PoolScan, largest_pool
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.target import Goal

FIRST_POOL = 16_384
MARGIN = 1e-13  # of the outcome's root mean square: rounding may only lower the bound


@dataclass(frozen=True)
class Optimum:
    """No fewer than `size` deletions reach the goal's near edge. `deleted` does, if it is known."""

    size: int
    deleted: Rows | None


@dataclass(frozen=True)
class _Extremes:
    """Scores a row by how much its deletion helps. One ranking per arm, controls first."""

    direction: float

    def __call__(self, rows: Rows) -> np.ndarray:
        score = self.direction * rows.outcome
        return np.where(rows.treated == [[0], [1]], [score, -score], -np.inf)


def _arm_totals(rows: Rows) -> np.ndarray:
    """Each arm's rows, and its sums of y and y^2."""
    return np.array([[len(y), y.sum(), y @ y] for y in (rows.outcome[rows.treated == arm] for arm in (0, 1))])


class TwoArmsProof(Proof):
    """For a model that comes down to the difference of the arms' plain means, where single rows are deleted."""

    is_sharp = True

    def covers(self, problem: Problem) -> bool:
        fit, model, encoding = problem.before, problem.estimator.model, problem.encoding
        if encoding.unit or encoding.dose or encoding.weights:
            return False
        if isinstance(model, Ipw):
            return not model.is_separated(fit.sums.tallies) and whitener(fit.gram).shape[1] == 1
        return isinstance(fit, OlsFit) and fit.is_ordinary and fit.rank <= 2

    def bound(self, problem: Problem, repaired: Fit, threshold: float, low: int, high: int) -> int:
        edges = (-np.inf, threshold) if threshold < problem.before.effect else (threshold, np.inf)
        return optimum(replace(problem, goal=Goal(*edges)), high - 1).size


def is_exact(problem: Problem) -> bool:
    """Whether `optimum` solves the problem."""
    return TwoArmsProof().knows(problem) and not problem.goal.error_factor


class _Arm:
    """An arm's most helpful cells in order. `gain[j]` is the most that deleting j rows moves its mean."""

    def __init__(self, cells: Rows, scores: np.ndarray, count: float, total: float, most: int) -> None:
        order = np.argsort(-scores, kind="stable")[: int((scores > -np.inf).sum())]
        self.cells = cells.take(order)
        self.known = self.cells.copies.sum() >= min(most, count - 1)
        self.reach = np.minimum(np.cumsum(self.cells.copies), min(most, count - 1)).astype(np.int64)
        values = np.repeat(scores[order], np.diff(self.reach, prepend=0)).astype(np.longdouble)
        deleted = np.concatenate([[0], np.cumsum(values - total / count)])
        self.gain = (deleted / (count - np.arange(len(deleted)))).astype(float)

    def first(self, count: int) -> Rows:
        return self.cells.with_copies(np.diff(np.minimum(self.reach, count), prepend=0))


def optimum(problem: Problem, most: int) -> Optimum:
    """Look for a repair of at most `most` rows."""
    gap = problem.goal.gap(problem.before.effect)
    direction, size = float(np.sign(gap)), min(FIRST_POOL, max(most, 1))
    while True:
        kernel = Both(PoolScan(problem, _Extremes(direction), [size, size]), Summarised(problem.encoding, _arm_totals))
        pool, totals = problem.table.scan(kernel, "ranking each arm's outcomes")
        signs = [direction, -direction]
        arms = [_Arm(pool.cells, pool.scores[i], totals[i, 0], signs[i] * totals[i, 1], most) for i in (0, 1)]
        needed = abs(gap) - MARGIN * np.sqrt(totals[:, 2] / totals[:, 0]).sum()
        covered = min([most, *(len(arm.gain) - 1 for arm in arms if not arm.known)])
        count = bisect_left(range(most + 1), True, lo=1, key=lambda k: _best_split(arms, k)[1] >= needed)  # noqa: B023
        if count <= covered:
            controls = _best_split(arms, count)[0]
            return Optimum(count, concatenate([arms[0].first(controls), arms[1].first(count - controls)]))
        if covered == most or size >= min(most, largest_pool(problem) // 2):
            return Optimum(covered + 1, None)
        size = min(max(count, 2 * size), most, largest_pool(problem) // 2)


def _best_split(arms: list[_Arm], count: int) -> tuple[int, float]:
    """How many of at most `count` deletions should be controls, and how far the effect then moves."""
    controls, treated = arms[0].gain[: count + 1], arms[1].gain
    gains = controls + treated[np.minimum(count - np.arange(len(controls)), len(treated) - 1)]
    best = gains.max()
    return int(np.argmax(gains >= best - 1e-12 * abs(best))), float(best)
