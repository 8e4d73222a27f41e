"""For least squares, "the effect reaches a threshold" means "a partial cross product loses its sign"."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from subcure_spark.bounds.in_passes import InPasses
from subcure_spark.bounds.measuring import Measurer
from subcure_spark.bounds.on_driver import OnDriver
from subcure_spark.bounds.proof import Proof
from subcure_spark.design.fixed.level_solver import MOST_DENSE
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.absorbed import projection_of
from subcure_spark.problem.statement import Problem


class LinearProof(Proof):
    def covers(self, problem: Problem) -> bool:
        return type(problem.estimator.model) is LeastSquares

    def obstacle(self, problem: Problem) -> str | None:
        if (instruments := cast(OlsFit, problem.before).instruments) is not None and len(instruments) > 1:
            return "no proof covers several instruments"
        if problem.query.fixed_effects and projection_of(problem.encoding).index.size > MOST_DENSE:
            return f"the fixed effects have over {MOST_DENSE} levels beside those of the largest"
        return None

    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        products = cross_products(cast(OlsFit, measurer.problem.before), threshold)
        for product in products:
            own = measurer.seeing(product, measurer.work / len(products))
            high = (OnDriver(own, low, high) if own.is_whole else InPasses(own, low, high, product.products)).bound()
        return high


@dataclass(frozen=True)
class CrossProduct:
    """Of u and v, which are free of the confounders and have a positive product over all rows.

    `mixes` has a row for each, with its coefficients on the treatment, the outcome and Z in the fit's basis.
    """

    mixes: np.ndarray
    products: np.ndarray | None = None  # uu, uv and vv of the table, where the fit gives them

    def __call__(self, rows: Rows) -> Rows:
        """Rows that are in the basis, with u as their treatment and v as their outcome."""
        u, v = self.mixes[:, :2] @ np.stack([rows.treated, rows.outcome]) + rows.times(self.mixes[:, 2:])
        return rows.with_columns(treated=u, outcome=v)


def cross_products(fit: OlsFit, threshold: float) -> list[CrossProduct]:
    """The effect stays on its side of the threshold while all of these are positive.

    With an instrument, the second one is the first stage.
    """
    side = np.sign(fit.effect - threshold)
    t = np.concatenate([[1, 0], -fit.coefficients[0]])
    v = side * (np.concatenate([[-fit.effect, 1], -fit.coefficients[1]]) + (fit.effect - threshold) * t)
    if not fit.basis.instruments:
        gap, spread = abs(fit.effect - threshold), fit.spread
        products = np.array([spread, gap * spread, gap**2 * spread + fit.residual_squares])
        return [CrossProduct(np.array([t, v]), products)]
    u = np.concatenate([[0, 0], -fit.coefficients[2]])
    return [CrossProduct(np.array([u, other])) for other in (v, t)]
