"""The exact optimum for a difference, a lift or a ratio metric without confounders. See docs/proofs.md.

An item is a row or a unit. It has a numerator a and a denominator b >= 0, and its arm's ratio is sum(a) / sum(b).
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.bounds.measuring import Measurer, Proof
from subcure_spark.design.encoding import summarised
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.ranking import single
from subcure_spark.engine.scan import Kernel, named
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.models.regression import LinearMeans
from subcure_spark.estimators.models.weighting import Ipw
from subcure_spark.problem.pool import PoolScan, UnitScan, largest_pool
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS

MOST_ROUNDS = 100
MARGIN = 1e-13  # of a sum's terms: rounding may only lower the bound


class ArmRatio:
    """Some of an arm's items, with a ratio that is centred at zero. `total` is the whole arm's sum of b.

    To lower the ratio by g, the best items are those of highest a + g b. No item that is left out lies above the
    line `floor`, which is an a and a b. For each number of deletions, `ends` brackets the best gain, and `surplus` has
    the kept items' least sum of a + g b at both ends.

    That sum is the whole arm's less the deleted items', so it loses digits where a wild item goes. It is lowered by
    `MARGIN` of its terms: of g times the total, and of the numerators' `size`.
    """

    def __init__(
        self, items: np.ndarray, total: float, size: float, floor: tuple[float, float] | None, most: int, gap: float
    ) -> None:
        (self.a, self.b, self.copies), self.total, self.size, self.floor = items, total, size, floor
        self.most = int(min(most, self.copies.sum() - (floor is None)))
        self.ends = np.array([[0.0], [gap]]).repeat(self.most + 1, axis=1)
        self.ends[1, 0] = 0  # no deletion, no gain
        self.surplus = np.array([self._surplus(0.0), self._surplus(gap)])

    def _ranked(self, gain: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The best items and their copies, up to `count` in all. One with a denominator always stays."""
        order = np.argsort(-(self.a + gain * self.b), kind="stable")
        copies = self.copies[order]
        if self.floor is None:
            copies[np.flatnonzero(self.b[order])[-1]] -= 1
        return order, np.diff(np.minimum(np.cumsum(copies), count), prepend=0).astype(np.int64)

    def _surplus(self, gain: float) -> np.ndarray:
        order, copies = self._ranked(gain, self.most)
        least = max(0.0, self.floor[0] + gain * self.floor[1]) if self.floor else 0.0
        scores = np.repeat(np.maximum(self.a[order] + gain * self.b[order], least), copies)
        whole = gain * self.total * (1 - MARGIN) - MARGIN * self.size
        return (whole - np.cumsum(np.append(0, scores), dtype=np.longdouble)).astype(float)

    def narrow(self, gain: float) -> None:
        surplus = self._surplus(gain)
        inside = (self.ends[0] < gain) & (gain < self.ends[1])
        for end, moves in enumerate((inside & (surplus <= 0), inside & (surplus > 0))):
            self.ends[end, moves], self.surplus[end, moves] = gain, surplus[moves]

    def highest_gains(self) -> np.ndarray:
        """The surplus is concave in the gain, so it passes zero no later than its chord does."""
        (low, high), (below, above) = self.ends, self.surplus
        gains = np.where(above <= 0, high, low + (high - low) * below / np.minimum(below - above, -1e-300))
        return np.minimum.accumulate(gains[::-1])[::-1]

    def deletion(self, gain: float, count: int) -> tuple[np.ndarray, float]:
        """The copies of each item that go in aiming for this gain, and the gain that they give."""
        order, copies = self._ranked(gain, count)
        deleted = np.zeros(len(order))
        deleted[order] = copies * (self.a[order] + gain * self.b[order] > 0)
        left = self.total - deleted @ self.b
        return deleted, float(deleted @ self.a / left) if left > 0 else 0.0


