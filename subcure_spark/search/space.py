"""The driver's view of a pool: try a deletion, and score the next step."""

from dataclasses import dataclass, field, replace

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import rounded, single, top
from subcure_spark.engine.turns import cached_property
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.newton import Until
from subcure_spark.estimators.tracker import Tracker
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.target import Goal

JUMPERS, LAST_STEPS = 256, 24
TAME_LEVERAGE, CHEAP_MOVE = 0.05, 5_000
ROUGH = 0.02  # of one row's shift
MANY_ITEMS = 1_000  # among which a few swaps change nothing of note


@dataclass
class State:
    """`removed[i]` copies of pool cell i are deleted, `size` rows in all."""

    removed: np.ndarray
    size: int
    fit: Fit
    statistic: float
    shifts: np.ndarray | None = field(default=None, repr=False)


class SearchSpace:
    """`cells` are the pool's cells, with all their copies. No state may exceed `most` rows.

    `work` estimates the microseconds spent. Searches stop by it, not by the clock, so that runs repeat.
    """

    def __init__(self, problem: Problem, cells: Rows, tracker: Tracker, most: int) -> None:
        self.problem, self.cells, self.tracker, self.most = problem, cells, tracker, most
        self.copies = cells.copies.astype(np.int64)
        self.tolerance = 1e-11 * problem.encoding.effect_scale
        self.work = 0.0
        self.rows_per_item, self.frozen = 1.0, 0  # the second counts what is deleted outside the pool
        self.shares: np.ndarray | None = None  # for each detour, where the cells alone do not give them
        sweep = len(cells) * (len(cells.dense) + 3) * (1 + len(cells.codes)) / 200
        self.solve_work = solve = 150 + cells.width**2 / 8 + cells.width**3 / 8000
        exact_sums = problem.estimator.exact_from_sums and not problem.goal.error_factor
        self._score_work = 100 + sweep
        self._fit_work = solve if exact_sums else (solve + 2 * sweep) * problem.estimator.steps
        self._fit_work *= problem.estimator.model.regressions
        if not problem.estimator.additive:
            self._score_work *= 3
            self._fit_work = (
                2 * solve + 4 * sweep + problem.estimator.absorber.work(cells) if tracker.whole else 6 * solve
            )

    @cached_property
    def is_tame(self) -> bool:
        goal = self.problem.goal
        return goal.high - goal.low > 10 * self.problem.shift_scale and is_tame(self.problem, self.leverages())

    def leverages(self) -> np.ndarray:
        return self.tracker.anchor.leverage(self.cells)

    def bulk(self, state: State, part: int) -> int:
        """So small a part of the deleted items may be moved at once, or counts for little. Among few, each counts."""
        return (state.size + self.frozen) // part * (self.is_tame or state.size > MANY_ITEMS)

    def slight(self, state: State) -> int:
        """A gain of so few items is worth no further work, where moves are dear."""
        return self.bulk(state, 1000) * (self._fit_work + self._score_work > CHEAP_MOVE)

    def state(self, removed: np.ndarray, near: State | None = None) -> State | None:
        """None if the effect is not identified without these rows, or if there is no time for another move."""
        self.work += self._fit_work
        if near is not None and self.problem.out_of_time():
            return None
        goal = self.problem.goal
        fit = self.fit(removed, near.fit if near else None, bool(goal.error_factor), self._is_clear)
        return None if fit is None else State(removed, int(removed.sum()), fit, goal.statistic(fit))

    def _is_clear(self, anchor: Fit, fit: Fit) -> bool:
        """Whether another Newton step would matter little, beside one row's shift or the distance from the goal."""
        problem, goal = self.problem, self.problem.goal
        if fit.drift > 0.1 or not (self.is_tame or problem.rows - fit.count > MANY_ITEMS * self.rows_per_item):
            return False
        doubt = fit.drift * (fit.drift * problem.encoding.effect_scale + abs(goal.error_factor and fit.error))
        distance = min(abs(goal.statistic(fit) - edge) for edge in (goal.low, goal.high))
        return doubt < min(distance / 10, ROUGH * max(distance / 2, problem.shift_scale))

    def fit(self, removed: np.ndarray, near: Fit | None, with_error: bool, enough: Until | None = None) -> Fit | None:
        return self.tracker.fit(self.copies - removed, near, with_error, enough)

    def settled(self, state: State) -> State:
        """With the exact fit of its pool, from which the full table's takes fewest passes."""
        if state.fit.has_exact_effect:
            return state
        return replace(state, fit=self.fit(state.removed, state.fit, bool(self.problem.goal.error_factor)) or state.fit)

    def moved(self, state: State, delete: np.ndarray | None = None, restore: np.ndarray | None = None) -> State | None:
        """The state after deleting and putting back these positions, which may repeat."""
        removed = state.removed.copy()
        for positions, change in ((delete, 1), (restore, -1)):
            if positions is not None:
                np.add.at(removed, positions, change)
        return self.state(removed, state)

    def deletion_shifts(self, state: State) -> np.ndarray:
        if state.shifts is None:
            self.work += self._score_work
            shifts = rounded(state.fit.shifts(self.cells, self.problem.goal.error_factor), self.problem.shift_scale)
            state.shifts = self._with_jumps(state, shifts) if self.problem.options.trim else shifts
        return state.shifts

    def _with_jumps(self, state: State, shifts: np.ndarray) -> np.ndarray:
        """A deletion may carry other rows over the trimming limit. That is worth counting on in the last steps."""
        gap, kept = self.problem.goal.gap(state.statistic), self.copies - state.removed
        gains = np.where(kept > 0, np.sign(gap) * shifts, -np.inf)
        if gains[(best := top(gains, JUMPERS))[:LAST_STEPS]].sum() > abs(gap) > 0:
            self.work += self._score_work
            shifts[best] += state.fit.jumps(self.cells.with_copies(kept), best)
        return rounded(shifts, self.problem.shift_scale)

    def return_shifts(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the deleted cells, and the shift from putting one copy of each back."""
        self.work += 100
        positions = np.flatnonzero(state.removed)
        shifts = state.fit.shifts(self.cells.take(positions), self.problem.goal.error_factor, share=-1)
        return positions, rounded(shifts, self.problem.shift_scale)

    def closer(self, goal: Goal, trial: State | None, state: State) -> bool:
        if trial is None:
            return False
        gap = abs(goal.gap(trial.statistic))
        return gap == 0 or gap < abs(goal.gap(state.statistic)) - self.tolerance

    def better(self, trial: State | None, state: State) -> bool:
        """Meeting the goal comes first, then fewer rows. Among misses, the closer one wins."""
        goal = self.problem.goal
        if trial is None:
            return False
        if goal.gap(state.statistic):
            return self.closer(goal, trial, state)
        return not goal.gap(trial.statistic) and trial.size < state.size


def heading(goal: Goal, statistic: float) -> tuple[float, float, float]:
    """The direction to the goal, the distance to its near edge, and the distance to its far edge."""
    gap = goal.gap(statistic)
    return (1.0, gap, goal.high - statistic) if gap > 0 else (-1.0, -gap, statistic - goal.low)


def is_tame(problem: Problem, leverages: np.ndarray) -> bool:
    """Whether no item or cluster has much say. First order then leads well, so a search can stop sooner."""
    has_few = problem.goal.error_factor and (problem.before.clusters or np.inf) < 1 / TAME_LEVERAGE
    return not has_few and single(float(leverages.max(initial=0))) < TAME_LEVERAGE
