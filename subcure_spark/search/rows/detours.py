"""Two ways to a goal on which no single step helps, so that a greedy search never takes them.

With an instrument, the effect changes sign through infinity once the first stage does. And emptying small clusters
takes degrees of freedom from a t test.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import Keyed
from subcure_spark.engine.ranking import single, top_copies
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.statement import Problem
from subcure_spark.search.rows.search_space import SearchSpace, State

CLUSTERS_LEFT = (50, 30, 20, 15, 12, 10, 9, 8, 7, 6, 5, 4, 3, 2)

Shares = Callable[[Fit, Rows], np.ndarray]  # they add up over the rows of a unit
Detour = Callable[[SearchSpace, State, np.ndarray, int], Iterator[State]]


def detours_of(problem: Problem) -> dict[Detour, Shares]:
    """Those that apply, each with the scores by which it picks rows."""
    goal, found = problem.goal, dict[Detour, Shares]()
    if problem.encoding.instruments:
        found[_past_the_first_stage] = _of_the_first_stage
    has_few = len(problem.before.ways) == 1 and not problem.estimator.variance.has_many_clusters
    if has_few and goal.freedom and goal.error_factor and not goal.evidence:
        found[_without_small_clusters] = _of_its_cluster
    return found


def _of_the_first_stage(fit: Fit, rows: Rows) -> np.ndarray:
    return fit.first_stage_shares(rows)


def _of_its_cluster(fit: Fit, rows: Rows) -> np.ndarray:
    return 1 / np.maximum(fit.lookup.sizes(rows), 1)


def detour_starts(space: SearchSpace, origin: State, most: int) -> Iterator[State]:
    for place, (detour, shares) in enumerate(detours_of(space.problem).items()):
        scores = shares(origin.fit, space.cells) if space.shares is None else space.shares[place]
        yield from detour(space, origin, scores, most - origin.size)


def _past_the_first_stage(space: SearchSpace, origin: State, shares: np.ndarray, most: int) -> Iterator[State]:
    """The fewest of the rows that most support the first stage without which the statistic is in or past the goal."""
    goal = space.problem.goal
    order = top_copies(np.where(shares > 0, single(shares), -np.inf), space.copies - origin.removed, most)

    def has_passed(count: int) -> bool:
        state = space.moved(origin, delete=order[:count])
        return state is not None and goal.gap(state.statistic) * goal.gap(origin.statistic) <= 0

    count = int(np.searchsorted(np.cumsum(shares[order]), 1)) + 1
    if count > len(order) + len(order) // 4:
        return
    while not has_passed(count := min(count, len(order))):
        if count == len(order) or space.problem.out_of_time():
            return
        count += 1 + count // 8
    if state := space.moved(origin, delete=order[: bisect_left(range(count), True, key=has_passed)]):
        yield state


def _without_small_clusters(space: SearchSpace, origin: State, shares: np.ndarray, most: int) -> Iterator[State]:
    """Of the clusters that the pool holds whole, the cheapest go first."""
    assert space.cells.cluster is not None and origin.fit.clusters is not None
    clusters, kept = Keyed.of(space.cells.cluster), space.copies - origin.removed
    costs, emptied = clusters.totals(np.stack([kept, kept * shares]))
    order = np.argsort(single(costs / np.maximum(emptied, 1e-9)), kind="stable")
    order = order[emptied[order] > 1 - 1e-6]
    counts = np.searchsorted(np.cumsum(emptied[order]), origin.fit.clusters - np.array(CLUSTERS_LEFT) + 1e-3)
    for count in np.unique(counts[counts > 0]):
        removed = np.where(np.isin(clusters.places, order[:count]), space.copies, origin.removed)
        if costs[order[:count]].sum() <= most and (state := space.state(removed, origin)):
            yield state
