"""Exact nearest neighbours in a table: broadcast the queries, keep the best of each block, and merge."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import find, tally
from subcure_spark.engine.scan import Block
from subcure_spark.paper.kmeans import Metric, Points

MOST_RESULT_VALUES = 1_000_000


@dataclass(frozen=True)
class Neighbors:
    """Pair i says that cell `places[i]` lies at the squared distance `squares[i]` from query `queries[i]`.

    Pairs are sorted by query, distance and hash. `cells` are in hash order, with their copies.
    """

    cells: Rows
    queries: np.ndarray
    places: np.ndarray
    squares: np.ndarray

    def of(self, query: int) -> np.ndarray:
        """The places of one query's neighbours, nearest first."""
        start, stop = np.searchsorted(self.queries, [query, query + 1])
        return self.places[start:stop]


def most_pairs(encoding: Encoding) -> int:
    """Queries times neighbours that one pass may bring back."""
    return MOST_RESULT_VALUES // (len(encoding.columns) + 6)


class NeighborScan:
    """A kernel: each query's `count` nearest distinct cells, apart from the sorted hashes in `skipped`.

    A cell that is among the nearest in the table is among the nearest in every block that holds it, so all
    its copies are counted.
    """

    def __init__(self, encoding: Encoding, metric: Metric, queries: Rows, count: int, skipped: np.ndarray) -> None:
        self.encoding, self.columns, self.metric = encoding, encoding.columns, metric
        self.queries, self.count, self.skipped = metric.standardised(Points.of(queries, encoding)), count, skipped

    def __call__(self, block: Block) -> Neighbors:
        cells = block.derive(self.encoding).collapsed()
        cells = cells.take(np.delete(np.arange(len(cells)), find(self.skipped, cells.cell)[0]))
        points = self.metric.standardised(Points.of(cells, self.encoding))
        count = min(self.count, len(cells))
        places = np.empty((len(self.queries), count), np.intp)
        squares = np.empty(places.shape)
        for i in range(len(self.queries) if count else 0):
            distances = self.metric.squared_distances(self.queries.take(slice(i, i + 1)), points)[0]
            glance = distances[: max(count, len(cells) // 16)]  # in hash order, so it bounds the radius well
            near = np.flatnonzero(distances <= np.partition(glance, count - 1)[count - 1])
            places[i] = near[np.argsort(distances[near], kind="stable")[:count]]
            squares[i] = distances[places[i]]
        return _compact(cells, np.arange(len(places)).repeat(count), places.ravel(), squares.ravel())

    def merge(self, parts: list[Neighbors]) -> Neighbors:
        cells = concatenate([part.cells for part in parts])
        distinct, weight = tally(cells.cell, cells.copies)
        cells = cells.take(distinct).with_copies(weight)
        places = np.searchsorted(cells.cell, np.concatenate([part.cells.cell[part.places] for part in parts]))
        queries = np.concatenate([part.queries for part in parts])
        squares = np.concatenate([part.squares for part in parts])
        pairs = np.unique(queries * len(cells) + places, return_index=True)[1]
        pairs = pairs[np.lexsort((squares[pairs], queries[pairs]))]
        pairs = pairs[np.arange(len(pairs)) - np.searchsorted(queries[pairs], queries[pairs]) < self.count]
        return _compact(cells, queries[pairs], places[pairs], squares[pairs])


def _compact(cells: Rows, queries: np.ndarray, places: np.ndarray, squares: np.ndarray) -> Neighbors:
    used, places = np.unique(places, return_inverse=True)
    return Neighbors(cells.take(used), queries, places, squares)
