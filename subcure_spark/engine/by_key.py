"""Work by key, such as by user: blocks that hold whole groups, and totals that are reduced inside the tasks.

Values are hashed into buckets, and a run of buckets makes a part, which becomes one block. A bucket with too many
rows for that is *spread*: its rows stay in blocks of any kind.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import SPREAD, Block, Scan, Table, total
from subcure_spark.engine.values import factorise, identity_of
from subcure_spark.spec.limits import LIMITS

BUCKETS = 2**16
MOST_PARTS = 2_000  # larger tables get larger parts

Buckets = dict[str, np.ndarray]  # by column, the rows in each bucket
T = TypeVar("T")
Lines = np.ndarray | Sequence[np.ndarray]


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
    def of(cls, column: str, counts: np.ndarray, spreads: bool = True) -> "Grouping":
        size = max(LIMITS.block_rows, int(counts.sum()) // MOST_PARTS)
        spread = (counts > size) & spreads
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


class Keyed(NamedTuple):
    """The distinct keys of some rows in ascending order, and each row's place among them."""

    keys: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray) -> "Keyed":
        codes, values = factorise(pa.array(keys))  # by hashing, so that only the distinct keys are sorted
        distinct, places = np.unique(values.to_numpy(), return_inverse=True)
        return cls(distinct, places[codes])

    def totals(self, values: Lines) -> np.ndarray:
        """By key, for each row of `values`."""
        totals = [np.bincount(self.places, row, len(self.keys)) for row in values]
        return np.array(totals, float).reshape(len(values), len(self.keys))


@dataclass(frozen=True, eq=False)
class ByKey:
    """Some lines of `sums` and some of `lows`, which are minima, with a column for each key in ascending order."""

    keys: np.ndarray
    sums: np.ndarray
    lows: np.ndarray

    @classmethod
    def of(cls, keyed: Keyed, sums: Lines = (), lows: Lines = ()) -> "ByKey":
        lowest = np.full((len(lows), len(keyed.keys)), np.inf)
        for line, values in zip(lowest, lows, strict=True):
            np.minimum.at(line, keyed.places, values)
        return cls(keyed.keys, keyed.totals(sums), lowest)

    @classmethod
    def of_keys(cls, keys: np.ndarray, *sums: np.ndarray) -> "ByKey":
        """From keys that are distinct and ascending."""
        return cls(keys, np.array(sums, float).reshape(len(sums), len(keys)), np.zeros((0, len(keys))))

    @classmethod
    def total(cls, parts: Sequence["ByKey"]) -> "ByKey":
        if len(given := [part for part in parts if len(part.keys)]) < 2:
            return (given or parts)[0]
        keys = np.concatenate([part.keys for part in given])
        order = np.argsort(keys, kind="stable")  # quick on sorted runs
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))

        def merged(operation: np.ufunc, tables: list[np.ndarray]) -> np.ndarray:
            lines = [operation.reduceat(np.concatenate(line)[order], starts) for line in zip(*tables, strict=True)]
            return np.array(lines).reshape(len(lines), len(starts))

        sums, lows = [part.sums for part in given], [part.lows for part in given]
        return cls(keys[starts], merged(np.add, sums), merged(np.minimum, lows))

    def take(self, chosen: np.ndarray | slice) -> "ByKey":
        return ByKey(self.keys[chosen], self.sums[:, chosen], self.lows[:, chosen])


NO_KEYS = ByKey.of_keys(np.zeros(0, np.uint64))


@dataclass(frozen=True)
class Reducing(Generic[T]):
    """A kernel that totals by the keys of `column`, and reduces each key once all its rows are counted.

    A task does that for a block that holds whole keys, and `finish` for the others. `combine` merges the reductions.
    """

    column: str
    columns: Sequence[str]
    totals: Callable[[Block], ByKey]
    reduce: Callable[[ByKey], T]
    combine: Callable[[list[T]], T] = total

    def __call__(self, block: Block) -> tuple[ByKey, list[T]]:
        found = self.totals(block)
        return (found.take(np.zeros(0, np.intp)), [self.reduce(found)]) if self.column in block.whole else (found, [])

    def merge(self, parts: list[tuple[ByKey, list[T]]]) -> tuple[ByKey, list[T]]:
        reduced = [each for _, own in parts for each in own]
        return ByKey.total([part for part, _ in parts]), reduced and [self.combine(reduced)]

    def finish(self, result: tuple[ByKey, list[T]]) -> T:
        others, reduced = result
        return self.combine([*reduced, self.reduce(others)] if len(others.keys) or not reduced else reduced)

    def over(self, table: Table, purpose: str) -> T:
        return self.finish(table.scan(self, purpose))