def fewest_items(arms: Sequence[ArmRatio], gap: float, most: int) -> tuple[int, list[np.ndarray] | None]:
    """A size below which nothing closes the gap, and each arm's part of a deletion of that size, if one is found."""
    covered = min([most, *(arm.most for arm in arms if arm.floor is not None)])
    count, tried = 1, set()
    for _ in range(MOST_ROUNDS):
        gains = [arm.highest_gains() for arm in arms]
        count = bisect_left(range(covered + 1), True, lo=count, key=lambda k: _best_split(gains, k)[1] >= gap)  # noqa: B023
        if count > covered:
            break
        sizes = _best_split(gains, count)[0]
        aims = tuple(float(line[size]) for line, size in zip(gains, sizes, strict=True))
        found = [arm.deletion(aim, size) for arm, aim, size in zip(arms, aims, sizes, strict=True)]
        if sum(gain for _, gain in found) >= gap * (1 - 1e-13):
            return count, [deleted for deleted, _ in found]
        if (sizes, aims) in tried:  # it would take items that were left out
            break
        tried.add((sizes, aims))
        for arm, aim, (_, gain) in zip(arms, aims, found, strict=True):
            arm.narrow(aim)
            arm.narrow(gain)  # Dinkelbach's step
    return count, None


def _best_split(gains: Sequence[np.ndarray], count: int) -> tuple[tuple[int, int], float]:
    """How many of at most `count` deletions each arm should have, and the gain at most."""
    first = gains[0][: count + 1]
    second = np.minimum(count - np.arange(len(first)), len(gains[1]) - 1)
    totals = first + gains[1][second]
    best = int(np.argmax(totals >= totals.max() * (1 - 1e-14)))
    return (best, int(second[best])), float(totals.max())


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
        if encoding.unit and not (problem.options.unit and problem.units_lie_in_arms):
            return False
        if isinstance(model, Ipw):
            return not (model.trim or model.is_separated(fit.sums.tallies)) and whitener(fit.gram).shape[1] == 1
        return isinstance(model, LeastSquares | LinearMeans) and fit.rank <= 2

    def obstacle(self, problem: Problem) -> str | None:
        name = problem.query.denominator
        return "some denominators are negative" if name and problem.profile.extremes[name][0] < 0 else None

    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        return optimum(measurer.problem, high - 1, threshold).size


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

    def of_items(self, a: np.ndarray, b: np.ndarray, arms: np.ndarray) -> np.ndarray:
        lines = ((arm, ratio) for arm, ratios in enumerate(self.ratios) for ratio in ratios)
        return np.array([np.where(arms == arm, a - ratio * b, -np.inf) for arm, ratio in lines])

    def of_rows(self, rows: Rows) -> np.ndarray:
        a, b = self.condition.items(rows)
        return self.of_items(a, b, rows.arm)

    def of_units(self, units: ByKey) -> list[np.ndarray]:
        return list(self.of_items(units.sums[0], units.sums[1], units.sums[2] > 0))

    def unit_lines(self, rows: Rows) -> np.ndarray:
        return rows.by_unit().totals([*self.condition.items(rows), rows.arm, rows.copies])


class _Ranked(NamedTuple):
    """The items that lead the rankings. No other item scores above the `floors`."""

    items: np.ndarray  # a, b and the copies
    arm: np.ndarray
    rows: np.ndarray  # in all the copies
    floors: np.ndarray
    totals: np.ndarray
    chosen: Callable[[int, np.ndarray], Optimum]  # from a size, and each item's deleted copies


def _with_totals(problem: Problem, extremes: _Extremes, ranking: Kernel[Any], purpose: str) -> tuple[Any, np.ndarray]:
    totals = summarised(problem.encoding, extremes.condition.totals)
    found = problem.table.scan(named(leaders=ranking, totals=totals), purpose)
    return found.leaders, found.totals


