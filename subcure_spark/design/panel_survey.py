"""The pass before a staggered design is fitted. It leaves out or refuses what the estimator cannot compare."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.design.arms import treated_value
from subcure_spark.design.first_pass import Complete, FirstPass, check_rows
from subcure_spark.design.panel import Cohorts, Onsets, Panel, WithoutLevels, onsets_of
from subcure_spark.engine.by_key import ByKey, Keyed, Reducing
from subcure_spark.engine.derived import Derived
from subcure_spark.engine.grouping import Buckets, CountBuckets, Grouping, finest, has_many_keys
from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import Block, Both, Each, Table
from subcure_spark.engine.values import as_floats, codes_in, kind_of
from subcure_spark.errors import InputError
from subcure_spark.results.wording import unit_noun
from subcure_spark.spec.levels import Declaration
from subcure_spark.spec.query import Query, model_columns, unit_of

MOST_CELLS = 250_000  # cohorts times periods
MOST_PERIODS = 2_000

T = TypeVar("T")
Lines = Callable[[Block], tuple[list[np.ndarray], list[np.ndarray]]]  # what is summed, and what is minimised


def _by_key(column: str, complete: Complete, lines: Lines, reduce: Callable[[ByKey], T]) -> Reducing[T]:
    """A kernel over the complete rows."""

    def totals(block: Block) -> ByKey:
        if not (is_complete := block.derive(complete)).all():
            block = block.take(np.flatnonzero(is_complete), complete.columns)
        return ByKey.of(Keyed.of(value_words(block[column])), *lines(block))

    return Reducing(column, complete.columns, totals, reduce)


def _group_if_many(table: Table, buckets: Buckets) -> None:
    if has_many_keys(buckets[name := finest(buckets, buckets)]):
        table.group(Grouping.of(name, buckets[name]))


class _Units(NamedTuple):
    counts: np.ndarray  # of those that change cohort, repeat a period, lack one, and are treated from the first on
    excluded: ByKey
    cohorts: ByKey  # of the others, with the bits of each as its key

    @classmethod
    def of(cls, periods: np.ndarray, all_marks: float, units: ByKey) -> "_Units":
        (rows, marks), (first, last) = units.sums, units.lows
        onsets, is_whole = onsets_of(first, periods[-1]), (rows == len(periods)) & (marks == all_marks)
        is_early = is_whole & (onsets <= periods[0])
        counts = np.sum([first != -last, (rows >= len(periods)) > is_whole, ~is_whole, is_early], axis=1)
        cohorts = np.unique(onsets[is_whole > is_early].view(np.uint64))
        return cls(counts, ByKey.of_keys(units.keys[~is_whole | is_early]), ByKey.of_keys(cohorts))


class _Levels(NamedTuple):
    levels: int
    all_treated: ByKey

    @classmethod
    def of(cls, levels: ByKey) -> "_Levels":
        return cls(len(levels.keys), ByKey.of_keys(levels.keys[levels.sums[0] == 0]))


def _counted(count: int, column: str) -> str:
    return f"{count:,} {unit_noun(column, count)}"


def _among(keys: dict[str, np.ndarray]) -> WithoutLevels | None:
    keys = {name: own for name, own in keys.items() if len(own)}
    return WithoutLevels(tuple(keys), tuple(keys.values())) if keys else None


def cohort_panel(table: Table, schema: pa.Schema, query: Query, not_yet: bool) -> Panel:
    """For Callaway and Sant'Anna's estimator, by the rules of their package did."""
    cohort, period, unit = query.treatment, str(query.period), str(unit_of(query))
    for name in (cohort, period):
        if kind_of(schema.field(name).type) != "number":
            raise InputError(
                f"The period and the first treated period must be numbers, and {name!r} is not. Count them."
            )

    def of_units(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        cohorts = as_floats(block[cohort])
        return [np.ones(block.size), _marks(value_words(block[period]))], [cohorts, -cohorts]

    def of_periods(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return [np.ones(block.size)], [as_floats(block[period])]

    complete = Complete(model_columns(query), query.weights)
    listing = _by_key(period, complete, of_periods, lambda times: times)
    listed, buckets = table.scan(Both(listing, CountBuckets((unit,))), "listing the periods")
    periods = np.sort((times := listing.finish(listed)).lows[0])
    if not 2 <= len(periods) <= MOST_PERIODS:
        raise InputError(
            f"The complete rows have {len(periods):,} values of {period!r}. It takes 2 to {MOST_PERIODS:,}."
        )
    _group_if_many(table, buckets)
    survey = _by_key(unit, complete, of_units, partial(_Units.of, periods, _marks(times.keys).sum()))
    units = survey.over(table, "surveying the panel")
    changing, repeating, incomplete, early = units.counts.tolist()
    if changing:
        raise InputError(
            f"{cohort!r} changes within {_counted(changing, unit)}. It must hold each unit's first treated period, or "
            "0 for never, so the treatment cannot switch off. For a column of 0 and 1, use --estimator did2s."
        )
    if repeating:
        raise InputError(f"Some period occurs twice in {_counted(repeating, unit)}. Give each one row for each period.")
    causes = {
        "a period is missing, or a value in one": incomplete,
        "they are treated from the first period on": early,
    }
    notes = [f"Left out {_counted(count, unit)}, because {cause}." for cause, count in causes.items() if count]
    excluded, cohorts = {unit: units.excluded.keys}, np.sort(units.cohorts.keys.view(float))
    if not_yet and len(cohorts) > 1 and np.isfinite(cohorts[-1]):
        notes.append(f"Left out the periods from {cohorts[-1]:g} on, in which every {unit_noun(unit, 1)} is treated.")
        excluded[period], periods = times.keys[times.lows[0] >= cohorts[-1]], periods[periods < cohorts[-1]]
        cohorts = np.unique(np.where(cohorts > periods[-1], np.inf, cohorts))
    if not len(cohorts) or np.isinf(cohorts[0]):
        raise InputError(" ".join([f"No unit is first treated after the first period, by {cohort!r}.", *notes]))
    if np.isfinite(cohorts[-1]):
        raise InputError(
            f"There is no control group: every complete unit is treated at some time. In {cohort!r}, mark those that "
            f"never are with 0{'' if not_yet else ', or use --comparison not-yet'}."
        )
    if len(cohorts) * len(periods) > MOST_CELLS:
        raise InputError(f"The cohorts and the periods make more than {MOST_CELLS:,} pairs. Make the periods longer.")
    timing = Cohorts(cohort, period, tuple(cohorts.tolist()), tuple(periods.tolist()), not_yet)
    return Panel(_among(excluded), notes, timing)


def _marks(words: np.ndarray) -> np.ndarray:
    """Whole numbers whose sum tells one set of periods from another."""
    return (mix(words) >> np.uint64(28)).astype(float)


def imputation_panel(table: Table, schema: pa.Schema, query: Query, declared: Declaration) -> Panel:
    """For two stages: a level without untreated rows has no prediction. This takes two passes."""
    name, effects = query.treatment, list(query.fixed_effects)
    listing = Both(FirstPass([name], [], name, with_sample=False), CountBuckets(tuple(effects)))
    arms, buckets = table.scan(listing, "listing the arms")
    check_rows(arms.rows, arms.complete, arms.excluded, arms.missing)
    treated = treated_value(name, arms.levels[name], query.treated, declared)
    times = [column for column in ([query.period] if query.period else effects) if _is_ordered(schema, column)]
    if query.period and not times:
        raise InputError(f"The period {query.period!r} must hold numbers or dates.")

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        is_treated = codes_in(block[name], {treated: 1}) == 1
        return [~is_treated], [np.where(is_treated, as_floats(block[column]), np.inf) for column in times]

    complete = Complete(model_columns(query), query.weights)
    _group_if_many(table, buckets)
    scans = {effect: _by_key(effect, complete, lines, _Levels.of) for effect in effects}
    results = dict(zip(effects, table.scan(Each(list(scans.values())), "surveying the panel"), strict=True))
    found = {effect: scans[effect].finish(result) for effect, result in results.items()}
    excluded = {effect: levels.all_treated.keys for effect, levels in found.items()}
    notes = [
        f"Left out {_counted(len(keys), effect)} without an untreated row."
        for effect, keys in excluded.items()
        if len(keys)
    ]
    named = [column for column in (unit_of(query), query.cluster_by) if column in found and column != query.period]
    unit = str(named[0]) if named else max(effects, key=lambda effect: (effect != query.period, found[effect].levels))
    if len(others := [column for column in times if column != unit]) != 1:
        return Panel(_among(excluded), [*notes, "For an event study in the report, name the time in --period."], None)
    spread = results[unit][0]
    first = spread.lows[times.index(others[0])]
    return Panel(_among(excluded), notes, Onsets(unit, others[0], spread.keys[first < np.inf], first[first < np.inf]))


def _is_ordered(schema: pa.Schema, column: str) -> bool:
    return kind_of(schema.field(column).type) in ("number", "time") and not isinstance(column, Derived)
