"""The default row search: pool, search, rescan.

Each pass refits the table without the current deletion, which confirms it, and brings back the rows that
score best under that fit. The driver then searches this pool for a better deletion.
"""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.estimators.base import SETTLED, Fit
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.rows import two_arms
from subcure_spark.rows.confirm import Round, confirm_cells, pool_tracker, refit_and_scan
from subcure_spark.rows.explore import explore
from subcure_spark.rows.greedy import descend
from subcure_spark.rows.landscape import Landscape, State
from subcure_spark.rows.polish import arrive, polish
from subcure_spark.rows.pool import PoolScan, largest_pool
from subcure_spark.tables.hashing import find, tally
from subcure_spark.tables.ranking import rounded, single, top_copies
from subcure_spark.tables.rows import Rows, concatenate

FIRST_POOL = 16_384
POOL_USE = 0.7  # a search that has used this share of a pool asks for a new one
IMPROVING_ROUNDS = 3
MOST_ROUNDS = 24


@dataclass(frozen=True)
class _Promise:
    """Rankings: by help overall and in each arm, by leverage, and for narrow ranges by hash and by slightness."""

    fit: Fit
    direction: float
    error_weight: float
    unit: float
    deleted: np.ndarray

    def __call__(self, rows: Rows) -> np.ndarray:
        scores = np.empty((6, len(rows)))
        scores[0] = rounded(self.direction * self.fit.shifts(rows, self.error_weight), self.unit)
        scores[1:3] = np.where(rows.treated == [[0], [1]], scores[0], -np.inf)
        scores[3] = single(self.fit.leverage(rows))
        scores[4] = rows.cell
        scores[5] = -np.abs(scores[0])
        scores[:, find(self.deleted, rows.cell)[0]] = -np.inf
        return scores


def search(problem: Problem) -> Answer:
    if problem.start.adjusted or problem.goal.error_weight:
        return _pooled(problem, at_least=1)
    exact = two_arms.optimum(problem, problem.most_removed)
    answer = None if exact.deleted is None else confirm_cells(problem, exact.deleted, problem.start)
    if not answer or not problem.goal.met(answer.fit):
        answer = _pooled(problem, exact.size)
    return replace(answer, lower_bound=exact.size)


def _pooled(problem: Problem, at_least: int) -> Answer:
    goal = problem.goal
    deleted, anchor, size = problem.sample.take(np.zeros(0, np.intp)), problem.start, _first_size(problem)
    best: Answer | None = None
    arrivals = 0  # deletions so far that met the goal on the driver
    for done in range(MOST_ROUNDS):
        if (found := _scan(problem, deleted, anchor, size)) is None:
            break
        fit = found.fit
        if done == 0:
            problem.start = fit
        if fit.drift < SETTLED:
            best = problem.better(best, found.check.answer(fit))
        threading = arrivals >= 2 and not problem.estimator.linear and goal.high - goal.low < problem.unit
        land, state = _landscape(problem, found, deleted, size, threading)
        proposal = None if state is None else _propose(land, state, done, arrivals, at_least)
        if state is None or proposal is None or not _worth_a_pass(land, proposal, state):
            if fit.drift >= SETTLED:
                best = problem.better(best, confirm_cells(problem, deleted, fit))
            break
        arrivals += not goal.gap(proposal.statistic)
        size = _next_size(land, proposal)
        deleted, anchor = land.cells.weighted(proposal.removed).where(proposal.removed > 0), proposal.fit
    else:
        problem.warn(f"The search stopped after {MOST_ROUNDS} rounds while it was still making progress.")
        best = problem.better(best, confirm_cells(problem, deleted, anchor))
    return best or problem.unchanged()


def _propose(land: Landscape, state: State, done: int, arrivals: int, at_least: int) -> State:
    """Search widely at first. Later changes are ever smaller, so that the next pass bears them out."""
    goal = land.problem.goal
    if land.problem.out_of_time():
        return state
    if not arrivals and done <= 1:
        return explore(land, state, at_least)
    if arrivals >= IMPROVING_ROUNDS or (arrivals and land.tracker.rest is None):
        return arrive(land, state)
    return polish(land, descend(land, state, goal, land.most))


