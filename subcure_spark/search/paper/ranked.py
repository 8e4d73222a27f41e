"""Delete rows in an order that is fixed in advance."""

import numpy as np

from subcure_spark.engine.ranking import rounded, top_copies
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.schema import SearchRecord
from subcure_spark.search.paper.in_memory import conclude
from subcure_spark.search.paper.updates import Estimate
from subcure_spark.search.rows.search_space import heading

MOST_ROWS = 2_000_000
GAP_SHARE = 0.25  # of the remaining gap that one batch is expected to close
MOST_TRIALS = 2_000


def search_ranked(problem: Problem, first: Estimate, shifts: np.ndarray, details: SearchRecord) -> Answer:
    """Go down the ranking by `shifts` until the goal is met, and skip rows that would jump over it."""
    goal = problem.goal
    direction = heading(goal, goal.statistic(first))[0]
    gains = direction * rounded(shifts, problem.shift_scale)

    def advance(start: Estimate) -> Estimate:
        room = problem.most_removed - int(problem.rows - start.rows.copies.sum())
        queue = top_copies(np.where(gains > 0, gains, -np.inf), start.rows.copies, problem.rows)
        return _descend(problem, start, queue, gains, direction, room)

    return conclude(problem, first, advance, details)


def _descend(
    problem: Problem, estimate: Estimate, queue: np.ndarray, gains: np.ndarray, direction: float, room: int
) -> Estimate:
    goal, best, longest = problem.goal, estimate, problem.rows
    for _ in range(MOST_TRIALS):
        _, near, far = heading(goal, goal.statistic(estimate))
        if goal.met(estimate) or not room or not len(queue) or problem.out_of_time():
            break
        batch = queue[: min(room, longest, max(1, (problem.rows - room) // 50))]
        batch = batch[: max(1, int(np.searchsorted(np.cumsum(gains[batch]), GAP_SHARE * near)))]
        trial = estimate.without(batch)
        left = np.nan if trial is None else direction * goal.gap(goal.statistic(trial))
        if trial is not None and (left > 0 or (left == 0 and len(batch) == 1)):
            estimate, queue, room, longest = trial, queue[len(batch) :], room - len(batch), min(2 * longest, room)
            best = min(best, trial, key=lambda e: abs(goal.gap(goal.statistic(e))))
        elif len(batch) > 1:
            longest = len(batch) // 2
        else:
            queue = queue[queue != batch[0]]
            if left < 0:  # it jumped, so leave out all that are known to
                queue = queue[direction * estimate.shifts(queue, goal.error_factor) <= far]
    return best
