"""A bounded pool of candidates: the cells that lead any of several rankings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import tally
from subcure_spark.engine.scan import Block
from subcure_spark.problem.statement import Problem

Scorer = Callable[[Rows], np.ndarray]  # one row of scores per ranking; -inf leaves a cell out
MOST_POOL_VALUES = 12_000_000


@dataclass(frozen=True)
class Pool:
    """Distinct cells in the order of their hashes, with all their copies in the table."""

    cells: Rows
    scores: np.ndarray


def largest_pool(problem: Problem) -> int:
    return MOST_POOL_VALUES // (problem.encoding.values_per_row + 8)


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
        wanted = np.zeros(len(positions), bool)
        for ranking, floor, size in zip(scores, self.floors, self.sizes, strict=True):
            wanted[leaders_of(ranking, floor[0], size)] = True
        return Pool(cells.take(positions[wanted]).with_copies(weight[wanted]), scores[:, wanted])


def leaders_of(scores: np.ndarray, floor: float, count: int) -> np.ndarray:
    """The set that `ranking.top` gives, without sorting it."""
    chosen = np.flatnonzero((scores >= floor) & (scores > -np.inf))
    if len(chosen) <= count:
        return chosen
    values = scores[chosen]
    last = np.partition(values, -count)[-count]
    above = chosen[values > last]
    return np.concatenate([above, chosen[values == last][: count - len(above)]])
