"""Turn a block's columns into the numbers that the estimators see."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from subcure_spark.design.first_pass import Among, Complete
from subcure_spark.design.panel import Cohorts
from subcure_spark.design.rows import Rows, Whole
from subcure_spark.engine.hashing import combine, value_words
from subcure_spark.engine.scan import COPIES, Block, Scan, Table, total
from subcure_spark.engine.values import Level, as_floats, codes_in, identity_of
from subcure_spark.errors import DataChangedError

T = TypeVar("T")


@dataclass(frozen=True)
class Numeric:
    """A column that is encoded as (value - centre) / scale.

    `rounded` says that storing its values may have rounded them, and `fractional` that those are fractions.
    """

    name: str
    centre: float
    scale: float
    median: float = 0.0
    rounded: bool = True
    fractional: bool = True
    changes: tuple[str, ...] = ()

    def shared_in(self, table: Table) -> "Numeric":
        """With another audit's centre and scale, where those serve as well."""

        def is_alike(other: Numeric) -> bool:
            is_near = abs(other.centre - self.centre) <= 2 * self.scale and 0.5 <= other.scale / self.scale <= 2
            return is_near and identity_of(other.name) == identity_of(self.name)

        other = table.reuse_similar(self, is_alike)
        return replace(self, centre=other.centre, scale=other.scale)


@dataclass(frozen=True)
class Categorical:
    """A column whose levels are the columns of Z from `start` on."""

    name: str
    levels: tuple[Level, ...]
    start: int


