"""The OLS effect after each of many small deletions, for the exhaustive search."""

from collections.abc import Sequence

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.partialling import OlsFit, OlsSums

ZERO_PIVOT, SAFE_PIVOT = 1e-13, 1e-6  # as shares of a column's own sum of squares
MOST_BATCHED_VALUES = 4_000_000


class BatchOls:
    """Each deletion's Gram matrix of [intercept, dummies, numbers, treatment, outcome] is one column of a batch."""

    def __init__(self, grams: np.ndarray, copies: np.ndarray, dense: int, offset: float = 0.0) -> None:
        """`grams[:, :, i]` is of [Z, treatment, outcome - offset * treatment] for one copy of item i."""
        self.size, self.copies, self.offset = len(grams), copies, offset
        width = self.size - 2
        order = np.r_[0, dense:width, 1:dense, width, width + 1]
        self.numeric = range(width - dense + 1, width)
        self.products = grams[np.ix_(order, order)].reshape(self.size**2, -1)
        self.total = self.products @ self.copies[:, None]
        self.batch = max(16, min(2**17 // self.size**2, 2**22 // len(copies)))

    @classmethod
    def of_cells(cls, cells: Rows) -> "BatchOls":
        columns = np.column_stack([cells.matrix(), cells.treated, cells.outcome]).T
        return cls(columns[:, None] * columns, cells.copies, len(cells.dense))

    @classmethod
    def of_parts(cls, fit: OlsFit, parts: Sequence[OlsSums]) -> "BatchOls":
        """Their sums hold residuals, which differ from the columns only by what Z and the effect explain."""
        grams = [
            np.block([[part.gram, part.cross.T], [part.cross, part.products[[0, 1, 1, 2]].reshape(2, 2)]])
            for part in parts
        ]
        return cls(np.stack(grams, axis=-1), np.ones(len(parts)), len(fit.basis.offsets), fit.effect)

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
        effects = np.where(np.isfinite(pivot), factors[0] + self.offset, np.nan)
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
