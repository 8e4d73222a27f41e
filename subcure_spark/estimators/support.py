"""How many rows a standard error really rests on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.residuals import Contributions

FEW_IN_AN_ARM = 10
FEW_RESIDUALS = 5
HIGH_LEVERAGE = 0.95
FEW_CLUSTERS = 20


@dataclass(frozen=True)
class SomeClusters:
    """The lowest keys of a set of clusters: all of them, if they are few."""

    keys: frozenset[int] = frozenset()

    @classmethod
    def of(cls, rows: Rows, copies: np.ndarray) -> "SomeClusters":
        if rows.cluster is None:
            return cls()
        clusters = rows.by_cluster()
        return cls(frozenset(clusters.keys[clusters.totals(copies[None])[0] > 0][:FEW_CLUSTERS].tolist()))

    @staticmethod
    def total(parts: Sequence["SomeClusters"]) -> "SomeClusters":
        return SomeClusters(frozenset(sorted(set().union(*(part.keys for part in parts)))[:FEW_CLUSTERS]))


class Support(NamedTuple):
    """Sums of the 0th, 2nd and 4th powers. (sum of x^2)^2 / sum of x^4 is an effective number of rows."""

    loadings: np.ndarray  # one row per arm, controls first
    scores: np.ndarray
    levered: float  # rows of leverage near 1
    control_clusters: SomeClusters = SomeClusters()
    treated_clusters: SomeClusters = SomeClusters()
    events: np.ndarray = np.zeros(2)  # by arm

    @classmethod
    def nothing(cls) -> "Support":
        return cls(np.zeros((2, 3)), np.zeros(3), 0.0)

    @classmethod
    def of(cls, rows: Rows, found: Contributions) -> "Support":
        def moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            squares = np.square(np.where(rows.copies > 0, values, 0))
            return np.stack([weights.sum(axis=-1), weights @ squares, weights @ (squares * squares)], axis=-1)

        treated = rows.copies * rows.arm
        arms = np.stack([rows.copies - treated, treated])
        loadings, scores = moments(found.loading, arms), moments(found.score, rows.copies)
        levered = rows.copies @ (found.leverage > HIGH_LEVERAGE)
        events = np.zeros(2) if rows.event is None else arms @ rows.event
        return cls(loadings, scores, levered, SomeClusters.of(rows, arms[0]), SomeClusters.of(rows, arms[1]), events)

    @property
    def counts(self) -> np.ndarray:
        """By arm, the rows without an event and with one."""
        return np.rint(np.column_stack([self.loadings[:, 0] - self.events, self.events])).astype(np.int64)

    def cluster_doubts(self, column: str, clusters: int, effective: float, names: tuple[str, str]) -> list[str]:
        """Like `doubts`. `effective` is the number of clusters that the error comes from."""
        remedy = "so it can be far too small. Check it with a wild cluster bootstrap, or by randomisation."
        if clusters < FEW_CLUSTERS:
            return [f"rests on only {clusters} clusters of {column!r}, {remedy}"]
        for name, some in zip(names, (self.control_clusters, self.treated_clusters), strict=True):
            if 0 < (count := len(some.keys)) < FEW_IN_AN_ARM:
                return [f"has {name} rows in only {count} of the {clusters:,} clusters of {column!r}, {remedy}"]
        if effective < FEW_RESIDUALS - 0.5:
            return [f"comes mostly from about {round(effective)} of the {clusters:,} clusters of {column!r}, {remedy}"]
        return []

    def doubts(self, names: tuple[str, str] = ("control", "treated")) -> list[str]:
        """Each completes the sentence "The standard error ...". `names` are the arms'."""
        arms = [
            f"{_effective_rows(moments)} {name} row{'s' * (round(_effective(moments)) != 1)}"
            for name, moments in zip(names, self.loadings, strict=True)
            if moments[0] and _effective(moments) < FEW_IN_AN_ARM - 0.5
        ]
        doubts = []
        if arms:
            doubts.append(
                f"rests on {' and '.join(arms[::-1])}. A robust error from so few rows can be far too small, "
                "so do not trust its test or interval."
            )
        elif _effective(self.scores) < FEW_RESIDUALS - 0.5:
            count = round(_effective(self.scores))
            doubts.append(
                f"comes mostly from the outcomes of about {count} row{'s' * (count != 1)}, so its test and interval "
                "are unreliable. Look for a missing-value code or a wrong unit, unless the outcome is rare."
            )
        if count := round(self.levered):
            doubts.append(
                f"leaves out {count:,} row{'s' * (count != 1)} of leverage near 1. The model fits such a row whatever "
                "its outcome is, so the effect can depend on it more than the error shows. Look for a wild value."
            )
        return doubts


def _effective(moments: np.ndarray) -> float:
    count, squares, fourths = moments
    return float(min(squares / fourths * squares, count) if fourths > 0 else count)


def _effective_rows(moments: np.ndarray) -> str:
    effective, count = round(_effective(moments)), round(moments[0])
    return f"only {count}" if effective == count else f"the equivalent of only {effective}"
