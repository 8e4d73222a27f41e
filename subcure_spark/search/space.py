"""The driver's view of a pool: try a deletion, and score the next step."""

from dataclasses import dataclass, field

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import rounded, top
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.tracker import Tracker
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.target import Goal

JUMP_WORK = 50_000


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

    def state(self, removed: np.ndarray, near: State | None = None) -> State | None:
        """None if the effect is not identified without these rows, or if there is no time for another move."""
        self.work += self._fit_work
        if near is not None and self.problem.out_of_time():
            return None
        goal = self.problem.goal
        fit = self.fit(removed, near.fit if near else None, bool(goal.error_factor))
        return None if fit is None else State(removed, int(removed.sum()), fit, goal.statistic(fit))

    def fit(self, removed: np.ndarray, near: Fit | None, with_error: bool) -> Fit | None:
        return self.tracker.fit(self.copies - removed, near, with_error)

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
        """A deletion may carry other rows over the trimming limit. Near the goal, the best rows get a trial fit."""
        gap = self.problem.goal.gap(state.statistic)
        gains = np.where(self.copies > state.removed, np.sign(gap) * shifts, -np.inf)
        best = top(gains, min(LIMITS.jump_trials, int(JUMP_WORK / self._fit_work)))
        for place in best if gains[best].sum() > abs(gap) > 0 else ():
            trial = self.moved(state, delete=np.array([place]))
            shifts[place] = 0.0 if trial is None else trial.statistic - state.statistic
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
