"""The pass before a staggered design is fitted. It leaves out or refuses what the estimator cannot compare."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.arms import treated_value
from subcure_spark.design.first_pass import Complete, FirstPass, check_rows
from subcure_spark.design.panel import ByKey, Cohorts, Onsets, Panel, WithoutLevels, onsets_of
from subcure_spark.engine.derived import Derived
from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import Block, Each, Table
from subcure_spark.engine.values import as_floats, codes_in, kind_of
from subcure_spark.errors import InputError
from subcure_spark.results.wording import unit_noun
from subcure_spark.spec.levels import Declaration
from subcure_spark.spec.query import Query, model_columns, unit_of

MOST_CELLS = 250_000  # cohorts times periods
MOST_PERIODS = 2_000


@dataclass(frozen=True)
class _ScanByKey:
    """A kernel over the complete rows. `lines` gives what is summed, and then what is minimised."""

    column: str
    complete: Complete
    lines: Callable[[Block], tuple[list[np.ndarray], list[np.ndarray]]]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.complete.columns

    def __call__(self, block: Block) -> ByKey:
        if not (complete := block.derive(self.complete)).all():
            block = block.take(np.flatnonzero(complete), self.columns)
        sums, lows = (np.array(lines, float).reshape(len(lines), block.size) for lines in self.lines(block))
        return ByKey.of(value_words(block[self.column]), sums, lows)

    def merge(self, parts: list[ByKey]) -> ByKey:
        return ByKey.total(parts)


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
    scans = Each([_ScanByKey(unit, complete, of_units), _ScanByKey(period, complete, of_periods)])
    units, times = table.scan(scans, "surveying the panel")
    (rows, marks), (first, last), periods = units.sums, units.lows, np.sort(times.lows[0])
    if not 2 <= len(periods) <= MOST_PERIODS:
        raise InputError(
            f"The complete rows have {len(periods):,} values of {period!r}. It takes 2 to {MOST_PERIODS:,}."
        )
    if changing := int(np.sum(first != -last)):
        raise InputError(
            f"{cohort!r} changes within {_counted(changing, unit)}. It must hold each unit's first treated period, or "
            "0 for never, so the treatment cannot switch off. For a column of 0 and 1, use --estimator did2s."
        )
    is_whole = (rows == len(periods)) & (marks == _marks(times.keys).sum())
    if repeating := int(np.sum((rows >= len(periods)) > is_whole)):
        raise InputError(f"Some period occurs twice in {_counted(repeating, unit)}. Give each one row for each period.")
    is_early = is_whole & (onsets_of(first, periods[-1]) <= periods[0])
    causes = {
        "a period is missing, or a value in one": ~is_whole,
        "they are treated from the first period on": is_early,
    }
    notes = [
        f"Left out {_counted(int(out.sum()), unit)}, because {cause}." for cause, out in causes.items() if out.any()
    ]
    excluded = {unit: units.keys[~is_whole | is_early]}
    cohorts = np.unique(onsets_of(first[is_whole > is_early], periods[-1]))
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
    arms = table.scan(FirstPass([name], [], name, with_sample=False), "listing the arms")
    check_rows(arms.rows, arms.complete, arms.excluded, arms.missing)
    treated = treated_value(name, arms.levels[name], query.treated, declared)
    times = [column for column in ([query.period] if query.period else effects) if _is_ordered(schema, column)]
    if query.period and not times:
        raise InputError(f"The period {query.period!r} must hold numbers or dates.")

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        is_treated = codes_in(block[name], {treated: 1}) == 1
        return [~is_treated], [np.where(is_treated, as_floats(block[column]), np.inf) for column in times]

    complete = Complete(model_columns(query), query.weights)
    scans = Each([_ScanByKey(effect, complete, lines) for effect in effects])
    found = dict(zip(effects, table.scan(scans, "surveying the panel"), strict=True))
    excluded = {effect: levels.keys[levels.sums[0] == 0] for effect, levels in found.items()}
    notes = [
        f"Left out {_counted(len(keys), effect)} without an untreated row."
        for effect, keys in excluded.items()
        if len(keys)
    ]
    named = [column for column in (unit_of(query), query.cluster_by) if column in found and column != query.period]
    unit = (
        str(named[0]) if named else max(effects, key=lambda effect: (effect != query.period, len(found[effect].keys)))
    )
    if len(others := [column for column in times if column != unit]) != 1:
        return Panel(_among(excluded), [*notes, "For an event study in the report, name the time in --period."], None)
    first = found[unit].lows[times.index(others[0])]
    return Panel(
        _among(excluded), notes, Onsets(unit, others[0], found[unit].keys[first < np.inf], first[first < np.inf])
    )


def _is_ordered(schema: pa.Schema, column: str) -> bool:
    return kind_of(schema.field(column).type) in ("number", "time") and not isinstance(column, Derived)
