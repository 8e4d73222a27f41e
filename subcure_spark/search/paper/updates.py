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

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.caching import cached_property
from subcure_spark.errors import InputError
from subcure_spark.estimators.interface import Estimator, Fit
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.estimators.shortcuts import Update
from subcure_spark.spec.options import Options


@dataclass(frozen=True)
class WarmStart:
    """The update that every estimator has: an exact fit that starts from the last one."""

    estimator: Estimator
    near: Fit
    condition = ""

    @property
    def effect(self) -> float:
        return self.near.effect

    def shifts(self, rows: Rows) -> np.ndarray:
        return self.near.shifts(rows)

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "WarmStart | None":
        fit = fit_rows(self.estimator, _less(rows, positions, copies), self.near, with_error=False)
        return None if fit is None else WarmStart(self.estimator, fit)


def _less(rows: Rows, positions: np.ndarray, copies: np.ndarray) -> Rows:
    left = rows.copies.copy()
    np.subtract.at(left, positions, copies)
    return rows.with_copies(left)


@dataclass(frozen=True)
class Estimate:
    """`rows` keep their positions, and their copies are those that remain.

    `failures` counts the deletions so far at which the approximation's condition failed. Those were refitted.
    """

    estimator: Estimator
    options: Options
    rows: Rows
    model: Update
    failures: int = 0

    @property
    def effect(self) -> float:
        return self.model.effect

    @property
    def error(self) -> float:
        """The paper has no update for the standard error, so it costs a fit."""
        return np.nan if self.fit is None else self.fit.error

    @property
    def freedom(self) -> int | None:
        return None if self.fit is None else self.fit.freedom

    @cached_property
    def fit(self) -> Fit | None:
        """The exact fit of the remaining rows, with its standard error."""
        return fit_rows(self.estimator, self.rows, self.model.near)

    def without(self, positions: np.ndarray, copies: np.ndarray | None = None) -> "Estimate | None":
        """Delete `copies[i]` of row `positions[i]`, or one per mention. None if the effect is then not identified."""
        copies = np.ones(len(positions)) if copies is None else copies
        rows, kind = _less(self.rows, positions, copies), self.options.update
        model = None if kind == "refit" else self.model.without(self.rows, positions, copies)
        if model is not None:
            return replace(self, rows=rows, model=model)
        fresh = first_estimate(self.estimator, rows, self.options)
        return fresh and replace(fresh, failures=self.failures + (kind == "approx"))

    def refitted(self) -> "Estimate | None":
        """The same rows, without the error that the updates have gathered."""
        fresh = first_estimate(self.estimator, self.rows, self.options)
        return fresh and replace(fresh, failures=self.failures)

    def shifts(self, positions: np.ndarray, error_factor: float = 0.0) -> np.ndarray:
        """The change in effect + error_factor * error from deleting one copy of each row: minus its influence."""
        rows = self.rows.take(positions)
        if error_factor:
            return np.zeros(len(rows)) if self.fit is None else self.fit.shifts(rows, error_factor)
        return self.model.shifts(rows)

    def cautions(self) -> list[str]:
        """A warning if the approximation's condition has failed."""
        if not self.failures:
            return []
        reason = self.model.condition
        return [f"--update approx did not hold throughout: {reason}. Where that failed, the model was refitted."]


def first_estimate(estimator: Estimator, rows: Rows, options: Options) -> Estimate | None:
    """An exact fit of `rows`, to be updated as `options.update` says. None if the effect is not identified."""
    fit = fit_rows(estimator, rows)
    if fit is None:
        return None
    update = estimator.model.shortcuts.update(estimator, fit, rows, options)
    if update is None and options.update == "approx":
        raise InputError(
            f"--estimator {options.estimator} has no approximate update for this model. Use --update exact."
        )
    return Estimate(estimator, options, rows, update or WarmStart(estimator, fit))
