"""The methods that hold the table in memory, and those of them that delete rows in an order fixed in advance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import rounded, top_copies
from subcure_spark.errors import InputError
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.paper.updates import Estimate, first_estimate
from subcure_spark.problem.pool import all_cells
from subcure_spark.problem.refit import Copies, confirm
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.record import SearchRecord
from subcure_spark.search.space import heading

MOST_RESUMPTIONS = 20
MOST_RANKED_ROWS = 2_000_000
GAP_SHARE = 0.25  # of the remaining gap that one batch is expected to close
MOST_TRIALS = 2_000
SPLIT = 2.0**20


def collect(problem: Problem, most_rows: int) -> Estimate:
    """All the table's cells, and their fit."""
    estimate = first_estimate(problem.estimator, all_cells(problem, most_rows), problem.options)
    if estimate is None:
        raise InputError("The effect is too weakly identified for this method. Use --method auto.")
    return estimate


def conclude(
    problem: Problem, first: Estimate, advance: Callable[[Estimate], Estimate], details: SearchRecord
) -> Answer:
    """Run `advance` until an exact fit agrees that it has arrived, or it gets no further."""
    last = exact = first
    misled = 0
    for _ in range(MOST_RESUMPTIONS):
        last = advance(exact)
        refitted = last.refitted()
        if refitted is None:
            last = exact
            break
        exact = refitted
        if problem.goal.met(exact) or not problem.goal.met(last):
            break
        misled += 1
    deleted = first.rows.with_copies(first.rows.copies - exact.rows.copies)
    answer = confirm(problem, Copies.of(deleted), exact.fit or problem.before) or problem.unchanged()
    notes = ("The updated estimate met the target before a refit did, so the search went on.",) if misled else ()
    return replace(
        answer,
        details={**details, "update_error": last.effect - exact.effect},
        notes=notes,
        warnings=tuple(exact.cautions()),
    )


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


def single_update(problem: Problem) -> Answer:
    """The paper's baseline: score every row's influence once, then delete in that order."""
    first = collect(problem, MOST_RANKED_ROWS)
    return search_ranked(problem, first, first.shifts(np.arange(len(first.rows)), problem.goal.error_factor), {})


def first_order(problem: Problem) -> Answer:
    """The ranking of Broderick, Giordano and Meager: by the estimate's derivative in each row's weight."""
    first = collect(replace(problem, options=replace(problem.options, update="refit")), MOST_RANKED_ROWS)
    shifts = linear_shifts(problem.estimator, first.rows, problem.goal.error_factor)
    direction, near, _ = heading(problem.goal, problem.goal.statistic(first))
    gains = direction * shifts
    reach = np.cumsum(gains[top_copies(np.where(gains > 0, gains, -np.inf), first.rows.copies, problem.rows)])
    predicted = int(np.searchsorted(reach, near)) + 1
    return search_ranked(problem, first, shifts, {"linear_prediction": predicted if predicted <= len(reach) else None})


def linear_shifts(estimator: Estimator, rows: Rows, error_factor: float) -> np.ndarray:
    """Minus the derivative of effect + error_factor * error in each row's weight.

    With every row split into `SPLIT` equal parts, deleting one part is an infinitesimal step. The split leaves
    the effect as it is, and divides the standard error by its square root.
    """
    fit = fit_rows(estimator.scaled(SPLIT), rows.with_copies(rows.copies * SPLIT))
    if fit is None:
        raise InputError("The effect is too weakly identified for its derivative to be taken. Use --method auto.")
    return SPLIT * fit.shifts(rows, error_factor * SPLIT**0.5)
