"""The pass before a staggered design is fitted. It leaves out or refuses what the estimator cannot compare."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.design.arms import treated_value
from subcure_spark.design.first_pass import Complete, FirstPass, check_rows
from subcure_spark.design.panel import Cohorts, EmptyAsNever, Onsets, Panel, WithoutLevels, onsets_of, period_text
from subcure_spark.engine.by_key import Buckets, ByKey, Grouping, Keyed, Reducing, count_buckets, finest, has_many_keys
from subcure_spark.engine.hashing import combine, mix, value_words
from subcure_spark.engine.scan import Block, Table, each_of, named
from subcure_spark.engine.values import Derived, as_floats, codes_in, is_present, kind_of
from subcure_spark.errors import InputError
from subcure_spark.results.wording import item_noun
from subcure_spark.spec.levels import Declaration
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, model_columns, names_in, unit_of

MOST_CELLS = 250_000  # cohorts times periods
MOST_PERIODS = 2_000

T = TypeVar("T")
Lines = Callable[[Block], tuple[list[np.ndarray], list[np.ndarray]]]  # what is summed, and what is minimised


def by_key_of(column: str, complete: Complete, lines: Lines, reduce: Callable[[ByKey], T]) -> Reducing[T]:
    """A kernel over the complete rows."""
    columns = tuple(dict.fromkeys([*complete.columns, column]))

    def totals(block: Block) -> ByKey:
        if not (is_complete := block.derive(complete)).all():
            block = block.take(np.flatnonzero(is_complete), columns)
        return ByKey.of(Keyed.of(value_words(block[column])), *lines(block))

    return Reducing(column, columns, totals, reduce)


def _group_if_many(table: Table, buckets: Buckets) -> None:
    if has_many_keys(buckets[name := finest(buckets, buckets)]):
        table.group(Grouping.of(name, buckets[name]))


class _Units(NamedTuple):
    counts: np.ndarray  # of those that repeat a period, lack one, lack one as a control, and are always treated
    changing: (
        np.ndarray
    )  # of those whose cohort changes, whose weight or confounders do, and whose cluster does in each way
    excluded: ByKey
    cohorts: ByKey  # of the others, with the bits of each as its key

    @classmethod
    def of(cls, periods: int, all_marks: float, units: ByKey) -> "_Units":
        (rows, marks), (lowest, highest) = units.sums, np.split(units.lows, 2)
        onsets, is_whole = lowest[0], (rows == periods) & (marks == all_marks)
        is_early = is_whole & (onsets == 0)
        counts = np.sum([(rows >= periods) > is_whole, ~is_whole, np.isinf(onsets) > is_whole, is_early], axis=1)
        cohorts = np.unique(onsets[is_whole > is_early].view(np.uint64))
        excluded = ByKey.of_keys(units.keys[~is_whole | is_early])
        return cls(counts, np.sum(lowest != -highest, axis=1), excluded, ByKey.of_keys(cohorts))


class _Levels(NamedTuple):
    levels: int
    all_treated: ByKey

    @classmethod
    def of(cls, levels: ByKey) -> "_Levels":
        return cls(len(levels.keys), ByKey.of_keys(levels.keys[levels.sums[0] == 0]))


def _counted(count: int, column: str) -> str:
    return f"{count:,} {item_noun(column, count)}"


def _among(keys: dict[str, np.ndarray]) -> WithoutLevels | None:
    keys = {name: own for name, own in keys.items() if len(own)}
    return WithoutLevels(tuple(keys), tuple(keys.values())) if keys else None


def _listed(column: str, complete: Complete) -> Reducing[ByKey]:
    """A kernel: a column's distinct values as the lows, with infinity for an empty cell."""

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return [is_present(block[column])], [EmptyAsNever(column)(block).to_numpy()]

    return by_key_of(column, complete, lines, lambda values: values)


