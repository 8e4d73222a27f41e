"""Safeguards for Newton's method on the logistic loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subcure_spark.estimators.ipw.weighting import IpwSums

MOST_RETREATS = 40  # in one step


@dataclass(frozen=True)
class LossPoint:
    """The penalised loss at one theta."""

    theta: np.ndarray
    sums: IpwSums
    ridge: np.ndarray

    @property
    def loss(self) -> float:
        return float(self.sums.loss + self.theta @ self.ridge @ self.theta / 2)

    @property
    def slope(self) -> np.ndarray:
        """Downhill."""
        return self.sums.gradient - self.ridge @ self.theta

    def is_worse_than(self, other: "LossPoint") -> bool:
        return not self.loss <= other.loss + 1e-12 * other.sums.counts[3]

    def is_worse_than_nothing(self) -> bool:
        """Even odds cost log 2 a row."""
        return bool(self.theta.any()) and not self.loss <= self.sums.counts[3]

    def is_held_back(self) -> bool:
        """A wild row's curvature makes Newton's steps slight, while the other rows still pull on its column."""
        pull = self.slope[: len(self.sums.noise)]
        return bool((self.sums.dominated & (pull**2 > 1e-14 * (np.abs(self.sums.noise) + 1))).any())

    def short_of(self, there: "LossPoint") -> np.ndarray:
        """Where the two points' tangents cross. A wild row puts a kink in the loss, and this lands near it."""
        step = there.theta - self.theta
        fall, rise = float(self.slope @ step), float(-there.slope @ step)
        share = (self.loss - there.loss + rise) / (fall + rise) if fall + rise > 0 else 0.0
        return self.theta + step * (share if 1e-6 < share < 0.9 else 1e-6 if share <= 1e-6 else 0.5)


def descended(here: LossPoint, step: np.ndarray, at: Callable[[np.ndarray], LossPoint]) -> LossPoint | None:
    there = at(here.theta + step)
    for _ in range(MOST_RETREATS):
        if not there.is_worse_than(here):
            return there
        there = at(here.short_of(there))
    return None


def step_length(step: np.ndarray, sums: IpwSums) -> float:
    """The change in log odds for a typical row, or for the rows of one category if that is larger."""
    first = sums.hessian[0]
    typical = np.sqrt(abs(step @ sums.hessian @ step) / max(first[0], 1e-300))
    return max(float(typical), float(np.abs(step[1:][sums.hessian.diagonal()[1:] == first[1:]]).max(initial=1e-300)))
