"""From a question and the first pass to an `Encoding`, or to the reasons why there is none."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from subcure_spark.design.arms import treated_value
from subcure_spark.design.encoding import Categorical, Encoding, Numeric
from subcure_spark.design.first_pass import MOST_COLUMNS, Among, Domains, FirstPass, Profile, check_rows
from subcure_spark.design.panel import Cohorts
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats, kind_of
from subcure_spark.errors import refuse
from subcure_spark.spec.levels import NOTHING_DECLARED, Declarations
from subcure_spark.spec.names import fold
from subcure_spark.spec.query import Query, columns_by_role, compares_means, model_columns, names_in, unit_of

Changes = Mapping[str, tuple[str, str]]  # by confounder, the columns behind `Rows.changes`

MOST_FORMED = 300  # columns that a task holds with their dummies: instruments, and all of Z beside fixed effects
LEAST_RANGE = 1e-70  # fourth powers must stay above zero
OFFSET_RANGE = 100
WEIGHT_RANGE = 1e8  # the most that a weight may exceed the median one


def is_categorical(name: str, categorical: Iterable[str], schema: pa.Schema) -> bool:
    return name in categorical or kind_of(schema.field(name).type) in ("text", "boolean")


def unmodelled(types: dict[str, pa.DataType]) -> list[str]:
    return [
        f"Column {name!r} has the type {data_type}, which cannot be modelled. Derive a number or a label from it."
        for name, data_type in types.items()
        if kind_of(data_type) == "other"
    ]


def first_pass_for(
    query: Query, schema: pa.Schema, among: Among | None, changes: Changes, dummies: Sequence[str], domains: Domains
) -> FirstPass:
    """The first pass's kernel, once the columns' types suit their roles. `dummies` are unabsorbed fixed effects."""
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
        discrete, list(dict.fromkeys(numeric)), query.treatment, keys, query.weights, among, domains, dummies=dummies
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
        keeps_measured=compares_means(query),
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
    for column in filter(None, (encoding.outcome, encoding.denominator, encoding.dose)):
        low, high = profile.extremes[column.name]
        if 0 < high - low < LEAST_RANGE:
            yield f"The values of {column.name!r} differ by less than {LEAST_RANGE:g}. Measure it in a smaller unit."
    if (offset := encoding.offset) is not None and np.ptp(profile.extremes[offset.name]) > OFFSET_RANGE:
        yield (
            f"The offset {offset.name!r} spans more than {OFFSET_RANGE}, so it is no logarithm. If it is what the "
            "outcome is a rate of, name it in --exposure."
        )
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
