"""The estimate after deleting rows that are held in memory (Gabbay et al., section 6).

    kind     OLS                           IPW
    exact    Woodbury identity             Newton's method from the last coefficients, to convergence
    approx   first-order Neumann series    one Fisher step per mini-batch
    refit    a fit from nothing            a fit from nothing

An estimate never changes. `without` returns a new one, so a deletion is tried by looking at the result and
committed by keeping it:

    estimate = first_estimate(problem.estimator, cells, problem.options)
    trial = estimate.without(positions, copies)
    if trial is not None and problem.goal.met(trial): ...
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subcure_spark.estimators.base import Estimator, Fit
from subcure_spark.estimators.fisher import fisher_update
from subcure_spark.estimators.fresh import fit_rows
from subcure_spark.estimators.ipw import Ipw, IpwFit
from subcure_spark.estimators.woodbury import NormalEquations
from subcure_spark.options import Options
from subcure_spark.tables.rows import Rows


@dataclass(frozen=True)
class Estimate:
    """`rows` keep their positions, and their weights count the copies that remain.

    `failures` counts the deletions so far at which the approximation's condition failed. Those were refitted.
    """

    estimator: Estimator
    options: Options
    rows: Rows
    model: Fit | NormalEquations
    failures: int = 0

    @property
    def effect(self) -> float:
        return self.model.effect

    @property
    def error(self) -> float:
        """The paper has no update for the standard error, so it costs a fit."""
        return np.nan if self.fit is None else self.fit.error

    @cached_property
    def fit(self) -> Fit | None:
        """The exact fit of the remaining rows, with its standard error."""
        if isinstance(self.model, NormalEquations):
            return fit_rows(self.estimator, self.rows)
        return fit_rows(self.estimator, self.rows, self.model)

    def without(self, positions: np.ndarray, copies: np.ndarray | None = None) -> "Estimate | None":
        """Delete `copies[i]` of row `positions[i]`, or one per mention. None if the effect is then not identified."""
        copies = np.ones(len(positions)) if copies is None else copies
        weight = self.rows.weight.copy()
        np.subtract.at(weight, positions, copies)
        rows, kind = self.rows.weighted(weight), self.options.update
        model: Fit | NormalEquations | None = None
        if isinstance(self.model, NormalEquations):
            deleted = self.rows.take(positions).weighted(copies)
            model = self.model.neumann(deleted) if kind == "approx" else self.model.woodbury(deleted)
        elif kind == "approx":
            assert isinstance(self.estimator, Ipw) and isinstance(self.model, IpwFit)
            model = fisher_update(self.estimator, self.model, self.rows, positions, copies, self.options)
        elif kind == "exact":
            model = fit_rows(self.estimator, rows, self.model, with_error=False)
        if model is not None:
            return replace(self, rows=rows, model=model)
        fresh = first_estimate(self.estimator, rows, self.options)
        return fresh and replace(fresh, failures=self.failures + (kind == "approx"))

    def refitted(self) -> "Estimate | None":
        """The same rows, without the error that the updates have gathered."""
        fresh = first_estimate(self.estimator, self.rows, self.options)
        return fresh and replace(fresh, failures=self.failures)

    def shifts(self, positions: np.ndarray, error_weight: float = 0.0) -> np.ndarray:
        """The change in effect + error_weight * error from deleting one copy of each row: minus its influence."""
        rows = self.rows.take(positions)
        if error_weight:
            return np.zeros(len(rows)) if self.fit is None else self.fit.shifts(rows, error_weight)
        if isinstance(self.model, NormalEquations):
            return self.model.shifts(rows, neumann=self.options.update == "approx")
        return self.model.shifts(rows)

    def cautions(self) -> list[str]:
        """A warning if the approximation's condition has failed."""
        if not self.failures:
            return []
        reason = (
            "the Neumann series needs the norm of (deleted X'X) / (X'X) to be below 1"
            if self.estimator.linear
            else "one Fisher step must land near the best propensity model"
        )
        return [f"--update approx did not hold throughout: {reason}. Where that failed, the model was refitted."]


def first_estimate(estimator: Estimator, rows: Rows, options: Options) -> Estimate | None:
    """An exact fit of `rows`, to be updated as `options.update` says. None if the effect is not identified."""
    fit = fit_rows(estimator, rows)
    if fit is None:
        return None
    incremental = estimator.linear and options.update != "refit"
    return Estimate(estimator, options, rows, NormalEquations.of(rows, fit) if incremental else fit)