def _hold_rows(problem: Problem, extremes: _Extremes, size: int) -> _Ranked:
    ranking = PoolScan(problem, extremes.of_rows, [size] * extremes.ratios.size)
    pool, totals = _with_totals(problem, extremes, ranking, "ranking each arm's outcomes")
    cells, floors = pool.cells, np.maximum(ranking.floors[:, 0], _last_leaders(pool.scores, size))
    items = np.vstack([extremes.condition.items(cells), cells.copies])
    return _Ranked(items, cells.arm, cells.copies, floors, totals, lambda n, gone: Optimum(n, cells.with_copies(gone)))


def _hold_units(problem: Problem, extremes: _Extremes, size: int) -> _Ranked:
    ranking = UnitScan(problem.encoding, extremes.unit_lines, extremes.of_units, [size] * extremes.ratios.size).kernel
    found, totals = _with_totals(problem, extremes, ranking, "summing each unit's outcomes")
    units = ranking.finish(found).units
    (a, b, treated, rows), floors = units.sums, _last_leaders(np.array(extremes.of_units(units)), size)
    items = np.array([a, b, np.ones(len(a))])
    return _Ranked(items, treated > 0, rows, floors, totals, lambda n, gone: Optimum(n, units=units.keys[gone > 0]))


def _last_leaders(scores: np.ndarray, size: int) -> np.ndarray:
    return np.sort(scores)[:, -size] if scores.shape[1] >= size else np.full(len(scores), -np.inf)


def optimum(problem: Problem, most: int, threshold: float | None = None) -> Optimum:
    """Look for a repair of at most `most` rows or units. The threshold is the goal's near edge, unless it is given."""
    if threshold is None:
        threshold = problem.goal.low if problem.goal.gap(problem.before.effect) > 0 else problem.goal.high
    condition = _Condition.of(problem, threshold)
    ratios, hold = _ratio_ranges(problem, condition), _hold_rows if problem.encoding.unit is None else _hold_units
    size, largest = min(LIMITS.arm_pool, max(most, 1)), largest_pool(problem) // ratios.size
    while True:
        held = hold(problem, _Extremes(condition, ratios), size)
        if (gap := condition.gap(held.totals)) <= 0:
            return Optimum(1)
        sides, floors, arms = [held.arm == arm for arm in (0, 1)], held.floors.reshape(ratios.shape), []
        for own, (rows, a, b, squares), ends, lowest in zip(sides, held.totals, ratios, floors, strict=True):
            slope = (lowest[1] - lowest[0]) / (ends[0] - ends[1]) if len(ends) > 1 and lowest[0] > -np.inf else 1.0
            floor = None if held.rows[own].sum() == rows else (lowest[0] + (ends[0] - a / b) * slope, slope)
            items = held.items[:, own]
            items[0] -= a / b * items[1]
            arms.append(ArmRatio(items, b, np.sqrt(squares * rows), floor, most, gap))
        count, deleted = fewest_items(arms, gap, most)
        if deleted is not None:
            gone = np.zeros(len(held.arm))
            gone[sides[0]], gone[sides[1]] = deleted
            return held.chosen(count, gone)
        if count > most or size >= largest or all(arm.floor is None for arm in arms):
            return Optimum(count)
        size = min(max(2 * count, 4 * size), largest)


def _ratio_ranges(problem: Problem, condition: _Condition) -> np.ndarray:
    """For each arm, a little above its ratio and below where it would close the gap alone. Plain means need neither."""
    encoding, arms = problem.encoding, problem.before.arms
    if not (encoding.weights or encoding.denominator or encoding.unit):
        return np.zeros((2, 1))
    assert arms is not None
    ratios = condition.factors * (np.array(arms[::-1]) - encoding.outcome.centre * (not condition.as_measured))
    gap = ratios.sum() - condition.limit
    slack = 1e-5 * (abs(gap) + np.abs(ratios).sum()) + 1e-12 * abs(encoding.outcome.centre) + 1e-300
    return single(np.column_stack([ratios + slack, ratios - gap - slack]))
