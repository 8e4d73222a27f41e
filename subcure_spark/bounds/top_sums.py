"""The most that any k rows add up to, from a histogram that adds up over blocks."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_DROPPED_BITS = 46  # of a float64, so that 64 bins span a doubling
_INFINITE = 0x7FF << 6  # the bin of infinity


@dataclass(frozen=True, eq=False)
class TopSums:
    """Of the positive values, highest bin first. `totals` has each bin's count and sum, then sums of other columns."""

    bins: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, copies: np.ndarray, *others: np.ndarray) -> "TopSums":
        values = np.where(np.isnan(values), np.inf, values)
        used = np.flatnonzero((values > 0) & (copies > 0))
        values, copies = values[used], copies[used]
        lines = [copies, copies * values, *(copies * column[used] for column in others)]
        return cls._binned(values.view(np.int64) >> _DROPPED_BITS, lines)

    @classmethod
    def total(cls, parts: Sequence["TopSums"]) -> "TopSums":
        return cls._binned(np.concatenate([part.bins for part in parts]), np.hstack([part.totals for part in parts]))

    @classmethod
    def _binned(cls, bins: np.ndarray, lines: Sequence[np.ndarray] | np.ndarray) -> "TopSums":
        highest = bins.max(initial=0)
        places = highest - bins
        totals = np.array([np.bincount(places, line) for line in lines], float)
        used = np.flatnonzero(totals[0])
        return cls(highest - used, totals[:, used])

    def _last(self, k: float) -> tuple[int, float]:
        """The bin of the k-th value, and how many of its values are among the first k."""
        reach = np.cumsum(self.totals[0])
        place = int(np.searchsorted(reach, k))
        return place, k - (reach[place - 1] if place else 0)

    def _edges(self, place: int) -> np.ndarray:
        return (np.minimum(self.bins[place] + np.arange(2), _INFINITE) << _DROPPED_BITS).view(float)

    def __call__(self, k: float) -> float:
        """No k of the values have a larger sum."""
        place, taken = self._last(k)
        whole = float(self.totals[1, :place].sum())
        if place == len(self.bins) or not taken:
            return whole * (1 + 1e-12)
        (count, total), (low, high) = self.totals[:2, place], self._edges(place)
        return np.inf if np.isinf(high) else (whole + min(taken * high, total - (count - taken) * low)) * (1 + 1e-12)

    def value_at(self, k: int) -> float:
        """About the k-th value, or the last."""
        return float(self._edges(min(self._last(k)[0], len(self.bins) - 1))[0]) if len(self.bins) else 0.0

    def others(self, k: int) -> np.ndarray:
        """About the other columns' sums over the rows of the k largest values."""
        place, taken = self._last(k)
        share = taken / self.totals[0, place : place + 1]
        return self.totals[2:, :place].sum(axis=1) + self.totals[2:, place : place + 1] @ share


def first_size(is_possible: Callable[[int], bool], high: int) -> int:
    """The first size from 1 that is possible, or `high`. Where a size is not, no smaller one may be."""
    return bisect_left(range(high), True, lo=1, key=is_possible)
