"""The default search, for rows and for units: refit the table, search a pool of candidates, and repeat."""

from abc import ABC, abstractmethod
from dataclasses import replace

from subcure_spark.estimators.interface import SETTLED
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.search.rows.explore import explore
from subcure_spark.search.rows.greedy import descend
from subcure_spark.search.rows.polish import arrive, polish
from subcure_spark.search.rows.search_space import SearchSpace, State

POOL_USE = 0.7  # a search that has used this share of a pool asks for a new one
IMPROVING_ROUNDS = 3
MOST_ROUNDS = 24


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
            if (following := current.after(space, proposal)) is None:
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
    if goal.gap(proposal.statistic):
        headway = 1 - abs(goal.gap(proposal.statistic) / goal.gap(state.statistic))
        return proposal.size > state.size or headway > 0.01
    return bool(goal.gap(state.statistic)) or state.size - proposal.size > state.size // 2000
