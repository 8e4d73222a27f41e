"""Certificates that each rule out some values of |γ|. They prove a bound once they rule out all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.bounds.certificate import STRADDLING, Contrast, Items, Moves, Tuning, sums_of
from subcure_spark.bounds.measuring import Measurer, TopSums, first_size
from subcure_spark.bounds.strata import MARGIN, Spread
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.ranking import single

HUGE = 1e50


class Tops(NamedTuple):
    leverages: TopSums
    lengths: TopSums
    masses: TopSums

    @classmethod
    def of(cls, items: Items) -> "Tops":
        return cls(*(TopSums.of(line, items.copies) for line in (items.leverage, items.length, items.mass)))


class Losses(NamedTuple):
    """The most that some number of items have."""

    leverage: float
    recentring: float
    length: float

    @property
    def share(self) -> float:
        return single(min(math.sqrt(self.recentring), 0.7))

    @property
    def room(self) -> float:
        """ρ, with that share."""
        return 1 - self.leverage - self.recentring / (self.share + 1 / HUGE)


class Certificate(NamedTuple):
    """|S| >= value + (ρ|γ|² - γ'Cγ - 2a'γ) / price. `slopes` has a on the axes of C, whose `bends` ascend."""

    trial: Tuning
    value: float
    slopes: list[float]
    bends: list[float]

    def parabola(self, losses: Losses) -> tuple[float, float, float]:
        """The slope and bend of a parabola in |γ| that lies below, and a value that lies below for every γ."""
        trial = self.trial
        room = 1 - MARGIN - losses.leverage * (not trial.charges) - losses.recentring / (trial.share + 1 / HUGE)
        slope, bend = math.hypot(*self.slopes) + losses.length * (not trial.variance), room - self.bends[-1]
        least = -HUGE
        if bend > 0 and trial.variance:
            least = -sum([a * a / (room - c) for a, c in zip(self.slopes, self.bends, strict=True)])
        elif bend > 0:
            least = -slope * slope / bend
        return 2 * slope / trial.price, bend / trial.price, self.value + least / trial.price

    def proves(self, losses: Losses, start: float = 0.0) -> float:
        """Where |γ| lies between the start and the trial's radius."""
        (slope, bend, least), end = self.parabola(losses), min(self.trial.radius, HUGE)
        places = [start, end, min(max(slope / (2 * bend), start), end)] if bend > 0 else [start, end]
        return max(least, min(self.value + radius * (bend * radius - slope) for radius in places))

    def open_range(self, losses: Losses, size: int) -> tuple[float, float]:
        """It rules out every |γ| below the first, and those from the second up to its radius."""
        (slope, bend, least), spare = self.parabola(losses), self.value - size - 1e-6
        if least > size + 1e-6 or (spare > 0 and slope * slope <= 4 * bend * spare):
            return math.inf, 0.0
        root = slope + math.sqrt(max(slope * slope - 4 * bend * spare, 0))
        return 2 * spare / (root + 1 / HUGE) * (1 - 1e-9), root / (2 * bend) * (1 + 1e-9) if bend > 0 else math.inf


def _of_items(contrast: Contrast, trials: Sequence[Tuning], is_first: bool, items: Items) -> tuple[Any, ...]:
    shared = len(contrast.shifts)
    moves = Moves.of(items, shared, items.copies * (items.gain < trials[0].price))
    return tuple(sums_of(items, shared, trial) for trial in trials), moves, Tops.of(items) if is_first else 0


def _of_units(contrast: Contrast, trials: Sequence[Tuning], is_first: bool, units: ByKey) -> tuple[Any, ...]:
    return _of_items(contrast, trials, is_first, contrast.of_units(units))


def _remainders(contrast: Contrast, trials: Sequence[Tuning], rows: Rows) -> tuple[Any, ...]:
    weights = (contrast.remainder(rows, trial.radius) for trial in trials)
    return tuple((0, 0) if each is None else contrast.strata(rows).x.gram(rows.copies * each) for each in weights)


def _of_x(contrast: Contrast, trials: Sequence[Tuning], with_spread: bool, rows: Rows) -> tuple[Any, ...]:
    return _remainders(contrast, trials, rows), Spread.of(contrast.strata, False, rows) if with_spread else 0


def _of_rows(of_items: Callable[[Items], Any], of_x: Callable[[Rows], Any], contrast: Contrast, rows: Rows) -> Any:
    return of_items(contrast.of_rows(rows)), of_x(rows)


