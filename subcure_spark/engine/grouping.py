"""Blocks that hold whole groups: all rows with one value of a column then meet in one call of a kernel.

Values are hashed into buckets, and a run of buckets makes a part, which becomes one block. A bucket with too many
rows for that is *spread*: its rows stay in blocks of any kind.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.derived import identity_of
from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import SPREAD, Block, Scan
from subcure_spark.spec.limits import LIMITS

BUCKETS = 2**16
MOST_PARTS = 2_000  # larger tables get larger parts

Buckets = dict[str, np.ndarray]  # by column, the rows in each bucket


def bucket_of(words: np.ndarray) -> np.ndarray:
    return (mix(words) >> np.uint64(48)).astype(np.intp)


def distinct_keys(counts: np.ndarray) -> float:
    """About how many values fill so many buckets. It ends at 700,000."""
    return float(-BUCKETS * np.log(max(BUCKETS - int(np.count_nonzero(counts)), 1) / BUCKETS))


def has_many_keys(counts: np.ndarray) -> bool:
    return distinct_keys(counts) > LIMITS.many_keys


def finest(columns: Iterable[str], buckets: Buckets) -> str:
    """More values fill more buckets, and once all are filled they fill them more evenly."""

    def fineness(name: str) -> tuple[int, float]:
        counts = buckets[name]
        return int(np.count_nonzero(counts)), -float(np.median(np.abs(counts - np.median(counts))))

    return max(columns, key=fineness)


def count_buckets(columns: Sequence[str]) -> Scan[Buckets]:
    def counts(block: Block) -> Buckets:
        return {name: np.bincount(bucket_of(value_words(block[name])), minlength=BUCKETS) for name in columns}

    return Scan(columns, counts)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each value of a `nested` column lies within one value of `column`."""

    column: str
    part_of_bucket: np.ndarray
    nested: tuple[str, ...] = ()

    @classmethod
    def of(cls, column: str, counts: np.ndarray) -> "Grouping":
        size = max(LIMITS.block_rows, int(counts.sum()) // MOST_PARTS)
        spread = counts > size
        parts = np.cumsum(np.where(spread, 0, counts)) // size
        return cls(column, np.where(spread, SPREAD, parts).astype(np.int16))

    @property
    def parts(self) -> int:
        return int(self.part_of_bucket.max()) + 1

    @property
    def whole(self) -> tuple[str, ...]:
        return self.column, *self.nested

    @property
    def is_spread(self) -> np.ndarray:
        """For each bucket."""
        return self.part_of_bucket == SPREAD

    def __call__(self, block: Block) -> np.ndarray:
        return self.part_of_bucket[bucket_of(value_words(block[self.column]))]

    @property
    def _content(self) -> tuple[object, ...]:
        return *map(identity_of, self.whole), self.part_of_bucket.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)
