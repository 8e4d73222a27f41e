"""Exact quantiles of a table's outcomes, from histograms whose bins know their lowest and highest value."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from subcure_spark.engine.scan import Block, Scan, Table
from subcure_spark.spec.limits import LIMITS

Window = tuple[float, float]
Outcomes = Callable[[Block], list[tuple[np.ndarray, np.ndarray]]]  # for each group of rows: their values and copies


class Ordered(NamedTuple):
    """Bins in ascending order. One holds all that is below the window, and one all that is above it."""

    counts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    dropped_bits: int = 0

    @classmethod
    def of(cls, window: Window, parts: Sequence["Ordered"]) -> "Ordered":
        counts, lows, highs = (np.concatenate([part[line] for part in parts]) for line in range(3))
        inside = np.flatnonzero((lows >= window[0]) & (lows <= window[1]) & (counts > 0))
        inside, bits = inside[np.argsort(lows[inside])], max(part.dropped_bits for part in parts)
        words = (lows[inside] + 0.0).view(np.int64)
        words ^= (words >> 63) & (2**63 - 1)  # which are then in the order of the values
        while (
            len(starts := np.flatnonzero(np.diff(words >> bits, prepend=(words[:1] >> bits) - 1))) > LIMITS.ordered_bins
        ):
            bits += 1
        bins = [
            operation.reduceat(line[inside], starts)
            for operation, line in ((np.add, counts), (np.minimum, lows), (np.maximum, highs))
        ]
        for place, beyond in ((0, lows < window[0]), (None, lows > window[1])):
            if (beyond := beyond & (counts > 0)).any():
                ends = counts[beyond].sum(), lows[beyond].min(), highs[beyond].max()
                bins = [
                    np.insert(line, len(line) if place is None else 0, end)
                    for line, end in zip(bins, ends, strict=True)
                ]
        return cls(bins[0], bins[1], bins[2], bits)

    @property
    def size(self) -> int:
        return round(self.counts.sum())

    def between(self, positions: np.ndarray | float) -> np.ndarray:
        """The least and the most that the values at these positions can be. Those count from 0, and interpolate."""
        ranks, reach = np.floor(positions), np.cumsum(self.counts)
        first, second = (
            np.searchsorted(reach, rank + 0.5).clip(max=len(reach) - 1) for rank in (ranks, np.ceil(positions))
        )
        return np.array(
            [ends[first] + (positions - ranks) * (ends[second] - ends[first]) for ends in (self.lows, self.highs)]
        )

    def around(self, share: float) -> Window:
        """A window with the values that a quantile interpolates."""
        position = share * (self.size - 1)
        return float(self.between(np.floor(position))[0]), float(self.between(np.ceil(position))[1])

    def share_above(self, value: float) -> float:
        return float(self.counts[self.lows > value].sum() / self.counts.sum())


def ordered(
    table: Table, columns: Sequence[str], outcomes: Outcomes, asked: Sequence[tuple[int, Window]]
) -> list[Ordered]:
    """One pass, for some groups and windows."""

    def measure(block: Block) -> list[Ordered]:
        groups = [Ordered(copies, values, values) for values, copies in outcomes(block)]
        return [Ordered.of(window, [groups[group]]) for group, window in asked]

    def merge(parts: list[list[Ordered]]) -> list[Ordered]:
        return [Ordered.of(window, own) for (_, window), *own in zip(asked, *parts, strict=True)]

    return table.scan(Scan(columns, measure, merge), "ordering the outcomes")


def quantiles(
    order: Callable[[Sequence[tuple[int, Window]]], list[Ordered]], asked: Sequence[tuple[int, float, Window]]
) -> list[tuple[float, Ordered]] | None:
    """For each group and share, as NumPy interpolates. A good window saves passes. None for an empty group."""
    found: dict[int, tuple[float, Ordered]] = {}
    windows = {place: window for place, (_, _, window) in enumerate(asked)}
    while windows:
        for place, bins in zip(list(windows), order([(asked[i][0], own) for i, own in windows.items()]), strict=True):
            if not bins.size:
                return None
            low, high = bins.between(asked[place][1] * (bins.size - 1))
            windows[place] = bins.around(asked[place][1])
            if low == high:
                found[place], _ = (float(low), bins), windows.pop(place)
    return [found[place] for place in range(len(asked))]
