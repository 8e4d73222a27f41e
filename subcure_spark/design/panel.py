"""Staggered adoption: when each unit is first treated, and which rows have nothing to be compared with."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.by_key import ByKey, Keyed
from subcure_spark.engine.hashing import places_in, value_words
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats
from subcure_spark.errors import DataChangedError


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
    cohorts: tuple[float, ...] = ()
    unit: str = ""
    weights: ByKey | None = None  # where those of a unit change

    @property
    def periods(self) -> range:
        return range(len(self.times))

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row is treated, and its `panel_cell`."""
        onsets, periods = self.onsets_in(block), self.periods_in(block)
        return periods >= onsets, _places(np.array(self.cohorts), onsets) * len(self.times) + periods

    def onsets_in(self, block: Block) -> np.ndarray:
        return self.onsets[_places(self.values, as_floats(block[self.column]))]

    def periods_in(self, block: Block) -> np.ndarray:
        return _places(self.times, as_floats(block[self.period]))

    def weightings(self, block: Block) -> np.ndarray | None:
        """The weight of each row's unit: in the period before each cohort adopts, and then for the cohort's size."""
        if self.weights is None:
            return None
        return self.weights.sums[:, _places(self.weights.keys, value_words(block[self.unit]))]

    def event_times(self, block: Block, positions: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
        block = block.take(positions, (self.column, self.period))
        return self.periods_in(block) - self.onsets_in(block)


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
