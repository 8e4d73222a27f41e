"""Sums of scores by cluster, from which a clustered standard error is made."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import places_in

_NO_KEYS = np.zeros(0, np.uint64)


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """For each cluster that is still open, by ascending key: its rows, then its sum of each score.

    A cluster that nothing will be added to can be closed. It then counts only in `closed`, which holds the number of
    such clusters, the fourth powers of their first score, and the products of their scores.
    """

    keys: np.ndarray
    values: np.ndarray
    closed: np.ndarray | float = 0.0

    @classmethod
    def of(cls, rows: Rows, scores: np.ndarray, whole: np.ndarray | None = None) -> "ClusterScores":
        """`scores` are for one copy. `whole` marks the rows whose cluster is all here."""
        clusters = rows.by_cluster()
        found = cls(clusters.keys, clusters.totals(np.vstack([rows.copies, scores * rows.copies])))
        if whole is None:
            return found
        stays = np.zeros(len(clusters.keys), bool)
        stays[clusters.places[~whole]] = True
        return found._closing(stays)

    @staticmethod
    def total(parts: Sequence["ClusterScores"]) -> "ClusterScores":
        closed, given = sum(part.closed for part in parts), [part for part in parts if len(part.keys)]
        if not given:
            return ClusterScores(_NO_KEYS, parts[0].values, closed) if np.ndim(closed) else NO_CLUSTERS
        largest = max(given, key=lambda part: len(part.keys))
        if len(given) == 1:
            return ClusterScores(largest.keys, largest.values, closed)
        if len(given) == 2:  # as in a search, where a few clusters of a pool change
            other = given[given[0] is largest]
            if ((places := places_in(largest.keys, other.keys)) < len(largest.keys)).all():
                values = largest.values.copy()
                values[:, places] += other.values
                return ClusterScores(largest.keys, values, closed)
        keys = np.concatenate([part.keys for part in given])
        order = np.argsort(keys, kind="stable")  # quick on sorted runs
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        lines = (np.concatenate([part.values[i] for part in given])[order] for i in range(len(largest.values)))
        return ClusterScores(keys[starts], np.array([np.add.reduceat(line, starts) for line in lines]), closed)

    def __sub__(self, other: "ClusterScores") -> "ClusterScores":
        return self.total([self, ClusterScores(other.keys, -other.values, -other.closed)])

    def _closing(self, stays: np.ndarray) -> "ClusterScores":
        return ClusterScores(self.keys[stays], self.values[:, stays], self.closed + _moments(self.values[:, ~stays]))

    def open_for(self, rows: Rows | None, others: Sequence["ClusterScores"] = ()) -> "ClusterScores":
        """With all clusters closed but those of these rows, and those that are open in the `others`."""
        if not len(self.keys):
            return self
        stays = np.zeros(len(self.keys) + 1, bool)
        if rows is not None:
            stays[places_in(self.keys, rows.by_cluster().keys)] = True
        for other in others:
            stays[places_in(self.keys, other.keys)] = True
        return self._closing(stays[:-1])

    def moments(self) -> tuple[int, float, np.ndarray]:
        """The clusters that have rows, the sum of their first score's fourth powers, and the scores' products."""
        moments = self.closed + (_moments(self.values) if len(self.keys) else 0.0)
        if not isinstance(moments, np.ndarray):
            return 0, 0.0, np.zeros((1, 1))
        return round(moments[0]), float(moments[1]), moments[2:].reshape(2 * [round((len(moments) - 2) ** 0.5)])


def _moments(values: np.ndarray) -> np.ndarray:
    scores = values[1:] * (present := values[0] > 0.5)
    with np.errstate(over="ignore"):
        fourths = np.sum(np.square(np.square(scores[0])))
    return np.concatenate([[np.count_nonzero(present), fourths], (scores @ scores.T).ravel()])


NO_CLUSTERS = ClusterScores(_NO_KEYS, np.zeros((2, 0)))


@dataclass(frozen=True, eq=False)
class ScoreLookup:
    """Each cluster's score at one fit. Where a trial fit has closed a cluster, the `earlier` fit stands in."""

    latest: ClusterScores = NO_CLUSTERS
    earlier: ClusterScores = NO_CLUSTERS

    def updated(self, scores: ClusterScores) -> "ScoreLookup":
        if not np.any(scores.closed):
            return ScoreLookup(scores)
        return ScoreLookup(scores, max(self.latest, self.earlier, key=lambda known: len(known.keys)))

    def sizes(self, rows: Rows) -> np.ndarray:
        return self(rows, 0)

    def __call__(self, rows: Rows, line: int = 1) -> np.ndarray:
        """Of each row's cluster, or 0 where that is not known."""
        clusters = rows.by_cluster()
        scores, wanted = np.zeros(len(clusters.keys)), np.arange(len(clusters.keys))
        for known in (self.latest, self.earlier):
            places = places_in(known.keys, clusters.keys[wanted])
            found = places < len(known.keys)
            scores[wanted[found]], wanted = known.values[line, places[found]], wanted[~found]
        return scores[clusters.places]


def meat_change(scores: np.ndarray, totals: np.ndarray | None, share: float) -> np.ndarray:
    """In the sum of squares, when a share of a row's score leaves its cluster's total, or joins it if negative."""
    return -share * scores**2 if totals is None else share * scores * (share * scores - 2 * totals)
