"""Sums over the clusters that limit how their scores can change. A row is a cluster where errors are not clustered.

Rows have the residuals u and r as their treatment and outcome, so that a score is Σ w u r.
"""

from typing import Any, NamedTuple

import numpy as np

from subcure_spark.bounds.strata import Strata
from subcure_spark.bounds.top_sums import TopSums
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey


class ClusterTops(NamedTuple):
    """Those with `_apart` in their name cover only clusters that have rows in a stratum."""

    meat: float
    fourths: float  # of the clusters' Σwu², squared
    squares: TopSums
    leverages: TopSums
    by_u: TopSums  # Σwu², with each cluster counted by its leverage
    by_r: TopSums
    squares_apart: TopSums
    masses_apart: TopSums
    u_apart: TopSums
    r_apart: TopSums
    products: TopSums  # Σwu² Σwr² times the share of its mass that may go, for each unit of that mass
    gains: TopSums  # what one more deleted row can add to a squared score

    @classmethod
    def of(cls, lines: np.ndarray, copies: np.ndarray, most_rows: int, most_mass: float) -> "ClusterTops":
        """From `lines_of`, for deletions up to so many rows and so much mass in strata."""
        score, u, r, leverage, mass, *pushes = lines
        apart, levered, inverse = copies * (mass > 0), copies * np.minimum(leverage, 1), 1 / (mass + 1e-100)
        return cls(
            float(copies @ score**2),
            float(copies @ u**2),
            TopSums.of(score**2, copies),
            TopSums.of(leverage, copies),
            TopSums.of(u, levered),
            TopSums.of(r, levered),
            TopSums.of(score**2, apart),
            TopSums.of(mass, apart),
            TopSums.of(u, apart),
            TopSums.of(r, apart),
            TopSums.of(u * r * inverse * np.minimum(most_mass * inverse, 1), copies * mass),
            _gains(score, pushes, most_rows),
        )


def _gains(score: np.ndarray, pushes: list[np.ndarray], most_rows: int) -> TopSums:
    """d rows of one sign move a score by at most min(their sum, √(d times their squares)). The gain is concave in d."""
    parts = [TopSums.of(score[:0], score[:0])]
    for side, total, squares in zip((1, -1), pushes[::2], pushes[1::2], strict=False):
        outward = -2 * side * score
        slope, bend = np.maximum(outward, 0), np.clip(1 + outward / (total + 1e-100), 0, 1)
        done, lines = 0, np.array([total, squares, slope, bend])
        while done < most_rows and (lines := lines[:, done * lines[1] < lines[0] ** 2]).size:
            before, after = (np.minimum(lines[0], np.sqrt(rows * lines[1])) for rows in (done, done + 1))
            count = max(done, 1)
            parts.append(
                TopSums.of((after - before) * (lines[2] + lines[3] * (after + before)), np.full(len(after), count))
            )
            done += count
    return TopSums.total(parts)


def lines_of(strata: Strata, rows: Rows) -> np.ndarray:
    placed, u, r = strata(rows), rows.treated, rows.outcome
    return rows.weighted(np.array([u * r, u * u, r * r, placed.reach, placed.places >= 0]))


def cluster_totals(strata: Strata, rows: Rows) -> ByKey:
    """Also the sum and the squares of the rows' positive scores, and of their negative ones."""
    lines = lines_of(strata, rows)
    pushes = [np.maximum(side * lines[0], 0) ** power for side in (1, -1) for power in (1, 2)]
    return ByKey.of(rows.by_cluster(), [rows.copies * line for line in (*lines, *pushes)])


def of_totals(most_rows: int, most_mass: float, clusters: ByKey) -> ClusterTops:
    return ClusterTops.of(clusters.sums, np.ones(len(clusters.keys)), most_rows, most_mass)


class RowSlopes(NamedTuple):
    """Without clusters: Gram matrices of w r x and of w u x, and the meat's slopes."""

    grams: tuple[Any, ...]
    slopes: np.ndarray
    along_effect: float

    @classmethod
    def of(cls, strata: Strata, rows: Rows) -> "RowSlopes":
        x, both = strata(rows).x, rows.weighted(np.array([rows.outcome, rows.treated]))
        scores = rows.copies * both[0] * rows.treated
        slopes = np.array([x.total(scores * line) for line in both])
        return cls(
            tuple(x.gram(rows.copies * line**2) for line in both), slopes, float(scores @ (both[1] * rows.treated))
        )
