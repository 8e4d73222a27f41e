"""Which rows the report reads in the columns that the model does not use.

On a large table with an id, those are the removed rows and a sample of the rest, so that Spark need not hand every
column of every row to Python. Both engines draw the same sample.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.engine.derived import sources_of
from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import Block, Marks, Selection
from subcure_spark.problem.statement import Problem
from subcure_spark.report.split import Side, Split
from subcure_spark.spec.limits import LIMITS

MOST_VALUES = 2_000_000


def lowest(hashes: np.ndarray, rate: float) -> np.ndarray:
    """Which hashes are drawn at this rate."""
    return mix(hashes) < np.uint64(int(rate * (2**64 - 2**11)))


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
