"""Take the fixed effects out of the rows, under the rows' weights, and follow how a deletion moves them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.levels import LevelCounts, LevelIndex
from subcure_spark.design.fixed.projection import (
    MANY_CODES,
    MOST_DENSE,
    Projected,
    averaged,
    fit_levels,
    with_moved_means,
)
from subcure_spark.design.rows import Measure, Rows, View, concatenate
from subcure_spark.engine.hashing import combine
from subcure_spark.estimators.fit import Budget
from subcure_spark.estimators.reweighting import Predictor, WorkingProjection, reweighted

T = TypeVar("T")
REWEIGHTINGS = 5  # that a fit in memory usually takes


@dataclass(frozen=True, eq=False)
class Absorber:
    """Without an `index` there is nothing left to absorb. `counts` and `mass` are of the last rows absorbed.

    For a likelihood, the `predictor` is its fit to those rows.
    """

    index: LevelIndex | None = None
    counts: LevelCounts | None = None
    mass: float = np.inf
    predictor: Predictor | None = None

    def fitted(
        self, encoding: Encoding, measure: Measure, budget: Budget, in_memory: bool
    ) -> "tuple[Absorber, Projected] | None":
        """None if a likelihood has no finite effect."""
        assert self.index is not None
        offsets, basis = np.zeros(encoding.width + 1 + bool(encoding.denominator)), Basis.of(encoding)
        if not in_memory:
            offsets[:2] = abs(encoding.outcome.centre), abs(encoding.dose.centre) if encoding.dose else 0.0
            offsets[2 : len(basis.offsets) + 1] = (basis.offsets * basis.rounded)[1:]
            offsets[encoding.width + 1 :] = abs(encoding.denominator.centre) if encoding.denominator else 0.0
        predictor, ways = self.predictor, len(encoding.clusters)
        index = self.index.in_memory() if in_memory and not (predictor and predictor.family.is_binary) else self.index
        if predictor is None:
            found = fit_levels(index, measure, offsets, ways, budget.ends_fit)
            return replace(self, counts=found.counts, mass=found.mass), found
        if in_memory:  # such rows hold the rest of their predictor as an offset
            predictor = Predictor.start(predictor.family, index, encoding.width, predictor.slopes[0])
        if (fit := reweighted(predictor, measure, encoding.dose_scale, budget.ends_fit, budget.note_undefined)) is None:
            return None
        offsets[0], is_zero = 0.0, fit.predictor.is_zero if fit.zero_rows else None
        found = fit_levels(
            index,
            lambda summary: measure(partial(_on_working, fit.predictor, summary)),
            offsets,
            ways,
            budget.ends_fit,
            is_zero,
        )
        found = found._replace(projection=WorkingProjection(fit.predictor, found.projection))
        return replace(self, counts=found.counts, mass=found.mass, predictor=fit.predictor), found

    def changed(self, change: Rows, in_block: bool = False) -> tuple[Rows, View | None]:
        """Rows whose sums are what the table's sums gain with these copies, and how other rows then look.

        `in_block` says that the change is one block's share of a larger one. Only its whole levels can be followed.
        """
        if self.index is None:
            return change, None
        if in_block:
            assert change.level_mass is not None and change.grouped is not None
            followed = change.grouped & (np.arange(len(change.level_mass)) == self.index.largest)[:, None]
            change = replace(change, level_mass=np.where(followed, change.level_mass, np.inf))
        return with_moved_means(change, self.index.largest, self.mass)

    def returning(self, rows: Rows) -> Rows:
        """Deleted rows as they look once they are all back. An empty level has no mean, so its rows get their own."""
        if rows.level_mass is None:
            return rows
        empty, effects = rows.level_mass <= 0, np.arange(len(rows.level_mass))[:, None]
        for effect in np.flatnonzero(empty.any(axis=1)):
            alone = replace(rows, level_mass=np.where(empty & (effects == effect), 0.0, np.inf))
            rows = with_moved_means(alone)[1](rows)
        return replace(rows, level_mass=np.full(empty.shape, np.inf))

    def means_by_level(self, rows: Rows) -> Rows:
        """Few rows that move the levels' means as these units' rows would, where `changed` cannot follow in a block."""
        if self.index is None:
            return rows.take(np.zeros(0, np.intp))
        assert rows.level_mass is not None and rows.levels is not None
        assert rows.grouped is not None and rows.unit is not None
        parts, effects = [], np.arange(len(rows.level_mass))[:, None]
        for effect, keys in enumerate(self.index.keys):
            cells = combine([rows.unit, np.full(len(rows), effect, np.uint64), rows.levels[effect]], len(rows))
            alone = replace(rows, cell=cells, level_mass=np.where(effects == effect, rows.level_mass, np.inf))
            followed = (~rows.grouped | (effect != self.index.largest)) & (len(keys) <= MANY_CODES)
            parts.append(averaged(alone.where(followed)))
        return concatenate(parts)

    def work(self, rows: Rows) -> float:
        """About the microseconds that it takes to absorb the effects of these rows in memory."""
        if self.index is None:
            return 0.0
        codes = self.index.in_memory().size
        solving = 1500 + codes**3 / 4000 if codes <= MOST_DENSE else 20_000 * (rows.width + 1)
        once = 400 + len(rows) * (rows.width + 8) * len(self.index.keys) / 40 + bool(codes) * solving
        return once * (1 if self.predictor is None else REWEIGHTINGS)


def _on_working(predictor: Predictor, summary: Callable[[Rows], T], rows: Rows) -> T:
    return summary(predictor.working(rows)[0])


def level_room(rows: Rows, share: float = 1.0) -> np.ndarray:
    """1 - a row's leverage on the fixed effects, taken as unrelated."""
    assert rows.level_mass is not None
    weight = rows.weighted(np.ones(1))
    return np.prod(1 - share * weight / np.maximum(rows.level_mass, weight if share > 0 else 1e-12 * weight), axis=0)


def with_level_leverage(rows: Rows, reach: np.ndarray, of_intercept: float, share: float = 1.0) -> np.ndarray:
    """A row's leverage on Z and the fixed effects, from its z'(Z'WZ)^-1 z. It is negative for a row that comes back."""
    if rows.level_mass is None:
        return rows.weighted(reach if share == 1 else share * reach)
    return rows.weighted(share * (reach - of_intercept)) + (1 - level_room(rows, share))  # with one intercept
