"""Ways to split the rows into strata, each of which a proof gives a free mean.

A stratum is *shared* if its rows may lie in any block. Those have the places from 0. The others lie whole in one block.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from subcure_spark.bounds.cross_product import confounders_of
from subcure_spark.design.conditioning import is_strained
from subcure_spark.design.fixed.level_index import LevelIndex
from subcure_spark.design.fixed.projection import Projection
from subcure_spark.design.linalg import Inverse, whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import combine, places_in
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.absorbed import projection_of
from subcure_spark.problem.statement import Problem

MOST_SHARED = 2_000
ROWS_PER_CELL = 8  # of the sample. With fewer, free means for the joint cells would cost too much
ROUNDING = 1e-13  # per unit of a Gram matrix's condition number
MARGIN = 1e-5  # of a leverage, for its rounding


class Strata(ABC):
    """Rows must be in the fit's basis."""

    shared: int
    in_model = True  # whether the model has a mean for each stratum too

    @abstractmethod
    def places(self, rows: Rows) -> np.ndarray: ...

    @abstractmethod
    def leverage(self, rows: Rows) -> np.ndarray:
        """At least each row's leverage on the confounders, once those are centred in each stratum."""

    @abstractmethod
    def overlaps(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """Sums whose squares, over all blocks, show how much of each line of `values` the confounders still explain."""

    def spanning_columns(self) -> Sequence[int]:
        """The columns of Z that the strata's means stand for. Empty unless Z has all the other confounders."""
        return ()


@dataclass(frozen=True)
class JointCells(Strata):
    """Rows with the same value in every confounder. A row of a cell that the sample lacks is a stratum of its own."""

    keys: np.ndarray
    instruments: tuple[int, ...]
    in_model = False

    @property
    def shared(self) -> int:  # type: ignore[override]
        return len(self.keys)

    def places(self, rows: Rows) -> np.ndarray:
        places = places_in(self.keys, self.cells(rows, self.instruments))
        return np.where(unknown := places == self.shared, places + np.cumsum(unknown) - 1, places)

    def leverage(self, rows: Rows) -> np.ndarray:
        return np.zeros(len(rows))

    def overlaps(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        return np.zeros((len(values), 1))

    @staticmethod
    def cells(rows: Rows, instruments: tuple[int, ...]) -> np.ndarray:
        dense = [(column + 0.0).view(np.uint64) for i, column in enumerate(rows.dense) if i and i not in instruments]
        codes = [codes.astype(np.uint64) for codes in rows.codes if len(codes) and codes[0] not in instruments]
        return combine([*dense, *codes], len(rows))


@dataclass(frozen=True)
class Categories(Strata):
    """The levels of one categorical confounder, which are the columns of Z in `span`. `axes` whiten the confounders."""

    column: int
    span: range
    masses: np.ndarray
    axes: np.ndarray
    inverse: np.ndarray

    @property
    def shared(self) -> int:  # type: ignore[override]
        return len(self.span)

    def places(self, rows: Rows) -> np.ndarray:
        return rows.codes[self.column] - self.span.start

    def leverage(self, rows: Rows) -> np.ndarray:
        total = (1 + MARGIN) * rows.quadratic(self.inverse)
        return rows.weighted(np.maximum(total - 1 / self.masses[self.places(rows)], 0))

    def overlaps(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        return rows.totals(values * rows.mass) @ self.axes

    def spanning_columns(self) -> Sequence[int]:
        return self.span


@dataclass(frozen=True)
class Levels(Strata):
    """Of the largest fixed effect. `axes` whiten the partialled confounders, and `code_axes` the coded levels."""

    index: LevelIndex
    axes: np.ndarray
    inverse: np.ndarray
    code_axes: np.ndarray

    @property
    def shared(self) -> int:  # type: ignore[override]
        return len(self.index.keys[self.index.largest])

    def places(self, rows: Rows) -> np.ndarray:
        levels = rows.by_level(self.index.largest)
        places = places_in(self.index.keys[self.index.largest], levels.keys)
        return np.where(whole := places == self.shared, places + np.cumsum(whole) - 1, places)[levels.places]

    def own_leverage(self, rows: Rows) -> np.ndarray:
        """On the stratum's mean."""
        assert rows.level_mass is not None
        return rows.weighted(1 / rows.level_mass[self.index.largest])

    def leverage(self, rows: Rows) -> np.ndarray:
        places = self.places(rows)
        total = rows.weighted((1 + MARGIN) * (rows.quadratic(self.inverse) + self._on_codes(rows, places)))
        taken = rows.weighted(self.inverse[0, 0]) + (places < self.shared) * self.own_leverage(rows)
        return np.maximum(total - taken, 0)

    def _on_codes(self, rows: Rows, places: np.ndarray) -> np.ndarray:
        """d'Pd, where d has the row's dummies, less their means if its stratum is whole."""
        if not (size := self.index.size):
            return np.zeros(len(rows))
        inverse, codes = np.pad(self.code_axes @ self.code_axes.T, (0, 1)), self.index.codes(rows)
        codes, side = codes[(codes < size).any(axis=1)], size + 1
        total = sum(inverse[first, second] for first in codes for second in codes) + np.zeros(len(rows))
        count, step = int(places.max(initial=0)) + 1, max(1, 2_000_000 // side)
        for start in range(self.shared, count, step):
            some = np.flatnonzero((places >= start) & (places < start + step))
            own, mass, length = places[some] - start, rows.mass[some], min(step, count - start)
            means = sum(np.bincount(own * side + coded[some], mass, length * side) for coded in codes)
            means = np.reshape(means, (length, side)) / np.bincount(own, mass, length)[:, None]
            pulled = means @ inverse
            total[some] += np.einsum("ij,ij->i", pulled, means)[own] - 2 * sum(pulled[own, c[some]] for c in codes)
        return total

    def overlaps(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        size, weighted = self.index.size, values * rows.mass
        by_code = sum(np.array([np.bincount(c, line, size + 1) for line in weighted]) for c in self.index.codes(rows))
        return np.hstack([rows.totals(weighted) @ self.axes, np.asarray(by_code)[:, :size] @ self.code_axes])

    def spanning_columns(self) -> Sequence[int]:
        return [0] * (len(self.index.keys) == 1)


def is_well_conditioned(gram: np.ndarray, axes: np.ndarray) -> bool:
    """Whether leverages from these axes are right to well within the margin."""
    return ROUNDING * float(np.einsum("i,ij,ij->", gram.diagonal(), axes, axes)) < MARGIN / 10


def confounder_axes(fit: OlsFit) -> np.ndarray | None:
    gram = confounders_of(fit.gram, fit.basis)
    axes = Inverse(gram, fit.basis.dummies).whitener()
    return axes if is_well_conditioned(gram, axes) and not is_strained(fit.gram, fit.basis) else None


def level_strata(problem: Problem, fit: OlsFit) -> Levels | None:
    """None where the other effects have too many levels, or rounding could spoil the leverages."""
    projection: Projection = projection_of(problem.encoding)
    normal, axes = projection.normal, confounder_axes(fit)
    if normal is None or axes is None:
        return None
    code_axes = whitener(normal) if len(normal) else normal
    levels = Levels(projection.index, axes, axes @ axes.T, code_axes)
    return levels if is_well_conditioned(normal, code_axes) else None


def strata_of(problem: Problem, fit: OlsFit) -> Iterator[Strata]:
    """Those that are worth a try."""
    if problem.encoding.fixed_effects:
        yield from filter(None, [level_strata(problem, fit)])
        return
    instruments, sample = fit.basis.instruments, fit.basis(problem.sample)
    columns = [(len(c.levels), i, c) for i, c in enumerate(problem.encoding.categorical) if c.start not in instruments]
    alone = len(columns) == 1 and len(sample.dense) - sum(i < len(sample.dense) for i in instruments) == 1
    keys = np.unique(JointCells.cells(sample, instruments))
    if not alone and len(keys) <= min(MOST_SHARED, max(1, sample.copies.sum() / ROWS_PER_CELL)):
        yield JointCells(keys, instruments)
    if columns and (axes := confounder_axes(fit)) is not None:
        _, place, column = max(columns, key=lambda entry: entry[0])
        span = range(column.start, column.start + len(column.levels))
        yield Categories(place, span, fit.gram.diagonal()[span], axes, axes @ axes.T)
