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
from typing import Any, Protocol, cast

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.linalg import RANK_TOLERANCE, safe_ratio, whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.turns import cached_property
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.general.equations import EquationFit
from subcure_spark.estimators.general.solver import GeneralSolver
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.spec.options import Options

LEAST_LEFT = 1e-5  # of a direction of X'X, or of y'y. Below it, subtraction leaves too few exact digits
MOST_DRIFT = 0.01  # the Newton step that may still be due afterwards, as a root mean square over the rows


@dataclass(frozen=True)
class NormalEquations:
    """A = X'X and X'y, in coordinates where A was the identity at the last full fit.

    X's columns are the confounders in `basis` times `axes`, then the treatment's residual on them, scaled to length 1.
    """

    basis: Basis
    axes: np.ndarray
    on_confounders: np.ndarray  # the treatment's coefficients
    length: float  # of the treatment's residual
    gram: np.ndarray
    inverse: np.ndarray
    moments: np.ndarray  # X'y
    outcome_left: float  # y'y, less the share of it that must stay
    approximate: bool
    near = None
    condition = "the Neumann series needs the norm of (deleted X'X) / (X'X) to be below 1"

    @classmethod
    def of(cls, rows: Rows, fit: OlsFit, approximate: bool) -> "NormalEquations":
        """`fit` is the OLS fit of `rows`."""
        axes, length = whitener(fit.gram), float(np.sqrt(fit.spread))
        weighted = rows.copies * rows.outcome
        moments = np.append(fit.basis(rows).totals(weighted[None])[0] @ axes, fit.effect * length)
        identity, squares = np.eye(len(moments)), float(weighted @ rows.outcome)
        left = (1 - LEAST_LEFT**2) * squares
        return cls(fit.basis, axes, fit.coefficients[0], length, identity, identity, moments, left, approximate)

    @property
    def effect(self) -> float:
        return float(self.inverse[-1] @ self.moments / self.length)

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "NormalEquations | None":
        deleted = rows.take(positions).with_copies(copies)
        return self.neumann(deleted) if self.approximate else self.woodbury(deleted)

    def woodbury(self, deleted: Rows) -> "NormalEquations | None":
        """(A - UU')^-1 = A^-1 + A^-1 U (I - U'A^-1 U)^-1 U'A^-1. None if A - UU' is nearly singular."""
        left, factor = self._less(deleted)
        reach = self.inverse @ factor
        room, axes = np.linalg.eigh(np.eye(factor.shape[1]) - factor.T @ reach)
        if room.min(initial=1) < LEAST_LEFT or left.outcome_left < 0:
            return None
        half = reach @ axes / np.sqrt(room)
        inverse = self.inverse + half @ half.T
        return replace(left, inverse=inverse) if inverse.diagonal().max() < 1 / LEAST_LEFT else None

    def neumann(self, deleted: Rows) -> "NormalEquations | None":
        """(A - D)^-1 is about A^-1 + A^-1 D A^-1. None if all that was deleted brings the norm of D A^-1 to 1."""
        left, factor = self._less(deleted)
        try:
            np.linalg.cholesky(left.gram - LEAST_LEFT * np.eye(len(left.gram)))
        except np.linalg.LinAlgError:
            return None
        reach = self.inverse @ factor
        return replace(left, inverse=self.inverse + reach @ reach.T) if left.outcome_left >= 0 else None

    def shifts(self, rows: Rows) -> np.ndarray:
        """What either update does to the effect, for each row alone."""
        shifts = np.empty(len(rows))
        step = max(1, 2**20 // len(self.moments))
        for start in range(0, len(rows), step):
            part = rows.take(np.arange(start, min(start + step, len(rows))))
            x = self._design(part)
            reach = self.inverse @ x
            leverage, residual = np.einsum("ij,ij->j", x, reach), part.outcome - self.moments @ reach
            pull = residual + leverage * part.outcome if self.approximate else safe_ratio(residual, 1 - leverage)
            shifts[start : start + step] = reach[-1] * pull / -self.length
        return shifts

    def _design(self, rows: Rows) -> np.ndarray:
        """X, with one column per row."""
        rows = self.basis(rows)
        return np.vstack([rows.times(self.axes.T), (rows.treated - rows.times(self.on_confounders)) / self.length])

    def _less(self, deleted: Rows) -> tuple["NormalEquations", np.ndarray]:
        """The sums without these rows, and a U with UU' = their X'X that has at most as many columns as X."""
        x, weighted = self._design(deleted), deleted.copies * deleted.outcome
        factor = x * np.sqrt(deleted.copies)
        if len(deleted) > len(x):
            values, axes = np.linalg.eigh(factor @ factor.T)
            factor = axes * np.sqrt(np.maximum(values, 0))
        left = replace(
            self,
            gram=self.gram - factor @ factor.T,
            moments=self.moments - x @ weighted,
            outcome_left=self.outcome_left - float(weighted @ deleted.outcome),
        )
        return left, factor


@dataclass(frozen=True)
class FisherSteps:
    """The mini-batch update of the propensity model (algorithm 2)."""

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


def _inverse_fourth_root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    used = values > RANK_TOLERANCE * values.max()
    return (axes[:, used] * values[used] ** -0.25) @ axes[:, used].T


class Update(Protocol):
    """A model that follows deletions without a fit from nothing."""

    @property
    def effect(self) -> float: ...

    @property
    def near(self) -> Any:
        """A fit from which an exact one can start, or None."""

    @property
    def condition(self) -> str:
        """What an approximation needs, in words."""

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "Update | None":
        """None where the update cannot follow, so that a refit is due."""

    def shifts(self, rows: Rows) -> np.ndarray: ...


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
    exact_p = None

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
    formula, is_approximate = estimator.model.shortcuts.update_formula(fit), options.update == "approx"
    update: Update = WarmStart(estimator, fit)
    if formula == "woodbury" and options.update != "refit":
        update = NormalEquations.of(rows, cast(OlsFit, fit), is_approximate)
    elif formula == "fisher" and is_approximate:
        update = FisherSteps(cast(GeneralSolver, estimator), cast(EquationFit, fit), options)
    elif is_approximate:
        raise InputError(
            f"--estimator {options.estimator} has no approximate update for this model. Use --update exact."
        )
    return Estimate(estimator, options, rows, update)
