"""The sums of a model's estimating equations, of their Jacobian and of their products.

The parameters are one vector: each regression's coefficients of Z, and then the scalars.
"""

from functools import lru_cache
from itertools import accumulate, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import NO_CLUSTERS, ClusterScores
from subcure_spark.estimators.model import Equations, Model, Values

CERTAIN = 1e-6  # a row with a smaller residual and working weight is predicted with certainty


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
