"""Fisher's exact test, two-sided, and the fewest changes to a table of counts that overturn it."""

from itertools import combinations, count
from typing import NamedTuple

import numpy as np

TIE = 1e-7  # R's: a table that is likelier by less counts as equally likely
MOST_TABLES = 20_000  # that are tried to prove a deletion
SPLITS = 40


def p_values(treated: int, controls: int, events: int, reach: int = 40) -> tuple[np.ndarray, np.ndarray]:
    """The treated arm's possible events, within about `reach` standard deviations, and the p-value of each."""
    rows = treated + controls
    middle, spread = events * treated / rows, (events * (rows - events) * treated * controls / rows**3) ** 0.5
    width = reach * (spread + 8)
    own = np.arange(max(0, events - controls, int(middle - width)), min(treated, events, int(middle + width)) + 1)
    steps = own[:-1].astype(float)
    logs = np.cumsum(np.log((treated - steps) * (events - steps) / ((steps + 1) * (controls - events + steps + 1))))
    chances = np.exp((logs := np.append(0, logs)) - logs.max())
    ascending = np.sort(chances)
    return own, np.cumsum(ascending)[np.searchsorted(ascending, chances * (1 + TIE), "right") - 1] / ascending.sum()


def p_value(counts: np.ndarray, reach: int = 40) -> float:
    """`counts` are by arm, with the controls first, and then without and with the event."""
    controls, treated = counts.sum(axis=1).tolist()
    own, values = p_values(treated, controls, int(counts[:, 1].sum()), reach)
    return min(float(values[own == counts[1, 1]].sum()), 1.0)


class Trial(NamedTuple):
    """The goal is to lose, or to reverse, significance in the direction of `sign`. Answers count by cell."""

    counts: np.ndarray
    sign: float
    alpha: float
    reverses: bool

    def meets(self, contrast: np.ndarray | float, p: np.ndarray | float) -> np.ndarray:
        """`contrast` has the sign of the treated arm's rate less the controls'."""
        is_significant, own = np.less(p, self.alpha * (1 - TIE)), self.sign * np.asarray(contrast)
        return is_significant & (own < 0) if self.reverses else ~is_significant | (own <= 0)

    def _is_met(self, counts: np.ndarray) -> bool:
        if counts.min() < 0 or not counts.sum(axis=1).all():
            return False
        return bool(self.meets(float(counts[1, 1] * counts[0, 0] - counts[0, 1] * counts[1, 0]), p_value(counts, 9)))

    def fewest_edits(self, most: int) -> tuple[np.ndarray | None, int]:
        """And the bound. Each number of events in all takes at least as many edits as it differs from the table's."""
        (controls, treated), now = self.counts.sum(axis=1).tolist(), self.counts[:, 1]
        best, size = None, most + 1
        for distance in count():
            if distance >= size:
                break
            for events in sorted({int(now.sum()) + distance, int(now.sum()) - distance}):
                if 0 <= events <= treated + controls:
                    own, p = p_values(treated, controls, events, 9)
                    moves = np.array([events - own, own])[:, self.meets(own * controls - (events - own) * treated, p)]
                    sizes = np.abs(moves := moves - now[:, None]).sum(axis=0)
                    if sizes.min(initial=size) < size:
                        best, size = moves[:, sizes.argmin()], int(sizes.min())
        return None if best is None else np.maximum(np.column_stack([best, -best]), 0), size

    def fewest_deletions(self, most: int) -> tuple[np.ndarray | None, int]:
        """And the bound. Small deletions are all tried. Larger ones take rows only from the two cells that help."""
        helping, found, tried = (np.eye(2, dtype=int) if self.sign > 0 else 1 - np.eye(2, dtype=int)), [], 0
        for share in np.linspace(0, 1, SPLITS + 1):

            def deleted(size: int, share: float = share) -> np.ndarray:
                return np.minimum(helping * [[first := round(share * size)], [size - first]], self.counts)

            low, high = 0, min(most, int(np.vdot(helping, self.counts)))
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if self._is_met(self.counts - deleted(middle)) else (middle, high)
            found += [deleted(high)] * self._is_met(self.counts - deleted(high))
        best = min(found, key=np.sum, default=None)
        for size in range(1, most + 1 if best is None else best.sum()):
            if (tried := tried + (size + 1) * (size + 2) * (size + 3) // 6) > MOST_TABLES:
                return best, size
            for cuts in combinations(range(size + 3), 3):
                if self._is_met(self.counts - (gone := np.diff([-1, *cuts, size + 3]).reshape(2, 2) - 1)):
                    return gone, size
        return best, most + 1 if best is None else int(best.sum())

    def walsh_index(self) -> int | None:
        """Walsh et al. (2014) add events to the arm that has fewer, here in proportion, until significance is lost."""
        change = np.outer([1, 0] if self.sign > 0 else [0, 1], [-1, 1])
        most = -int(np.vdot(np.minimum(change, 0), self.counts))
        return next((size for size in range(most + 1) if self._is_met(self.counts + size * change)), None)
