"""Bring a bounded pool of candidates to the driver: the cells or the units that lead any of several rankings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding, summarised
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.by_key import NO_KEYS, ByKey, Reducing
from subcure_spark.engine.hashing import find, tally
from subcure_spark.engine.ranking import leading_any
from subcure_spark.engine.scan import Block, total
from subcure_spark.errors import InputError
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS

Scorer = Callable[[Rows], np.ndarray]  # one row of scores per ranking; -inf leaves a cell out
MOST_HELD_VALUES = 20_000_000  # for a method that holds the whole table
Rankings = Callable[[ByKey], Sequence[np.ndarray]]  # -inf leaves a unit out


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
    kernels = (summarised(problem.encoding, partial(_slice, slices, i)) for i in range(slices))
    return Rows.total([problem.table.scan(kernel, "collecting the rows") for kernel in kernels])


class Leaders(NamedTuple):
    """`units` are some of the table's `members`. The `summary` covers all."""

    units: ByKey
    members: int
    summary: Any


@dataclass(frozen=True)
class UnitScan:
    """It keeps the best `sizes[j]` units of ranking j and the `wanted` ones, or all where they are not many.

    `lines` gives each unit's sums, in the order of the keys. Only the first `kept_lines` outlast the `summary`.
    """

    encoding: Encoding
    lines: Callable[[Rows], np.ndarray]
    rankings: Rankings
    sizes: Sequence[int]
    wanted: np.ndarray = field(default_factory=lambda: NO_KEYS.keys)
    kept_lines: int | None = None
    summary: Callable[[ByKey], Any] | None = None
    many: int = field(default_factory=lambda: LIMITS.many_keys)

    @property
    def kernel(self) -> Reducing[Leaders]:
        return Reducing(str(self.encoding.unit), self.encoding.columns, self._of_block, self._reduced, self._combined)

    def of_rows(self, rows: Rows) -> Leaders:
        """For a table that is all in memory."""
        return self._reduced(self._totals(rows))

    def _of_block(self, block: Block) -> ByKey:
        return self._totals(block.derive(self.encoding))

    def _totals(self, rows: Rows) -> ByKey:
        return ByKey.of_keys(rows.by_unit().keys, *self.lines(rows))

    def _reduced(self, units: ByKey) -> Leaders:
        kept = ByKey.of_keys(units.keys, *units.sums[: self.kept_lines])
        return self._combined([Leaders(kept, len(units.keys), self.summary(units) if self.summary else 0)])

    def _combined(self, parts: list[Leaders]) -> Leaders:
        units, count = ByKey.total([part.units for part in parts]), sum(part.members for part in parts)
        if count > self.many:
            kept = leading_any(self.rankings(units), self.sizes, len(units.keys))
            kept[find(self.wanted, units.keys)[0]] = True
            units = units.take(kept)
        return Leaders(units, count, total([part.summary for part in parts]))
