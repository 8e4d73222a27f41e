"""The paper's search for large tables: choose rows in a sample, and delete their neighbours in the full table.

Each round is one pass. It refits the table without the rows deleted so far, and finds the neighbours of the
rows that the clustered search has chosen since.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import find, tally
from subcure_spark.engine.scan import Block
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import SETTLED, Fit
from subcure_spark.io.write.results import open_folder
from subcure_spark.paper.clustered import ClusteredSearch
from subcure_spark.paper.kmeans import Metric, Points
from subcure_spark.paper.sample import OfflineSample, SamplePlan, draw_sample, matching_rows, read_sample, sample_size
from subcure_spark.paper.updates import first_estimate
from subcure_spark.problem.refit import Copies, confirm, step_without
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.record import SearchRecord
from subcure_spark.search.rows import pool_of
from subcure_spark.search.space import SearchSpace, State, heading
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.target import Goal

MOST_RESULT_VALUES = 1_000_000
IDLE_ROUNDS = 3  # in a row without a deletion, after which the search ends
FEWEST_CHOSEN = 10


@dataclass(frozen=True)
class Neighbors:
    """Pair i says that cell `places[i]` lies at the squared distance `squares[i]` from query `queries[i]`.

    Pairs are sorted by query, distance and hash. `cells` are in hash order, with their copies.
    """

    cells: Rows
    queries: np.ndarray
    places: np.ndarray
    squares: np.ndarray

    def of(self, query: int) -> np.ndarray:
        """The places of one query's neighbours, nearest first."""
        start, stop = np.searchsorted(self.queries, [query, query + 1])
        return self.places[start:stop]


def most_pairs(encoding: Encoding) -> int:
    """Queries times neighbours that one pass may bring back."""
    return MOST_RESULT_VALUES // (len(encoding.columns) + 6)


