"""The lattice of patterns over a sample.

A condition is a predicate as one integer: 3 * (its value's place among all columns' sorted values) + its operator.
A pattern is a sorted tuple of conditions. Many patterns form an array with one row each, padded in front with -1.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.values import as_floats
from subcure_spark.search.patterns.predicates import COMPARISONS, Predicate, family, json_value
from subcure_spark.search.patterns.sample import PatternSample
from subcure_spark.spec.names import fold
from subcure_spark.spec.query import SHARED

Pattern = tuple[int, ...]
OPERATORS = tuple(COMPARISONS)
DEFAULT_DEPTH = 4
CACHED_BYTES = 64_000_000
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
DAYS_WRITABLE = (-719_162, 2_932_897)  # the years 1 to 9999


@dataclass(frozen=True)
class Axis:
    """A column as ranks among its sorted values, with -1 for a null. `writable` values can stand in a predicate."""

    name: str
    values: pa.Array
    ranks: np.ndarray
    writable: np.ndarray
    ordered: bool

    @classmethod
    def of(cls, name: str, array: pa.Array, ordered: bool, copies: np.ndarray, fewest: int) -> "Axis":
        """A value without a range can be named only if `fewest` rows have it."""
        kind = family(array.type)
        if kind == "float":
            floats = as_floats(array) + 0.0  # no -0.0
            array = pa.array(floats, mask=np.isnan(floats))
        elif kind == "text":
            array = array.cast(pa.large_string())
        values = pc.unique(array).drop_null().sort()
        ranks = pc.index_in(array, value_set=values).fill_null(-1).to_numpy()
        writable = np.ones(len(values), bool)
        if kind in ("float", "date", "timestamp"):
            low, high = (-np.finfo(float).max, np.inf) if kind == "float" else DAYS_WRITABLE
            writable = (as_floats(values) >= low) & (as_floats(values) < high)
        if not ordered:
            writable &= np.bincount(ranks + 1, copies, len(values) + 1)[1:] >= fewest
        return cls(name, values, ranks, writable, ordered)


class Lattice:
    def __init__(self, axes: Iterable[Axis], copies: np.ndarray, most_predicates: int) -> None:
        self.axes = sorted(axes, key=lambda axis: -len(axis.values))  # large groups come last, with few columns to add
        self.copies, self.starts = copies, np.cumsum([0, *(3 * len(axis.values) for axis in self.axes)]).tolist()
        self.depth = min(most_predicates, sum(1 + axis.ordered for axis in self.axes))
        self._bits = {-1: np.packbits(np.ones(len(self.copies), bool))}

    @classmethod
    def of(cls, sample: PatternSample, most_predicates: int | None) -> "Lattice":
        language, copies = sample.language, sample.rows.copies
        axes = (
            Axis.of(name, sample.block[name], name in language.ordered, copies, SHARED * (name in language.unnamed))
            for name in language.columns
        )
        return cls(axes, copies, most_predicates or DEFAULT_DEPTH)

    def axis_of(self, conditions: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self.starts, conditions, side="right") - 1

    def split(self, condition: int) -> tuple[Axis, int, str]:
        """The condition's column, the rank of its value, and its operator."""
        place = bisect_right(self.starts, condition) - 1
        rank, op = divmod(condition - self.starts[place], 3)
        return self.axes[place], rank, OPERATORS[op]

    def predicates(self, pattern: Pattern) -> tuple[Predicate, ...]:
        parts = sorted(map(self.split, pattern), key=lambda part: fold(part[0].name))
        return tuple(Predicate(axis.name, op, json_value(axis.values[rank])) for axis, rank, op in parts)

    def padded(self, patterns: Iterable[Sequence[int]]) -> np.ndarray:
        rows = [[-1] * (self.depth - len(pattern)) + sorted(pattern) for pattern in patterns]
        return np.array(rows, np.int64).reshape(-1, self.depth)

    def members(self, patterns: np.ndarray) -> Iterator[np.ndarray]:
        """For each pattern, the positions of its rows in the sample."""
        for joint in self.packed(patterns):
            for mask in np.unpackbits(joint, axis=1, count=len(self.copies)).view(bool):
                yield mask.nonzero()[0]

    def packed(self, patterns: np.ndarray) -> Iterator[np.ndarray]:
        """For a few patterns at a time, their rows as packed bits."""
        step = max(2_000_000 // len(self.copies), 1)
        for start in range(0, len(patterns), step):
            some = patterns[start : start + step]
            conditions, places = np.unique(some, return_inverse=True)
            bits = np.stack([self._matching(condition) for condition in conditions.tolist()])
            yield np.bitwise_and.reduce(bits[places.reshape(some.shape).T], axis=0)

    def bits_of(self, pattern: Sequence[int]) -> np.ndarray:
        return reduce(np.bitwise_and, map(self._matching, pattern or (-1,)))

    def rows_of(self, pattern: Sequence[int]) -> np.ndarray:
        return self.rows_in(self.bits_of(pattern))

    def rows_in(self, bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(bits, count=len(self.copies)).view(bool).nonzero()[0]

    def shared(self, packed: Iterable[np.ndarray], bits: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each of the packed patterns' sums of each line of `values`, among the rows that have these bits."""
        used = np.flatnonzero(bits)
        lines = values.take(8 * used[:, None] + np.arange(8), axis=1, mode="clip") * _BITS[bits[used]]
        weights, starts = (lines @ _BITS.T.astype(float)).reshape(len(values), -1), 256 * np.arange(len(used))
        sums = [weights.take(joint.take(used, axis=1) + starts, axis=1).sum(axis=2) for joint in packed]
        return np.hstack([weights[:, :0], *sums])

    def shortened(self, pattern: Pattern) -> Pattern:
        """The pattern without the conditions that exclude none of the sample's rows."""
        size = len(self.rows_of(pattern))
        for condition in pattern[::-1]:
            rest = tuple(other for other in pattern if other != condition)
            if rest and len(self.rows_of(rest)) == size:
                pattern = rest
        return pattern

    def _matching(self, condition: int) -> np.ndarray:
        if condition not in self._bits:
            if len(self._bits) * len(self._bits[-1]) > CACHED_BYTES:
                self._bits = {-1: self._bits[-1]}
            axis, rank, op = self.split(condition)
            self._bits[condition] = np.packbits(COMPARISONS[op](axis.ranks, rank) & (axis.ranks >= 0))
        return self._bits[condition]


def unpadded(patterns: np.ndarray) -> list[Pattern]:
    return [tuple(row[row.count(-1) :]) for row in patterns.tolist()]
