"""A cross product as a race between two residual sums of squares, RSS(plus) - RSS(minus).

Leaving `wild` rows out of RSS(plus) only lowers it, so the proof may do that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.bounds.cross_product import CrossProduct, balance_of, confounders_of, mixed, plus_and_minus, rooted
from subcure_spark.design.basis import Basis
from subcure_spark.design.linalg import Inverse
from subcure_spark.design.rows import Rows
from subcure_spark.engine.caching import cached_property
from subcure_spark.engine.hashing import find

MOST_AXES = 64  # with more, the proof does not follow the rows' directions


@dataclass(frozen=True)
class Contrast:
    """`mixes` has one row for plus and one for minus, as in `CrossProduct`.

    Rows must be given in `basis`, and are scaled by the root of their weight. `axes` whiten the confounders of those
    that are not wild.
    """

    mixes: np.ndarray
    basis: Basis
    axes: np.ndarray
    wild: np.ndarray

    @classmethod
    def of(cls, product: CrossProduct, gram: np.ndarray, balance: float) -> "Contrast":
        mixes, axes = np.array(plus_and_minus(product.mixes, balance)), _steady_axes(gram, product.basis)
        return cls(mixes, product.basis, axes, np.zeros(0, np.uint64))

    def residuals(self, rows: Rows) -> np.ndarray:
        return rooted(rows, mixed(self.mixes, rows))

    def leverage(self, rows: Rows) -> np.ndarray:
        return rows.weighted(np.maximum(rows.quadratic(self._inverse), 0))

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self.axes @ self.axes.T

    def is_wild(self, rows: Rows) -> np.ndarray:
        wild = np.zeros(len(rows), bool)
        if len(self.wild):
            wild[find(self.wild, rows.cell)[0]] = True
        return wild

    def beside(self, columns: Sequence[int], gram: np.ndarray) -> "Contrast":
        """With axes for what is left of the confounders once these independent columns are partialled out."""
        taken = self.axes.T @ gram[:, list(columns)]
        axes = self.axes @ np.linalg.qr(taken, mode="complete")[0][:, len(columns) :]
        return replace(self, axes=_steadied(axes, gram) if axes.shape[1] else axes)

    def without(self, wild: Rows, core_gram: np.ndarray) -> "Contrast":
        """Refit plus on the other rows, whose Gram matrix is given. `wild` must be in hash order."""
        axes, mixes = _steady_axes(core_gram, self.basis), self.mixes.copy()
        lost = wild.totals(mixed(mixes[:1], wild) * wild.mass)[0]
        mixes[0, 2:] += axes @ (axes.T @ lost)
        return replace(self, mixes=mixes, axes=axes, wild=wild.cell)


def _steady_axes(gram: np.ndarray, basis: Basis) -> np.ndarray:
    gram = confounders_of(gram, basis)
    return _steadied(Inverse(gram, basis.dummies).whitener(), gram)


def _steadied(basis: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Axes that do not turn or flip with rounding noise, so the proof ignores the order of the rows."""
    if basis.shape[1] > MOST_AXES:
        return basis
    uneven = np.sqrt(gram.diagonal().clip(0)) * (1 + np.sin(np.arange(1, len(gram) + 1)) / 100)
    scaled = basis * uneven[:, None]
    turn = np.linalg.svd(scaled, full_matrices=False)[2].T
    return basis @ (turn * np.where(np.cos(np.arange(len(gram))) @ scaled @ turn < 0, -1, 1))


def balances(product: CrossProduct, sample: Rows, leaders: int) -> list[float]:
    """Good ones make u and v alike in the most helpful rows, or in all rows."""
    u, v = rooted(sample, product(sample))
    order = np.argsort(-u * v)
    leading = order[: np.searchsorted(np.cumsum(sample.copies[order]), leaders) + 1]
    return [balance_of(*(sample.copies[rows] @ values[rows] ** 2 for values in (u, v))) for rows in (leading, order)]
