"""How much a stratum's sum of squares can fall when rows are deleted and the rest is centred anew.

If the deleted rows hold at most a `share` of the stratum's mass, it falls by at most their squares over 1 - share.
Otherwise it falls by at most all of it, and that takes a known number of rows.
"""

from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.top_sums import TopSums
from subcure_spark.design.rows import Rows

SHARES = (1 / 2, 1 / 4, 1 / 16)


def stratum_totals(rows: Rows, places: np.ndarray, squares: np.ndarray, least: int) -> np.ndarray:
    """By stratum: rows, mass, fourth powers of the weights, and `squares`."""
    fourths = rows.copies if rows.weight is None else rows.copies * rows.weight**4
    return np.array([np.bincount(places, v, least) for v in (rows.copies, rows.mass, fourths, rows.copies * squares)])


def fewest_to_pass(totals: np.ndarray, share: float, heaviest: float) -> np.ndarray:
    """No fewer rows hold more than this share of each stratum's mass: by the largest weight, and by Hölder."""
    wanted = share * totals[1] * (1 - 1e-12)
    by_moment = wanted * np.cbrt(wanted / np.maximum(totals[2], 1e-300))
    return np.floor(np.maximum(wanted / heaviest, by_moment * (1 - 1e-12))) + 1


class Leverages(NamedTuple):
    """`whole` has, for each share, what a row is charged if its stratum loses more than that."""

    rows: TopSums
    shared: np.ndarray
    whole: "ByShare"

    @classmethod
    def of(cls, rows: Rows, places: np.ndarray, shared: int, leverage: np.ndarray, heaviest: float) -> "Leverages":
        totals = stratum_totals(rows, places, leverage, shared)
        own = totals[:, shared:]
        charges = (TopSums.of(own[3] / fewest_to_pass(own, share, heaviest), own[0]) for share in SHARES)
        return cls(TopSums.of(leverage, rows.copies), totals[:, :shared], ByShare(*charges))

    def most_lost(self, k: int, heaviest: float) -> float:
        """No deletion of k rows takes a larger share from the Gram matrix of the centred confounders."""
        bounds = []
        for share, whole in zip(SHARES, self.whole, strict=True):
            fewest = fewest_to_pass(self.shared, share, heaviest)
            heavy = TopSums.of(self.shared[3] / fewest * (fewest <= k), self.shared[0])
            bounds.append(TopSums.total([whole, heavy, self.rows.times(1 / (1 - share))])(k))
        return min(bounds)


class ByShare(NamedTuple):
    half: TopSums
    quarter: TopSums
    sixteenth: TopSums
