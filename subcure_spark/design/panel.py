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


@dataclass(frozen=True)
class Cohorts:
    """The first treated periods and all periods, both ascending. The last cohort, infinity, is never treated."""

    column: str
    period: str
    cohorts: tuple[float, ...]
    periods: tuple[float, ...]
    not_yet: bool  # whether later cohorts are controls too

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row is treated, and its `panel_cell`."""
        onsets, periods = self._onsets(block), as_floats(block[self.period])
        cohort, period = np.searchsorted(self.cohorts, onsets), np.searchsorted(self.periods, periods)
        if (np.take(self.cohorts, cohort) != onsets).any() or (
            np.take(self.periods, period, mode="clip") != periods
        ).any():
            raise DataChangedError("The table changed between two passes: it has a new period. Audit a snapshot.")
        return periods >= onsets, cohort * len(self.periods) + period

    def _onsets(self, block: Block) -> np.ndarray:
        return onsets_of(block[self.column], self.periods[-1])

    def event_times(self, block: Block, positions: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
        return (as_floats(block[self.period]) - self._onsets(block))[positions]


def onsets_of(values: pa.Array | np.ndarray, last_period: float) -> np.ndarray:
    """Zero means never, and so does a period after the last."""
    cohorts = values if isinstance(values, np.ndarray) else as_floats(values)
    return np.where((cohorts == 0) | (cohorts > last_period), np.inf, cohorts)


@dataclass(frozen=True, eq=False)
class Onsets:
    """The first treated period of each unit that has one, by ascending key, but for those that blocks hold whole."""

    unit: str
    period: str
    keys: np.ndarray
    first: np.ndarray

    def event_times(self, block: Block, positions: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
        units, periods = Keyed.of(value_words(block[self.unit])[positions]), as_floats(block[self.period])[positions]
        own = ByKey.of(units, lows=[np.where(is_treated, periods, np.inf)]).lows[0]
        first = np.minimum(own, np.append(self.first, np.inf)[places_in(self.keys, units.keys)])
        return periods - first[units.places]


class Panel(NamedTuple):
    among: WithoutLevels | None
    notes: list[str]
    timing: Cohorts | Onsets | None
