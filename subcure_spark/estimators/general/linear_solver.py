"""The general solver for linear regressions, each with one scalar. One step is exact, and sums simply add up."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis, choose_basis, is_strained
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.estimators.general.equations import Elimination, EquationFit, EquationSums
from subcure_spark.estimators.general.solver import GeneralSolver, Progress, Step
from subcure_spark.estimators.linear.ols import MOST_SHRINKAGE
from subcure_spark.estimators.model import Shortcuts
from subcure_spark.estimators.newton import UnsettledError, first_linear_fit


@dataclass(frozen=True)
class LinearSolver(GeneralSolver):
    floor: float = 0.0

    steps, most_steps = 1, 8  # further steps only win back digits

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[LinearSolver, EquationFit] | None":
        fit = first_linear_fit(self, sample, whole, measure)
        return None if fit is None else (replace(self, basis=fit.basis), fit)

    def suits(self, basis: Basis, sums: EquationSums, roughly: bool = False) -> bool:
        return not is_strained(sums.hessian[sums.spans[0], sums.spans[0]], basis)

    def rebased(self, anchor: EquationFit, measure: Measure) -> EquationFit:
        return self.origin(choose_basis(anchor.basis, measure, None))

    def retreat(
        self, anchor: EquationFit, sums: EquationSums, good: tuple[EquationFit, EquationSums] | None
    ) -> EquationFit | None:
        """An anchor that never saw a wild row can be far worse than none."""
        is_far = (sums.squares[: self.model.regressions] > MOST_SHRINKAGE * np.abs(sums.outcome_squares)).any()
        return self.origin(anchor.basis) if is_far and anchor.values.any() else None

    def solve_held(
        self, rows: Rows, anchor: EquationFit, rest: tuple[EquationSums, EquationFit] | None, with_error: bool
    ) -> tuple[EquationSums, EquationFit | None]:
        """The held rows' scores are taken after the step, where they are exact."""
        sums, fit = super().solve_held(rows, anchor, rest, False)
        if fit is None or not with_error:
            return sums, fit
        return sums, super().solve_held(rows, replace(fit, lookup=anchor.lookup), rest, True)[1]

    def verify(self, fit: EquationFit) -> None:
        """The absorber's own steps have no basis, so they can miss a direction that this one finds."""
        if (predictor := self.absorber.predictor) is not None and fit.precise and fit.elimination is not None:
            spread = fit.elimination.inverse[0, 0] ** 0.5
            if abs(fit.scalars[0] - predictor.slopes[0]) > 1e-3 * min(spread, 1 / self.encoding.dose_scale):
                raise UnsettledError(self, 1)

    def _gains(self, step: Step, eliminated: Elimination) -> np.ndarray:
        """By how much the step lowers each regression's squared residuals."""
        alone = (step.alone * step.totals[: len(step.alone)]).reshape(self.model.regressions, -1).sum(axis=1)
        return alone + step.of_scalars**2 / eliminated.inverse.diagonal()

    def _progress(self, sums: EquationSums, values: np.ndarray, step: Step, eliminated: Elimination) -> Progress:
        count, size, inverse = self.model.regressions, len(step.alone), eliminated.inverse.diagonal()
        parts = values**2 * sums.hessian.diagonal()
        terms = np.abs(sums.outcome_squares + parts[:size].reshape(count, -1).sum(axis=1) + parts[size:])
        gains, squares = self._gains(step, eliminated), sums.squares[:count]
        gained = np.maximum(gains - (8 * EPSILON) ** 2 * terms, 0)  # beyond rounding
        kept_digits = (inverse * sums.hessian.diagonal()[size:] < MOST_SHRINKAGE).all()
        precise = kept_digits and (gained <= MOST_SHRINKAGE * np.maximum(squares - gains, 0)).all()
        sizes = np.sqrt(np.abs(inverse * sums.outcome_squares) / sums.mass) + np.abs(values[size:])
        return Progress(float(np.sqrt(gained / np.maximum(squares, 1e-300)).max()), bool(precise), sizes)


class LinearShortcuts(Shortcuts):
    def kept_digits(self, fit: EquationFit, anchor: EquationFit) -> bool:
        return fit.precise and not is_strained(fit.gram, fit.basis)
