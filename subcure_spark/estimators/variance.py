"""From scores, or their sums by cluster, to a standard error and a test, with the factors of Stata and pyfixest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey, Keyed
from subcure_spark.engine.hashing import places_in
from subcure_spark.spec.query import Query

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
    def of(cls, rows: Rows, scores: np.ndarray) -> "ClusterScores":
        """`scores` are for one copy."""
        ways, lines = rows.cluster_ways(), np.vstack([rows.copies, scores * rows.copies])
        keys, values = np.concatenate([way.keys for way in ways]), np.hstack([way.totals(lines) for way in ways])
        return cls(keys, values, is_two_way=len(ways) > 1)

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
        merged = ByKey.total([ByKey(part.keys, part.values, part.values[:0]) for part in given])
        return made(merged.keys, merged.sums)

    def __sub__(self, other: "ClusterScores") -> "ClusterScores":
        return self.total([self, replace(other, values=-other.values, closed=-other.closed)])

    def _closing(self, stays: np.ndarray) -> "ClusterScores":
        return replace(
            self, keys=self.keys[stays], values=self.values[:, stays], closed=self.closed + self._moments(~stays)
        )

    def closed_in(self, block: Rows) -> "ClusterScores":
        """For sums over rows of this block: with the clusters closed that it holds whole, unless they are followed."""
        if not len(self.keys) or not any(whole := block.whole_ways()):
            return self
        stays = np.zeros(len(self.keys) + 1, bool)
        if self.is_two_way:
            stays[:-1] = ~np.take(whole, (self.keys >> np.uint64(62)).astype(np.intp))
        for way in block.cluster_ways():
            stays[places_in(self.keys, way.keys[way.places[block.whole.followed]])] = True
        return self._closing(stays[:-1])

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
        return self._of(rows.by_cluster(), 0, None)

    def __call__(self, rows: Rows, scores: np.ndarray) -> np.ndarray:
        """Of each row's cluster. With two ways, their sum less their combination's.

        One that the fit has closed is summed from the rows' `scores` if it is all here, and is otherwise 0.
        """
        ways = zip(rows.cluster_ways(), rows.whole_ways(), strict=True)
        first, *others = (self._of(way, 1, scores * rows.copies if is_whole else None) for way, is_whole in ways)
        return first + others[0] - others[1] if others else first

    def _of(self, clusters: Keyed, line: int, terms: np.ndarray | None) -> np.ndarray:
        totals = np.zeros(len(clusters.keys)) if terms is None else clusters.totals([terms])[0]
        wanted = np.arange(len(clusters.keys))
        for known in (self.latest, self.earlier):
            places = places_in(known.keys, clusters.keys[wanted])
            found = places < len(known.keys)
            totals[wanted[found]], wanted = known.values[line, places[found]], wanted[~found]
        return totals[clusters.places]


def meat_change(scores: np.ndarray, totals: np.ndarray | None, share: float) -> np.ndarray:
    """In the sum of squares, when a share of a row's score leaves its cluster's total, or joins it if negative."""
    return -share * scores**2 if totals is None else share * scores * (share * scores - 2 * totals)


@dataclass(frozen=True)
class Variance:
    """`followed` says that the goal depends on the error, so that a fit must remember the clusters' scores."""

    kind: str = "hc1"
    clustered: bool = False
    uses_t: bool = False
    followed: bool = True
    has_many_clusters: bool = False  # too many to remember all, and blocks hold them whole
    ssc: bool = False  # whether HC2, HC3 or a likelihood's classical errors have a small-sample factor
    is_fishers: bool = False

    @classmethod
    def of(cls, query: Query, usual: str, followed: bool) -> "Variance":
        clustered = query.cluster_by is not None
        uses_t = clustered if query.test is None else query.test == "t"
        return cls(query.errors or usual, clustered, uses_t, followed, ssc=query.ssc, is_fishers=query.test == "fisher")

    @property
    def leverage_power(self) -> int:
        return {"hc2": 1, "hc3": 2}.get(self.kind, 0)

    def cluster_sums(self, rows: Rows, scores: np.ndarray) -> ClusterScores:
        return self.closed(ClusterScores.of(rows, scores), rows) if self.clustered else NO_CLUSTERS

    def closed(self, scores: ClusterScores, block: Rows) -> ClusterScores:
        """Unless a search follows it, a cluster that a block holds whole stays there: only its square travels."""
        return scores.closed_in(block) if self.has_many_clusters or not self.followed else scores

    def factor(self, count: float, parameters: int, clusters: int | None) -> float:
        """For the sandwich's meat, or for the squared residuals if the errors are classical."""
        freedom = max(count - parameters, 1)
        if self.kind == "classical":
            return 1 / freedom
        if self.kind != "hc1" and not self.ssc:
            return 1.0
        return count / freedom if clusters is None else (count - 1) / freedom * clusters / max(clusters - 1, 1)

    def freedom(self, count: float, parameters: int, clusters: int | None) -> int | None:
        """The degrees of freedom of the t test. None for a normal test."""
        return max(round(count - parameters) if clusters is None else clusters - 1, 1) if self.uses_t else None