def _timing(table: Table, schema: pa.Schema, query: Query, options: Options) -> tuple[Cohorts, np.ndarray, list[str]]:
    """Without its cohorts yet. Also the periods' keys, and notes."""
    cohort, period, unit = query.treatment, str(query.period), str(unit_of(query))
    kinds = {kind_of(schema.field(name).type) for name in (cohort, period)}
    if kinds not in ({"number"}, {"time"}):
        raise InputError(f"The period {period!r} and the cohort {cohort!r} must both be numbers, or both be dates.")
    complete = Complete(tuple(name for name in model_columns(query) if name != cohort), query.weights)
    kernels = [_listed(period, complete), _listed(cohort, complete)]
    first = table.scan(named(listed=each_of(kernels), buckets=count_buckets([unit])), "listing the periods")
    listed, buckets = first.listed, first.buckets
    periods, cohorts = (kernel.finish(found) for kernel, found in zip(kernels, listed, strict=True))
    if not 2 <= len(periods.keys) <= MOST_PERIODS:
        raise InputError(
            f"The complete rows have {len(periods.keys):,} values of {period!r}. It takes 2 to {MOST_PERIODS:,}."
        )
    _group_if_many(table, buckets)
    order, values = np.argsort(periods.lows[0]), np.sort(cohorts.lows[0][cohorts.sums[0] > 0])
    times, has_empty = periods.lows[0][order], not cohorts.sums[0].all()
    onsets, empty_is_never = onsets_of(cohort, values, has_empty, times, kinds == {"time"}, options.never_treated)
    if empty_is_never:
        cohort = Derived(f"{cohort} (never where empty)", EmptyAsNever(cohort), pa.float64())
        values, onsets = np.append(values, np.inf), np.append(onsets, np.inf)
    notes = [f"An empty {query.treatment!r} was taken to mean never treated."] * empty_is_never
    asked = options.comparison == "not-yet", kinds == {"time"}, options.average or "simple"
    return Cohorts(cohort, period, values, onsets, times, *asked), periods.keys[order], notes


