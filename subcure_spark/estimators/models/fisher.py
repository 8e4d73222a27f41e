"""The Fisher mini-batch update of the propensity model (Gabbay et al., algorithm 2)."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.linalg import RANK_TOLERANCE, whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.general.equation_fit import EquationFit
from subcure_spark.estimators.general.solver import GeneralSolver
from subcure_spark.estimators.shortcuts import Shortcuts
from subcure_spark.spec.options import Options

MOST_DRIFT = 0.01  # the Newton step that may still be due afterwards, as a root mean square over the rows


@dataclass(frozen=True)
class FisherSteps:
    solver: GeneralSolver
    near: EquationFit
    options: Options
    condition = "one Fisher step must land near the best propensity model"

    @property
    def effect(self) -> float:
        return self.near.effect

    def shifts(self, rows: Rows) -> np.ndarray:
        return self.near.shifts(rows)

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "FisherSteps | None":
        """The weighted means under the updated propensities. None if the steps end far from the best model."""
        solver, fit, options = self.solver, self.near, self.options
        ridge, left, size = solver.ridge(fit.basis), rows.copies.copy(), rows.width
        random = np.random.default_rng([options.seed, fit.count])
        deleted = np.repeat(positions, copies.astype(np.int64))
        for start in range(0, len(deleted), options.fisher_batch):
            np.subtract.at(left, deleted[start : start + options.fisher_batch], 1)
            sums = solver.summarise(rows.with_copies(left), fit, with_error=False)
            fisher, theta = sums.hessian[:size, :size] + ridge, fit.values[:size]
            axes = whitener(fisher)
            theta = theta + axes @ ((sums.totals[:size] - ridge @ theta) @ axes)
            if options.fisher_noise:
                theta = theta + options.fisher_noise * _inverse_fourth_root(fisher) @ random.standard_normal(size)
            fit = replace(fit, values=np.append(theta, fit.scalars))
        sums = solver.summarise(rows.with_copies(left), fit, with_error=False)
        due = sums.totals[:size] - ridge @ fit.values[:size]
        as_solved = sums._replace(totals=sums.totals - np.append(due, 0 * fit.scalars))  # so that only the means move
        if (updated := solver.solve(as_solved, fit, with_error=False)) is None or updated.elimination is None:
            return None
        landed = due @ updated.elimination.inverses[0] @ due <= MOST_DRIFT**2 * updated.count
        return replace(self, near=updated) if landed or options.fisher_noise else None  # noise misses on purpose


class FisherShortcuts(Shortcuts):
    def update(self, estimator: GeneralSolver, fit: EquationFit, rows: Rows, options: Options) -> FisherSteps | None:
        return FisherSteps(estimator, fit, options) if options.update == "approx" else None


def _inverse_fourth_root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    used = values > RANK_TOLERANCE * values.max()
    return (axes[:, used] * values[used] ** -0.25) @ axes[:, used].T
