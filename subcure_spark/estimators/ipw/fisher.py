"""The Fisher mini-batch update of the propensity model (Gabbay et al., algorithm 2)."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.linalg import RANK_TOLERANCE, whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.interface import EstimatorOf
from subcure_spark.estimators.ipw.weighting import IpwFit, IpwSums
from subcure_spark.spec.options import Options

MOST_DRIFT = 0.01  # the Newton step that may still be due afterwards, as a root mean square over the rows


@dataclass(frozen=True)
class FisherSteps:
    ipw: EstimatorOf[IpwFit, IpwSums]
    near: IpwFit
    ridge: np.ndarray
    options: Options
    condition = "one Fisher step must land near the best propensity model"

    @property
    def effect(self) -> float:
        return self.near.effect

    def shifts(self, rows: Rows) -> np.ndarray:
        return self.near.shifts(rows)

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "FisherSteps | None":
        """The weighted means under the updated propensities. None if the steps end far from the best model."""
        ipw, fit, ridge, options = self.ipw, self.near, self.ridge, self.options
        theta, left = fit.theta, rows.copies.copy()
        random = np.random.default_rng([options.seed, fit.count])
        deleted = np.repeat(positions, copies.astype(np.int64))
        for start in range(0, len(deleted), options.fisher_batch):
            np.subtract.at(left, deleted[start : start + options.fisher_batch], 1)
            sums = ipw.summarise(rows.with_copies(left), replace(fit, theta=theta), with_error=False)
            fisher = sums.hessian + ridge
            axes = whitener(fisher)
            theta = theta + axes @ ((sums.gradient - ridge @ theta) @ axes)
            if options.fisher_noise:
                theta = theta + options.fisher_noise * _inverse_fourth_root(fisher) @ random.standard_normal(len(theta))
        anchor = replace(fit, theta=theta)
        sums = ipw.summarise(rows.with_copies(left), anchor, with_error=False)
        updated = ipw.solve(sums._replace(gradient=ridge @ theta), anchor, with_error=False)  # no further step
        if updated is None:
            return None
        due = sums.gradient - ridge @ theta
        landed = due @ updated.inverse @ due <= MOST_DRIFT**2 * updated.count
        return replace(self, near=updated) if landed or options.fisher_noise else None  # noise misses on purpose


def _inverse_fourth_root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    used = values > RANK_TOLERANCE * values.max()
    return (axes[:, used] * values[used] ** -0.25) @ axes[:, used].T
