"""The paper's search for large tables: choose rows in a sample, and delete their neighbours in the full table.

Each round is one pass. It refits the table without the rows deleted so far, and finds the neighbours of the
rows that the clustered search has chosen since.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from subcure_spark.errors import InputError
from subcure_spark.estimators.base import SETTLED, Fit
from subcure_spark.estimators.ipw import Ipw
from subcure_spark.estimators.updates import first_estimate
from subcure_spark.io.folders import open_folder
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.rows.clustered import ClusteredSearch
from subcure_spark.rows.confirm import confirm_cells, refit_and_scan
from subcure_spark.rows.landscape import heading
from subcure_spark.rows.neighborhoods import delete_neighbors, neighborhood
from subcure_spark.sampling.neighbors import NeighborScan, most_pairs
from subcure_spark.sampling.offline import Design, Sample, draw_sample, sample_size
from subcure_spark.sampling.space import Points, Space
from subcure_spark.sampling.stored import matching_rows, read_sample
from subcure_spark.tables.rows import Rows
from subcure_spark.tables.scan import Block
from subcure_spark.tables.session import spark_session
from subcure_spark.target import Goal

MOST_ROUNDS = 40
IDLE_ROUNDS = 3  # in a row without a deletion, after which the search ends
FEWEST_CHOSEN = 10


def search(problem: Problem) -> Answer:
    neighbors = problem.options.neighbors
    if neighbors > (pairs := most_pairs(problem.encoding)):
        raise InputError(f"--neighbors can be at most {pairs:,} with these columns, not {neighbors:,}.")
    sample, cells = _sample(problem)
    chooser = _Chooser(problem, cells, pairs // neighbors)
    answer, amplified = _amplify(problem, chooser, cells)
    for caution in chooser.search.estimate.cautions():
        problem.warn(caution)
    details = {"sample_rows": len(sample.rows), "strata": sample.clusters, "clusters": chooser.search.clusters}
    return replace(answer, details=details | {"amplified_rows": amplified})


def _amplify(problem: Problem, chooser: "_Chooser", cells: Rows) -> tuple[Answer, int]:
    """The best answer, and the number of chosen rows whose neighbours were tried."""
    goal, space = problem.goal, Space.of(Points.of(problem.sample, problem.encoding))
    deleted = emptied = cells.take(np.zeros(0, np.intp))
    fit, best, waiting, amplified, idle = problem.start, None, np.zeros(0, np.intp), 0, 0
    for _ in range(MOST_ROUNDS):
        arrived = goal.met(fit)
        if idle == IDLE_ROUNDS or problem.out_of_time():
            break
        if not arrived and not len(waiting):
            waiting = chooser.choose(fit, finely=idle > 0)
        if not arrived and (not len(waiting) or deleted.weight.sum() >= problem.most_removed):
            break
        queries, order = np.unique(waiting[:0] if arrived else waiting, return_inverse=True)
        scan = NeighborScan(problem.encoding, space, cells.take(queries), problem.options.neighbors, emptied.cell)
        purpose = "confirming the repair" if arrived else "finding neighbours"
        if (found := refit_and_scan(problem, deleted, fit, purpose, lambda _: scan)) is None:  # noqa: B023
            break
        (land, state), check, fresh = neighborhood(problem, found, deleted), found.check, found.fit
        if state is None:
            break
        if not len(deleted):
            problem.start = fresh
        if fresh.drift < SETTLED:
            best = problem.better(best, check.answer(fresh))
            if goal.met(fresh):
                break
        moved, used = delete_neighbors(land, state, check.extra[0], order)
        waiting, amplified, fit = waiting[used:], amplified + used, moved.fit if moved.size > state.size else fresh
        idle = 0 if moved.size > state.size else idle + bool(used)
        deleted = land.cells.weighted(moved.removed).where(moved.removed > 0)
        emptied = land.cells.where(moved.removed == land.copies)
    else:
        problem.warn(f"The search stopped after {MOST_ROUNDS} rounds of neighbours. Raise --neighbors to go further.")
    if best is None or best.removed.rows != deleted.weight.sum():
        best = problem.better(best, confirm_cells(problem, deleted, fit))
    return best or problem.unchanged(), amplified


def _sample(problem: Problem) -> tuple[Sample, Rows]:
    options, table, columns = problem.options, problem.table, problem.encoding.columns
    if options.sample is None:
        sample_size(problem.rows, options.sample_share, len(columns))
        design = Design(
            columns, problem.query.categorical, options.id, options.clusters, options.sample_share, options.seed
        )
        sample = draw_sample(table, design)
        return sample, problem.encoding(Block.of(sample.rows)).collapsed()
    frame: Any = getattr(table, "frame", None)
    sample = read_sample(
        open_folder(options.sample, lambda: frame.sparkSession if table.engine == "spark" else spark_session(False))
    )
    block = matching_rows(sample, options.sample, table, columns)
    if options.sample_share != Design.share:
        problem.warn("--sample-share has no effect with --sample.")
    if sample.population < problem.rows:
        problem.warn(
            f"The sample stands for {sample.population:,} of the {problem.rows:,} rows analysed: the others lack a "
            "value in a column that only the sample uses. They can still be deleted as neighbours."
        )
    return sample, problem.encoding(block).collapsed()


class _Chooser:
    """The clustered search on the sample, which is asked to move its own estimate as far as the table's must move."""

    def __init__(self, problem: Problem, cells: Rows, most_queries: int) -> None:
        rows = int(cells.weight.sum())
        self.goal, self.share, self.most_queries = problem.goal, rows / problem.rows, most_queries
        estimator = problem.estimator
        estimator = estimator.scaled(self.share) if isinstance(estimator, Ipw) else estimator
        estimate = first_estimate(estimator, cells, problem.options)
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
        goal = Goal(-math.inf, math.inf, self.goal.error_weight * math.sqrt(self.share))
        start = goal.statistic(self.search.estimate)
        moves = (near / self.share, far / self.share) if finely else (1e6 * (near + self.search.unit), math.inf)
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
