"""The normal equations of the coded levels, once the largest effect has been eliminated from them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from subcure_spark.design.linalg import whitener
from subcure_spark.spec.limits import LIMITS

MOST_DENSE = 400  # codes. Beyond that, conjugate gradients are quicker
TOLERANCE = 1e-12  # of the residual, as a share of the column's norm
DETERMINED = 1e-13  # of a level's mass. With less left, the largest effect determines the level
Sparse = Any  # one of SciPy's matrices, or an array for up to `MOST_DENSE` codes


class UnconvergedError(Exception):
    """Conjugate gradients were still moving after this many iterations."""

    def __init__(self, iterations: int) -> None:
        super().__init__(iterations)
        self.iterations = iterations


class LevelSystem:
    """The matrix is `assembled` - L'L, where L stacks the `links`. It is singular, and any solution will do."""

    def __init__(self, assembled: Sparse, links: Sequence[Sparse], mass: np.ndarray) -> None:
        self.assembled, self.links, diagonal = assembled, None, assembled.diagonal()
        if links:
            from scipy import sparse

            self.links = sparse.vstack(links, format="csr")
            diagonal = diagonal - np.asarray(self.links.power(2).sum(axis=0)).ravel()
        self.free = diagonal > DETERMINED * mass
        self.diagonal, self.mass = np.where(self.free, diagonal, 0.0), mass

    @property
    def is_iterated(self) -> bool:
        return len(self.mass) > MOST_DENSE

    @property
    def has_cancelled(self) -> bool:
        """Whether the elimination left few digits of some level, so that a solution needs refining."""
        return bool((self.diagonal < 1e-4 * self.mass)[self.free].any())

    def solve(self, totals: np.ndarray, norms: np.ndarray, is_late: Callable[[int], bool]) -> np.ndarray:
        """One solution for each row of `totals`, which sums a column of that norm by level."""
        if not self.is_iterated:
            axes = whitener(self.assembled, self.diagonal)
            return totals @ axes @ axes.T
        return np.array([self._iterated(*pair, is_late) for pair in zip(totals, norms, strict=True)])

    def _iterated(self, totals: np.ndarray, norm: float, is_late: Callable[[int], bool]) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, cg

        scale, done = np.where(self.free, self.diagonal, np.inf) ** -0.5, 0

        def times(vector: np.ndarray) -> np.ndarray:
            nonlocal done
            if (done := done + 1) > LIMITS.level_iterations or is_late(done // 100):
                raise UnconvergedError(done - 1)
            product = self.assembled @ (scaled := scale * vector)
            return scale * (product if self.links is None else product - self.links.T @ (self.links @ scaled))

        if not norm:
            return 0 * totals
        relative = {"rtol" if "rtol" in inspect.signature(cg).parameters else "tol": 0.0}  # renamed in SciPy 1.12
        operator = LinearOperator(self.assembled.shape, times, dtype=float)
        solution, failed = cg(
            operator, scale * totals, atol=TOLERANCE * norm, maxiter=LIMITS.level_iterations, **relative
        )
        if failed:
            raise UnconvergedError(done)
        return scale * solution
