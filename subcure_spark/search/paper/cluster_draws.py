"""The clusters that the clustered search draws from, and their representatives."""

import numpy as np

from subcure_spark.search.paper.offline.kmeans import Clusters
from subcure_spark.search.paper.offline.points import Points


class ClusterDraws:
    """The remaining rows of each cluster, as positions of their cells. A cell stands once for each copy.

    `stand_in[i]` is the representative that lies nearest to cell i within its cluster.
    """

    def __init__(self, points: Points, clusters: Clusters, representatives: int) -> None:
        self.points, self.metric = clusters.metric.standardised(points), clusters.metric
        self.labels, self.squares = clusters.nearest(points)
        self.representatives = representatives
        order = np.argsort(self.labels, kind="stable")
        self.slots = np.repeat(order, points.copies[order].astype(np.int64))
        self.sizes = np.bincount(self.labels[self.slots], minlength=len(clusters.centres))
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.stand_in = np.arange(len(points))
        for cluster in range(len(self.sizes)):
            self._elect(cluster)

    def members(self, cluster: int) -> np.ndarray:
        return self.slots[self.starts[cluster] : self.starts[cluster] + self.sizes[cluster]]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """`count` rows of every cluster without replacement, or all of a smaller one: a partial shuffle."""
        drawn = []
        for done in range(min(count, self.sizes.max())):
            open_ = self.sizes > done
            here = self.starts[open_] + done
            there = here + random.integers(self.sizes[open_] - done)
            self.slots[here], self.slots[there] = self.slots[there], self.slots[here]
            drawn.append(self.slots[here])
        return np.concatenate(drawn)

    def remove(self, position: int) -> None:
        cluster = self.labels[position]
        members = self.members(cluster)
        members[np.argmax(members == position)] = members[-1]
        self.sizes[cluster] -= 1
        if self.stand_in[position] == position and position not in self.members(cluster):
            self._elect(cluster)

    def _elect(self, cluster: int) -> None:
        """The row nearest to the centre, then rows at evenly spaced percentiles of that distance."""
        members = np.sort(self.members(cluster))
        cells = np.unique(members)
        if len(members) <= self.representatives:
            self.stand_in[cells] = cells
            return
        members = members[np.argsort(self.squares[members], kind="stable")]
        others = self.representatives - 1
        ranks = (2 * np.arange(others) + 1) * len(members) // max(2 * others, 1)
        chosen = np.unique(members[[0, *ranks]])
        squares = self.metric.squared_distances(self.points.take(cells), self.points.take(chosen))
        self.stand_in[cells] = chosen[squares.argmin(axis=1)]
