"""Rows as points with standardised columns, for k-means and nearest neighbours."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Complete
from subcure_spark.design.rows import Rows
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import Level, as_floats, codes_in
from subcure_spark.errors import DataChangedError


@dataclass(frozen=True)
class Points:
    """One row per point. `codes` number the levels of all categorical columns, which have `sizes` levels each."""

    numbers: np.ndarray
    codes: np.ndarray
    copies: np.ndarray
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, rows: Rows, encoding: Encoding) -> "Points":
        """The treatment, the outcome and the confounders."""
        numbers = np.column_stack([rows.treated, rows.outcome, rows.dense[1:].T])
        sizes = tuple(len(column.levels) for column in encoding.categorical)
        return cls(numbers, rows.codes.T - len(rows.dense), rows.copies, sizes)

    def __len__(self) -> int:
        return len(self.copies)

    def take(self, positions: np.ndarray | slice) -> "Points":
        return Points(self.numbers[positions], self.codes[positions], self.copies[positions], self.sizes)


@dataclass(frozen=True)
class PlainColumns:
    """A block recipe: the complete rows as points, where no column has a role yet."""

    numeric: tuple[str, ...]
    categorical: tuple[tuple[str, tuple[Level, ...]], ...]  # names and levels

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.numeric, *(name for name, _ in self.categorical))

    def positions(self, block: Block) -> np.ndarray:
        return np.flatnonzero(block.derive(Complete(self.columns)))

    def __call__(self, block: Block) -> Points:
        block = block.take(self.positions(block), self.columns)
        numbers = np.empty((block.size, len(self.numeric)))
        for i, name in enumerate(self.numeric):
            numbers[:, i] = as_floats(block[name])
        codes, start = np.empty((block.size, len(self.categorical)), np.intp), 0
        for i, (name, levels) in enumerate(self.categorical):
            codes[:, i] = codes_in(block[name], {level: code for code, level in enumerate(levels, start)})
            start += len(levels)
        if (codes < 0).any():
            raise DataChangedError("The table changed between two passes: it has a new category. Sample a snapshot.")
        return Points(numbers, codes, np.ones(block.size), tuple(len(levels) for _, levels in self.categorical))


@dataclass(frozen=True)
class Metric:
    """Every column gets variance 1. A categorical column's dummies share one height, and have variance 1 in total."""

    centre: np.ndarray
    scale: np.ndarray
    heights: np.ndarray  # per level

    @classmethod
    def of(cls, points: Points) -> "Metric":
        share = points.copies / points.copies.sum()
        offsets = points.numbers - points.numbers[0]  # a constant column stays exactly constant
        mean = (share[:, None] * offsets).sum(axis=0)
        deviation = np.sqrt((share[:, None] * (offsets - mean) ** 2).sum(axis=0))
        variances = np.array([1 - (np.bincount(codes, share) ** 2).sum() for codes in points.codes.T])
        heights = np.repeat(np.where(variances > 1e-9, variances, 1.0) ** -0.5, np.array(points.sizes, int))
        return cls(points.numbers[0] + mean, np.where(deviation > 0, deviation, 1.0), heights)

    def standardised(self, points: Points) -> Points:
        return replace(points, numbers=(points.numbers - self.centre) / self.scale)

    def squared_distances(self, first: Points, second: Points) -> np.ndarray:
        """Between standardised points. Each pair is computed alone, so equal points tie exactly."""
        squares = np.zeros((len(first), len(second)))
        for ours, theirs in zip(first.numbers.T, second.numbers.T, strict=True):
            squares += np.square(ours[:, None] - theirs)
        for ours, theirs in zip(first.codes.T, second.codes.T, strict=True):
            squares += (ours[:, None] != theirs) * (2 * self.heights[ours, None] ** 2)
        return squares
