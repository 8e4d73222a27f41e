"""Sums of scores by cluster, from which a clustered standard error is made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subcure_spark.design.rows import Keyed, Rows
from subcure_spark.engine.hashing import places_in

_NO_KEYS = np.zeros(0, np.uint64)
SIGNS = (1, 1, -1)  # of the ways


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """For each cluster that is still open, by ascending key: its rows, then its sum of each score.

    A cluster that nothing will be added to can be closed. It then counts only in `closed`, which holds the number of
    such clusters in each way, the fourth powers of their first score, and the products of their scores. With two
    ways, the products of their combinations are subtracted.
    """

    keys: np.ndarray
    values: np.ndarray
    closed: np.ndarray | float = 0.0
    is_two_way: bool = False

    @classmethod
    def of(cls, rows: Rows, scores: np.ndarray, whole: np.ndarray | None = None) -> "ClusterScores":
        """`scores` are for one copy. `whole` marks the rows whose cluster is all here."""
        (clusters, *others), lines = rows.cluster_ways(), np.vstack([rows.copies, scores * rows.copies])
        if others:
            values = np.hstack([way.totals(lines) for way in rows.cluster_ways()])
            return cls(np.concatenate([way.keys for way in rows.cluster_ways()]), values, 0.0, True)
        found = cls(clusters.keys, clusters.totals(lines))
        if whole is None:
            return found
        stays = np.zeros(len(clusters.keys), bool)
        stays[clusters.places[~whole]] = True
        return found._closing(stays)

    @staticmethod
    def total(parts: Sequence["ClusterScores"]) -> "ClusterScores":
        closed, given = sum(part.closed for part in parts), [part for part in parts if len(part.keys)]
        made = partial(ClusterScores, closed=closed, is_two_way=any(part.is_two_way for part in parts))
        if not given:
            return made(_NO_KEYS, parts[0].values) if np.ndim(closed) else NO_CLUSTERS
        largest = max(given, key=lambda part: len(part.keys))
        if len(given) == 1:
            return made(largest.keys, largest.values)
        if len(given) == 2:  # as in a search, where a few clusters of a pool change
            other = given[given[0] is largest]
            if ((places := places_in(largest.keys, other.keys)) < len(largest.keys)).all():
                values = largest.values.copy()
                values[:, places] += other.values
                return made(largest.keys, values)
        keys = np.concatenate([part.keys for part in given])
        order = np.argsort(keys, kind="stable")  # quick on sorted runs
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        lines = (np.concatenate([part.values[i] for part in given])[order] for i in range(len(largest.values)))
        return made(keys[starts], np.array([np.add.reduceat(line, starts) for line in lines]))

    def __sub__(self, other: "ClusterScores") -> "ClusterScores":
        return self.total([self, replace(other, values=-other.values, closed=-other.closed)])

    def _closing(self, stays: np.ndarray) -> "ClusterScores":
        return replace(
            self, keys=self.keys[stays], values=self.values[:, stays], closed=self.closed + self._moments(~stays)
        )

    def open_for(self, rows: Rows | None, others: Sequence["ClusterScores"] = ()) -> "ClusterScores":
        """With all clusters closed but those of these rows, and those that are open in the `others`."""
        if not len(self.keys):
            return self
        stays = np.zeros(len(self.keys) + 1, bool)
        for way in () if rows is None else rows.cluster_ways():
            stays[places_in(self.keys, way.keys)] = True
        for other in others:
            stays[places_in(self.keys, other.keys)] = True
        return self._closing(stays[:-1])

    def moments(self) -> tuple[np.ndarray, float, np.ndarray]:
        """Each way's clusters that have rows, the sum of their first score's fourth powers, and the products."""
        moments = self.closed + (self._moments(slice(None)) if len(self.keys) else 0.0)
        if not isinstance(moments, np.ndarray):
            return np.zeros(1, int), 0.0, np.zeros((1, 1))
        counts = np.rint(moments[: 1 + self.is_two_way]).astype(int)
        return counts, float(moments[2]), moments[3:].reshape(2 * [round((len(moments) - 3) ** 0.5)])

    def _moments(self, chosen: np.ndarray | slice) -> np.ndarray:
        values = self.values[:, chosen]
        scores = signed = values[1:] * (present := values[0] > 0.5)
        counts = [np.count_nonzero(present), 0]
        if self.is_two_way:
            ways = (self.keys[chosen] >> np.uint64(62)).astype(np.intp)
            signed, counts = scores * np.take(SIGNS, ways), np.bincount(ways, present, 3)[:2].tolist()
        with np.errstate(over="ignore"):
            fourths = np.sum(np.square(np.square(scores[0])))
        return np.concatenate([counts, [fourths], (signed @ scores.T).ravel()])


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
        """Of each row's cluster, or 0 where that is not known. With two ways, their sum less their combination's."""
        first, *others = (self._of(way, line) for way in rows.cluster_ways())
        return first + others[0] - others[1] if others else first

    def _of(self, clusters: Keyed, line: int) -> np.ndarray:
        scores, wanted = np.zeros(len(clusters.keys)), np.arange(len(clusters.keys))
        for known in (self.latest, self.earlier):
            places = places_in(known.keys, clusters.keys[wanted])
            found = places < len(known.keys)
            scores[wanted[found]], wanted = known.values[line, places[found]], wanted[~found]
        return scores[clusters.places]


def meat_change(scores: np.ndarray, totals: np.ndarray | None, share: float) -> np.ndarray:
    """In the sum of squares, when a share of a row's score leaves its cluster's total, or joins it if negative."""
    return -share * scores**2 if totals is None else share * scores * (share * scores - 2 * totals)
