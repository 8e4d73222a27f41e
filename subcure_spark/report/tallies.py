"""Each column's counts and moments, for the removed rows and for the rest."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats, factorise, is_present, kind_of, shown_texts
from subcure_spark.report.split import Side, Split

MOST_COLUMNS = 200
MOST_LABELS = 2_000
MOST_LABEL_BYTES = 4_000_000  # over all columns
MOST_END_VALUES = 50_000  # over all columns


@dataclass(frozen=True)
class Numbers:
    """`values` are distinct and sorted. Unless `whole`, they are only the lowest and highest `ends` of them.

    Infinite values count as missing.
    """

    missing: int
    present: int
    mean: float
    squares: float  # around the mean
    values: np.ndarray
    counts: np.ndarray
    whole: bool
    ends: int

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray, total: int, ends: int) -> "Numbers":
        present, (mean, squares) = int(counts.sum()), _moments(values, counts)
        return cls(total - present, present, mean, squares, *_ends(values, counts, True, ends))

    @property
    def variance(self) -> float:
        return self.squares / max(self.present, 1)

    def count(self, value: float) -> int:
        return int(self.counts[self.values == value].sum())


@dataclass(frozen=True)
class Labels:
    """`counts` is None for keys and free text."""

    missing: int
    counts: Counter[str] | None


Tally = Numbers | Labels


def rows_in(tally: Tally) -> int:
    """All the rows that were counted. Not for keys and free text."""
    return tally.missing + (tally.present if isinstance(tally, Numbers) else (tally.counts or Counter()).total())


def _moments(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    with np.errstate(over="ignore", invalid="ignore"):
        mean = (values * counts).sum() / max(counts.sum(), 1)
        return float(mean), float(((values - mean) ** 2 * counts).sum())


def _ends(values: np.ndarray, counts: np.ndarray, whole: bool, ends: int) -> tuple[np.ndarray, np.ndarray, bool, int]:
    if len(values) <= 2 * ends:
        return values, counts, whole, ends
    kept = np.r_[:ends, -ends:0]
    return values[kept], counts[kept], False, ends


def pooled(parts: Sequence[Numbers]) -> Numbers:
    sizes = np.array([part.present for part in parts])
    mean, between = _moments(np.array([part.mean for part in parts]), sizes)
    values, places = np.unique(np.concatenate([part.values for part in parts]), return_inverse=True)
    counts = np.bincount(places, np.concatenate([part.counts for part in parts]), len(values)).astype(np.int64)
    missing, squares = sum(part.missing for part in parts), between + sum(part.squares for part in parts)
    whole = all(part.whole for part in parts)
    return Numbers(missing, int(sizes.sum()), mean, squares, *_ends(values, counts, whole, parts[0].ends))


def _distinct(array: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The finite values in ascending order, and their counts."""
    if small := _small_integers(array):
        return small[1], np.bincount(small[0], minlength=len(small[1]))
    return _finite(*np.unique(as_floats(array), return_counts=True))


def _finite(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = slice(np.searchsorted(values, -np.inf, "right"), np.searchsorted(values, np.inf))
    return values[finite] + 0.0, counts[finite]


class _Counting:
    """Counts one side's values in a block's columns."""

    def __init__(self, side: Side, block: Block) -> None:
        self.side, self.block, self.total = side, block, int(side.copies.sum())
        self.others = None
        if self.total == len(side.copies) > block.size / 2:  # quicker to count all rows, then take the others off
            outside = np.ones(block.size, bool)
            outside[side.in_block] = False
            self.others = np.flatnonzero(outside)

    def codes(self, codes: np.ndarray, size: int) -> np.ndarray:
        if self.others is not None:
            return np.bincount(codes, minlength=size) - np.bincount(codes[self.others], minlength=size)
        return np.bincount(codes[self.side.in_block], self.side.copies, size).astype(np.int64)

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The distinct finite values, and their counts."""
        if self.others is None:
            values, places = np.unique(as_floats(self.block[name].take(self.side.in_block)), return_inverse=True)
            return _finite(values, np.bincount(places, self.side.copies).astype(np.int64))
        (values, counts), others = self.block.converted(name, _distinct), as_floats(self.block[name].take(self.others))
        counts = counts - np.bincount(np.searchsorted(values, others[np.isfinite(others)]), minlength=len(values))
        return values[counts > 0], counts[counts > 0]


def _small_integers(array: pa.Array) -> tuple[np.ndarray, np.ndarray] | None:
    """Codes and their values, if the column can be counted without sorting."""
    if not pa.types.is_integer(array.type) or array.null_count or not len(array):
        return None
    integers = array.to_numpy()
    low, high = int(integers.min()), int(integers.max())
    if high - low > MOST_LABELS or high > 2**53:
        return None
    return np.subtract(integers, low, dtype=np.intp, casting="unsafe"), low + np.arange(high - low + 1.0)


class TallyColumns:
    """A split kernel: a pair of tallies per column."""

    def __init__(self, names: Sequence[str], rest: Callable[[Split], Side] | None = None) -> None:
        """`rest` chooses the rows that stand for the rest, if not all do."""
        self.names, self.rest, self.most_bytes = names, rest, MOST_LABEL_BYTES // max(len(names), 20)
        self.ends = MOST_END_VALUES // max(len(names), 50)

    def __call__(self, split: Split) -> dict[str, list[Tally]]:
        sides = [
            _Counting(side, split.block) for side in (split.removed, self.rest(split) if self.rest else split.rest)
        ]
        return {name: self._tallies(name, split.block[name], sides) for name in self.names}

    def merge(self, parts: list[dict[str, list[Tally]]]) -> dict[str, list[Tally]]:
        return {name: [self._merged([part[name][side] for part in parts]) for side in (0, 1)] for name in self.names}

    def _tallies(self, name: str, array: pa.Array, sides: list[_Counting]) -> list[Tally]:
        if kind_of(array.type) == "text":
            codes, labels = factorise(array)
            codes = np.add(codes, 1, dtype=np.intp)  # a null was -1
            return [self._labels(labels, side.codes(codes, len(labels) + 1)[1:], side.total) for side in sides]
        return [Numbers.of(*side.numbers(name), side.total, self.ends) for side in sides]

    def _labels(self, labels: pa.Array, counts: np.ndarray, total: int) -> Labels:
        used = np.flatnonzero((counts > 0) & is_present(labels))
        labels, missing = labels.cast(pa.large_string()).take(used), total - int(counts[used].sum())
        if len(used) > MOST_LABELS or (pc.sum(pc.binary_length(labels)).as_py() or 0) > self.most_bytes:
            return Labels(missing, None)
        found = Counter[str]()
        for label, count in zip(shown_texts(labels), counts[used].tolist(), strict=True):
            found[label] += count
        return Labels(missing, found)

    def _merged(self, parts: list) -> Tally:
        if isinstance(parts[0], Numbers):
            return pooled(parts)
        missing, counts = sum(part.missing for part in parts), Counter[str]()
        for part in parts:
            if part.counts is None:
                return Labels(missing, None)
            counts.update(part.counts)
        fits = len(counts) <= MOST_LABELS and sum(len(label.encode()) for label in counts) <= self.most_bytes
        return Labels(missing, counts if fits else None)
