"""What a round of the search proposes from its pool, and whether that deserves a pass."""

from subcure_spark.search.rows.explore import explore
from subcure_spark.search.rows.greedy import descend
from subcure_spark.search.rows.polish import arrive, polish
from subcure_spark.search.rows.search_space import SearchSpace, State

POOL_USE = 0.7  # a search that has used this share of a pool asks for a new one
IMPROVING_ROUNDS = 3
MOST_ROUNDS = 24
OUT_OF_ROUNDS = f"The search stopped after {MOST_ROUNDS} rounds while it was still making progress."


def propose(space: SearchSpace, state: State, done: int, arrivals: int, at_least: int) -> State:
    """Search widely at first. Later changes are ever smaller, so that the next pass bears them out."""
    goal = space.problem.goal
    if space.problem.out_of_time():
        return state
    if not arrivals and done <= 1:
        return explore(space, state, at_least)
    if arrivals >= IMPROVING_ROUNDS or (arrivals and space.tracker.whole):
        return arrive(space, state)
    return polish(space, descend(space, state, goal, space.most))


def worth_a_pass(space: SearchSpace, proposal: State, state: State) -> bool:
    goal = space.problem.goal
    if not space.better(proposal, state):
        return False
    if goal.gap(proposal.statistic):
        headway = 1 - abs(goal.gap(proposal.statistic) / goal.gap(state.statistic))
        return proposal.size > state.size or headway > 0.01
    return bool(goal.gap(state.statistic)) or state.size - proposal.size > state.size // 2000
