"""The proof by top-k sums, with a unit in place of each row."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.cross_product import CrossProduct, balance_of
from subcure_spark.bounds.items import MOST_AXES, Items, Thresholds, rounded_up
from subcure_spark.bounds.least_squares import WORK
from subcure_spark.bounds.measuring import measure_all
from subcure_spark.bounds.prover import Prover
from subcure_spark.bounds.strata import MARGIN, Levels, confounder_axes, level_strata
from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import places_in
from subcure_spark.engine.ranking import single, top
from subcure_spark.estimators.clusters import ClusterScores
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.statement import Problem

LEADERS = 2_000  # beside twice the repair. They are measured exactly
MOST_LEADERS = 50_000


class _UnitSums(NamedTuple):
    by_unit: ClusterScores  # the leverage, and the products uu, uv and vv
    overlaps: np.ndarray


@dataclass(frozen=True)
class _SumUnits:
    """`nested` says that the units are the strata, so that deleting one moves no other stratum's mean."""

    product: CrossProduct
    axes: np.ndarray
    levels: Levels | None
    nested: bool

    def __call__(self, rows: Rows) -> _UnitSums:
        rows = self.product.basis(rows)
        units, (u, v) = rows.by_unit(), (both := self.product(rows))
        if self.levels is None:
            leverage = (1 + MARGIN) * rows.weighted(rows.quadratic(self.axes @ self.axes.T))
            overlaps = rows.totals(both * rows.mass) @ self.axes
        else:
            leverage = self.levels.leverage(rows) + (not self.nested) * self.levels.own_leverage(rows)
            overlaps = self.levels.overlaps(rows, both)
        lines = np.array([rows.copies * leverage, rows.mass * u * u, rows.mass * u * v, rows.mass * v * v])
        return _UnitSums(ClusterScores(units.keys, units.totals(lines)), overlaps)


class _Pulls(NamedTuple):
    values: np.ndarray  # Z'W plus, whitened, with a column for each leading unit


@dataclass(frozen=True)
class _SumPulls:
    product: CrossProduct
    mix: np.ndarray
    axes: np.ndarray
    keys: np.ndarray

    def __call__(self, rows: Rows) -> _Pulls:
        units = rows.by_unit()
        places = places_in(self.keys, units.keys)[units.places]
        rows, places = self.product.basis(rows.where(places < len(self.keys))), places[places < len(self.keys)]
        pulls = rows.times(self.axes.T) * (rows.mass * (self.mix @ self.product(rows)))
        return _Pulls(np.array([np.bincount(places, line, len(self.keys)) for line in pulls], float))


def lower_bound(problem: Problem, product: CrossProduct, high: int) -> int:
    """In units, and at most `high`. Takes up to two passes."""
    fit, encoding = problem.before, problem.encoding
    assert isinstance(fit, OlsFit)
    axes, levels = confounder_axes(fit), level_strata(problem, fit) if encoding.fixed_effects else None
    if axes is None or (encoding.fixed_effects and levels is None):
        return 1
    nested = levels is not None and encoding.unit == encoding.fixed_effects[levels.index.largest]
    (sums,) = measure_all(problem, [_SumUnits(product, axes, levels, nested)], "summing the units for the proof")
    leverage, uu, gain, vv = sums.by_unit.values
    balance = balance_of(*(float(squares[top(single(gain), high)].sum()) for squares in (uu, vv)))
    mix = np.array([balance, 1 / balance]) / 2
    squares = np.maximum(mix[0] ** 2 * uu + gain / 2 + mix[1] ** 2 * vv, 0)
    length = np.sqrt(leverage * squares)  # by Cauchy-Schwarz

    count = min(2 * high + LEADERS, MOST_LEADERS)
    leaders = np.unique([place for values in (gain, length) for place in top(single(values), count)])
    coordinates = None
    if levels is None and axes.shape[1] <= MOST_AXES:
        pulling = _SumPulls(product, mix, axes, sums.by_unit.keys[leaders])
        coordinates = (1 + MARGIN) * measure_all(problem, [pulling], "proving the lower bound")[0].values
        length[leaders] = np.linalg.norm(coordinates, axis=0)
    values = np.stack([gain, length, leverage])
    if not np.isfinite(values).all():
        return 1
    thresholds = Thresholds.at(values, 0.0, 3 * high / len(gain) + 0.002)
    others, copies = rounded_up(np.delete(values, leaders, axis=1), thresholds)
    values, total = np.hstack([values[:, leaders], others]), float(2 * squares.sum() - gain.sum())
    items = Items(
        copies=np.concatenate([np.ones(len(leaders)), copies]),
        gain=values[0],
        length=values[1],
        leverage=values[2],
        plus=np.ones(len(leaders)),
        coordinates=coordinates,
        needed=float(gain.sum()) * (1 - 1e-9) - 1e-11 * total,
        offset=float(np.linalg.norm(mix @ sums.overlaps)) + 1e-7 * total**0.5 * (levels is not None),
        room=1 - 1e-9,
    )
    prover = Prover(items, WORK[problem.options.bound])
    return prover.bound(prover.first_look(high), high)
