"""The Fisher mini-batch update of the propensity model (Gabbay et al., algorithm 2)."""

from dataclasses import replace

import numpy as np

from subcure_spark.estimators.ipw import Ipw, IpwFit
from subcure_spark.estimators.linalg import RANK_TOLERANCE, whitener
from subcure_spark.options import Options
from subcure_spark.tables.rows import Rows

MOST_DRIFT = 0.01  # the Newton step that may still be due afterwards, as a root mean square over the rows


def fisher_update(
    ipw: Ipw, fit: IpwFit, rows: Rows, positions: np.ndarray, copies: np.ndarray, options: Options
) -> IpwFit | None:
    """The weighted means under the updated propensities. None if the steps end far from the best model."""
    ridge = ipw.ridge(fit.basis)
    theta, weight = fit.theta, rows.weight.copy()
    random = np.random.default_rng([options.seed, fit.count])
    deleted = np.repeat(positions, copies.astype(np.int64))
    for start in range(0, len(deleted), options.fisher_batch):
        np.subtract.at(weight, deleted[start : start + options.fisher_batch], 1)
        sums = ipw.summarise(rows.weighted(weight), replace(fit, theta=theta), with_error=False)
        fisher = sums.hessian + ridge
        basis = whitener(fisher)
        theta = theta + basis @ ((sums.gradient - ridge @ theta) @ basis)
        if options.fisher_noise:
            theta = theta + options.fisher_noise * _inverse_fourth_root(fisher) @ random.standard_normal(len(theta))
    anchor = replace(fit, theta=theta)
    sums = ipw.summarise(rows.weighted(weight), anchor, with_error=False)
    updated = ipw.solve(sums._replace(gradient=ridge @ theta), anchor, with_error=False)  # no further step
    if updated is None or options.fisher_noise:  # noise moves theta off the best model on purpose
        return updated
    due = sums.gradient - ridge @ theta
    return updated if due @ updated.inverse @ due <= MOST_DRIFT**2 * updated.count else None


def _inverse_fourth_root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    used = values > RANK_TOLERANCE * values.max()
    return (axes[:, used] * values[used] ** -0.25) @ axes[:, used].T
