"""A bounded pool of candidates: the cells that lead any of several rankings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from subcure_spark.design.encoding import Summarised
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import tally
from subcure_spark.engine.ranking import leading_any
from subcure_spark.engine.scan import Block
from subcure_spark.errors import InputError
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS

Scorer = Callable[[Rows], np.ndarray]  # one row of scores per ranking; -inf leaves a cell out
MOST_HELD_VALUES = 20_000_000  # for a method that holds the whole table


@dataclass(frozen=True)
class Pool:
    """Distinct cells in the order of their hashes, with all their copies in the table."""

    cells: Rows
    scores: np.ndarray


def largest_pool(problem: Problem) -> int:
    return LIMITS.pool_values // (problem.encoding.values_per_row + 8)


class PoolScan:
    """A kernel that keeps the best `sizes[j]` cells of ranking j.

    The sample tells roughly where each ranking will end, so blocks return little more than their share.
    """

    def __init__(self, problem: Problem, scorer: Scorer, sizes: Sequence[int]) -> None:
        self.encoding, self.columns = problem.encoding, problem.encoding.columns
        self.scorer, self.sizes = scorer, sizes
        self.floors = np.full((len(sizes), 1), -np.inf)
        if not problem.profile.sample_is_whole:
            sampled = np.sort(scorer(problem.sample))[:, ::-1]
            for floor, scores, size in zip(self.floors, sampled, sizes, strict=True):
                expected = size * problem.profile.sample_rate
                if (rank := int(expected + 6 * expected**0.5 + 6)) < len(scores):
                    floor[0] = scores[rank]

    def __call__(self, block: Block) -> Pool:
        rows = block.derive(self.encoding)
        scores = self.scorer(rows)
        wanted = np.flatnonzero(((scores >= self.floors) & (scores > -np.inf)).any(axis=0))
        return self.merge([Pool(rows.take(wanted), scores[:, wanted])])

    def merge(self, parts: list[Pool]) -> Pool:
        cells = concatenate([part.cells for part in parts])
        positions, weight = tally(cells.cell, cells.copies)
        scores = np.concatenate([part.scores for part in parts], axis=1)[:, positions]
        wanted = leading_any(np.where(scores >= self.floors, scores, -np.inf), self.sizes, len(positions))
        return Pool(cells.take(positions[wanted]).with_copies(weight[wanted]), scores[:, wanted])


def _slice(slices: int, remainder: int, rows: Rows) -> Rows:
    return rows.where(rows.cell % np.uint64(slices) == remainder).collapsed()


def all_cells(problem: Problem, most_rows: int) -> Rows:
    """In hash order. Refuses a table of more than `most_rows` rows."""
    columns = problem.encoding.values_per_row
    if problem.rows > (most := min(most_rows, MOST_HELD_VALUES // columns)):
        raise InputError(
            f"--method {problem.options.method} holds the table in memory, so it takes at most {most:,} rows of "
            f"{columns} columns, and this table has {problem.rows:,}. Use --method auto or --method amplified."
        )
    if problem.profile.sample_is_whole:
        return problem.sample
    slices = -(-problem.rows * (columns + 3) // LIMITS.slice_values)
    kernels = (Summarised(problem.encoding, partial(_slice, slices, i)) for i in range(slices))
    return Rows.total([problem.table.scan(kernel, "collecting the rows") for kernel in kernels])
