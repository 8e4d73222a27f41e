"""A solution of estimating equations, and what deleting one row does to it.

With H for minus the Jacobian, a row's score is its equations times the `multipliers`, which solve H'm = the effect's
gradient. The scores' squares add up to the sandwich variance. Deleting a row is one Newton step without it.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from subcure_spark.design.linalg import safe_ratio
from subcure_spark.design.rows import Rows
from subcure_spark.engine.caching import cached_property
from subcure_spark.estimators.absorber import level_room, with_level_leverage
from subcure_spark.estimators.clusters import meat_change
from subcure_spark.estimators.contributions import Contributions
from subcure_spark.estimators.general.equation_sums import equations_at, predictors_at
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.model import Equations, Model, Values, lift_error

SLIGHT_WEIGHT = 1e-3  # a row with a lower working weight gets no warning for its leverage


def _dot(factors: Sequence[Values] | np.ndarray, terms: Iterable[tuple[int, Values]]) -> np.ndarray:
    return np.asarray(reduce(operator.add, (factors[i] * values for i, values in terms)))


class Elimination(NamedTuple):
    """The scalars' equations, once the regressions have been solved for them."""

    inverses: list[np.ndarray]  # of each regression's own block of H
    on_equations: np.ndarray  # the mix of the regressions' equations that each scalar's equation loses
    on_scalars: np.ndarray  # minus the move of the regressions' coefficients with each scalar
    inverse: np.ndarray  # of what is left of the scalars' block


class Lift(NamedTuple):
    """No lift and no difference are one hypothesis. So where the goal is a test, the fit's multipliers and error are
    those of the difference, over the control value.
    """

    multipliers: np.ndarray  # of the control value's logarithm, as is the next
    on_means: np.ndarray
    covariances: np.ndarray = np.full((2, 2), np.nan)  # of the difference and the control value, in units of that


