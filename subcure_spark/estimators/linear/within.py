"""Least squares on rows from which the fixed effects have been partialled out."""

from dataclasses import dataclass, fields, replace

import numpy as np

from subcure_spark.design.fixed.level_index import LevelIndex
from subcure_spark.design.fixed.level_means import averaged, with_moved_means
from subcure_spark.design.fixed.level_solver import MOST_DENSE
from subcure_spark.design.fixed.projection import MANY_CODES, Projection, fit_levels
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import combine
from subcure_spark.estimators.interface import FirstLook, Measure, View
from subcure_spark.estimators.linear.ols import Ols
from subcure_spark.estimators.linear.partialling import OlsFit


@dataclass(frozen=True, kw_only=True)
class Within(Ols):
    """`offsets` are those of `fit_levels`."""

    index: LevelIndex
    offsets: np.ndarray
    mass: float = np.inf  # of the rows that were absorbed
    additive = False
    exact_from_sums = False

    @classmethod
    def absorbing_for(cls, look: FirstLook, index: LevelIndex) -> "Within":
        encoding = look.encoding
        ols = replace(Ols.of(look), budget=look.budget)
        errors = replace(ols.errors, whole_clusters=index.clusters == index.largest)
        offsets = np.zeros(encoding.width + 1)
        offsets[0] = abs(encoding.outcome.centre)
        offsets[1] = abs(encoding.dose.centre) if encoding.dose else 0.0
        offsets[2 : len(ols.basis.offsets) + 1] = (ols.basis.offsets * ols.basis.rounded)[1:]
        return cls(**_settings(replace(ols, errors=errors)), index=index, offsets=offsets)

    def absorbing(self, anchor: OlsFit, measure: Measure) -> "tuple[Within, OlsFit, Projection]":
        found = fit_levels(self.index, measure, self.offsets, self.clustered, self.budget.ends_fit)
        basis = anchor.basis.with_noise(found.noise)
        anchor = replace(anchor, basis=basis, view=None, count=0)
        return replace(self, basis=basis, levels=found.counts, mass=found.mass), anchor, found.projection

    def absorbing_rows(self, rows: Rows) -> tuple[Ols, View]:
        index = self.index.in_memory()
        found = fit_levels(index, lambda summary: summary(rows), self.offsets * 0, self.clustered, self.budget.ends_fit)
        return replace(Ols(**_settings(self)), levels=found.counts), found.projection.recentring(rows)

    def changed(self, change: Rows, in_block: bool = False) -> tuple[Rows, View]:
        if in_block:  # only the levels that it holds whole can be followed
            assert change.level_mass is not None and change.grouped is not None
            followed = change.grouped & (np.arange(len(change.level_mass)) == self.index.largest)[:, None]
            change = replace(change, level_mass=np.where(followed, change.level_mass, np.inf))
        return with_moved_means(change, self.index.largest, self.mass)

    def viewing(self, fit: OlsFit, view: View | None) -> OlsFit:
        return replace(fit, view=view)

    def returning(self, fit: OlsFit, rows: Rows) -> tuple[OlsFit, Rows]:
        """An empty level has no mean, so its rows are centred on their own."""
        rows = rows if fit.view is None else fit.view(rows)
        assert rows.level_mass is not None
        empty, effects = rows.level_mass <= 0, np.arange(len(rows.level_mass))[:, None]
        for effect in np.flatnonzero(empty.any(axis=1)):
            alone = replace(rows, level_mass=np.where(empty & (effects == effect), 0.0, np.inf))
            rows = with_moved_means(alone)[1](rows)
        return replace(fit, view=None), replace(rows, level_mass=np.full(empty.shape, np.inf))

    def means_by_level(self, rows: Rows) -> Rows:
        assert rows.level_mass is not None and rows.levels is not None
        assert rows.grouped is not None and rows.unit is not None
        parts, effects = [], np.arange(len(rows.level_mass))[:, None]
        for effect, keys in enumerate(self.index.keys):
            cells = combine([rows.unit, np.full(len(rows), effect, np.uint64), rows.levels[effect]], len(rows))
            alone = replace(rows, cell=cells, level_mass=np.where(effects == effect, rows.level_mass, np.inf))
            followed = (~rows.grouped | (effect != self.index.largest)) & (len(keys) <= MANY_CODES)
            parts.append(averaged(alone.where(followed)))
        return concatenate(parts)

    def refit_work(self, rows: Rows) -> float:
        codes = self.index.in_memory().size
        solving = 1500 + codes**3 / 4000 if codes <= MOST_DENSE else 20_000 * (rows.width + 1)
        return 400 + len(rows) * (rows.width + 8) * len(self.index.keys) / 40 + bool(codes) * solving


def _settings(ols: Ols) -> dict:
    return {item.name: getattr(ols, item.name) for item in fields(Ols)}
