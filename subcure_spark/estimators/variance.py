"""The kinds of standard error, with the small-sample factors of Stata and fixest."""

from dataclasses import dataclass

from subcure_spark.spec.query import Query


@dataclass(frozen=True)
class Errors:
    """`followed` says that the goal depends on the error, so that a fit must remember each cluster's score.

    `whole_clusters` says that the clusters are the levels by which blocks are grouped.
    """

    kind: str = "hc1"
    followed: bool = True
    whole_clusters: bool = False
    uses_t: bool = False

    @classmethod
    def of(cls, query: Query, followed: bool) -> "Errors":
        uses_t = query.test == "t" or (query.test is None and query.cluster_by is not None)
        return cls(query.errors or "hc1", followed, uses_t=uses_t)

    def freedom(self, count: float, parameters: int, clusters: int | None) -> int | None:
        """The degrees of freedom of the t test. None for a normal test."""
        return max(round(count - parameters) if clusters is None else clusters - 1, 1) if self.uses_t else None

    def factor(self, count: float, parameters: int, clusters: int | None) -> float:
        """For the sandwich's meat, or for the squared residuals if the errors are classical."""
        freedom = max(count - parameters, 1)
        if self.kind == "classical":
            return 1 / freedom
        if self.kind == "hc0":
            return 1.0
        return count / freedom if clusters is None else (count - 1) / freedom * clusters / max(clusters - 1, 1)
