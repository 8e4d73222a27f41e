"""The default search, for rows and for units: refit the table, search a pool of candidates, and repeat.

Within one pool it takes several starts, a polish, and then seeded kicks out of local optima.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from subcure_spark.engine.ranking import single, top
from subcure_spark.estimators.fit import SETTLED
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.moves import arrive, descend, polish, put_back, swap
from subcure_spark.search.space import MANY_ITEMS, SearchSpace, State
from subcure_spark.search.starts import detour_starts, group_starts, most_promising
from subcure_spark.spec.limits import LIMITS

POOL_USE = 0.7  # a search that has used this share of a pool asks for a new one
IMPROVING_ROUNDS = 3
MOST_ROUNDS = 24
MOST_KICK_WORK = 2_000_000


class Round(ABC):
    """A fit of the full table without `size` rows or units, and what its pass showed of the candidates."""

    answer: Answer
    size: int
    is_last = False  # whether a new pool would show nothing new

    @abstractmethod
    def pool(self, successes: int) -> tuple[SearchSpace, State | None]:
        """With this round's deletion. `successes` counts the proposals so far that met the goal on the driver."""

    @abstractmethod
    def after(self, space: SearchSpace, proposal: State) -> "Round | None":
        """None if the proposal is no repair."""

    def after_bulk(self) -> "Round | None":
        """The round after a deletion on the scores alone, where no pool could reach the goal."""
        return None

    def confirmed(self) -> "Round | None":
        """With a settled fit."""
        return self


def search_in_rounds(problem: Problem, first: Round, at_least: int) -> Answer:
    """Meeting the goal comes first, then a smaller size. Among misses, the closer one wins."""
    rounds, current, pools, successes = [first], first, 0, 0
    warnings: tuple[str, ...] = ()

    def best_of(*found: Round | None) -> list[Round]:
        return sorted(filter(None, found), key=lambda each: (problem.miss(each.answer.fit), each.size))[:1]

    for _ in range(MOST_ROUNDS):
        if current.is_last or problem.out_of_time():
            break
        if (following := current.after_bulk()) is None:
            space, state = current.pool(successes)
            proposal = state and _propose(space, state, pools, successes, at_least)
            if not (state and proposal and _is_worth_a_pass(space, proposal, state)):
                break
            pools, successes = pools + 1, successes + (not problem.goal.gap(proposal.statistic))
            if (following := current.after(space, space.settled(proposal))) is None:
                break
        current = following
        rounds = best_of(*rounds, current if current.answer.fit.drift < SETTLED else None)
    else:
        warnings = (f"The search stopped after {MOST_ROUNDS} rounds while it was still making progress.",)
    (best,) = best_of(*rounds, current.confirmed())
    return replace(best.answer, warnings=warnings, before=first.answer.fit)


def _propose(space: SearchSpace, state: State, pools: int, successes: int, at_least: int) -> State:
    """Search widely at first. Later changes are ever smaller, so that the next pass bears them out."""
    if not successes and pools <= 1:
        return explore(space, state, 0 if space.frozen else at_least)
    if successes >= IMPROVING_ROUNDS or (successes and space.tracker.whole):
        return arrive(space, state)
    return polish(space, descend(space, state, space.problem.goal, space.most))


