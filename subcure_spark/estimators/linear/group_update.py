"""OLS without a group, for many groups at once: deleting rows subtracts their Gram matrix."""

import numpy as np

from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.spec.target import Goal

MOST_WIDTH = 64  # the design is held with its dummies
WORST_CONDITION = 1e4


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
