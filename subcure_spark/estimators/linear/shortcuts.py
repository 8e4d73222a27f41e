"""Least squares without a group, or without each of many small sets: deleting rows subtracts their Gram matrix."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from subcure_spark.design.basis import STRAINED, is_strained
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.partialling import OlsFit, OlsSums
from subcure_spark.estimators.model import Shortcuts
from subcure_spark.spec.target import Goal

MOST_WIDTH = 64  # the design is held with its dummies
WORST_CONDITION = 1e4
ZERO_PIVOT, SAFE_PIVOT = 1e-13, 1e-6  # as shares of a column's own sum of squares
MOST_BATCHED_VALUES = 4_000_000


class GramUpdate:
    """Works in the basis [whitened Z, u / |u|], in which the full table's Gram matrix is the identity."""

    def __init__(self, fit: OlsFit, rows: Rows, whole: bool, goal: Goal) -> None:
        self.fit, self.copies, self.goal = fit, rows.copies, goal
        u, r = fit.residuals(rows)
        columns = np.vstack([fit.basis(rows).times(whitener(fit.gram).T), u / np.sqrt(fit.spread), r])
        self.design = np.ascontiguousarray((columns * np.sqrt(rows.copies)).T)
        self.total = self.design.T @ self.design
        if not whole:
            self.total[:-1, -1] = 0  # as it is in the full table
        self.meat = (fit.error * fit.spread) ** 2 * max(fit.count - fit.rank, 1) / fit.count / fit.spread
        self.unseen_meat = 0.0 if whole else self.meat - rows.copies @ (columns[-2] * r) ** 2

    def statistics(self, members: list[np.ndarray]) -> np.ndarray:
        """effect + error_factor * error without each group. NaN where too few digits are left."""
        grams = np.empty((len(members), *self.total.shape))
        for gram, rows in zip(grams, members, strict=True):
            part = self.design.take(rows, axis=0)
            np.dot(part.T, part, out=gram)
        left = self.total - grams
        width = len(self.total) - 1
        inverse = np.linalg.inv(left[:, :-1, :-1] + 1e-13 * np.eye(width))
        steps = np.einsum("gij,gj->gi", inverse, left[:, :-1, -1])
        statistics = self.fit.effect + steps[:, -1] / np.sqrt(self.fit.spread)
        if self.goal.error_factor:
            errors = np.array([self._error(*group) for group in zip(members, inverse[:, -1], steps, strict=True)])
            counts = (self.fit.count - self.copies[rows].sum() for rows in members)
            factors = [self.goal.factor_at(self.fit.variance.freedom(count, self.fit.rank, None)) for count in counts]
            statistics += np.array(factors) * np.where(errors > 1e-4 * self.fit.error, errors, np.nan)
        sound = (np.abs(inverse).max(axis=(1, 2)) < WORST_CONDITION) & (left[:, -1, -1] > 1e-8 * self.total[-1, -1])
        return np.where(sound, statistics, np.nan)

    def _error(self, rows: np.ndarray, direction: np.ndarray, step: np.ndarray) -> float:
        """HC1, from the new residuals of the rows that are left."""
        scores = (self.design @ np.append(direction, 0)) * (self.design @ np.append(-step, 1))
        scores[rows] = 0
        count = self.fit.count - self.copies[rows].sum()
        meat = max(scores @ (scores / self.copies) + self.unseen_meat * direction[-1] ** 2, 0)
        return float(np.sqrt(meat * max(count, 0) / max(count - self.fit.rank, 1) / self.fit.spread))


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


class ExactShortcuts(Shortcuts):
    def group_update(self, fit: OlsFit, rows: Rows, whole: bool, goal: Goal) -> GramUpdate | None:
        knows_error = fit.variance.kind == "hc1" and not fit.variance.clustered
        suits = fit.is_ordinary and rows.width <= MOST_WIDTH and (knows_error or not goal.error_factor)
        return GramUpdate(fit, rows, whole, goal) if suits else None

    def subset_screen(self, fit: OlsFit, cells: Rows) -> BatchOls | None:
        suits = fit.is_ordinary and len(cells) * (cells.width + 2) ** 2 <= MOST_BATCHED_VALUES
        return BatchOls.of_cells(fit.basis(cells)) if suits else None

    def part_screen(self, fit: OlsFit, parts: Sequence[OlsSums]) -> BatchOls | None:
        small = len(parts) * (fit.basis.width + 2) ** 2 <= MOST_BATCHED_VALUES
        return BatchOls.of_parts(fit, parts) if small and fit.levels is None and fit.instruments is None else None

    def update_formula(self, fit: OlsFit) -> Literal["woodbury"] | None:
        return "woodbury" if fit.is_ordinary else None

    def kept_digits(self, fit: OlsFit, anchor: OlsFit) -> bool:
        inflation = (fit.inverted.matrix_diagonal * fit.gram.diagonal()).max()
        at_a_glance = fit.rank == anchor.rank and inflation * STRAINED < 1 and fit.instruments is None
        return fit.precise and bool(at_a_glance or not is_strained(fit.gram, fit.basis))
