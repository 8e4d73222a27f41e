"""Treat small categories apart, so that deleting most of one does not end the proof.

Deleting j of a category's n rows lowers its sum of squares by at most n / (n - j) times theirs, and never by more than
the whole. So each row can be charged in advance, whatever else is deleted, and the category's dummy leaves z.
"""

from dataclasses import replace

import numpy as np

from subcure_spark.bounds.contrast import MOST_AXES, Contrast
from subcure_spark.bounds.cross_product import rooted
from subcure_spark.bounds.items import Items
from subcure_spark.bounds.stratum_losses import recentring_charges
from subcure_spark.design.rows import Rows


def absorb(
    items: Items, contrast: Contrast, cells: Rows, column: int, largest: int, share: float | None
) -> Items | None:
    """Absorb the column's categories of up to `largest` rows. `items` must hold all of `cells` exactly.

    Losing more than `share` of a category is charged as losing all of it. That needs equal weights. Without a share,
    each row is charged its part of the category's whole.
    """
    codes, core = cells.codes[column], cells.with_copies(cells.copies * ~contrast.is_wild(cells))
    sizes, masses = (np.bincount(codes, values, cells.width) for values in (core.copies, core.mass))
    levels = np.flatnonzero((sizes > 0) & (sizes <= largest))
    if not len(levels) or (share is not None and cells.weight is not None):
        return None
    inside = np.isin(codes, levels) & (core.copies > 0)
    size = np.where(inside, sizes[codes], np.inf)
    leverage = np.maximum(items.leverage - cells.weighted(1 / np.where(inside, masses[codes], np.inf)), 0)

    def absorbed_terms(squares: np.ndarray) -> np.ndarray:
        if share is None:
            return inside * recentring_charges(core, codes, squares)
        heavy = np.floor(share * np.where(inside, size, 0)) + 1
        whole = np.bincount(codes, core.copies * squares, cells.width)[codes]
        return inside * np.maximum(squares * (heavy - 1) / (size - heavy + 1), whole / heavy - squares)

    coordinates = None
    if contrast.axes.shape[1] - len(levels) <= MOST_AXES:
        dummies = contrast.axes.T @ cells.gram(core.mass)[:, levels]
        others = np.linalg.qr(dummies, mode="complete")[0][:, len(levels) :]
        coordinates = rooted(cells, cells.times((contrast.axes @ others).T)) * (core.copies > 0)
    absorbed = np.stack([absorbed_terms(items.plus**2), absorbed_terms(leverage)])
    if share is None and coordinates is not None:
        widest = _widest(coordinates * np.sqrt(core.copies), codes, levels, cells.width)
        absorbed[1] = inside * cells.weighted(widest[codes] / np.where(inside, masses[codes], np.inf))
    # Plus is centred in each category only up to `offset`, which may cost this much of its sum of squares.
    miss = (
        2 * items.offset * (np.sqrt(core.copies @ items.plus**2) + items.offset) * max(1.0, float(sizes[levels].max()))
    )
    return replace(
        items,
        gain=items.gain + absorbed[0],
        length=np.sqrt(leverage) * np.abs(items.plus),
        leverage=leverage,
        coordinates=coordinates,
        absorbed=absorbed,
        needed=items.needed - miss,
    )


def _widest(coordinates: np.ndarray, codes: np.ndarray, levels: np.ndarray, width: int) -> np.ndarray:
    """By level, the largest eigenvalue of its rows' Gram matrix."""
    widest = np.zeros(width)
    for level in levels if len(coordinates) else ():
        widest[level] = np.linalg.norm(coordinates[:, codes == level], 2) ** 2 * (1 + 1e-9)
    return widest
