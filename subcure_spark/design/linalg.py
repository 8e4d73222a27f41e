"""Inverting Gram matrices that may be singular."""

from typing import Any

import numpy as np

from subcure_spark.engine.turns import cached_property

RANK_TOLERANCE = 1e-11
NO_DUMMIES = slice(0, 0)


def spectrum(gram: np.ndarray, squares: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and axes with axes' gram axes = diag(values), found after scaling the diagonal to 1."""
    diagonal = gram.diagonal() if squares is None else squares
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, axes = np.linalg.eigh(gram * scale * scale[:, None])
    return values, axes * scale[:, None]


def whitener(gram: np.ndarray, squares: np.ndarray | None = None) -> np.ndarray:
    """W with W' gram W = I. It has one column per independent direction, and W W' inverts `gram`.

    Where other columns were partialled out of `gram`, `squares` is its diagonal from before that.
    """
    values, axes = spectrum(gram, squares)
    used = values > RANK_TOLERANCE * values.max(initial=1)
    return axes[:, used] / np.sqrt(values[used])


class Inverse:
    """A generalised inverse, as a diagonal plus axes axes'.

    The `dummies` are one category's columns. Their part of `gram` is diagonal, so only the rest needs eigenvalues.
    """

    def __init__(self, gram: np.ndarray, dummies: slice = NO_DUMMIES) -> None:
        self.diagonal, squares = np.zeros(len(gram)), gram.diagonal()
        if dummies == NO_DUMMIES:
            self.axes = whitener(gram)
            return
        self.diagonal[dummies] = 1 / np.where(squares[dummies] > 0, squares[dummies], np.inf)
        others = np.r_[: dummies.start, dummies.stop : len(gram)]
        means = gram[others, dummies] * self.diagonal[dummies]
        left = whitener(gram[np.ix_(others, others)] - means @ gram[others, dummies].T, squares[others])
        self.axes = np.zeros((len(gram), left.shape[1]))
        self.axes[others], self.axes[dummies] = left, -means.T @ left

    def __getstate__(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal, "axes": self.axes}

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.diagonal)) + self.axes.shape[1]

    @cached_property
    def matrix(self) -> np.ndarray:
        matrix = self.axes @ self.axes.T if self.axes.size else np.zeros(2 * self.diagonal.shape)
        np.fill_diagonal(matrix, matrix.diagonal() + self.diagonal)
        return matrix

    @property
    def matrix_diagonal(self) -> np.ndarray:
        return self.diagonal + np.square(self.axes).sum(axis=1)

    def whitener(self) -> np.ndarray:
        if not len(levels := np.flatnonzero(self.diagonal)):
            return self.axes
        axes = np.zeros((len(self.axes), self.rank))
        axes[levels, np.arange(len(levels))], axes[:, len(levels) :] = np.sqrt(self.diagonal[levels]), self.axes
        return axes

    def solve(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients for each row of `totals`, and the products that they explain."""
        whitened, means = totals @ self.axes, totals * self.diagonal
        return whitened @ self.axes.T + means, whitened @ whitened.T + means @ totals.T


def safe_ratio(numerator: np.ndarray, room: np.ndarray) -> np.ndarray:
    """numerator / room, where room is 1 - leverage. A row that is fitted exactly moves nothing."""
    return numerator / np.where(room > 1e-9, room, np.inf)
