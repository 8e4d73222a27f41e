"""Scan the analysed rows as two sides, the removed rows and the rest.

On a large table with an id, a sample stands for the rest in the columns that the model does not use, so that Spark
need not hand every column of every row to Python. Both engines draw the same sample.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import mix, tally, value_words
from subcure_spark.engine.scan import EVERY_COPY, Block, Marks, Selection
from subcure_spark.engine.values import decoded, sources_of
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS

REMOVED, REST = 0, 1
MOST_VALUES = 2_000_000


@dataclass(frozen=True)
class Side:
    """Rows by their place in the block and among its encoded rows. Each stands for some `copies`."""

    in_block: np.ndarray
    in_rows: np.ndarray
    copies: np.ndarray

    def where(self, mask: np.ndarray) -> "Side":
        return Side(self.in_block[mask], self.in_rows[mask], self.copies[mask])

    def of(self, rows: Rows) -> Rows:
        return rows.take(self.in_rows).with_copies(self.copies)


@dataclass(frozen=True)
class Split:
    """A block, its complete rows encoded, and the sides. Excluded rows are on neither."""

    block: Block
    rows: Rows
    removed: Side
    rest: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.removed, self.rest


class SplitKernel(Protocol):
    """A kernel over splits. It may read any column."""

    def __call__(self, split: Split, /) -> Any: ...

    def merge(self, parts: list[Any], /) -> Any: ...


class Remembered:
    """A selection that marks each block once, however many kernels ask."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.columns, self.counts_copies = selection, selection.columns, selection.counts_copies

    def __call__(self, block: Block) -> Marks:
        return block.derive(self._marks)

    def _marks(self, block: Block) -> Marks:
        return self.selection(block)


@dataclass(frozen=True)
class _Shared:
    """One row for each set of exact copies of which only `quota` go."""

    rows: pa.Table
    encoded: Rows
    group: np.ndarray
    quota: np.ndarray
    copies: np.ndarray


_Part = tuple[dict[str, Any], _Shared]


@dataclass(frozen=True)
class SplitScan:
    """A kernel. No block knows which of a row's copies go, so such rows are measured on the driver, in `finish`."""

    columns: Sequence[str]
    encoding: Encoding
    selection: Selection
    measures: Mapping[str, SplitKernel]

    def __call__(self, block: Block) -> _Part:
        marks, positions = self.selection(block), self.encoding.positions(block)
        quota = marks.quota[positions]
        sides = [np.flatnonzero(quota == mark) for mark in (EVERY_COPY, 0)]
        removed, rest = (Side(positions[side], side, np.ones(len(side), np.int64)) for side in sides)
        split = Split(block, block.derive(self.encoding), removed, rest)

        partial = np.flatnonzero((quota > 0) & (quota < EVERY_COPY))
        first, copies = tally(marks.group[positions[partial]], np.ones(len(partial), np.int64))
        shared, encoded = positions[partial[first]], split.rows.take(partial[first])
        taken = block.take(shared, self.columns)
        rows = pa.table({name: decoded(taken[name]) for name in self.columns})
        return self._measured(split), _Shared(rows, encoded, marks.group[shared], marks.quota[shared], copies)

    def merge(self, parts: list[_Part]) -> _Part:
        group, quota, copies = (
            np.concatenate([getattr(shared, name) for _, shared in parts]) for name in ("group", "quota", "copies")
        )
        first, copies = tally(group, copies)
        rows = pa.concat_tables([shared.rows for _, shared in parts]).take(first)
        encoded = concatenate([shared.encoded for _, shared in parts]).take(first)
        results = self._merged([results for results, _ in parts])
        return results, _Shared(rows, encoded, group[first], quota[first], copies)

    def finish(self, part: _Part) -> dict[str, Any]:
        results, shared = part
        if not len(shared.group):
            return results
        block, places = Block.of(shared.rows), np.arange(len(shared.group))
        gone = np.minimum(shared.quota, shared.copies)
        removed, rest = (Side(places, places, copies).where(copies > 0) for copies in (gone, shared.copies - gone))
        return self._merged([results, self._measured(Split(block, shared.encoded, removed, rest))])

    def _measured(self, split: Split) -> dict[str, Any]:
        return {name: measure(split) for name, measure in self.measures.items()}

    def _merged(self, parts: list[dict[str, Any]]) -> dict[str, Any]:
        return {name: measure.merge([part[name] for part in parts]) for name, measure in self.measures.items()}


def sample_quantiles(values: np.ndarray, copies: np.ndarray, shares: np.ndarray) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    reach = np.cumsum(copies[order])
    return values[order][np.minimum(np.searchsorted(reach, shares * reach[-1]), len(order) - 1)]


def lowest(hashes: np.ndarray, rate: float) -> np.ndarray:
    """Which hashes are drawn at this rate."""
    return mix(hashes) < np.uint64(int(min(rate, 1) * (2**64 - 2**11)))


@dataclass(frozen=True)
class RestSample:
    """Rows are drawn by their id at `rate`, and by their cell at `cell_rate`."""

    id: str
    rate: float
    cell_rate: float

    @classmethod
    def of(cls, problem: Problem, columns: int) -> "RestSample | None":
        """None where every row is read."""
        key, schema = problem.options.id, problem.table.schema
        unused = columns - len(sources_of(problem.encoding.columns)) - 1
        if key is None or unused <= 0 or problem.rows <= LIMITS.rest_rows or pa.types.is_nested(schema.field(key).type):
            return None
        rows = min(max(MOST_VALUES // unused, LIMITS.fewest_rest_rows), LIMITS.rest_rows)
        return cls(key, rows / problem.rows, LIMITS.duplicate_rows / problem.rows)

    def by_id(self, split: Split) -> Side:
        return split.rest.where(lowest(value_words(split.block[self.id])[split.rest.in_block], self.rate))


@dataclass(frozen=True)
class Wanted:
    """A selection of the rows to read: the removed ones, and those that were drawn."""

    sample: RestSample
    encoding: Encoding
    removed: Selection
    counts_copies = False

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.sample.id, *self.encoding.columns, *self.removed.columns]))

    def __call__(self, block: Block) -> Marks:
        wanted = (self.removed(block).quota > 0) | lowest(value_words(block[self.sample.id]), self.sample.rate)
        wanted[self.encoding.positions(block)[lowest(block.derive(self.encoding).cell, self.sample.cell_rate)]] = True
        return Marks.of(wanted)
