"""The fewest deletions that lower the sum of two arms' ratios by a gap. See docs/proofs.md.

An item is a row or a unit. It has a numerator a and a denominator b >= 0, and its arm's ratio is sum(a) / sum(b).
"""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

MOST_ROUNDS = 100
MARGIN = 1e-13  # of a sum's terms: rounding may only lower the bound


class ArmRatio:
    """Some of an arm's items, with a ratio that is centred at zero. `total` is the whole arm's sum of b.

    To lower the ratio by g, the best items are those of highest a + g b. No item that is left out lies above the
    line `floor`, which is an a and a b. For each number of deletions, `ends` brackets the best gain, and `surplus` has
    the kept items' least sum of a + g b at both ends.

    That sum is the whole arm's less the deleted items', so it loses digits where a wild item goes. It is lowered by
    `MARGIN` of its terms: of g times the total, and of the numerators' `size`.
    """

    def __init__(
        self, items: np.ndarray, total: float, size: float, floor: tuple[float, float] | None, most: int, gap: float
    ) -> None:
        (self.a, self.b, self.copies), self.total, self.size, self.floor = items, total, size, floor
        self.most = int(min(most, self.copies.sum() - (floor is None)))
        self.ends = np.array([[0.0], [gap]]).repeat(self.most + 1, axis=1)
        self.ends[1, 0] = 0  # no deletion, no gain
        self.surplus = np.array([self._surplus(0.0), self._surplus(gap)])

    def _ranked(self, gain: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The best items and their copies, up to `count` in all. One with a denominator always stays."""
        order = np.argsort(-(self.a + gain * self.b), kind="stable")
        copies = self.copies[order]
        if self.floor is None:
            copies[np.flatnonzero(self.b[order])[-1]] -= 1
        return order, np.diff(np.minimum(np.cumsum(copies), count), prepend=0).astype(np.int64)

    def _surplus(self, gain: float) -> np.ndarray:
        order, copies = self._ranked(gain, self.most)
        least = max(0.0, self.floor[0] + gain * self.floor[1]) if self.floor else 0.0
        scores = np.repeat(np.maximum(self.a[order] + gain * self.b[order], least), copies)
        whole = gain * self.total * (1 - MARGIN) - MARGIN * self.size
        return (whole - np.cumsum(np.append(0, scores), dtype=np.longdouble)).astype(float)

    def narrow(self, gain: float) -> None:
        surplus = self._surplus(gain)
        inside = (self.ends[0] < gain) & (gain < self.ends[1])
        for end, moves in enumerate((inside & (surplus <= 0), inside & (surplus > 0))):
            self.ends[end, moves], self.surplus[end, moves] = gain, surplus[moves]

    def highest_gains(self) -> np.ndarray:
        """The surplus is concave in the gain, so it passes zero no later than its chord does."""
        (low, high), (below, above) = self.ends, self.surplus
        gains = np.where(above <= 0, high, low + (high - low) * below / np.minimum(below - above, -1e-300))
        return np.minimum.accumulate(gains[::-1])[::-1]

    def deletion(self, gain: float, count: int) -> tuple[np.ndarray, float]:
        """The copies of each item that go in aiming for this gain, and the gain that they give."""
        order, copies = self._ranked(gain, count)
        deleted = np.zeros(len(order))
        deleted[order] = copies * (self.a[order] + gain * self.b[order] > 0)
        left = self.total - deleted @ self.b
        return deleted, float(deleted @ self.a / left) if left > 0 else 0.0


def fewest_items(arms: Sequence[ArmRatio], gap: float, most: int) -> tuple[int, list[np.ndarray] | None]:
    """A size below which nothing closes the gap, and each arm's part of a deletion of that size, if one is found."""
    covered = min([most, *(arm.most for arm in arms if arm.floor is not None)])
    count, tried = 1, set()
    for _ in range(MOST_ROUNDS):
        gains = [arm.highest_gains() for arm in arms]
        count = bisect_left(range(covered + 1), True, lo=count, key=lambda k: _best_split(gains, k)[1] >= gap)  # noqa: B023
        if count > covered:
            break
        sizes = _best_split(gains, count)[0]
        aims = tuple(float(line[size]) for line, size in zip(gains, sizes, strict=True))
        found = [arm.deletion(aim, size) for arm, aim, size in zip(arms, aims, sizes, strict=True)]
        if sum(gain for _, gain in found) >= gap * (1 - 1e-13):
            return count, [deleted for deleted, _ in found]
        if (sizes, aims) in tried:  # it would take items that were left out
            break
        tried.add((sizes, aims))
        for arm, aim, (_, gain) in zip(arms, aims, found, strict=True):
            arm.narrow(aim)
            arm.narrow(gain)  # Dinkelbach's step
    return count, None


def _best_split(gains: Sequence[np.ndarray], count: int) -> tuple[tuple[int, int], float]:
    """How many of at most `count` deletions each arm should have, and the gain at most."""
    first = gains[0][: count + 1]
    second = np.minimum(count - np.arange(len(first)), len(gains[1]) - 1)
    totals = first + gains[1][second]
    best = int(np.argmax(totals >= totals.max() * (1 - 1e-14)))
    return (best, int(second[best])), float(totals.max())
