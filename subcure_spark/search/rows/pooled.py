"""The default row search: pool, search, rescan.

Each pass refits the table without the current deletion, which confirms it, and brings back the rows that
score best under that fit. The driver then searches this pool for a better deletion.
"""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.bounds import two_arms
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import find, tally
from subcure_spark.engine.ranking import rounded, single, top_copies
from subcure_spark.estimators.interface import SETTLED, Fit, Proof
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import Round, confirm_cells, pool_tracker, refit_and_scan
from subcure_spark.problem.pool import Pool, PoolScan, largest_pool
from subcure_spark.problem.statement import Problem
from subcure_spark.search.rows.detours import Shares, detours_of
from subcure_spark.search.rows.proposals import MOST_ROUNDS, OUT_OF_ROUNDS, POOL_USE, propose, worth_a_pass
from subcure_spark.search.rows.search_space import SearchSpace, State

FIRST_POOL = 16_384
ARBITRARY_CELLS = 2_048  # steps of every size, for landing in a narrow range
SLIGHT_CELLS = 1_024  # and the smallest steps, for a range of no width


@dataclass(frozen=True)
class _CandidateScores:
    """Rankings: by help overall and in each arm, by leverage, and for narrow ranges by hash and by slightness.

    One more follows for each detour.
    """

    fit: Fit
    direction: float
    error_factor: float
    shift_scale: float
    deleted: np.ndarray
    shares: tuple[Shares, ...]

    def __call__(self, rows: Rows) -> np.ndarray:
        scores = np.empty((6 + len(self.shares), len(rows)))
        scores[0] = rounded(self.direction * self.fit.shifts(rows, self.error_factor), self.shift_scale)
        scores[1:3] = np.where(rows.arm == [[0], [1]], scores[0], -np.inf)
        scores[3] = single(self.fit.leverage(rows))
        scores[4] = rows.cell
        scores[5] = -np.abs(scores[0])
        for line, shares in zip(scores[6:], self.shares, strict=True):
            line[:] = single(shares(self.fit, rows))
        scores[:, find(self.deleted, rows.cell)[0]] = -np.inf
        return scores


def search(problem: Problem) -> Answer:
    if problem.proof is not Proof.TWO_MEANS or problem.goal.error_factor:
        return _pooled(problem, at_least=1)
    exact = two_arms.optimum(problem, problem.most_removed)
    answer = None if exact.deleted is None else confirm_cells(problem, exact.deleted, problem.before)
    if not answer or not problem.goal.met(answer.fit):
        answer = _pooled(problem, exact.size)
    return replace(answer, lower_bound=exact.size)


def _pooled(problem: Problem, at_least: int) -> Answer:
    goal = problem.goal
    deleted, anchor, size = problem.sample.take(np.zeros(0, np.intp)), problem.before, _first_size(problem)
    sizes, best = deleted.copies, None
    warnings: tuple[str, ...] = ()
    arrivals = 0  # deletions so far that met the goal on the driver
    for done in range(MOST_ROUNDS):
        if (found := _scan(problem, deleted, sizes, anchor, size)) is None:
            break
        fit = found.fit
        if done == 0:
            problem = replace(problem, before=fit)
        if fit.drift < SETTLED:
            best = problem.better(best, found.check.answer(fit))
        fine_target = arrivals >= 2 and not problem.estimator.one_step and goal.high - goal.low < problem.shift_scale
        space, state = _search_space(replace(found.problem, before=problem.before), found, size, fine_target)
        proposal = None if state is None else propose(space, state, done, arrivals, at_least)
        if state is None or proposal is None or not worth_a_pass(space, proposal, state):
            if fit.drift >= SETTLED:
                best = problem.better(best, confirm_cells(problem, deleted, fit))
            break
        arrivals += not goal.gap(proposal.statistic)
        size = _next_size(space, proposal)
        deleted, anchor = space.cells.with_copies(proposal.removed).where(proposal.removed > 0), proposal.fit
        sizes = space.cells.copies[proposal.removed > 0]
    else:
        warnings = (OUT_OF_ROUNDS,)
        best = problem.better(best, confirm_cells(problem, deleted, anchor))
    return replace(best or problem.unchanged(), warnings=warnings, before=problem.before)


