"""Bounds through the rows' Gram matrix, after Rubinstein and Hopkins.

|sum(q)|^2 is the sum of q_i'q_j over all pairs of the deletion, so row i accounts for at most its k largest products.
The same holds for the squared Frobenius norm of M and (z_i'z_j)^2.
"""

import numpy as np

from subcure_spark.bounds.items import Items
from subcure_spark.bounds.prover import Pairwise

MOST_PAIRS = 200_000_000
MOST_STORED = 20_000_000
BLOCK_PAIRS = 2_000_000


def pairwise(items: Items, most: int) -> Pairwise | None:
    """For deletions of up to `most` rows. None where it is not affordable."""
    count = len(items.copies)
    copies = np.minimum(items.copies, most).astype(np.int64)
    if items.coordinates is None or len(items.plus) < count:
        return None
    if count * copies.sum() > MOST_PAIRS or count * most > MOST_STORED:
        return None
    z, all_z, all_plus = items.coordinates, items.coordinates.repeat(copies, axis=1), items.plus.repeat(copies)
    products, squares = np.zeros((2, count, most))
    step = max(1, BLOCK_PAIRS // len(all_plus))
    for rows in (slice(i, i + step) for i in range(0, count, step)):
        hat = z[:, rows].T @ all_z
        products[rows] = _running_top(hat * items.plus[rows, None] * all_plus, most)
        squares[rows] = _running_top(np.square(hat, out=hat), most)
    return Pairwise(products, squares)


def _running_top(values: np.ndarray, most: int) -> np.ndarray:
    if values.shape[1] > most:
        values.partition(-most, axis=1)
    best = np.maximum(np.sort(values[:, -most:], axis=1)[:, ::-1], 0)
    return np.cumsum(np.pad(best, ((0, 0), (0, most - best.shape[1]))), axis=1)
