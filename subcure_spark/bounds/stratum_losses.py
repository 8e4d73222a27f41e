"""How much a stratum's sum of squares can fall when rows are deleted and the rest is centred anew.

It falls by the deleted rows' own squares, and by at most their share of the stratum's mass times its whole sum.
"""

from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.top_sums import TopSums
from subcure_spark.design.rows import Rows


def recentring_charges(rows: Rows, places: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """What one copy of each row can add to its own weighted square. The strata must be whole."""
    totals, masses = np.bincount(places, rows.copies * squares), np.bincount(places, rows.mass)
    return rows.weighted((totals / np.where(masses > 0, masses, np.inf))[places])


class Losses(NamedTuple):
    """`charges` include the recentring of whole strata. `shared` has the others' rows, masses and squares."""

    charges: TopSums
    shared: np.ndarray
    weights: TopSums  # of the rows in shared strata

    @classmethod
    def of(cls, rows: Rows, places: np.ndarray, shared: int, squares: np.ndarray, with_own: bool = True) -> "Losses":
        """Without `with_own`, only what recentring adds to the deleted rows' own squares."""
        is_shared, lines = places < shared, (rows.copies, rows.mass, rows.copies * squares)
        return cls(
            TopSums.of(with_own * squares + ~is_shared * recentring_charges(rows, places, squares), rows.copies),
            np.array([np.bincount(places, line, shared)[:shared] for line in lines], float),
            TopSums.of(rows.weighted(is_shared * 1.0), rows.copies),
        )

    def __call__(self, k: int) -> float:
        """No deletion of k rows loses more."""
        counts, masses, totals = self.shared[:, self.shared[0] > 0]
        rates = totals / masses
        recentring = min(TopSums.of(rates, counts)(k) * self.weights(1), rates.max(initial=0) * self.weights(k))
        return self.charges(k) + recentring
