"""The proof by top-k sums, with a unit in place of each row."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.contrast import MOST_AXES
from subcure_spark.bounds.cross_product import CrossProduct, balance_of
from subcure_spark.bounds.items import Items, Thresholds, bin_edges, binned
from subcure_spark.bounds.least_squares import WORK
from subcure_spark.bounds.measuring import measure_all, passes_are_free
from subcure_spark.bounds.prover import Prover
from subcure_spark.bounds.strata import MARGIN, Levels, confounder_axes, level_strata
from subcure_spark.design.encoding import Summarised
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.hashing import mix, places_in
from subcure_spark.engine.ranking import single, top
from subcure_spark.engine.scan import Both
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.leaders import UnitScan
from subcure_spark.problem.statement import Problem

LEADERS = 2_000  # beside twice the repair. They are measured exactly
MOST_LEADERS = 50_000
SAMPLED = 16_384  # units, which set the bins


@dataclass(frozen=True)
class _SumUnits:
    """`nested` says that the units are the strata, so that deleting one moves no other stratum's mean."""

    product: CrossProduct
    axes: np.ndarray
    levels: Levels | None
    nested: bool

    def __call__(self, rows: Rows) -> np.ndarray:
        """By unit: the leverage, and the products uu, uv and vv."""
        rows = self.product.basis(rows)
        u, v = self.product(rows)
        if self.levels is None:
            leverage = (1 + MARGIN) * rows.weighted(rows.quadratic(self.axes @ self.axes.T))
        else:
            leverage = self.levels.leverage(rows) + (not self.nested) * self.levels.own_leverage(rows)
        return rows.by_unit().totals([rows.copies * leverage, rows.mass * u * u, rows.mass * u * v, rows.mass * v * v])

    def overlaps(self, rows: Rows) -> np.ndarray:
        both = self.product(rows := self.product.basis(rows))
        return rows.totals(both * rows.mass) @ self.axes if self.levels is None else self.levels.overlaps(rows, both)


def _first_rankings(units: ByKey) -> list[np.ndarray]:
    return [single(units.sums[2]), _hashes(units)]


def _hashes(units: ByKey) -> np.ndarray:
    return mix(units.keys).astype(float)


def _sums(units: ByKey) -> np.ndarray:
    return units.sums.sum(axis=1)


def _measures(factors: np.ndarray, units: ByKey) -> np.ndarray:
    """Each unit's gain, its length by Cauchy-Schwarz, and its leverage."""
    leverage, uu, gain, vv = units.sums
    return np.stack([gain, np.sqrt(leverage * _squares(factors, uu, gain, vv)), leverage])


def _squares(factors: np.ndarray, uu: np.ndarray, uv: np.ndarray, vv: np.ndarray) -> np.ndarray:
    return np.maximum(factors[0] ** 2 * uu + uv / 2 + factors[1] ** 2 * vv, 0)


def _rankings(factors: np.ndarray, units: ByKey) -> list[np.ndarray]:
    return list(single(_measures(factors, units)[:2]))


def _binned(factors: np.ndarray, thresholds: Thresholds, units: ByKey) -> ByKey:
    return binned(_measures(factors, units), thresholds)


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
    """In units, and at most `high`. Takes up to three passes."""
    fit, encoding = problem.before, problem.encoding
    assert isinstance(fit, OlsFit)
    axes, levels = confounder_axes(fit), level_strata(problem, fit) if encoding.fixed_effects else None
    if axes is None or (encoding.fixed_effects and levels is None):
        return 1
    nested = levels is not None and encoding.unit == encoding.fixed_effects[levels.index.largest]
    summing, count = _SumUnits(product, axes, levels, nested), min(2 * high + LEADERS, MOST_LEADERS)
    scan = UnitScan(encoding, summing, _first_rankings, [min(high, MOST_LEADERS), SAMPLED], summary=_sums)
    if passes_are_free(problem):
        found, overlaps = scan.of_rows(problem.sample), summing.overlaps(problem.sample)
    else:
        kernel = Both(scan.kernel, Summarised(encoding, summing.overlaps))
        gathered, overlaps = problem.table.scan(kernel, "summing the units for the proof")
        found = scan.kernel.finish(gathered)
    units, (_, all_uu, all_gain, all_vv) = found.units, found.summary
    if not np.isfinite(found.summary).all():
        return 1
    balance = balance_of(*(float(line[top(single(units.sums[2]), high)].sum()) for line in units.sums[1::2]))
    factors, is_complete = np.array([balance, 1 / balance]) / 2, len(units.keys) == found.members
    sample = units if is_complete else units.take(top(_hashes(units), SAMPLED))
    thresholds = Thresholds.at(_measures(factors, sample), 0.0, 3 * high / found.members + 0.002)
    binning = partial(_binned, factors, thresholds)
    if is_complete:
        bins = binning(units)
    else:
        scan = UnitScan(encoding, summing, partial(_rankings, factors), [count, count], summary=binning)
        units, _, bins = scan.kernel.over(problem.table, "ranking the units for the proof")

    units = units.take(np.unique([top(scores, count) for scores in _rankings(factors, units)]))
    values, own, coordinates = _measures(factors, units), binning(units), None
    others, copies = bin_edges(ByKey.total([bins, ByKey.of_keys(own.keys, *-own.sums)]), thresholds)
    if levels is None and axes.shape[1] <= MOST_AXES:
        pulling = _SumPulls(product, factors, axes, units.keys)
        coordinates = (1 + MARGIN) * measure_all(problem, [pulling], "proving the lower bound")[0].values
        values[1] = np.linalg.norm(coordinates, axis=0)
    if not np.isfinite(values := np.hstack([values, others])).all():
        return 1
    total, leaders = float(2 * _squares(factors, all_uu, all_gain, all_vv) - all_gain), units.keys
    items = Items(
        copies=np.concatenate([np.ones(len(leaders)), copies]),
        gain=values[0],
        length=values[1],
        leverage=values[2],
        plus=np.ones(len(leaders)),
        coordinates=coordinates,
        needed=float(all_gain) * (1 - 1e-9) - 1e-11 * total,
        offset=float(np.linalg.norm(factors @ overlaps)) + 1e-7 * total**0.5 * (levels is not None),
        room=1 - 1e-9,
    )
    prover = Prover(items, WORK[problem.options.bound])
    return prover.bound(prover.first_look(high), high)
