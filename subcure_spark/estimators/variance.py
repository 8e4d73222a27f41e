"""From the rows' scores to a standard error and a test, with the small-sample factors of Stata and fixest."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import NO_CLUSTERS, ClusterScores
from subcure_spark.spec.query import Query


@dataclass(frozen=True)
class Variance:
    """`followed` says that the goal depends on the error, so that a fit must remember the clusters' scores."""

    kind: str = "hc1"
    clustered: bool = False
    uses_t: bool = False
    followed: bool = True
    has_many_clusters: bool = False  # too many to remember all, and blocks hold them whole
    ssc: bool = False  # whether HC2, HC3 or a likelihood's classical errors have a small-sample factor

    @classmethod
    def of(cls, query: Query, usual: str, followed: bool) -> "Variance":
        clustered = query.cluster_by is not None
        uses_t = clustered if query.test is None else query.test == "t"
        return cls(query.errors or usual, clustered, uses_t, followed, ssc=query.ssc)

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
