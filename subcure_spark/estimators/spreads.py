"""How widely each row's influence would vary under normal residuals, in a form that adds up over blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_DROPPED_BITS = 50  # of a float64, so that four bins span a doubling of the variance


@dataclass(frozen=True, eq=False)
class Spreads:
    """A histogram of variances, up to a common factor. `totals` has each bin's count, variance and share.

    A share is the part of the information about the effect that goes with a deletion.
    """

    bins: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, variances: np.ndarray, shares: np.ndarray, copies: np.ndarray) -> "Spreads":
        bins = np.abs(variances).view(np.int64) >> _DROPPED_BITS
        return cls._binned(bins, [copies, copies * variances, copies * shares])

    @classmethod
    def total(cls, parts: Sequence["Spreads"]) -> "Spreads":
        return cls._binned(np.concatenate([part.bins for part in parts]), np.hstack([part.totals for part in parts]))

    @classmethod
    def _binned(cls, bins: np.ndarray, values: Sequence[np.ndarray] | np.ndarray) -> "Spreads":
        totals = np.array([np.bincount(bins, line) for line in values], float)
        used = np.flatnonzero(totals[0])
        return cls(used, totals[:, used])


NO_SPREADS = Spreads(np.zeros(0, np.int64), np.zeros((3, 0)))
