"""Delete the chosen rows' neighbours in batches, and stop inside the range."""

import numpy as np

from subcure_spark.problem import Problem
from subcure_spark.rows.confirm import Round, pool_tracker
from subcure_spark.rows.landscape import Landscape, State, heading
from subcure_spark.sampling.neighbors import Neighbors
from subcure_spark.tables.hashing import tally
from subcure_spark.tables.rows import Rows, concatenate


def neighborhood(problem: Problem, last: Round, deleted: Rows) -> tuple[Landscape, State | None]:
    """The deleted cells and the neighbours that the same pass found, as one pool."""
    check = last.check
    found = check.extra[0].cells
    cells = concatenate([deleted.weighted(check.sizes), found])
    order, removed = tally(cells.cell, np.concatenate([deleted.weight, np.zeros(len(found))]).astype(np.int64))
    cells = cells.take(order)
    tracker = pool_tracker(problem, last, cells, removed, None)
    land = Landscape(problem, cells, tracker, problem.most_removed)
    return land, land.state(removed)


def delete_neighbors(land: Landscape, state: State, neighbors: Neighbors, queries: np.ndarray) -> tuple[State, int]:
    """Delete one batch of neighbours per query until the goal is met. Also returns how many queries were used."""
    goal, count = land.problem.goal, land.problem.options.neighbors
    places = np.searchsorted(land.cells.cell, neighbors.cells.cell)
    for used, query in enumerate(queries):
        if not goal.gap(state.statistic) or state.size >= land.most or land.problem.out_of_time():
            return state, used
        near = places[neighbors.of(query)]
        reach = np.minimum(np.cumsum(land.copies[near] - state.removed[near]), min(count, land.most - state.size))
        state = _delete_batch(land, state, np.repeat(near, np.diff(reach, prepend=0)))
    return state, len(queries)


def _delete_batch(land: Landscape, state: State, batch: np.ndarray) -> State:
    """The whole batch if that stays short of the range. Otherwise row by row, without those that jump over it."""
    goal = land.problem.goal
    direction = heading(goal, state.statistic)[0]
    whole = land.moved(state, batch)
    if whole is not None and direction * goal.gap(whole.statistic) > 0:
        return whole if land.closer(goal, whole, state) else state
    best, refused = state, -1
    for place in batch:
        trial = None if place == refused else land.moved(state, np.array([place]))
        if trial is None or direction * goal.gap(trial.statistic) < 0:
            refused = place
            continue
        state, best = trial, trial if land.closer(goal, trial, best) else best
        if not goal.gap(state.statistic):
            break
    return best
