"""The sums of a model's estimating equations, their solution, and what deleting one row does to that.

The parameters are one vector: each regression's coefficients of Z, and then the scalars. With H for minus the
Jacobian, a row's score is its equations times the `multipliers`, which solve H'm = the effect's gradient. The scores'
squares add up to the sandwich variance. Deleting a row is one Newton step without it.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import accumulate, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from subcure_spark.design.linalg import safe_ratio
from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import single, top
from subcure_spark.engine.turns import cached_property
from subcure_spark.estimators.absorber import level_room, with_level_leverage
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.model import Equations, Model, Values, lift_error
from subcure_spark.estimators.residuals import Contributions
from subcure_spark.estimators.variance import NO_CLUSTERS, ClusterScores, meat_change

CERTAIN = 1e-6  # a row with a smaller residual and working weight is predicted with certainty
NEAR_THE_LIMIT = 64  # rows
SLIGHT_WEIGHT = 1e-3  # a row with a lower working weight gets no warning for its leverage


class EquationSums(NamedTuple):
    counts: np.ndarray  # all rows, and those of the treated arm
    mass: float
    loss: float
    totals: np.ndarray  # of the equations
    hessian: np.ndarray  # minus their Jacobian
    curvatures: np.ndarray  # of each scalar's entry on that diagonal, in the parameters
    meat: np.ndarray | float  # their products, if the error was asked for
    squares: np.ndarray  # each scalar's entry on the meat's diagonal, and each regression's squared residuals
    noise: np.ndarray  # for each regression and dense column: about what the meat's diagonal is
    uncertain: np.ndarray  # the same shape: positive unless the column is zero in all rows that are not certain
    outcome_squares: np.ndarray
    tallies: np.ndarray
    means: np.ndarray  # their totals
    mean_slopes: np.ndarray  # and the Jacobian of those
    scores: ClusterScores = NO_CLUSTERS
    by_row: np.ndarray | float = 0.0  # for counts: the products of the anchor's scores, which keep more digits

    @property
    def spans(self) -> list[slice]:
        """Each regression's place among the parameters."""
        return _places(len(self.totals) - len(self.curvatures), *self.noise.shape)[0]

    @property
    def dense(self) -> np.ndarray:
        """The places of the dense columns, in the shape of `noise`."""
        return _places(len(self.totals) - len(self.curvatures), *self.noise.shape)[1]

    @property
    def in_loss(self) -> np.ndarray:
        """Marks the regressions' coefficients, and the scalars on which they depend."""
        marks, size = np.ones(len(self.totals), bool), self.spans[-1].stop
        marks[size:] = self.hessian[:size, size:].any(axis=0)
        return marks

    @property
    def magnitudes(self) -> np.ndarray:
        return np.append(self.hessian.diagonal()[self.dense], self.outcome_squares)

    @property
    def dominated(self) -> np.ndarray:
        """The dense columns whose curvature comes from rows that are certain. Elsewhere it is about their noise."""
        return self.hessian.diagonal()[self.dense] > 100 * self.noise

    def moved(self, step: np.ndarray) -> "EquationSums":
        """The expansion to first order. The loss has its second order too, and the scalars have their `curvatures`."""
        inside = step * self.in_loss
        change = inside @ (self.hessian @ inside / 2 - self.totals) if self.loss else 0.0
        scalars, bent, hessian = np.arange(self.spans[-1].stop, len(step)), self.curvatures @ step, self.hessian.copy()
        hessian[scalars, scalars] += bent
        totals = self.totals - hessian @ step
        hessian[scalars] += self.curvatures * step[scalars, None]
        means = self.means + self.mean_slopes @ step
        return self._replace(loss=self.loss + change, totals=totals, hessian=hessian, means=means)


