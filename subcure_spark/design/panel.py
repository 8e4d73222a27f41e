"""Staggered adoption: when each unit is first treated, and which rows have nothing to be compared with."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.by_key import ByKey, Keyed
from subcure_spark.engine.hashing import places_in, value_words
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats
from subcure_spark.errors import DataChangedError, InputError
from subcure_spark.spec.levels import meaning
from subcure_spark.spec.options import event_of

ROUNDING = 2e-7  # of a fraction that was stored in single precision


def period_text(value: float, is_time: bool) -> str:
    return str(datetime(1970, 1, 1) + timedelta(value)).removesuffix(" 00:00:00") if is_time else f"{value:.15g}"


def onsets_of(
    column: str, values: np.ndarray, has_empty: bool, times: np.ndarray, is_time: bool, never: str | None
) -> tuple[np.ndarray, bool]:
    """The place among the `times` of each value, or infinity. Also whether an empty cell means never."""
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, values)]
    slack = np.minimum(ROUNDING * np.abs(nearest), np.diff(times).min() / 4) * (nearest % 1 != 0)
    adopting = np.where(np.abs(values - nearest) <= slack, nearest, values)
    never = _usual_mark(column, adopting, has_empty, times, is_time) if never is None else never.strip().lower()
    is_never = (adopting > times[-1]) | _is_mark(column, values, never, has_empty)
    between = adopting[~is_never & (adopting > times[0]) & ~np.isin(adopting, times)]
    if len(between) and (is_time or (times % 1).any()):  # a whole number between two others can only mean the later
        earlier, later = (period_text(time, is_time) for time in times[np.searchsorted(times, between[0]) - 1 :][:2])
        raise InputError(
            f"The cohort {period_text(between[0], is_time)} of {column!r} matches no period. It lies between {earlier} "
            f"and {later}, and either could be its first treated one. Round the cohorts to the periods."
        )
    return np.where(is_never, np.inf, np.searchsorted(times, adopting)), has_empty and never == "empty"


def _usual_mark(column: str, values: np.ndarray, has_empty: bool, times: np.ndarray, is_time: bool) -> str:
    has_zero, is_marked = not is_time and 0 in values, np.inf in values
    if not is_time and times[0] >= 0 and values.min(initial=0) < 0 and not (has_zero or is_marked):
        raise _unclear(column, f"{values.min():g}", "a period before the first")
    if has_zero and not times[0] <= 0 <= times[-1]:
        return "0"
    if is_marked:
        return "none"
    if has_zero and (times[0] < 0 or has_empty):
        raise _unclear(column, "0", "period 0")
    if has_empty and (values > times[-1]).any():
        raise _unclear(column, "empty", "that the cohort is not known")
    return "0" if has_zero else "empty" if has_empty else "none"


def _unclear(column: str, mark: str, other: str) -> InputError:
    return InputError(
        f"Where {column!r} is {mark}, that could mean never treated, or {other}. Name the cohort of the units that are "
        f"never treated, as in --never-treated={mark}, or pass --never-treated none."
    )


def _is_mark(column: str, values: np.ndarray, never: str, has_empty: bool) -> np.ndarray:
    mark = meaning(never)
    if isinstance(mark, datetime):
        mark = Decimal(mark.replace(tzinfo=mark.tzinfo or timezone.utc).timestamp() / 86_400)
    found = values == (float(mark) if isinstance(mark, Decimal) else np.inf)
    if not (found.any() or never == "none" or (never == "empty" and has_empty)):
        raise InputError(
            f"--never-treated {never} does not occur in {column!r}. Give one of its values, empty or none."
        )
    return found


@dataclass(frozen=True, eq=False)
class WithoutLevels:
    """A block recipe: the rows whose value in each column has none of that column's `keys`, which are sorted."""

    columns: tuple[str, ...]
    keys: tuple[np.ndarray, ...]
    cause = "without_comparison"

    def __call__(self, block: Block) -> np.ndarray:
        wanted = np.ones(block.size, bool)
        for name, keys in zip(self.columns, self.keys, strict=True):
            wanted &= (places_in(keys, value_words(block[name])) == len(keys)) | ~Complete((name,))(block)
        return wanted


def _places(values: np.ndarray, found: np.ndarray) -> np.ndarray:
    places = np.searchsorted(values, found)
    if (values.take(places, mode="clip") != found).any():
        raise DataChangedError("The table changed between two passes: it has a new period. Audit a snapshot.")
    return places


