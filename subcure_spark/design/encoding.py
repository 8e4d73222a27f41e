"""Turn a block's columns into the numbers that the estimators see."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.design.arms import treated_value
from subcure_spark.design.domains import domains_of
from subcure_spark.design.first_pass import MOST_COLUMNS, Among, Complete, FirstPass, Profile, check_rows
from subcure_spark.design.panel import Cohorts
from subcure_spark.design.rows import Rows, Whole
from subcure_spark.engine.derived import identity_of
from subcure_spark.engine.hashing import combine, value_words
from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.sums import total
from subcure_spark.engine.values import Level, as_floats, codes_in, kind_of
from subcure_spark.errors import DataChangedError, refuse
from subcure_spark.spec.levels import NOTHING_DECLARED, Declarations
from subcure_spark.spec.names import fold
from subcure_spark.spec.query import Query, compares_means, model_columns, unit_of
from subcure_spark.spec.roles import columns_by_role, names_in

T = TypeVar("T")
Changes = Mapping[str, tuple[str, str]]  # by confounder, the columns behind `Rows.changes`

MOST_FORMED = 300  # columns that a task holds with their dummies: instruments, and all of Z beside fixed effects
WEIGHT_RANGE = 1e8  # the most that a weight may exceed the median one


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

        other = table.agreed(self, is_alike)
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
    step: float = (
        0.0  # from there to the other end, if the outcome takes two values and has no instruments or denominator
    )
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
        if not block.derive(self.complete).all():
            block = block.take(self.positions(block), self.columns)
        is_treated, place = (None, None) if self.cohorts is None else self.cohorts(block)
        if self.dose is None:
            is_treated = self._is_treated(block) if is_treated is None else is_treated
            treated, treated_words = is_treated.astype(float), is_treated.astype(np.uint64)
        else:
            doses = as_floats(block[self.treatment]) + 0.0
            treated, treated_words = doses - self.dose.centre, doses.view(np.uint64)
        design = block.shared(self._design_request(), lambda: self._design(block))
        outcome = as_floats(block[self.outcome.name]) + 0.0  # no -0.0
        weights = None if self.weights is None else as_floats(block[self.weights.name])
        denominator = None if self.denominator is None else as_floats(block[self.denominator.name]) + 0.0
        offset = self._offset(block) if self.exposure or self.offset else None
        changes = self._changes(block) if self.interacts else None
        own = [outcome, weights, denominator, offset, place, *(() if changes is None else np.concatenate(changes))]
        words = [design.cell, treated_words, *(values.view(np.uint64) for values in own if values is not None)]
        weight = None if weights is None or self.weights is None else weights / self.weights.centre
        if self.treated_weight != 1:
            weight = np.where(treated, self.treated_weight, 1.0) * (1.0 if weight is None else weight)
        return replace(
            design,
            treated=treated,
            outcome=outcome - self.outcome.centre,
            copies=np.ones(block.size),
            cell=combine(words, block.size),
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

    def _is_treated(self, block: Block) -> np.ndarray:
        request = identity_of(self.treatment), "is", self.treated
        return block.shared(request, lambda: codes_in(block[self.treatment], {self.treated: 1}) == 1)

    def _design_request(self) -> tuple[object, ...]:
        """All that `_design` depends on."""
        numeric = tuple((identity_of(column.name), column.centre, column.scale) for column in self.numeric)
        categorical = tuple((identity_of(column.name), column.levels) for column in self.categorical)
        keys = (self.clusters, self.fixed_effects, filter(None, [self.unit]))
        return numeric, categorical, *(tuple(map(identity_of, names)) for names in keys)

    def _design(self, block: Block) -> Rows:
        """Rows that have only Z and the keys, and the hash of those as their cell."""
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
        words = [*raw, *codes.astype(np.int64, copy=False), cluster, second, unit, *levels]
        return Rows(
            treated=dense[0],
            outcome=dense[0],
            dense=dense,
            codes=codes,
            copies=dense[0],
            cell=combine((values.view(np.uint64) for values in words if values is not None), block.size),
            width=self.width,
            cluster=cluster,
            second_cluster=second,
            levels=np.array(levels) if levels else None,
            unit=unit,
        )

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


def is_categorical(name: str, categorical: Iterable[str], schema: pa.Schema) -> bool:
    return name in categorical or kind_of(schema.field(name).type) in ("text", "boolean")


def unmodelled(types: dict[str, pa.DataType]) -> list[str]:
    return [
        f"Column {name!r} has the type {data_type}, which cannot be modelled. Derive a number or a label from it."
        for name, data_type in types.items()
        if kind_of(data_type) == "other"
    ]


def first_pass_for(query: Query, schema: pa.Schema, among: Among | None, changes: Changes) -> FirstPass:
    """The first pass's kernel, once the columns' types suit their roles."""
    types = {name: schema.field(name).type for name in model_columns(query)}
    problems = unmodelled(types)
    roles = list(columns_by_role(query))
    for name, role in roles:
        if role.holds == "numbers" and (kind := kind_of(types[name])) in ("text", "time"):
            problems.append(
                f"The {role.label} {name!r} holds {'text' if kind == 'text' else 'dates or times'}, not numbers. "
                f"Convert it to a number, or to 0/1 for a yes/no {role.label}."
            )
    refuse(problems)
    discrete = [
        name
        for name, role in roles
        if role.holds == "labels" or (role.holds == "either" and is_categorical(name, query.categorical, schema))
    ]
    numeric = [
        name for name, role in roles if role.holds == "numbers" or (role.holds == "either" and name not in discrete)
    ]
    keys = [name for name, role in roles if role.holds == "keys"]
    numeric += [name for pair in changes.values() for name in pair]
    return FirstPass(
        discrete, list(dict.fromkeys(numeric)), query.treatment, keys, query.weights, among, domains_of(query)
    )


def build_encoding(
    query: Query,
    profile: Profile,
    declared: Declarations,
    centred: bool,
    among: Among | None,
    changes: Changes,
    cohorts: Cohorts | None,
) -> Encoding:
    """`centred` is about the outcome and the denominator."""
    check_rows(profile.rows, profile.complete, profile.excluded, profile.missing)
    sample = Block.of(profile.sample)
    columns = (*query.confounders, *query.instruments)
    numbers = (name for name in columns if name not in profile.levels)
    numeric = tuple(replace(_lossless(name, sample), changes=changes.get(name, ())) for name in numbers)
    categorical: list[Categorical] = []
    width = 1 + len(numeric)
    for name in columns:
        if name in profile.levels:
            levels = sorted(profile.levels[name], key=lambda v: (fold(v), v) if isinstance(v, str) else v)
            categorical.append(Categorical(name, tuple(levels), width))
            width += len(levels)
    measured = [_standardised(name, sample) for name in (query.outcome, query.denominator) if name is not None]
    outcome, *denominator = (column if centred else replace(column, centre=0.0) for column in measured)
    dose = _dose(query.treatment, sample) if query.continuous else None
    arms, order = profile.levels.get(query.treatment, ()), declared.get(query.treatment, NOTHING_DECLARED)
    base, step = _base_and_step(
        as_floats(sample[query.outcome]), profile.sample_counts, profile.extremes[query.outcome]
    )
    beside = [*(name for pair in changes.values() for name in pair), *(among.columns if among else ())]
    encoding = Encoding(
        columns=tuple(dict.fromkeys([*model_columns(query), *beside])),
        treatment=query.treatment,
        treated=None if dose or cohorts else treated_value(query.treatment, arms, query.treated, order),
        outcome=outcome,
        numeric=numeric,
        categorical=tuple(categorical),
        instruments=tuple(query.instruments),
        dose=dose,
        weights=None if query.weights is None else _standardised(query.weights, sample),
        clusters=names_in(query, "cluster_by"),
        fixed_effects=tuple(query.fixed_effects),
        unit=unit_of(query),
        denominator=next(iter(denominator), None),
        among=among,
        cohorts=cohorts,
        exposure=None if query.exposure is None else _standardised(query.exposure, sample),
        offset=None if query.offset is None else _standardised(query.offset, sample),
        keeps_measured=compares_means(query) or (query.family != "linear" and bool(query.fixed_effects)),
        base=base,
        step=0.0 if query.instruments or denominator else step,
    )
    refuse([*_too_wide(encoding), *_unusable_values(encoding, profile)])
    return encoding


def _too_wide(encoding: Encoding) -> Iterator[str]:
    largest = sorted(encoding.categorical, key=lambda column: -len(column.levels))[:3]
    sizes = "".join(f" {column.name!r} has {len(column.levels):,} categories." for column in largest)
    instruments = sum(len(encoding.columns_of(name)) for name in encoding.instruments)
    most = MOST_FORMED if encoding.fixed_effects else MOST_COLUMNS
    if instruments > MOST_FORMED:
        yield f"The instruments make {instruments:,} encoded columns, and the limit is {MOST_FORMED}.{sizes} Use fewer."
    elif encoding.width - 1 > most:
        yield (
            f"The confounders{' and instruments' * bool(instruments)} make {encoding.width - 1:,} encoded columns, and "
            f"the limit is {most:,}{' beside fixed effects' * bool(encoding.fixed_effects)}.{sizes} "
            "Name a confounder with many categories in --fixed-effects instead, or leave one out."
        )


def _unusable_values(encoding: Encoding, profile: Profile) -> Iterator[str]:
    def is_constant(name: str) -> bool:
        return name in profile.extremes and profile.extremes[name][0] == profile.extremes[name][1]

    if encoding.dose and is_constant(encoding.treatment):
        yield f"The treatment {encoding.treatment!r} has only one value among the rows analysed, so it has no effect."
    for cluster in filter(is_constant, encoding.clusters):
        yield (
            f"All the rows analysed lie in one cluster of {cluster!r}, which gives no standard error. "
            "Cluster by a finer column, or leave --cluster-by out."
        )
    if encoding.unit is not None and is_constant(encoding.unit):
        yield f"All the rows analysed lie in one unit of {encoding.unit!r}. Name a finer column in --unit."
    if (weights := encoding.weights) is not None:
        low, high = profile.extremes[weights.name]
        if low < 0:
            yield (
                f"The weight {weights.name!r} is negative in some rows, down to {low:g}. "
                "Correct those, or make them missing or zero so that their rows are excluded."
            )
        elif high > WEIGHT_RANGE * weights.centre:
            yield (
                f"The weight {weights.name!r} reaches {high:g}, more than {WEIGHT_RANGE:g} times its median. 64-bit "
                "sums would lose the other rows. Make missing-value codes missing, or cap the weights."
            )


def _standardised(name: str, sample: Block) -> Numeric:
    """Medians, so that the numbers stay well scaled after a wild value is deleted."""
    values = np.sort(as_floats(sample[name]))
    centre = values[len(values) // 2]
    distances = np.sort(np.abs(values[values != centre] - centre))
    return Numeric(name, float(centre), float(distances[(len(distances) - 1) // 2]) if len(distances) else 1.0)


def _base_and_step(values: np.ndarray, copies: np.ndarray, ends: tuple[float, float]) -> tuple[float | None, float]:
    low, high = (int(copies @ (values == end)) for end in ends)
    base, other = ends if low >= high else ends[::-1]
    is_two_valued = low + high == copies.sum() and (min(low, high) > 0 or ends == (0, 1))
    return base if 2 * max(low, high) >= copies.sum() else None, (other - base) * bool(is_two_valued)


def _dose(name: str, sample: Block) -> Numeric:
    """Centred so that some rows lie above zero. Those count as the treated arm."""
    column, values = _standardised(name, sample), as_floats(sample[name])
    lower = values[values < column.centre]
    return replace(column, centre=float(lower.max())) if len(lower) and column.centre == values.max() else column


def _lossless(name: str, sample: Block) -> Numeric:
    """An encoding that keeps every digit, because the last ones may be all that sets two confounders apart."""
    column, values = _standardised(name, sample), as_floats(sample[name])
    centred = values - column.centre
    exact = (centred + column.centre == values).all() and (values - centred == column.centre).all()
    uses_every_bit = (values + 0.0).view(np.uint64) % np.uint64(4) > 0  # unlike 0.5 or 3.25, which are exact
    fractional = bool(((values != np.rint(values)) & uses_every_bit).any())
    rounded = fractional or bool(((np.abs(values) > 2**53) & uses_every_bit).any())
    scale = 2.0 ** round(math.log2(column.scale))
    return Numeric(name, column.centre if exact else 0.0, scale, column.centre, rounded, fractional)


class Summarised(Generic[T]):
    """A kernel: a summary of each block's encoded rows. The summaries add up, unless `merge` says otherwise."""

    def __init__(self, encoding: Encoding, summary: Callable[[Rows], T], merge: Callable[[list[T]], T] = total) -> None:
        self.encoding, self.summary, self.merge, self.columns = encoding, summary, merge, encoding.columns

    def __call__(self, block: Block) -> T:
        return self.summary(block.derive(self.encoding))