@lru_cache(maxsize=64)
def _places(size: int, regressions: int, dense: int) -> tuple[list[slice], np.ndarray]:
    starts = range(0, size, width := size // regressions)
    return [slice(start, start + width) for start in starts], np.add.outer(starts, range(dense))


def predictors_at(model: Model, rows: Rows, parameters: np.ndarray) -> list[Values]:
    """`rows` are in the parameters' basis."""
    coefficients, scalars = parameters[: -model.scalars], parameters[-model.scalars :]
    coefficients = coefficients.reshape(-1, rows.width)
    changes = (
        () if rows.changes is None else (line for b in coefficients for line in b[: len(rows.dense)] @ rows.changes)
    )
    return [*rows.times(coefficients), *scalars, *changes]


def equations_at(model: Model, rows: Rows, parameters: np.ndarray) -> Equations:
    with np.errstate(over="ignore", invalid="ignore"):  # after a step that overshoots, which is then shortened
        return model.equations(rows, *predictors_at(model, rows, parameters))


def is_uncertain(found: Equations, regression: int, limit: float = CERTAIN) -> np.ndarray:
    return (np.abs(found.values[regression]) > limit) | (found.slopes[regression, regression] < -limit)


def equation_sums(model: Model, rows: Rows, found: Equations, inflation: Values | None) -> EquationSums:
    """The meat is summed only if its `inflation` is given."""
    with_error = inflation is not None
    regressions, width, mass = model.regressions, rows.width, rows.mass
    edges = list(accumulate([0, *[width] * regressions, *[1] * model.scalars]))
    spans = [slice(*pair) for pair in zip(edges, edges[1:], strict=False)]

    def block(i: int, j: int, weights: np.ndarray) -> np.ndarray:
        if i < regressions and j < regressions:
            return rows.gram(weights)
        if i < regressions or j < regressions:
            return rows.totals(weights[None]).reshape((-1, 1) if i < regressions else (1, -1))
        return weights.sum()

    is_plain = rows.weight is None and (rows.copies == 1).all()

    def counting(values: Values) -> np.ndarray:
        return values if is_plain and isinstance(values, np.ndarray) else values * mass

    known: dict[tuple[int, int], np.ndarray] = {}

    def summed(i: int, j: int, slopes: Values) -> np.ndarray:
        """The same slopes often serve several blocks."""
        if (key := (id(slopes), (i < regressions) + (j < regressions))) not in known:
            known[key] = block(min(i, j), max(i, j), counting(slopes))
        return known[key].T if j < regressions <= i else known[key]

    counted = list(map(counting, found.values))
    totals = [rows.totals(values[None])[0] if i < regressions else [values.sum()] for i, values in enumerate(counted)]
    hessian, meat = np.zeros((edges[-1], edges[-1])), np.zeros((edges[-1] * with_error,) * 2)
    for (i, j), slopes in found.slopes.items():
        hessian[spans[i], spans[j]] = -summed(i, j, slopes)
    mean_slopes = np.zeros((len(found.means), edges[-1]))
    for line, mean in zip(mean_slopes, found.means, strict=True):
        for j, slopes in mean.slopes.items():
            if j < len(spans):
                line[spans[j]] += np.ravel(summed(regressions, j, slopes))
            elif rows.changes is not None:
                k, change = divmod(j - len(spans), 2)
                line[spans[k]][: len(rows.dense)] += rows.changes[change] @ counting(slopes)
    curvatures = np.zeros((model.scalars, edges[-1]))
    for (i, k), slopes in found.curvatures.items():
        curvatures[i - regressions, spans[k]] = -summed(i, k, slopes)
    for i, j in combinations_with_replacement(range(len(spans) * with_error), 2):
        products = counted[i] * rows.weighted(found.values[j])
        meat[spans[i], spans[j]] = block(i, j, products * inflation if isinstance(inflation, np.ndarray) else products)
        meat[spans[j], spans[i]] = meat[spans[i], spans[j]].T
    noise = np.array([hessian.diagonal()[span][: len(rows.dense)] for span in spans[:regressions]])
    uncertain = noise.copy()
    for k in () if model.is_linear else {*range(regressions)}.difference(model.linear_regressions):
        if np.max(found.slopes[k, k], initial=-1) > -100 * CERTAIN and not is_uncertain(found, k, 100 * CERTAIN).all():
            noise[k] = np.square(rows.dense) @ (counted[k] * found.values[k])
            uncertain[k] = np.abs(rows.dense) @ (rows.copies * is_uncertain(found, k))
    squares = [
        counted[i] @ (values if i < regressions else rows.weighted(values)) for i, values in enumerate(found.values)
    ]
    return EquationSums(
        counts=np.array([rows.copies.sum(), rows.copies @ rows.arm]),
        mass=float(mass.sum()),
        loss=0.0 if found.loss is None else float(mass @ found.loss),
        totals=np.concatenate(totals),
        hessian=hessian,
        curvatures=curvatures,
        meat=meat if with_error else 0.0,
        squares=np.array(squares),
        noise=noise,
        uncertain=uncertain,
        outcome_squares=np.array([counting(values) @ values for values in rows.outcomes]),
        tallies=np.array([rows.copies @ values for values in found.tallies]),
        means=np.array([mass @ mean.values for mean in found.means]),
        mean_slopes=mean_slopes,
    )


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

    def toward(self, threshold: float) -> "EquationFit":
        """For a lift: the difference less `threshold` times the control value, over the present control value."""
        if self.lift is None:
            return self
        own, gap = self.reported, self.effect - threshold
        multipliers, on_means = own.multipliers + gap * self.lift.multipliers, own.on_means + gap * self.lift.on_means
        return replace(own, multipliers=multipliers, on_means=on_means, lift=None)

    def outcome_slopes(self, rows: Rows) -> np.ndarray:
        """Every model's scores are straight lines in the outcomes, so one step gives their slopes."""
        rows, slopes = self.basis(rows), []
        for name, values in zip(("outcome", "denominator"), rows.outcomes, strict=False):
            step = np.full(len(rows), np.abs(values).max(initial=0) or 1.0)
            step = np.where(values > 0.5, 0.0, 1.0) - values if self.model.family.is_binary else step
            moved = rows.with_columns(**{name: values + step})
            slopes.append((self.scores(moved) - self.scores(rows)) / step)
        return np.array(slopes) * (1.0 if rows.working is None else rows.working[1])

    def interval(self, reach: float) -> tuple[float, float]:
        if self.lift is None:
            return super().interval(reach)
        return self.model.lift_interval(self.effect, self.lift.covariances, reach)

    def equations(self, rows: Rows) -> Equations:
        """`rows` are in the basis."""
        return rows.remembered("equations", self.values, lambda: equations_at(self.model, rows, self.values))

    def arm_weights(self, rows: Rows) -> np.ndarray | None:
        return self.model.arm_weights(rows, *predictors_at(self.model, self.basis(rows), self.values))

    def jumps(self, rows: Rows, places: np.ndarray) -> np.ndarray:
        assert self.elimination is not None
        log_odds = predictors_at(self.model, rows := self.basis(rows), self.values)[0]
        beyond = np.abs(log_odds) - self.model.trimming_limit
        nearest = top(np.where(rows.copies > 0, -single(np.abs(beyond)), -np.inf), NEAR_THE_LIMIT)
        near, deleted, beyond = rows.take(nearest), rows.take(places), beyond[nearest]
        own, *others = predictors_at(self.model, near, self.values)
        mirrored = self.model.equations(near, own - 2 * np.sign(own) * beyond, *others).values
        changes = near.weighted(_dot(self._factors(near), enumerate(mirrored))) - self.scores(near)
        moves = deleted.times(near.matrix() @ self.elimination.inverses[0])
        moves *= -deleted.weighted(self.equations(deleted).values[0]) * np.sign(own)[:, None]
        return (
            changes * near.copies @ (((beyond[:, None] + moves) * beyond[:, None] < 0) & (nearest[:, None] != places))
        )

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