@dataclass(frozen=True)
class EmptyAsNever:
    """A computation: a cohort as a number, with infinity for an empty cell."""

    column: str

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.column,)

    def __call__(self, block: Block) -> pa.Array:
        values = as_floats(block[self.column])
        return pa.array(np.where(np.isnan(values), np.inf, values))


class Designs(NamedTuple):
    """`members` has each one's cohort, first control and period. The other arrays are by comparison."""

    members: np.ndarray
    design_of: np.ndarray
    cohorts: np.ndarray
    periods: np.ndarray

    def each(self) -> Iterator[tuple[int, np.ndarray, slice]]:
        """With its place and its comparisons."""
        starts = np.searchsorted(self.design_of, np.arange(len(self.members) + 1)).tolist()
        return ((place, design, slice(*starts[place : place + 2])) for place, design in enumerate(self.members))


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Time counts the panel's periods, whose stored values are `times`. The last cohort, infinity, is never treated.

    The cohort's column holds these `values`, which ascend, and each stands for one of the `onsets`.
    """

    column: str
    period: str
    values: np.ndarray
    onsets: np.ndarray
    times: np.ndarray
    not_yet: bool  # whether later cohorts are controls too
    is_time: bool
    average: str
    cohorts: tuple[float, ...] = ()
    is_steady: bool = True  # whether each unit keeps its weight and its confounders
    needs_whole_units: bool = False
    compares_all: bool = False  # and not only those that the average needs

    @cached_property
    def since(self) -> np.ndarray:
        """The time since adoption. This and the next three are by cohort and period."""
        return np.arange(len(self.times)) - np.array(self.cohorts)[:, None]

    @cached_property
    def bases(self) -> np.ndarray:
        return np.where(np.isfinite(self.since), np.arange(len(self.times)) - self.since - 1, 0).astype(np.intp)

    @cached_property
    def first_controls(self) -> np.ndarray:
        """The cohorts from this one on are the controls."""
        later = np.searchsorted(self.cohorts, self.bases + np.maximum(self.since, 0) + 1, "right")
        return np.minimum(later, len(self.cohorts) - 1) if self.not_yet else np.full(later.shape, len(self.cohorts) - 1)

    @cached_property
    def parts(self) -> np.ndarray:
        """Of the average, for each unit of weight."""
        parts = 1.0 * (self.since >= 0 if (time := event_of(self.average)) is None else self.since == time)
        return parts / np.maximum(parts.sum(axis=1, keepdims=True), 1) if self.average == "cohort" else parts

    @cached_property
    def designs(self) -> Designs:
        """A comparison takes the confounders and the weights of its earlier period."""
        cohorts, periods = np.nonzero(np.isfinite(self.since) & (self.since != -1) if self.compares_all else self.parts)
        earlier = np.minimum(periods, self.bases[cohorts, periods]) * (not self.is_steady)
        triples = np.column_stack([cohorts, self.first_controls[cohorts, periods], earlier])
        members, design_of = np.unique(triples, axis=0, return_inverse=True)
        order = np.argsort(design_of := design_of.ravel(), kind="stable")
        return Designs(members, design_of[order], cohorts[order], periods[order])

    def name_of(self, cohort: int) -> str:
        return f"the cohort of {period_text(self.times[int(self.cohorts[cohort])], self.is_time)}"

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row is treated, and its `panel_cell`."""
        onsets, periods = self.onsets_in(block), self.periods_in(block)
        return periods >= onsets, _places(np.array(self.cohorts), onsets) * len(self.times) + periods

    def onsets_in(self, block: Block) -> np.ndarray:
        return self.onsets[_places(self.values, as_floats(block[self.column]))]

    def periods_in(self, block: Block) -> np.ndarray:
        return _places(self.times, as_floats(block[self.period]))


@dataclass(frozen=True, eq=False)
class Onsets:
    """The first treated period of each unit that has one, by ascending key, but for those that blocks hold whole."""

    unit: str
    period: str
    keys: np.ndarray
    first: np.ndarray
    times: np.ndarray  # all the periods, in which time is counted

    def event_times(self, block: Block, positions: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
        units, periods = Keyed.of(value_words(block[self.unit])[positions]), as_floats(block[self.period])[positions]
        own = ByKey.of(units, lows=[np.where(is_treated, periods, np.inf)]).lows[0]
        first = np.minimum(own, np.append(self.first, np.inf)[places_in(self.keys, units.keys)])
        since = np.searchsorted(self.times, periods) - np.searchsorted(self.times, first)[units.places]
        return np.where(first[units.places] < np.inf, since, -np.inf)


class Panel(NamedTuple):
    among: WithoutLevels | None
    notes: list[str]
    timing: Cohorts | Onsets | None