def _scan(problem: Problem, deleted: Rows, anchor: Fit, size: int) -> Round | None:
    count = int(deleted.weight.sum())
    purpose = f"refitting without {count:,} rows" if count else "scoring the rows"
    return refit_and_scan(problem, deleted, anchor, purpose, lambda fit: _candidates(problem, deleted, fit, size))


def _candidates(problem: Problem, deleted: Rows, anchor: Fit, size: int) -> PoolScan:
    goal = problem.goal
    direction = np.sign(goal.gap(goal.statistic(anchor))) or np.sign(goal.gap(goal.statistic(problem.start)))
    if deleted.weight.sum() > 100 and abs(goal.gap(goal.statistic(anchor))) < 100 * problem.unit:
        direction = np.sign(goal.gap(goal.statistic(problem.start)))
    scorer = _Promise(anchor, float(direction), goal.error_weight, problem.unit, deleted.cell)
    return PoolScan(problem, scorer, [size, size // 8, size // 8, max(size // 4, FIRST_POOL // 2), 2048, 1024])


def _landscape(
    problem: Problem, found: Round, deleted: Rows, size: int, threading: bool
) -> tuple[Landscape, State | None]:
    """`threading` says that the range is too narrow for a first-order view of the rows outside the pool."""
    check = found.check
    fresh = check.extra[0].cells
    cells = concatenate([deleted.weighted(check.sizes), fresh])
    order, removed = tally(cells.cell, np.concatenate([deleted.weight, np.zeros(len(fresh))]).astype(np.int64))
    cells = cells.take(order)
    whole = cells.weight.sum() == problem.rows
    stand_ins = _stand_ins(problem, cells) if threading else None
    tracker = pool_tracker(problem, found, cells, removed, stand_ins)
    most = problem.most_removed
    if not whole:
        leaders = np.argsort(-check.extra[0].scores[0], kind="stable")[: int(POOL_USE * size)]
        most = min(most, int(check.sizes.sum() + fresh.weight[leaders].sum()))
    land = Landscape(problem, cells, tracker, most)
    return land, land.state(removed)


def _stand_ins(problem: Problem, cells: Rows) -> Rows:
    weight = problem.sample.weight / problem.profile.sample_rate
    weight[find(cells.cell, problem.sample.cell)[0]] = 0
    return problem.sample.weighted(weight).where(weight > 0)


def _worth_a_pass(land: Landscape, proposal: State, state: State) -> bool:
    goal = land.problem.goal
    if not land.better(proposal, state):
        return False
    if goal.gap(proposal.statistic):
        headway = 1 - abs(goal.gap(proposal.statistic) / goal.gap(state.statistic))
        return proposal.size > state.size or headway > 0.01
    return bool(goal.gap(state.statistic)) or state.size - proposal.size > state.size // 2000


def _first_size(problem: Problem) -> int:
    """Room for the cells that a repair needs, as far as the sample can tell."""
    if problem.profile.sample_is_whole:
        return FIRST_POOL
    sample, rate, gap = problem.sample, problem.profile.sample_rate, problem.goal.gap(problem.start.effect)
    gains = np.sign(gap) * rounded(problem.start.shifts(sample), problem.unit)
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
    sampled = np.searchsorted(np.cumsum(gains[order] * sample.weight[order]), abs(gap) * rate)
    needed = min(1.4 * sampled / rate, problem.most_removed)
    return max(FIRST_POOL, min(int(needed / POOL_USE), largest_pool(problem)))


def _next_size(land: Landscape, state: State) -> int:
    """Room for the rows that are still needed at the present rate, and for a choice among them."""
    problem = land.problem
    gap = problem.goal.gap(state.statistic)
    needed = state.size // 4
    if gap:
        gains = np.sign(gap) * land.deletion_shifts(state)
        rate = (
            gains[top_copies(gains, land.copies - state.removed, 100)].mean() if state.size < land.copies.sum() else 0
        )
        needed = max(needed, int(min(2 * abs(gap) / max(rate, 1e-6 * problem.unit), problem.most_removed - state.size)))
    return max(FIRST_POOL, min(2 * needed, largest_pool(problem)))