def _is_worth_a_pass(space: SearchSpace, proposal: State, state: State) -> bool:
    goal = space.problem.goal
    if not space.better(proposal, state):
        return False
    added, slight = proposal.size - state.size, space.slight(state)
    if goal.gap(proposal.statistic):
        headway = 1 - abs(goal.gap(proposal.statistic) / goal.gap(state.statistic))
        return added > slight or headway > (0.1 if slight else 0.01)
    return bool(goal.gap(state.statistic)) or -added > max(state.size // 2000, 2 * slight)


def explore(space: SearchSpace, origin: State, at_least: int) -> State:
    """The best state found from `origin`. No repair has fewer than `at_least` rows."""
    goal = space.problem.goal
    best = polish(space, descend(space, origin, goal, space.most))
    if not goal.gap(origin.statistic):
        return best

    def finished() -> bool:
        return (best.size <= at_least and not goal.gap(best.statistic)) or space.problem.out_of_time()

    def limit() -> int:
        return space.most if goal.gap(best.statistic) else min(space.most, best.size + best.size // 10 + 1)

    if finished():
        return best
    is_sure = space.is_tame or best.size > MANY_ITEMS
    for start in [
        *_jump(space, origin, limit()),
        *_around_leader(space, origin, limit()),
        *most_promising(space, detour_starts(space, origin, limit()), limit(), LIMITS.detour_starts),
        *group_starts(space, origin, limit(), LIMITS.group_starts, is_sure),
    ]:
        if start.size <= limit() and not finished():
            trial = descend(space, start, goal, limit())
            if goal.gap(best.statistic) or not goal.gap(trial.statistic):
                trial = polish(space, trial)
            best = trial if space.better(trial, best) else best

    random = np.random.default_rng(space.problem.options.seed)
    began = improved = space.work
    current = best
    while (
        space.work < min(improved + LIMITS.patience / (10 if space.is_tame else 1), began + MOST_KICK_WORK)
        and best.size <= MANY_ITEMS
        and not finished()
    ):
        kicked = _kick(space, current, random)
        if kicked is None or (goal.gap(kicked.statistic) and not goal.gap(best.statistic)):
            continue
        if space.better(kicked, best):
            best = current = polish(space, kicked)
            improved = space.work
        elif kicked.size <= best.size + 1:
            current = kicked
    return best


def _jump(space: SearchSpace, origin: State, most: int) -> list[State]:
    """Jumping over a range and coming back can take fewer rows than creeping up to it."""
    goal = space.problem.goal
    direction = math.copysign(1, goal.gap(origin.statistic))
    if not math.isfinite(goal.high - goal.low):
        return []
    if (direction * space.deletion_shifts(origin)).max() < goal.high - goal.low:
        return []
    beyond = replace(goal, high=math.inf) if direction > 0 else replace(goal, low=-math.inf)
    return [descend(space, origin, beyond, most)]


def _around_leader(space: SearchSpace, origin: State, most: int) -> list[State]:
    """Deleting a wild row can close nearly all of the gap and lead nowhere, while a few others would turn it around."""
    gap = space.problem.goal.gap(origin.statistic)
    gains = math.copysign(1, gap) * space.deletion_shifts(origin)
    leader = gains > abs(gap) / 2
    return [descend(space, origin, space.problem.goal, most, leader)] if leader.any() and most > 2 else []


def _kick(space: SearchSpace, state: State, random: np.random.Generator) -> State | None:
    """Put back some deleted rows, delete a few others by force, and search again from there."""
    goal = space.problem.goal
    space.work += 200
    deleted = np.repeat(np.arange(len(state.removed)), state.removed)
    count = min(len(deleted), int(np.exp(random.uniform(0, np.log(len(deleted) + 2)))))
    restore = random.permutation(deleted)[:count]
    available = space.copies > state.removed
    scores = np.abs(space.deletion_shifts(state)) if random.random() < 0.5 else state.fit.leverage(space.cells)
    likely = top(np.where(available, single(scores), -np.inf), 3 * len(deleted) + 20)
    delete = random.permutation(likely)[: random.integers(0, min(max(count, 1), 3) + 1)]
    start = space.moved(state, delete, restore)
    if start is None or start.size > space.most:
        return None
    barred = np.zeros(len(available), bool)
    barred[restore] = random.random() < 0.5
    size = space.most if goal.gap(state.statistic) else state.size
    trial = swap(space, descend(space, start, goal, max(size - 1, 1), barred))
    trial = descend(space, trial, goal, min(size + 1, space.most))
    return trial if goal.gap(trial.statistic) else put_back(space, trial)
