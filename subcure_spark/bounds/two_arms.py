"""The exact optimum for a difference in means and a one-sided threshold. See docs/bounds.md."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.scan import Block, Both
from subcure_spark.problem.pool import PoolScan, largest_pool
from subcure_spark.problem.statement import Problem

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


class _ArmTotals:
    """A kernel: each arm's rows, and its sums of y and y^2."""

    def __init__(self, problem: Problem) -> None:
        self.encoding, self.columns = problem.encoding, problem.encoding.columns

    def __call__(self, block: Block) -> np.ndarray:
        rows = block.derive(self.encoding)
        arms = [rows.outcome[rows.treated == arm] for arm in (0, 1)]
        return np.array([[len(y), y.sum(), y @ y] for y in arms])

    def merge(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.sum(parts, axis=0)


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
        kernel = Both(PoolScan(problem, _Extremes(direction), [size, size]), _ArmTotals(problem))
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
