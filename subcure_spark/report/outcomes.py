"""The outcome's distribution in each arm, for the removed rows and for the rest."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats
from subcure_spark.problem.statement import Problem
from subcure_spark.report.figures import figure
from subcure_spark.report.split import REMOVED, REST, Split, sample_quantiles
from subcure_spark.report.tallies import Numbers

QUANTILES = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


class Outcomes(NamedTuple):
    """`counts[side, arm, band]` and `totals[side, arm]`, controls first. A band starts at its edge."""

    edges: np.ndarray
    counts: np.ndarray
    totals: np.ndarray


def band_edges(problem: Problem) -> np.ndarray:
    """The sample only places the edges, at round numbers. The counts cover every row."""
    values = as_floats(Block.of(problem.profile.sample)[problem.encoding.outcome.name])
    if len(seen := np.unique(values)) <= len(QUANTILES) + 1:
        return seen[1:]
    edges = sample_quantiles(values, problem.profile.sample_counts, QUANTILES)
    places = max(1 - math.floor(math.log10(edges[-2] - edges[1] or problem.encoding.outcome.scale)), -300)
    places = min(places, 0) if (seen == np.rint(seen)).all() else places
    edges = np.unique([round(edge, places) for edge in edges.tolist()])
    if edges[0] == seen[0] and places == 0:  # a heap at the lowest count gets its own band
        edges = np.union1d(edges, edges[0] + 1)
    return edges[edges > seen[0]]


def count_outcomes(name: str, edges: np.ndarray, split: Split) -> tuple[np.ndarray, np.ndarray]:
    outcome, bands = as_floats(split.block[name]), len(edges) + 1
    counts, totals = [], []
    for side in split.sides:
        values, arm = outcome[side.in_block], split.rows.arm[side.in_rows].astype(np.intp)
        band = arm * bands
        for edge in edges:
            band += values >= edge
        counts.append(np.bincount(band, side.copies, 2 * bands).reshape(2, bands))
        totals.append(np.bincount(arm, values * side.copies, 2))
    return np.array(counts, np.int64), np.array(totals, float)


@dataclass(frozen=True)
class Band:
    label: str
    removed: int
    rest: int


def bands(outcomes: Outcomes, arm: int, column: Numbers, fewest: int) -> list[Band]:
    """Neighbours are joined until none holds some, but fewer than `fewest`, removed rows."""
    edges, counts = [-math.inf, *outcomes.edges, math.inf], list(outcomes.counts[:, arm].T)
    while len(counts) > 1 and (thin := [i for i, count in enumerate(counts) if 0 < count[REMOVED] < fewest]):
        i = thin[0] - (thin[0] >= len(counts) / 2)  # toward the middle
        counts[i : i + 2] = [counts[i] + counts[i + 1]]
        del edges[i + 1]
    return [
        Band(_label(low, high, column), int(count[REMOVED]), int(count[REST]))
        for low, high, count in zip(edges, edges[1:], counts, strict=False)
        if count.any()
    ]


def _label(low: float, high: float, column: Numbers) -> str:
    inside = (column.values >= low) & (column.values < high)
    if column.whole and inside.sum() == 1:
        return figure(column.values[inside][0], 11)
    if low == -math.inf:
        return "any" if high == math.inf else f"under {figure(high, 11)}"
    return f"{figure(low, 11)} or more" if high == math.inf else f"{figure(low, 11)} to under {figure(high, 11)}"
