"""Inverting Gram matrices that may be singular."""

import numpy as np

RANK_TOLERANCE = 1e-11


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


def safe_ratio(numerator: np.ndarray, room: np.ndarray) -> np.ndarray:
    """numerator / room, where room is 1 - leverage. A row that is fitted exactly moves nothing."""
    return numerator / np.where(room > 1e-9, room, np.inf)