@dataclass(frozen=True, kw_only=True)
class EquationFit(Fit):
    model: Model
    values: np.ndarray  # of the parameters
    multipliers: np.ndarray
    elimination: Elimination | None = None
    variance_shares: Values = 1.0  # of each scalar's equation
    means: np.ndarray | None = None
    on_means: np.ndarray | None = None  # the effect's gradient in them
    lift: Lift | None = None

    @property
    def is_close(self) -> bool:
        return self.count > 0 if self.model.is_linear else super().is_close

    @property
    def has_exact_effect(self) -> bool:
        return (self.model.is_linear and self.precise) or super().has_exact_effect

    @property
    def scalars(self) -> np.ndarray:
        return self.values[-self.model.scalars :]

    @property
    def coefficient(self) -> float:
        return float(self.scalars[0])

    @cached_property
    def reported(self) -> "EquationFit":
        if self.lift is None or not self.variance.followed:
            return self
        return replace(
            self,
            multipliers=self.multipliers - self.effect * self.lift.multipliers,
            on_means=self.on_means - self.effect * self.lift.on_means,
            error=lift_error(self.effect, self.lift.covariances),
            lift=None,
        )

    def interval(self, reach: float) -> tuple[float, float]:
        if self.lift is None:
            return super().interval(reach)
        return self.model.lift_interval(self.effect, self.lift.covariances, reach)

    def equations(self, rows: Rows) -> Equations:
        """`rows` are in the basis."""
        return rows.remembered("equations", self.values, lambda: equations_at(self.model, rows, self.values))

    def arm_weights(self, rows: Rows) -> np.ndarray | None:
        return self.model.arm_weights(rows, *predictors_at(self.model, self.basis(rows), self.values))

    def coefficient_scores(self, rows: Rows) -> np.ndarray | None:
        if self.elimination is None or self.means is not None or self.model.scalars > 1:
            return None
        own, pulls = self.scores(rows := self.basis(rows)), rows.weighted(self.equations(rows).values[0])
        return np.vstack([own, rows.times(self.elimination.inverses[0]) * pulls - self.elimination.on_scalars.T * own])

    def _factors(self, rows: Rows) -> list[Values]:
        """By which each equation enters a row's score."""
        coefficients, scalars = self.multipliers[: -self.model.scalars], self.multipliers[-self.model.scalars :]
        lines = coefficients.reshape(-1, rows.width)
        return rows.remembered("factors", self.multipliers, lambda: [*rows.times(lines), *scalars])

    def scores(self, rows: Rows) -> np.ndarray:
        """`rows` are in the basis."""
        values = enumerate(self.equations(rows).values)
        return rows.remembered("scores", self.multipliers, lambda: rows.weighted(_dot(self._factors(rows), values)))

    def score_lines(self, rows: Rows) -> np.ndarray:
        """The scores, and for a lift those of the control value."""
        if self.lift is None:
            return self.scores(rows)[None]
        coefficients, scalars = np.split(self.lift.multipliers, [-self.model.scalars])
        factors = [*rows.times(coefficients.reshape(-1, rows.width)), *scalars]
        return np.array([self.scores(rows), rows.weighted(_dot(factors, enumerate(self.equations(rows).values)))])

    def _reaches(self, rows: Rows) -> list[np.ndarray]:
        """A row's leverage on each regression, for a working weight of 1."""
        assert self.elimination is not None
        inverses = self.elimination.inverses
        return [
            rows.quadratic(inverse, f"reach {[id(each) for each in inverses].index(id(inverse))}")
            for inverse in inverses
        ]

    def _on_scalars(self, rows: Rows) -> list[np.ndarray]:
        """A row's leverage on each of the first outcome's scalars, beyond what the regressions explain."""
        return rows.remembered("on scalars", self.elimination, lambda: self._scalar_leverages(rows))

    def _scalar_leverages(self, rows: Rows) -> list[np.ndarray]:
        assert self.elimination is not None
        found, first, count = self.equations(rows), self.model.regressions, self.model.scalars // self.model.outcomes
        (_, on_equations, on_scalars, inverse), own_scalars = self.elimination, range(first, first + count)
        slopes = {(i - first, j - first): v for (i, j), v in found.slopes.items() if i in own_scalars and j >= first}
        for k, j in ((k, j) for k, j in found.slopes if k < first and j in own_scalars):
            span = slice(k * rows.width, (k + 1) * rows.width)
            moved = rows.times(on_scalars[j - first, span])
            for i, lost in enumerate(rows.times(on_equations[:count, span])):
                own = found.slopes.get((first + i, k), 0.0) - lost * found.slopes[k, k]
                slopes[i, j - first] = slopes.get((i, j - first), 0.0) - lost * found.slopes[k, j] - own * moved
        by_scalar = (((j, value) for (own, j), value in slopes.items() if own == i) for i in range(count))
        return [rows.weighted(_dot(-factors, terms)) for factors, terms in zip(inverse.T, by_scalar, strict=False)]

    def _with_levels(self, rows: Rows, share: float = 1.0) -> list[np.ndarray]:
        assert self.elimination is not None
        pairs = zip(self._reaches(rows), self.elimination.inverses, strict=True)
        return [with_level_leverage(rows, reach, inverse[0, 0], share) for reach, inverse in pairs]

    def leverage(self, rows: Rows) -> np.ndarray:
        """It is large too where a row defies its prediction."""
        found = self.equations(rows := self.basis(self.viewed(rows)))
        if self.model.is_linear:
            return self._with_levels(rows)[0] + self._on_scalars(rows)[0]
        misses = (np.abs(v) * (k not in self.model.linear_regressions) for k, v in enumerate(found.values))
        weights = (
            np.maximum(miss, -found.slopes[k, k])
            for k, miss in zip(range(self.model.regressions), misses, strict=False)
        )
        return reduce(np.add, map(np.multiply, weights, self._with_levels(rows)))

    def contributions(self, rows: Rows) -> Contributions:
        found, factors = self.equations(rows := self.basis(rows)), self._factors(rows)
        loading = rows.weighted(_dot(factors, found.outcome_slopes.items()) + np.zeros(len(rows)))
        weights = [-found.slopes[k, k] * (found.slopes[k, k] < -SLIGHT_WEIGHT) for k in range(self.model.regressions)]
        leverage = rows.weighted(reduce(np.maximum, map(np.multiply, weights, self._reaches(rows))))
        share, room = self._shares(rows) + 0 * loading, 1.0 if rows.level_mass is None else level_room(rows)
        for codes in rows.codes if self.model.is_linear else ():  # a row that is alone in its category
            leverage[self.gram.diagonal().take(codes) < rows.weighted(np.full(1, 1 + 1e-9))] = 0
        return Contributions(loading, self.scores(rows), leverage, share, room=room)

    def _shares(self, rows: Rows) -> np.ndarray:
        """Each row's part of the information about the effect. A mean prediction rests on all the coefficients."""
        if self.means is None:
            on_scalars = self._on_scalars(rows)
            return _dot(self.variance_shares * np.ones(self.model.scalars), enumerate(on_scalars))
        found, factors, first = self.equations(rows), self._factors(rows), self.model.regressions
        own = np.r_[: rows.width, first * rows.width]
        total = self.multipliers[own] @ self.sums.hessian[np.ix_(own, own)] @ self.multipliers[own]
        return rows.weighted(
            np.square(factors[0] + factors[first] * rows.treated) * (-found.slopes[0, 0] / (total or 1))
        )

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        inflation = self.inflation(rows) if error_factor else 1.0
        found, factors = self.equations(rows := self.basis(self.viewed(rows))), self._factors(rows)
        scores = without = self.scores(rows)
        for k, reach in enumerate(self._with_levels(rows, share)):  # the score once the regression has lost the row
            moved = safe_ratio(reach * found.values[k], 1 + reach * found.slopes[k, k])
            slopes = ((i, slope) for (i, j), slope in found.slopes.items() if j == k)
            without = without - moved * rows.weighted(_dot(factors, slopes))
        shift = safe_ratio(-share * without, 1 - share * reduce(np.maximum, self._on_scalars(rows)))
        if self.means is not None and self.on_means is not None:  # the row leaves the means too
            deviation = _dot(self.on_means, enumerate(mean.values for mean in found.means)) - self.on_means @ self.means
            shift -= share * rows.weighted(deviation) / np.maximum(self.sums.mass - share * rows.weighted(1.0), 1e-300)
        if not error_factor:
            return shift
        change = 2 * share * self._shares(rows) * self.error**2
        if self.variance.kind == "classical":
            change /= 2
        else:
            totals = self.lookup(rows, scores) if self.variance.clustered else None
            change += meat_change(scores, totals, share) * inflation
        return shift + error_factor * (np.sqrt(np.maximum(self.error**2 + change, 0)) - self.error)
