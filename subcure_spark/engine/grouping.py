"""Blocks that hold whole groups: all rows with one value of a column then meet in one call of a kernel.

Values are hashed into buckets, and a run of buckets makes a part, which becomes one block. A bucket with too many
rows for that is *spread*: its rows stay in blocks of any kind.
"""

from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import BLOCK_ROWS, SPREAD, Block

BUCKETS = 2**16
MOST_PARTS = 2_000  # larger tables get larger parts


def bucket_of(words: np.ndarray) -> np.ndarray:
    return (mix(words) >> np.uint64(48)).astype(np.intp)


@dataclass(frozen=True)
class CountBuckets:
    """A kernel: for each column, the rows in each bucket."""

    columns: tuple[str, ...]

    def __call__(self, block: Block) -> list[np.ndarray]:
        return [np.bincount(bucket_of(value_words(block[name])), minlength=BUCKETS) for name in self.columns]

    def merge(self, parts: list[list[np.ndarray]]) -> list[np.ndarray]:
        return [np.sum(counts, axis=0) for counts in zip(*parts, strict=True)]


@dataclass(frozen=True, eq=False)
class Grouping:
    column: str
    part_of_bucket: np.ndarray

    @classmethod
    def of(cls, column: str, counts: np.ndarray) -> "Grouping":
        size = max(BLOCK_ROWS, int(counts.sum()) // MOST_PARTS)
        spread = counts > size
        parts = np.cumsum(np.where(spread, 0, counts)) // size
        return cls(column, np.where(spread, SPREAD, parts).astype(np.int16))

    @property
    def parts(self) -> int:
        return int(self.part_of_bucket.max()) + 1

    def is_spread(self, words: np.ndarray) -> np.ndarray:
        return self.part_of_bucket[bucket_of(words)] == SPREAD

    def __call__(self, block: Block) -> np.ndarray:
        return self.part_of_bucket[bucket_of(value_words(block[self.column]))]

    @property
    def _content(self) -> tuple[object, ...]:
        return self.column, getattr(self.column, "computation", None), self.part_of_bucket.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)
