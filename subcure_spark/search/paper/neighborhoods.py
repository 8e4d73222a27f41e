"""Delete the chosen rows' neighbours in batches, and stop inside the range."""

import numpy as np

from subcure_spark.search.paper.offline.neighbors import Neighbors
from subcure_spark.search.rows.search_space import SearchSpace, State, heading


def delete_neighbors(space: SearchSpace, state: State, neighbors: Neighbors, queries: np.ndarray) -> tuple[State, int]:
    """Delete one batch of neighbours per query until the goal is met. Also returns how many queries were used."""
    goal, count = space.problem.goal, space.problem.options.neighbors
    places = np.searchsorted(space.cells.cell, neighbors.cells.cell)
    for used, query in enumerate(queries):
        if not goal.gap(state.statistic) or state.size >= space.most or space.problem.out_of_time():
            return state, used
        near = places[neighbors.of(query)]
        reach = np.minimum(np.cumsum(space.copies[near] - state.removed[near]), min(count, space.most - state.size))
        state = _delete_batch(space, state, np.repeat(near, np.diff(reach, prepend=0)))
    return state, len(queries)


def _delete_batch(space: SearchSpace, state: State, batch: np.ndarray) -> State:
    """The whole batch if that stays short of the range. Otherwise row by row, without those that jump over it."""
    goal = space.problem.goal
    direction = heading(goal, state.statistic)[0]
    whole = space.moved(state, batch)
    if whole is not None and direction * goal.gap(whole.statistic) > 0:
        return whole if space.closer(goal, whole, state) else state
    best, refused = state, -1
    for place in batch:
        trial = None if place == refused else space.moved(state, np.array([place]))
        if trial is None or direction * goal.gap(trial.statistic) < 0:
            refused = place
            continue
        state, best = trial, trial if space.closer(goal, trial, best) else best
        if not goal.gap(state.statistic):
            break
    return best
