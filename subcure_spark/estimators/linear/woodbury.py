"""OLS after a deletion, without inverting X'X again: exactly by Woodbury, or by a Neumann series."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.linalg import safe_ratio, whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.partialling import OlsFit

LEAST_LEFT = 1e-5  # of a direction of X'X, or of y'y. Below it, subtraction leaves too few exact digits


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