@dataclass(frozen=True)
class Encoding:
    """A block recipe: `block.derive(encoding)` is the block's complete rows, encoded.

    The outcome and a dose are centred but not scaled. Weights are divided by their median. A `view` changes the
    encoded rows further, and may need blocks that hold whole groups.
    """

    columns: tuple[str, ...]
    treatment: str
    treated: Level
    outcome: Numeric
    numeric: tuple[Numeric, ...]
    categorical: tuple[Categorical, ...]
    instruments: tuple[str, ...] = ()
    dose: Numeric | None = None
    weights: Numeric | None = None
    clusters: tuple[str, ...] = ()
    fixed_effects: tuple[str, ...] = ()
    unit: str | None = None
    denominator: Numeric | None = None
    exposure: Numeric | None = None
    offset: Numeric | None = None
    among: Among | None = None
    cohorts: Cohorts | None = None  # they say which rows are treated
    treated_weight: float = 1.0  # a further factor in the treated rows' weights
    keeps_measured: bool = False
    effect_scale: float = 1.0  # the size of an effect that moves the outcome by its typical spread
    base: float | None = None  # the end of the outcome's range at which most rows lie, such as zero for revenue
    step: float = 0.0  # from there to the other end, for two values without instruments or a denominator
    view: Callable[[Block, Rows], Rows] | None = None

    @property
    def slot(self) -> str | None:
        """A block keeps only its latest view."""
        return None if self.view is None else "view"

    @property
    def raw(self) -> "Encoding":
        return self if self.view is None else replace(self, view=None)

    @property
    def complete(self) -> Complete:
        return Complete(self.columns, None if self.weights is None else self.weights.name, self.among)

    @property
    def values_per_row(self) -> int:
        """About how many numbers an encoded row holds."""
        formed = (self.width + len(self.fixed_effects)) * bool(self.fixed_effects)
        return len(self.columns) + formed + 2 * self.keeps_measured + 2 * len(self.numeric) * self.interacts

    @property
    def needs_whole_units(self) -> bool:
        """Whether a row's part in the fit depends on its unit's other rows."""
        return self.cohorts is not None and self.cohorts.needs_whole_units

    @property
    def dose_scale(self) -> float:
        return self.dose.scale if self.dose else 1.0

    @property
    def interacts(self) -> bool:
        return any(column.changes for column in self.numeric)

    def columns_of(self, name: str) -> range:
        """A confounder's or an instrument's place in Z."""
        spans = {column.name: range(i, i + 1) for i, column in enumerate(self.numeric, 1)}
        return (spans | {f.name: range(f.start, f.start + len(f.levels)) for f in self.categorical})[name]

    @property
    def width(self) -> int:
        return 1 + len(self.numeric) + sum(len(column.levels) for column in self.categorical)

    def confounders_in(self, mix: np.ndarray) -> list[str]:
        """Those that take a real part in this combination of Z's columns."""
        sizes = {column.name: abs(mix[i]) for i, column in enumerate(self.numeric, 1)}
        sizes |= {f.name: np.ptp(mix[f.start : f.start + len(f.levels)]) for f in self.categorical}
        return [name for name, size in sizes.items() if size > 1e-12 * max(sizes.values())]

    def positions(self, block: Block) -> np.ndarray:
        """Where in the block each encoded row stands."""
        return np.flatnonzero(block.derive(self.complete))

    def __call__(self, block: Block) -> Rows:
        if self.view is not None:
            return self.view(block, block.derive(self.raw))
        ways, effects = (tuple(name in block.whole for name in own) for own in (self.clusters, self.fixed_effects))
        copies = as_floats(block[COPIES])[self.positions(block)] if COPIES in block else None
        if not block.derive(self.complete).all():
            block = block.take(self.positions(block), self.columns)
        is_treated, place = (None, None) if self.cohorts is None else self.cohorts(block)
        if self.dose is None:
            is_treated = self.is_treated(block) if is_treated is None else is_treated
            treated, treated_words = is_treated.astype(float), is_treated.astype(np.uint64)
        else:
            doses = as_floats(block[self.treatment]) + 0.0
            treated, treated_words = doses - self.dose.centre, doses.view(np.uint64)
        design, confounders = block.shared(self._design_request(), lambda: self._design(block))
        outcome = as_floats(block[self.outcome.name]) + 0.0  # no -0.0
        weights = None if self.weights is None else as_floats(block[self.weights.name])
        denominator = None if self.denominator is None else as_floats(block[self.denominator.name]) + 0.0
        offset = self._offset(block) if self.exposure or self.offset else None
        changes = self._changes(block) if self.interacts else None
        keys = design.cluster, *(() if design.levels is None else design.levels), design.unit
        columns = [treated_words, outcome, *confounders, weights, *keys, denominator, offset, design.second_cluster]
        columns += [place, *(() if changes is None else np.concatenate(changes))]
        weight = None if weights is None or self.weights is None else weights / self.weights.centre
        if self.treated_weight != 1:
            weight = np.where(treated, self.treated_weight, 1.0) * (1.0 if weight is None else weight)
        return replace(
            design,
            treated=treated,
            outcome=outcome - self.outcome.centre,
            copies=np.ones(block.size) if copies is None else copies,
            cell=combine((values.view(np.uint64) for values in columns if values is not None), block.size),
            weight=weight,
            event=None if self.base is None else outcome != self.base,
            denominator=None if denominator is None or not self.denominator else denominator - self.denominator.centre,
            measured=np.array([outcome, denominator][: 1 + bool(self.denominator)]) if self.keeps_measured else None,
            changes=changes,
            offset=offset,
            panel_cell=place,
            whole=Whole(ways, effects),
            _last={},
        )

    def is_treated(self, block: Block) -> np.ndarray:
        request = identity_of(self.treatment), "is", self.treated
        return block.shared(request, lambda: codes_in(block[self.treatment], {self.treated: 1}) == 1)

    def _design_request(self) -> tuple[object, ...]:
        """All that `_design` depends on."""
        numeric = tuple((identity_of(column.name), column.centre, column.scale) for column in self.numeric)
        categorical = tuple((identity_of(column.name), column.levels) for column in self.categorical)
        keys = (self.clusters, self.fixed_effects, filter(None, [self.unit]))
        return numeric, categorical, *(tuple(map(identity_of, names)) for names in keys)

    def _design(self, block: Block) -> tuple[Rows, list[np.ndarray]]:
        """Rows that have only Z and the keys, and the values behind Z."""
        raw = [as_floats(block[column.name]) + 0.0 for column in self.numeric]
        dense = np.empty((1 + len(raw), block.size))
        dense[0] = 1
        for encoded, values, column in zip(dense[1:], raw, self.numeric, strict=True):
            np.subtract(values, column.centre, out=encoded)
            encoded *= 1 / column.scale  # a power of two, so this is exact
        codes = np.empty((len(self.categorical), block.size), np.intp)
        for encoded, factor in zip(codes, self.categorical, strict=True):
            encoded[:] = codes_in(block[factor.name], {v: i for i, v in enumerate(factor.levels, factor.start)})
        if (codes < 0).any():
            raise DataChangedError("The table changed between two passes: it has a new category. Audit a snapshot.")
        keys = (*self.clusters, None, None)[:2]
        cluster, second, unit = (None if name is None else value_words(block[name]) for name in (*keys, self.unit))
        levels = [value_words(block[name]) for name in self.fixed_effects]
        rows = Rows(
            treated=dense[0],
            outcome=dense[0],
            dense=dense,
            codes=codes,
            copies=dense[0],
            cell=dense[0],
            width=self.width,
            cluster=cluster,
            second_cluster=second,
            levels=np.array(levels) if levels else None,
            unit=unit,
        )
        return rows, [*raw, *codes.astype(np.int64, copy=False)]

    def _offset(self, block: Block) -> np.ndarray:
        offset = np.zeros(block.size)
        if self.exposure is not None:
            offset += np.log(as_floats(block[self.exposure.name]) / self.exposure.centre)
        if self.offset is not None:
            offset += as_floats(block[self.offset.name]) - self.offset.centre
        return offset

    def _changes(self, block: Block) -> np.ndarray:
        changes = np.zeros((2, 1 + len(self.numeric), block.size))
        for place, column in enumerate(self.numeric, 1):
            for line, name in zip(changes, column.changes, strict=False):
                line[place] = as_floats(block[name]) / column.scale + 0.0
        return changes


def summarised(encoding: Encoding, summary: Callable[[Rows], T], merge: Callable[[list[T]], T] = total) -> Scan[T]:
    """A summary of each block's encoded rows."""
    return Scan(encoding.columns, lambda block: summary(block.derive(encoding)), merge)