class NeighborScan:
    """A kernel: each query's `count` nearest distinct cells, apart from the sorted hashes in `skipped`.

    A cell that is among the nearest in the table is among the nearest in every block that holds it, so all
    its copies are counted.
    """

    def __init__(self, encoding: Encoding, metric: Metric, queries: Rows, count: int, skipped: np.ndarray) -> None:
        self.encoding, self.columns, self.metric = encoding, encoding.columns, metric
        self.queries, self.count, self.skipped = metric.standardised(Points.of(queries, encoding)), count, skipped

    def __call__(self, block: Block) -> Neighbors:
        cells = block.derive(self.encoding).collapsed()
        cells = cells.take(np.delete(np.arange(len(cells)), find(self.skipped, cells.cell)[0]))
        points = self.metric.standardised(Points.of(cells, self.encoding))
        count = min(self.count, len(cells))
        places = np.empty((len(self.queries), count), np.intp)
        squares = np.empty(places.shape)
        for i in range(len(self.queries) if count else 0):
            distances = self.metric.squared_distances(self.queries.take(slice(i, i + 1)), points)[0]
            glance = distances[: max(count, len(cells) // 16)]  # in hash order, so it bounds the radius well
            near = np.flatnonzero(distances <= np.partition(glance, count - 1)[count - 1])
            places[i] = near[np.argsort(distances[near], kind="stable")[:count]]
            squares[i] = distances[places[i]]
        return _compact(cells, np.arange(len(places)).repeat(count), places.ravel(), squares.ravel())

    def merge(self, parts: list[Neighbors]) -> Neighbors:
        cells = concatenate([part.cells for part in parts])
        distinct, weight = tally(cells.cell, cells.copies)
        cells = cells.take(distinct).with_copies(weight)
        places = np.searchsorted(cells.cell, np.concatenate([part.cells.cell[part.places] for part in parts]))
        queries = np.concatenate([part.queries for part in parts])
        squares = np.concatenate([part.squares for part in parts])
        pairs = np.unique(queries * len(cells) + places, return_index=True)[1]
        pairs = pairs[np.lexsort((squares[pairs], queries[pairs]))]
        pairs = pairs[np.arange(len(pairs)) - np.searchsorted(queries[pairs], queries[pairs]) < self.count]
        return _compact(cells, queries[pairs], places[pairs], squares[pairs])


def _compact(cells: Rows, queries: np.ndarray, places: np.ndarray, squares: np.ndarray) -> Neighbors:
    used, places = np.unique(places, return_inverse=True)
    return Neighbors(cells.take(used), queries, places, squares)


def search_neighbors(problem: Problem) -> Answer:
    neighbors = problem.options.neighbors
    if neighbors > (pairs := most_pairs(problem.encoding)):
        raise InputError(f"--neighbors can be at most {pairs:,} with these columns, not {neighbors:,}.")
    sample, cells = _sample(problem)
    chooser = _Chooser(problem, cells, pairs // neighbors)
    answer, amplified = _amplify(problem, chooser, cells)
    details: SearchRecord = {
        "sample_rows": len(sample.rows),
        "strata": sample.clusters,
        "clusters": chooser.search.clusters,
        "amplified_rows": amplified,
    }
    warnings = (*_sample_warnings(problem, sample), *answer.warnings, *chooser.search.estimate.cautions())
    return replace(answer, details=details, warnings=warnings)


def _amplify(problem: Problem, chooser: "_Chooser", cells: Rows) -> tuple[Answer, int]:
    """The best answer, and the number of chosen rows whose neighbours were tried."""
    goal, metric = problem.goal, Metric.of(Points.of(problem.sample, problem.encoding))
    deleted = emptied = cells.take(np.zeros(0, np.intp))
    answers: list[Answer | None] = []
    fit, waiting, amplified, idle = problem.before, np.zeros(0, np.intp), 0, 0
    warnings: tuple[str, ...] = ()
    for _ in range(LIMITS.neighbor_rounds):
        arrived = goal.met(fit)
        if idle == IDLE_ROUNDS or problem.out_of_time():
            break
        if not arrived and not len(waiting):
            waiting = chooser.choose(fit, finely=idle > 0)
        if not arrived and (not len(waiting) or deleted.copies.sum() >= problem.most_removed):
            break
        queries, order = np.unique(waiting[:0] if arrived else waiting, return_inverse=True)
        scan = NeighborScan(problem.encoding, metric, cells.take(queries), problem.options.neighbors, emptied.cell)
        purpose = "confirming the repair" if arrived else "finding neighbours"
        if (found := step_without(problem, Copies(deleted), fit, purpose, lambda *_: scan)) is None:  # noqa: B023
            break
        (space, state), fresh = pool_of(problem, found, problem.rows), found.answer.fit
        if state is None:
            break
        if not len(deleted):
            problem = replace(problem, before=fresh)
        if fresh.drift < SETTLED:
            answers.append(found.answer)
            if goal.met(fresh):
                break
        moved, used = delete_neighbors(space, state, found.gathered, order)
        waiting, amplified, fit = waiting[used:], amplified + used, moved.fit if moved.size > state.size else fresh
        idle = 0 if moved.size > state.size else idle + bool(used)
        deleted = space.cells.with_copies(moved.removed).where(moved.removed > 0)
        emptied = space.cells.where(moved.removed == space.copies)
    else:
        warnings = (
            f"The search stopped after {LIMITS.neighbor_rounds} rounds of neighbours. Raise --neighbors to go further.",
        )
    if not any(answer and answer.removed.rows == deleted.copies.sum() for answer in answers[-1:]):
        answers.append(confirm(problem, Copies.of(deleted), fit))
    best = min(filter(None, answers), key=lambda a: (problem.miss(a.fit), a.removed.rows), default=problem.unchanged())
    return replace(best, warnings=warnings, before=problem.before), amplified


def _sample(problem: Problem) -> tuple[OfflineSample, Rows]:
    options, table, columns = problem.options, problem.table, problem.encoding.columns
    if options.sample is None:
        sample_size(problem.rows, options.sample_share, len(columns))
        plan = SamplePlan(
            columns, problem.query.categorical, options.id, options.clusters, options.sample_share, options.seed
        )
        sample = draw_sample(table, plan)
        return sample, problem.encoding(Block.of(sample.rows)).collapsed()
    sample = read_sample(open_folder(options.sample, lambda: table.session() or spark_session()))
    return sample, problem.encoding(matching_rows(sample, options.sample, table, columns)).collapsed()


def _sample_warnings(problem: Problem, sample: OfflineSample) -> Iterator[str]:
    if sample.population < problem.rows:
        yield (
            f"The sample stands for {sample.population:,} of the {problem.rows:,} rows analysed: the others lack a "
            "value in a column that only the sample uses. They can still be deleted as neighbours."
        )


class _Chooser:
    """The clustered search on the sample, which is asked to move its own estimate as far as the table's must move."""

    def __init__(self, problem: Problem, cells: Rows, most_queries: int) -> None:
        rows = int(cells.copies.sum())
        self.goal, self.share, self.most_queries = problem.goal, rows / problem.rows, most_queries
        estimate = first_estimate(problem.estimator.scaled(self.share), cells, problem.options)
        if estimate is None:
            raise InputError(
                f"The effect cannot be estimated on the sample's {rows:,} rows: an arm is missing, or the "
                "confounders determine it. Raise --sample-share, or use --method clustered or auto."
            )
        self.search = ClusteredSearch(problem, estimate, rows - 2)

    def choose(self, fit: Fit, finely: bool) -> np.ndarray:
        """The next chosen rows, in order. `fit` is the full table's.

        `finely` asks for rows that are small enough to land in the range, when each stands only for itself.
        """
        direction, near, far = heading(self.goal, self.goal.statistic(fit))
        # The standard error of a sample is larger by the root of its share.
        goal = Goal(-math.inf, math.inf, self.goal.error_factor * math.sqrt(self.share))
        start = goal.statistic(self.search.estimate)
        moves = (near / self.share, far / self.share) if finely else (1e6 * (near + self.search.shift_scale), math.inf)
        low, high = sorted(start + direction * move for move in moves)
        chosen: list[int] = []
        distinct: set[int] = set()
        for position in self.search.deletions(replace(goal, low=low, high=high)):
            chosen.append(position)
            distinct.add(position)
            moved = direction * (goal.statistic(self.search.estimate) - start)
            if len(distinct) == self.most_queries or (moved >= near and len(chosen) >= FEWEST_CHOSEN):
                break
        return np.array(chosen, np.intp)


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