class Shells:
    """For one contrast. `limit` gives a radius that |γ| cannot pass, by the number of deleted items.

    In memory it has `items`. In passes, `losses` and `moves` are there once a trial has been added.
    """

    def __init__(
        self,
        measurer: Measurer,
        contrast: Contrast,
        spread: Spread | None = None,
        limit: Callable[[int], float] = lambda _: math.inf,
    ) -> None:
        self.measurer, self.contrast, self.spread, self.limit = measurer, contrast, spread, limit
        self.certificates: dict[Tuning, Certificate] = {}
        self._terms: dict[Tuning, tuple[Any, ...]] = {}
        self.items: Items | None = None
        self.tops: Tops | None = None
        self._losses: dict[int, Losses] = {}
        self._recentring: TopSums | None = None
        if measurer.is_whole or contrast.strata.for_sample:
            rows = measurer.sample
            measurer.spend(self._work(len(rows)) * (1 + 3 * (spread is None)) * measurer.is_whole)
            self.items = (
                contrast.of_units(contrast.unit_totals(rows)) if contrast.strata.by_unit else contrast.of_rows(rows)
            )
            self.tops, self.spread = Tops.of(self.items), spread or Spread.of(contrast.strata, measurer.is_whole, rows)

    def _work(self, items: int) -> float:
        strata = self.contrast.strata
        return 500 + 5 * len(strata.shared.keys) + items * (0.15 + min(strata.dimension, 100) / 200)

    def add(self, *trials: Tuning) -> None:
        """Takes a pass."""
        contrast, measurer = self.contrast, self.measurer
        if not (trials := tuple(trial for trial in dict.fromkeys(trials) if trial not in self.certificates)):
            return
        if self.items is not None:
            measurer.spend(self._work(len(self.items.gain)) * len(trials) * measurer.is_whole)
            found = [sums_of(self.items, len(contrast.shifts), trial) for trial in trials]
            remainders = _remainders(contrast, trials, measurer.sample)
        else:
            measurer.spend(1)
            given, purpose = (contrast, trials, self.tops is None), "proving the lower bound"
            of_x = partial(_of_x, contrast, trials, self.spread is None)
            if measurer.unit:
                sums = measurer.by_key(measurer.unit, contrast.unit_totals, partial(_of_units, *given), of_x, purpose)
            else:
                sums = measurer.total(partial(_of_rows, partial(_of_items, *given), of_x, contrast), purpose)
            (found, self.moves, tops), (remainders, spread) = sums
            self.tops, self.spread = self.tops or tops, self.spread or spread
        for trial, own, (gram, squares) in zip(trials, found, remainders, strict=True):
            terms = own.base - own.bumps.highest, own.slope, own.gram + gram, own.squares + squares
            self.certificates[trial], self._terms[trial] = self._certificate(trial, *terms), terms
        if self.items is None:
            for pair in pairwise(trials):
                self._add_means(*pair)

    def _add_means(self, first: Tuning, second: Tuning) -> None:
        """A weighted mean of two certificates is one too, and takes no pass."""
        if first.variance and replace(first, variance=second.variance) == second:
            for share in np.linspace(0, 1, 17)[1:-1]:
                trial = replace(first, variance=first.variance ** (1 - share) * second.variance**share)
                terms = (
                    (1 - share) * a + share * b for a, b in zip(self._terms[first], self._terms[second], strict=True)
                )
                self.certificates[trial] = self._certificate(trial, *terms)

    def _certificate(self, trial: Tuning, value: Any, slope: Any, gram: Any, gram_squares: Any) -> Certificate:
        strata, squares = self.contrast.strata, self.contrast.squares
        value -= strata.rounding * squares / trial.price
        assert self.spread is not None
        if not (np.isfinite(value + gram.sum() + slope.sum()) and (self.spread.is_sound or strata.for_sample)):
            return Certificate(trial, -HUGE, [0.0], [HUGE])
        if not strata.dimension:
            return Certificate(trial, float(value), [0.0], [-HUGE])
        bends, axes = strata.spectrum(gram, gram_squares)
        slopes = np.abs(slope @ axes) + strata.rounding * math.sqrt(squares)
        return Certificate(trial, float(value), slopes.tolist(), bends.tolist())

    def losses(self, size: int) -> Losses:
        if size not in self._losses:
            assert self.tops is not None and self.spread is not None
            self._recentring = self._recentring or self.spread.by_mass(self.contrast.strata)
            leverage, length, mass = (float(min(top(size), HUGE / 1e10)) for top in self.tops)
            self._losses[size] = Losses(leverage, float(self._recentring(mass)), length)
        return self._losses[size]

    @property
    def straddles(self) -> bool:
        """Whether some unit has rows in several strata, which voids every certificate."""
        return self.losses(1).leverage >= STRADDLING

    def roomy(self, room: float, high: int) -> int:
        """The largest size below `high` that leaves so much room."""
        return first_size(lambda size: not self.losses(size).room > room, high) - 1

    def open_radius(self, size: int) -> float:
        """The largest |γ| that is not ruled out for deletions up to this size. It is negative if there is none."""
        if not self.certificates:
            return self.limit(size)
        if self.straddles:
            return math.inf
        losses, reach = self.losses(size), self.limit(size)
        widest = -math.inf  # of the ranges from zero that are ruled out
        for found in sorted(self.certificates.values(), key=attrgetter("trial.radius"), reverse=True):
            if found.trial.radius < reach:
                break
            inner, outer = found.open_range(losses, size)
            widest, reach = max(widest, inner), min(reach, outer)
            if widest >= reach:
                return -1.0
        return reach

    def bound(self, high: int) -> int:
        return first_size(lambda size: self.open_radius(size) >= 0, high)
