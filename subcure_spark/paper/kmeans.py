"""k-means: k-means++ seeds from scikit-learn, then Lloyd passes over points in memory or over a table.

Points and centres lie on a grid of whole numbers. Distances and sums are then exact in floating point, so
the clusters do not depend on partitioning or row order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Complete
from subcure_spark.design.rows import Rows
from subcure_spark.engine.scan import Block, Scan, Table
from subcure_spark.engine.values import Level, as_floats, codes_in
from subcure_spark.errors import DataChangedError, InputError
from subcure_spark.spec.limits import LIMITS

GRID = 2.0**10  # steps per standard deviation
FARTHEST = 2.0**22
MOST_CLUSTERS = 4_096
MOST_CENTRE_VALUES = 1_000_000
SEED_POINTS = 16_384
MEMORY_ROUNDS = 20
ENOUGH_GAIN = 0.01  # a round that lowers the inertia by less is the last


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


class ClusterSums(NamedTuple):
    sizes: np.ndarray
    totals: np.ndarray
    inertia: float  # in squared standard deviations


@dataclass(frozen=True)
class Clusters:
    """`centres` are on the grid: the numbers, then one dummy per level."""

    metric: Metric
    centres: np.ndarray

    def nearest(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cluster, and its squared distance to the centre."""
        numbers, heights = _on_grid(self.metric, points)
        size = numbers.shape[1]
        # |x - c|^2 = |x|^2 + [x, 1] . [-2c, |c|^2]
        slopes = np.vstack([-2 * self.centres[:, :size].T, (self.centres**2).sum(axis=1)])
        by_level = np.ascontiguousarray(-2 * (self.centres[:, size:] * heights).T)
        extended = np.column_stack([numbers, np.ones(len(points))])
        labels = np.empty(len(points), np.intp)
        squares = (numbers**2).sum(axis=1) + (heights[points.codes] ** 2).sum(axis=1)
        step = max(1, 2**17 // len(self.centres))  # so that the scores stay in the cache
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            scores = extended[part] @ slopes
            for codes in points.codes[part].T:
                scores += by_level[codes]
            labels[part] = best = scores.argmin(axis=1)
            squares[part] += scores[np.arange(len(best)), best]
        return labels, squares / GRID**2

    def sums(self, points: Points) -> ClusterSums:
        labels, squares = self.nearest(points)
        numbers, heights = _on_grid(self.metric, points)
        count, levels = len(self.centres), len(heights)
        dummies = np.zeros(count * levels)
        for codes in points.codes.T:
            dummies += np.bincount(labels * levels + codes, points.copies, count * levels)
        totals = [np.bincount(labels, points.copies * column, count) for column in numbers.T]
        return ClusterSums(
            np.bincount(labels, points.copies, count),
            np.column_stack([*totals, dummies.reshape(count, levels) * heights]),
            float(points.copies @ squares),
        )


def cluster_count(given: int | None, rows: int, points: Points) -> int:
    """The paper's k = max(5, min(sqrt(n), n / 10)), unless one is given."""
    most = min(MOST_CLUSTERS, MOST_CENTRE_VALUES // (points.numbers.shape[1] + sum(points.sizes)))
    if given is not None and given > most:
        raise InputError(f"--clusters can be at most {most:,} with these columns, not {given:,}.")
    return given or min(max(5, min(math.isqrt(rows), rows // 10)), most)


def cluster_points(points: Points, count: int, seed: int) -> Clusters:
    """`points` are distinct and in the order of a hash, so the first ones are a random sample."""
    clusters = _seeded(Metric.of(points), points.take(slice(SEED_POINTS)), count, seed)
    return _lloyd(clusters, lambda trial: trial.sums(points), MEMORY_ROUNDS)[0]


def refine(clusters: Clusters, table: Table, recipe: PlainColumns) -> tuple[Clusters, ClusterSums]:
    """Lloyd's algorithm with one pass per round. The sums belong to the centres that are returned."""

    def sums_of(trial: Clusters) -> ClusterSums:
        return table.scan(Scan(recipe.columns, lambda block: trial.sums(block.derive(recipe))), "k-means")

    return _lloyd(clusters, sums_of, LIMITS.kmeans_passes)


def _lloyd(clusters: Clusters, sums_of: Callable[[Clusters], ClusterSums], rounds: int) -> tuple[Clusters, ClusterSums]:
    sums = sums_of(clusters)
    for _ in range(rounds - 1):
        sizes = sums.sizes[:, None]
        centres = np.where(sizes > 0, np.rint(sums.totals / np.maximum(sizes, 1)), clusters.centres)
        if np.array_equal(centres, clusters.centres):
            break
        clusters, before = replace(clusters, centres=centres), sums.inertia
        sums = sums_of(clusters)
        if sums.inertia >= (1 - ENOUGH_GAIN) * before:
            break
    return clusters, sums


def _seeded(metric: Metric, points: Points, count: int, seed: int) -> Clusters:
    from scipy import sparse
    from sklearn.cluster import kmeans_plusplus

    numbers, heights = _on_grid(metric, points)
    owners, codes = np.arange(len(points)).repeat(len(points.sizes)), points.codes.ravel()
    dummies = sparse.csr_matrix((heights[codes], (owners, codes)), shape=(len(points), len(heights)))
    matrix: Any = (
        np.hstack([numbers, dummies.toarray()]) if len(heights) < 100 else sparse.hstack([numbers, dummies], "csr")
    )
    random = np.random.RandomState(np.random.SeedSequence(seed).generate_state(4))
    centres, _ = kmeans_plusplus(matrix, min(count, len(points)), sample_weight=points.copies, random_state=random)
    return Clusters(metric, np.unique(centres, axis=0))


def _on_grid(metric: Metric, points: Points) -> tuple[np.ndarray, np.ndarray]:
    numbers = np.rint(metric.standardised(points).numbers * GRID)
    return np.clip(numbers, -FARTHEST, FARTHEST), np.minimum(np.rint(metric.heights * GRID), FARTHEST)
