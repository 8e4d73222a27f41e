"""A solution of estimating equations, and what deleting one row does to it.

With H for minus the Jacobian, a row's score is its equations times the `multipliers`, which solve H'm = the effect's
gradient. The scores' squares add up to the sandwich variance. Deleting a row is one Newton step without it.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from subcure_spark.design.linalg import safe_ratio
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import meat_change
from subcure_spark.estimators.contributions import Contributions
from subcure_spark.estimators.general.equation_sums import equations_at
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.model import Equations, Model, Values

SLIGHT_WEIGHT = 1e-3  # a row with a lower working weight gets no warning for its leverage


def _dot(factors: Sequence[Values] | np.ndarray, terms: Iterable[tuple[int, Values]]) -> np.ndarray:
    return np.asarray(reduce(operator.add, (factors[i] * values for i, values in terms)))


class Elimination(NamedTuple):
    """The scalars' equations, once the regressions have been solved for them."""

    inverses: list[np.ndarray]  # of each regression's own block of H
    on_equations: np.ndarray  # the mix of the regressions' equations that each scalar's equation loses
    on_scalars: np.ndarray  # minus the move of the regressions' coefficients with each scalar
    inverse: np.ndarray  # of what is left of the scalars' block


@dataclass(frozen=True, kw_only=True)
class EquationFit(Fit):
    model: Model
    values: np.ndarray  # of the parameters
    multipliers: np.ndarray
    elimination: Elimination | None = None
    variance_shares: Values = 1.0  # of each scalar's equation

    @property
    def scalars(self) -> np.ndarray:
        return self.values[-self.model.scalars :]

    def equations(self, rows: Rows) -> Equations:
        """`rows` are in the basis."""
        return rows.remembered("equations", self.values, lambda: equations_at(self.model, rows, self.values))

    def _factors(self, rows: Rows) -> list[Values]:
        """By which each equation enters a row's score."""
        coefficients, scalars = self.multipliers[: -self.model.scalars], self.multipliers[-self.model.scalars :]
        return [*rows.times(coefficients.reshape(-1, rows.width)), *scalars]

    def scores(self, rows: Rows) -> np.ndarray:
        """`rows` are in the basis."""
        return rows.weighted(_dot(self._factors(rows), enumerate(self.equations(rows).values)))

    def _reaches(self, rows: Rows) -> list[np.ndarray]:
        """A row's leverage on each regression, for a working weight of 1."""
        assert self.elimination is not None
        inverses = enumerate(self.elimination.inverses)
        return [rows.weighted(rows.quadratic(inverse, f"reach {k}")) for k, inverse in inverses]

    def _on_scalars(self, rows: Rows, found: Equations) -> list[np.ndarray]:
        """A row's leverage on each scalar, beyond what the regressions explain."""
        assert self.elimination is not None
        first, (_, on_equations, on_scalars, inverse) = self.model.regressions, self.elimination
        slopes = {(i - first, j - first): value for (i, j), value in found.slopes.items() if min(i, j) >= first}
        for k, j in ((k, j) for k, j in found.slopes if k < first <= j):
            span = slice(k * rows.width, (k + 1) * rows.width)
            moved = rows.times(on_scalars[j - first, span])
            for i, lost in enumerate(rows.times(on_equations[:, span])):
                own = found.slopes.get((first + i, k), 0.0) - lost * found.slopes[k, k]
                slopes[i, j - first] = slopes.get((i, j - first), 0.0) - lost * found.slopes[k, j] - own * moved
        by_scalar = (((j, value) for (own, j), value in slopes.items() if own == i) for i in range(len(inverse)))
        return [rows.weighted(_dot(-factors, terms)) for factors, terms in zip(inverse.T, by_scalar, strict=True)]

    def leverage(self, rows: Rows) -> np.ndarray:
        """It is large too where a row defies its prediction."""
        found = self.equations(rows := self.basis(rows))
        weights = (np.maximum(np.abs(found.values[k]), -found.slopes[k, k]) for k in range(self.model.regressions))
        return reduce(np.add, map(np.multiply, weights, self._reaches(rows)))

    def contributions(self, rows: Rows) -> Contributions:
        found, factors = self.equations(rows := self.basis(rows)), self._factors(rows)
        loading = rows.weighted(_dot(factors, found.outcome_slopes.items()) + np.zeros(len(rows)))
        weights = [-found.slopes[k, k] * (found.slopes[k, k] < -SLIGHT_WEIGHT) for k in range(self.model.regressions)]
        leverage = reduce(np.maximum, map(np.multiply, weights, self._reaches(rows)))
        scores = rows.weighted(_dot(factors, enumerate(found.values)))
        return Contributions(loading, scores, leverage, self._shares(self._on_scalars(rows, found)) + 0 * loading)

    def _shares(self, on_scalars: list[np.ndarray]) -> np.ndarray:
        return _dot(self.variance_shares * np.ones(len(on_scalars)), enumerate(on_scalars))

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        found, factors = self.equations(rows := self.basis(rows)), self._factors(rows)
        scores = without = rows.weighted(_dot(factors, enumerate(found.values)))
        for k, reach in enumerate(self._reaches(rows)):  # the score as it is once the regression has lost the row
            moved = safe_ratio(-share * reach * found.values[k], 1 + share * reach * found.slopes[k, k])
            slopes = ((i, slope) for (i, j), slope in found.slopes.items() if j == k)
            without = without + moved * rows.weighted(_dot(factors, slopes))
        on_scalars = self._on_scalars(rows, found)
        shift = safe_ratio(-share * without, 1 - share * reduce(np.add, on_scalars))
        if not error_factor:
            return shift
        change = 2 * share * self._shares(on_scalars) * self.error**2
        if self.variance.kind == "classical":
            change /= 2
        else:
            change += meat_change(scores, self.lookup(rows) if self.variance.clustered else None, share)
        return shift + error_factor * (np.sqrt(np.maximum(self.error**2 + change, 0)) - self.error)
