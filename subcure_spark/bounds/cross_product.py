"""Restate "the linear effect reaches a threshold" as "a partial cross product loses its sign"."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.conditioning import without
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.partialling import OlsFit


@dataclass(frozen=True)
class CrossProduct:
    """Of u and v, which are free of the confounders and have a positive product over all rows.

    `mixes` has a row for each, with its coefficients on the treatment, the outcome and Z in `basis`.
    """

    mixes: np.ndarray
    basis: Basis

    def __call__(self, rows: Rows) -> np.ndarray:
        """u and v of rows that are in the basis."""
        return mixed(self.mixes, rows)


def mixed(mixes: np.ndarray, rows: Rows) -> np.ndarray:
    return mixes[:, :2] @ np.stack([rows.treated, rows.outcome]) + rows.times(mixes[:, 2:])


def cross_products(fit: OlsFit, threshold: float, side: float | None = None) -> list[CrossProduct]:
    """The effect stays on its `side` of the threshold while all of these are positive.

    With an instrument, the second one is the first stage.
    """
    side = np.sign(fit.effect - threshold) if side is None else side
    t = np.concatenate([[1, 0], -fit.coefficients[0]])
    v = side * (np.concatenate([[-fit.effect, 1], -fit.coefficients[1]]) + (fit.effect - threshold) * t)
    if not fit.basis.instruments:
        return [CrossProduct(np.array([t, v]), fit.basis)]
    u = np.concatenate([[0, 0], -fit.coefficients[2]])
    return [CrossProduct(np.array([u, other]), fit.basis) for other in (v, t)]


def confounders_of(gram: np.ndarray, basis: Basis) -> np.ndarray:
    return without(gram, basis.instruments)


def balance_of(squares_u: float, squares_v: float) -> float:
    """λ, such that λu and v/λ are alike. Any positive one gives a proof."""
    return float(np.float32((squares_v / squares_u) ** 0.25)) or 1.0 if min(squares_u, squares_v) > 0 else 1.0


def plus_and_minus(u_and_v: np.ndarray, balance: float) -> tuple[np.ndarray, np.ndarray]:
    """The cross product is the residual sum of squares of the first, less that of the second."""
    u, v = u_and_v
    return (balance * u + v / balance) / 2, (balance * u - v / balance) / 2


def rooted(rows: Rows, values: np.ndarray) -> np.ndarray:
    """Times the root of the weight, which makes a weighted regression a plain one."""
    return values if rows.weight is None else values * np.sqrt(rows.weight)