def cohort_panel(table: Table, schema: pa.Schema, query: Query, options: Options) -> Panel:
    """For Callaway and Sant'Anna's estimator, by the rules of their package did."""
    timing, period_keys, notes = _timing(table, schema, query, options)
    cohort, unit, clusters, periods = (
        query.treatment,
        str(unit_of(query)),
        names_in(query, "cluster_by"),
        len(period_keys),
    )
    measured = [*query.confounders, *filter(None, [query.weights])]

    def of_units(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        ones, words = np.ones(block.size), (value_words(block[name]) for name in measured)
        lines = [timing.onsets_in(block), _marks(combine(words, block.size)) if measured else ones]
        lines += [_marks(value_words(block[name])) for name in clusters if name != unit]
        return [ones, _marks(value_words(block[timing.period]))], [*lines, *(-line for line in lines)]

    complete = Complete(model_columns(replace(query, treatment=timing.column)), query.weights)
    survey = by_key_of(unit, complete, of_units, partial(_Units.of, periods, _marks(period_keys).sum()))
    units = survey.over(table, "surveying the panel")
    repeating, incomplete, lost_controls, early = units.counts.tolist()
    changing, varying, *moving = units.changing.tolist()
    if changing:
        raise InputError(
            f"{cohort!r} changes within {_counted(changing, unit)}. It must hold each unit's first treated period, or "
            "0 for never, so the treatment cannot switch off. For a column of 0 and 1, use --estimator did2s."
        )
    if repeating:
        raise InputError(f"Some period occurs twice in {_counted(repeating, unit)}. Give each one row for each period.")
    if any(moving):
        raise InputError(
            f"The cluster changes within {_counted(max(moving), unit)}, whose change over time then lies in no one "
            "cluster. Name in --cluster-by only columns that are constant within a unit."
        )
    causes = {"a period is missing, or a value in one": incomplete, "they are treated from the first period on": early}
    notes += [f"Left out {_counted(count, unit)}, because {cause}." for cause, count in causes.items() if count]
    excluded, cohorts = {unit: units.excluded.keys}, np.sort(units.cohorts.keys.view(float))
    if not len(cohorts) and incomplete > early:
        raise InputError(
            f"Each {item_noun(unit, 1)} must have a complete row in every period, and none is left. {' '.join(notes)}"
        )
    if lost_controls and np.isfinite(cohorts).all() and not timing.not_yet:
        raise InputError(
            f"There is no control group: each of the {_counted(lost_controls, unit)} that are never treated misses a "
            "period, or a value in one. Fill those in, or leave such periods out."
        )
    if len(cohorts) > 1 and np.isfinite(cohorts[-1]):
        last = period_text(timing.times[periods := int(cohorts[-1])], timing.is_time)
        notes.append(
            f"Left out the periods from {last} on, in which every {item_noun(unit, 1)} is treated. Until then, the "
            "last cohort stands in for the units that are never treated."
        )
        excluded[timing.period], cohorts[-1] = np.sort(period_keys[periods:]), np.inf
        timing = replace(
            timing, onsets=np.where(timing.onsets < periods, timing.onsets, np.inf), times=timing.times[:periods]
        )
    if not len(cohorts) or np.isinf(cohorts[0]):
        raise InputError(" ".join([f"No complete unit adopts after the first period, by {cohort!r}.", *notes]))
    if np.isfinite(cohorts[-1]):
        raise InputError(
            f"There is no control group: every complete unit adopts in the same period. In {cohort!r}, mark those that "
            "are never treated with 0."
        )
    if len(cohorts) * periods > MOST_CELLS:
        raise InputError(
            f"The cohorts and the periods make more than {MOST_CELLS:,} comparisons. Make the periods longer."
        )
    is_adjusted = bool(query.confounders or varying)
    timing = replace(timing, cohorts=tuple(cohorts.tolist()), is_steady=not varying, needs_whole_units=is_adjusted)
    if not timing.parts.any():
        seen = timing.since[:-1]
        raise InputError(
            f"No cohort is seen at --average {timing.average}. "
            f"The times since adoption run from {seen.min():.0f} to {seen.max():.0f}."
        )
    return Panel(_among(excluded), notes, timing)


def _marks(words: np.ndarray) -> np.ndarray:
    """Whole numbers whose sum tells one set of periods from another."""
    return (mix(words) >> np.uint64(28)).astype(float)


def imputation_panel(table: Table, schema: pa.Schema, query: Query, declared: Declaration) -> Panel:
    """For two stages: a level without untreated rows has no prediction. This takes two passes."""
    name, effects = query.treatment, list(query.fixed_effects)
    listing = named(arms=FirstPass([name], [], name, with_sample=False), buckets=count_buckets(effects))
    first = table.scan(listing, "listing the arms")
    arms, buckets = first.arms, first.buckets
    check_rows(arms.rows, arms.complete, arms.excluded, arms.missing)
    if len(arms.levels[name]) > 2 and query.treated is None:
        raise InputError(
            f"For did2s, {name!r} must say whether each row is treated, but it has {len(arms.levels[name]):,} values. "
            "If it is a unit's first treated period, compare the period with it, or use --estimator callaway-santanna."
        )
    treated = treated_value(name, arms.levels[name], query.treated, declared)
    times = [column for column in ([query.period] if query.period else effects) if _is_ordered(schema, column)]
    if query.period and not times:
        raise InputError(f"The period {query.period!r} must hold numbers or dates.")

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        is_treated = codes_in(block[name], {treated: 1}) == 1
        return [~is_treated], [np.where(is_treated, as_floats(block[column]), np.inf) for column in times]

    complete = Complete(model_columns(query), query.weights)
    _group_if_many(table, buckets)
    scans = {effect: by_key_of(effect, complete, lines, _Levels.of) for effect in effects}
    few = [column for column in times if column == query.period or not has_many_keys(buckets[column])]
    listings = [_listed(column, complete) for column in few]
    second = table.scan(named(levels=each_of([*scans.values()]), times=each_of(listings)), "surveying the panel")
    results, listed = dict(zip(effects, second.levels, strict=True)), second.times
    found = {effect: scans[effect].finish(result) for effect, result in results.items()}
    excluded = {effect: levels.all_treated.keys for effect, levels in found.items()}
    notes = [
        f"Left out {_counted(len(keys), effect)} without an untreated row."
        for effect, keys in excluded.items()
        if len(keys)
    ]
    given = [column for column in (unit_of(query), query.cluster_by) if column in found and column != query.period]
    unit = str(given[0]) if given else max(effects, key=lambda effect: (effect != query.period, found[effect].levels))
    if len(others := [column for column in few if column != unit]) != 1:
        return Panel(_among(excluded), [*notes, "For an event study in the report, name the time in --period."], None)
    spread, place = results[unit][0], few.index(others[0])
    first, periods = spread.lows[times.index(others[0])], np.sort(listings[place].finish(listed[place]).lows[0])
    return Panel(
        _among(excluded), notes, Onsets(unit, others[0], spread.keys[first < np.inf], first[first < np.inf], periods)
    )


def _is_ordered(schema: pa.Schema, column: str) -> bool:
    return kind_of(schema.field(column).type) in ("number", "time") and not isinstance(column, Derived)
