"""Treat small categories apart, so that deleting most of one does not end the proof.

Deleting j of a category's n rows lowers its sum of squares by at most n / (n - j) times theirs, and never by more than
the whole. So each row can be charged in advance, whatever else is deleted, and the category's dummy leaves z.
"""

from dataclasses import replace

import numpy as np

from subcure_spark.bounds.contrast import Contrast
from subcure_spark.bounds.items import MOST_AXES, Items
from subcure_spark.design.rows import Rows


def absorb(items: Items, contrast: Contrast, cells: Rows, column: int, largest: int, share: float) -> Items | None:
    """Absorb the column's categories of up to `largest` rows. `items` must hold all of `cells` exactly.

    Losing more than `share` of a category is charged as losing all of it.
    """
    assert cells.weight is None
    codes, weight = cells.codes[column], cells.copies * ~contrast.is_wild(cells)
    sizes = np.bincount(codes, weight, cells.width)
    levels = np.flatnonzero((sizes > 0) & (sizes <= largest))
    if not len(levels):
        return None
    inside = np.isin(codes, levels) & (weight > 0)
    size = np.where(inside, sizes[codes], np.inf)
    leverage = np.maximum(items.leverage - 1 / size, 0)
    heavy = np.floor(share * np.where(inside, size, 0)) + 1

    def spill(squares: np.ndarray) -> np.ndarray:
        whole = np.bincount(codes, weight * squares, cells.width)[codes]
        return inside * np.maximum(squares * (heavy - 1) / (size - heavy + 1), whole / heavy - squares)

    coordinates = None
    if contrast.axes.shape[1] - len(levels) <= MOST_AXES:
        dummies = contrast.axes.T @ cells.gram(weight)[:, levels]
        others = np.linalg.qr(dummies, mode="complete")[0][:, len(levels) :]
        coordinates = cells.times((contrast.axes @ others).T) * (weight > 0)
    spills = np.stack([spill(items.plus**2), spill(leverage)])
    # Plus is centred in each category only up to `offset`, which may cost this much of its sum of squares.
    miss = 2 * items.offset * (np.sqrt(weight @ items.plus**2) + items.offset) * max(1.0, float(sizes[levels].max()))
    return replace(
        items,
        gain=items.gain + spills[0],
        length=np.sqrt(leverage) * np.abs(items.plus),
        leverage=leverage,
        coordinates=coordinates,
        spill=spills,
        needed=items.needed - miss,
    )
