"""The OLS effect after each of many small deletions, for the exhaustive search."""

import numpy as np

from subcure_spark.design.rows import Rows

ZERO_PIVOT, SAFE_PIVOT = 1e-13, 1e-6  # as shares of a column's own sum of squares
MOST_BATCHED_VALUES = 4_000_000


class BatchOls:
    """Each deletion's Gram matrix of [intercept, dummies, numbers, treatment, outcome] is one column of a batch."""

    def __init__(self, cells: Rows) -> None:
        order = np.r_[0, len(cells.dense) : cells.width, 1 : len(cells.dense)]
        columns = np.column_stack([cells.matrix()[:, order], cells.treated, cells.outcome]).T
        self.numeric = range(cells.width - len(cells.dense) + 1, cells.width)
        self.size, self.copies = len(columns), cells.copies
        self.products = (columns[:, None] * columns).reshape(self.size**2, -1)
        self.total = self.products @ self.copies[:, None]
        self.batch = max(16, min(2**17 // self.size**2, 2**22 // len(cells)))

    def effects(self, deletions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each effect, or NaN if it is not identified; and how far rounding may have moved it, which may be inf."""
        gram = self._grams(deletions).reshape(self.size, self.size, -1)
        squares = np.maximum(np.einsum("iik->ik", gram), 1e-300)
        doubtful = np.zeros(len(deletions), bool)
        for j in range(self.size - 1):  # Gaussian elimination, which passes over collinear columns
            share = gram[j, j] / squares[j]
            collinear = squares[j] <= 1e-300 if j in self.numeric else np.abs(share) <= ZERO_PIVOT
            doubtful |= ~collinear & (share < SAFE_PIVOT)
            pivot = np.where(share > ZERO_PIVOT, gram[j, j], np.inf)
            factors = gram[j, j + 1 :] / pivot
            for i in range(j + 1, self.size):
                gram[i, i:] -= gram[j, i] * factors[i - j - 1 :]
        effects = np.where(np.isfinite(pivot), factors[0], np.nan)
        return effects, np.where(doubtful, np.inf, 1e-7 * np.sqrt(squares[-1] / pivot))

    def _grams(self, deletions: np.ndarray) -> np.ndarray:
        """By subtraction, or from the remaining rows where a wild row's deletion would cancel digits."""
        grams = self.total - self.products.take(deletions[:, 0], axis=1)
        for positions in deletions.T[1:]:
            grams -= self.products.take(positions, axis=1)
        diagonal = slice(None, None, self.size + 1)
        lossy = np.flatnonzero((grams[diagonal] < self.total[diagonal] / 16).any(axis=0))
        kept = np.repeat(self.copies[:, None], len(lossy), axis=1)
        for positions in deletions[lossy].T:
            kept[positions, np.arange(len(lossy))] -= 1
        grams[:, lossy] = self.products @ kept
        return grams
