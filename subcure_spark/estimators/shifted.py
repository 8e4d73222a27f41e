"""A stand-in for an analysis that must be refitted whole: its effect moves by the shifts of the deleted items.

The searches for patterns and drivers, the yardstick and the report see it as they see any estimator.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.scan import add
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.model import EstimatorOf
from subcure_spark.estimators.residuals import Contributions
from subcure_spark.estimators.variance import NO_CLUSTERS, ClusterScores

# The lines of an item's `Rows.working`: what its deletion adds to the effect, to the same on the target's scale, and to
# the squared error. Then its subject's loading, its share, and the score by which groups are compared.
EFFECT, AIMED, VARIANCE, LOADING, SHARE, SCORE = range(6)


class ShiftSums(NamedTuple):
    counts: np.ndarray  # the items, and their `AIMED` and `VARIANCE`
    scores: ClusterScores = NO_CLUSTERS
    loss: float = 0.0

    @property
    def magnitudes(self) -> np.ndarray:
        return self.counts[:1]


@dataclass(frozen=True, kw_only=True)
class ShiftFit(Fit):
    """It has the figures of the `true` fit."""

    true: Fit
    line: int = AIMED

    @classmethod
    def of(cls, true: Fit, basis: Basis, count: int, is_total: bool) -> "ShiftFit":
        figures = {name: getattr(true, name) for name in ("effect", "error", "rounding")}
        return cls(basis=basis, true=true, count=count, drift=0.0, is_total=is_total, **figures)

    @property
    def freedom(self) -> int | None:
        return self.true.freedom

    @property
    def reported(self) -> "ShiftFit":
        return replace(self, line=EFFECT, error=self.true.reported.error)

    def moved(self, shifts: np.ndarray, variances: np.ndarray, error_factor: float) -> np.ndarray:
        """The change in the goal's statistic."""
        if not error_factor:
            return shifts
        return shifts + error_factor * (np.sqrt(np.maximum(self.error**2 + variances, 0)) - self.error)

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        return self.moved(share * lines_of(rows)[self.line], share * lines_of(rows)[VARIANCE], error_factor)

    def leverage(self, rows: Rows) -> np.ndarray:
        return np.zeros(len(rows))

    def contributions(self, rows: Rows) -> Contributions:
        lines = lines_of(rows)
        scores = lines[SCORE] if self.line == EFFECT else -lines[AIMED]
        return Contributions(lines[LOADING], scores, lines[SHARE], lines[SHARE])


def lines_of(rows: Rows) -> np.ndarray:
    assert rows.working is not None
    return rows.working


@dataclass(frozen=True, kw_only=True)
class Shifted(EstimatorOf[ShiftFit, ShiftSums]):
    """`whole` are the sums of all items. `gain` corrects their shifts by what true fits have shown."""

    start: ShiftFit
    whole: np.ndarray
    gain: float = 1.0

    steps, most_steps = 1, 8

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[Shifted, ShiftFit]":
        return self, self.start

    def origin(self, basis: Basis | None = None) -> ShiftFit:
        return self.start

    def summarise(self, rows: Rows, anchor: ShiftFit, with_error: bool = True) -> ShiftSums:
        return ShiftSums(np.append(rows.copies.sum(), lines_of(rows)[[AIMED, VARIANCE]] @ rows.copies))

    def solve(self, sums: ShiftSums, anchor: ShiftFit, with_error: bool = True) -> ShiftFit | None:
        start, kept = self.start, sums.counts[0] / self.whole[0]
        if kept <= 0:
            return None
        shift, variance = self.gain * (self.whole - sums.counts)[1:] / (1.0 if start.is_total else kept)
        error = max(start.error**2 + variance, 0) ** 0.5
        return replace(start, effect=start.effect + shift, error=error, count=round(sums.counts[0]), sums=sums)

    def solve_held(
        self, rows: Rows, anchor: ShiftFit, rest: tuple[ShiftSums, ShiftFit] | None, with_error: bool
    ) -> tuple[ShiftSums, ShiftFit | None]:
        sums = add([self.summarise(rows, anchor), rest and rest[0]])
        return sums, self.solve(sums, anchor)

    def retreat(self, anchor: ShiftFit, sums: ShiftSums, good: object) -> None:
        return None

    def suits(self, basis: Basis, sums: ShiftSums, roughly: bool = False) -> bool:
        return True

    def rebased(self, anchor: ShiftFit, measure: Measure) -> ShiftFit:
        return anchor


@dataclass(frozen=True, kw_only=True)
class Returned(Fit):
    """What a function returned. It says nothing about single rows."""

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        raise NotImplementedError

    def leverage(self, rows: Rows) -> np.ndarray:
        raise NotImplementedError

    def contributions(self, rows: Rows) -> Contributions:
        raise NotImplementedError