def _scan(problem: Problem, deleted: Rows, sizes: np.ndarray, anchor: Fit, size: int) -> Round[Pool] | None:
    count = int(deleted.copies.sum())
    purpose = f"refitting without {count:,} rows" if count else "scoring the rows"
    return refit_and_scan(
        problem, deleted, anchor, purpose, lambda seen, fit: _candidates(seen, deleted, fit, size), sizes
    )


def _candidates(problem: Problem, deleted: Rows, anchor: Fit, size: int) -> PoolScan:
    goal = problem.goal
    direction = np.sign(goal.gap(goal.statistic(anchor))) or np.sign(goal.gap(goal.statistic(problem.before)))
    if deleted.copies.sum() > 100 and abs(goal.gap(goal.statistic(anchor))) < 100 * problem.shift_scale:
        direction = np.sign(goal.gap(goal.statistic(problem.before)))
    shares = () if len(deleted) else tuple(detours_of(problem).values())
    scorer = _CandidateScores(anchor, float(direction), goal.error_factor, problem.shift_scale, deleted.cell, shares)
    per_arm = size // 8  # so that an arm whose rows help less is still there to choose from
    levered = max(size // 4, FIRST_POOL // 2)  # rows that hide each other have no influence, only leverage
    return PoolScan(
        problem, scorer, [size, per_arm, per_arm, levered, ARBITRARY_CELLS, SLIGHT_CELLS, *[size] * len(shares)]
    )


def _search_space(
    problem: Problem, found: Round[Pool], size: int, fine_target: bool
) -> tuple[SearchSpace, State | None]:
    """`fine_target` says that the range is too narrow for a first-order view of the rows outside the pool."""
    check, deleted = found.check, found.deleted
    fresh = found.candidates.cells
    cells = concatenate([deleted.with_copies(check.sizes), fresh])
    order, removed = tally(cells.cell, np.concatenate([deleted.copies, np.zeros(len(fresh))]).astype(np.int64))
    cells = cells.take(order)
    whole = cells.copies.sum() == problem.rows
    stand_ins = _stand_ins(problem, cells) if fine_target else None
    tracker = pool_tracker(found, cells, removed, stand_ins)
    most = problem.most_removed
    if not whole:
        leaders = np.argsort(-found.candidates.scores[0], kind="stable")[: int(POOL_USE * size)]
        most = min(most, int(check.sizes.sum() + fresh.copies[leaders].sum()))
    space = SearchSpace(problem, cells, tracker, most)
    return space, space.state(removed)


def _stand_ins(problem: Problem, cells: Rows) -> Rows:
    weight = problem.sample.copies / problem.profile.sample_rate
    weight[find(cells.cell, problem.sample.cell)[0]] = 0
    return problem.sample.with_copies(weight).where(weight > 0)


def _first_size(problem: Problem) -> int:
    """Room for the cells that a repair needs, as far as the sample can tell."""
    if problem.profile.sample_is_whole:
        return FIRST_POOL
    sample, rate, gap = problem.sample, problem.profile.sample_rate, problem.goal.gap(problem.before.effect)
    gains = np.sign(gap) * rounded(problem.before.shifts(sample), problem.shift_scale)
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
    sampled = np.searchsorted(np.cumsum(gains[order] * sample.copies[order]), abs(gap) * rate)
    needed = min(1.4 * sampled / rate, problem.most_removed)
    return max(FIRST_POOL, min(int(needed / POOL_USE), largest_pool(problem)))


def _next_size(space: SearchSpace, state: State) -> int:
    """Room for the rows that are still needed at the present rate, and for a choice among them."""
    problem = space.problem
    gap = problem.goal.gap(state.statistic)
    needed = state.size // 4
    if gap:
        gains = np.sign(gap) * space.deletion_shifts(state)
        rate = (
            gains[top_copies(gains, space.copies - state.removed, 100)].mean() if state.size < space.copies.sum() else 0
        )
        needed = max(
            needed, int(min(2 * abs(gap) / max(rate, 1e-6 * problem.shift_scale), problem.most_removed - state.size))
        )
    return max(FIRST_POOL, min(2 * needed, largest_pool(problem)))
