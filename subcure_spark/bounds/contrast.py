"""Restate "the OLS effect reaches a threshold" as a race between two residual sums of squares.

With u the treatment's residual and v that of +-(outcome - threshold * treatment), u'v is positive at first, and
the threshold is reached when it is not. It equals RSS(plus) - RSS(minus), where plus and minus are
(balance * u +- v / balance) / 2. Leaving `wild` rows out of RSS(plus) only lowers it, so the proof may do that.
"""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import find
from subcure_spark.estimators.linear.partialling import OlsFit


@dataclass(frozen=True)
class Contrast:
    """`weights` and `coefficients` have one row for plus and one for minus: on (t, y) and on Z.

    Rows must be given in `basis`. `axes` whiten the confounders of those that are not wild.
    """

    weights: np.ndarray
    coefficients: np.ndarray
    basis: Basis
    axes: np.ndarray
    wild: np.ndarray

    @classmethod
    def of(cls, fit: OlsFit, threshold: float, balance: float) -> "Contrast":
        side = np.sign(fit.effect - threshold)
        on_z, rest = fit.coefficients
        u = np.concatenate([[1, 0], -on_z])
        v = side * np.concatenate([[-threshold, 1], -rest - (fit.effect - threshold) * on_z])
        both = np.array([balance * u + v / balance, balance * u - v / balance]) / 2
        return cls(both[:, :2], both[:, 2:], fit.basis, _steady_axes(fit.gram), np.zeros(0, np.uint64))

    def residuals(self, rows: Rows) -> np.ndarray:
        return self.weights @ np.stack([rows.treated, rows.outcome]) + rows.times(self.coefficients)

    def leverage(self, rows: Rows) -> np.ndarray:
        return np.maximum(rows.quadratic(self.axes @ self.axes.T), 0)

    def is_wild(self, rows: Rows) -> np.ndarray:
        wild = np.zeros(len(rows), bool)
        if len(self.wild):
            wild[find(self.wild, rows.cell)[0]] = True
        return wild

    def without(self, wild: Rows, core_gram: np.ndarray) -> "Contrast":
        """Refit plus on the other rows, whose Gram matrix is given. `wild` must be in hash order."""
        axes = _steady_axes(core_gram)
        lost = wild.totals(self.residuals(wild)[:1] * wild.copies)[0]
        coefficients = self.coefficients + [axes @ (axes.T @ lost), np.zeros(len(lost))]
        return replace(self, coefficients=coefficients, axes=axes, wild=wild.cell)


def _steady_axes(gram: np.ndarray) -> np.ndarray:
    """A whitener whose axes do not turn or flip with rounding noise, so the proof ignores the order of the rows."""
    basis = whitener(gram)
    uneven = np.sqrt(gram.diagonal().clip(0)) * (1 + np.sin(np.arange(1, len(gram) + 1)) / 100)
    scaled = basis * uneven[:, None]
    turn = np.linalg.svd(scaled, full_matrices=False)[2].T
    return basis @ (turn * np.where(np.cos(np.arange(len(gram))) @ scaled @ turn < 0, -1, 1))


def balances(fit: OlsFit, threshold: float, sample: Rows, leaders: int) -> list[float]:
    """Any balance gives a proof. Good ones make u and v alike in the most helpful rows, or in all rows."""
    plus, minus = Contrast.of(fit, threshold, 1.0).residuals(sample)
    u, v = plus + minus, plus - minus
    order = np.argsort(-u * v)
    leading = order[: np.searchsorted(np.cumsum(sample.copies[order]), leaders) + 1]

    def balance(rows: np.ndarray) -> float:
        spreads = [np.sqrt(sample.copies[rows] @ values[rows] ** 2) for values in (v, u)]
        return float(np.float32(np.sqrt(spreads[0] / spreads[1]))) if min(spreads) > 0 else 1.0

    return [balance(leading), balance(order)]
