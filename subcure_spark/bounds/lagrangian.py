"""The bound that gives each stratum a free mean, and each deleted row a price. See docs/bounds.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.bumps import ROUNDING, Bumps, highest_points, highest_points_of, parabolas
from subcure_spark.bounds.cross_product import CrossProduct, balance_of, plus_and_minus
from subcure_spark.bounds.measuring import measure_all, passes_are_free
from subcure_spark.bounds.strata import Strata
from subcure_spark.bounds.stratum_losses import Losses, recentring_charges
from subcure_spark.bounds.top_sums import TopSums, first_size
from subcure_spark.design.rows import Rows
from subcure_spark.problem.statement import Problem

SLACK = 1e-3  # η in the proof
MOST_LOST = 0.9  # of the Gram matrix
ROUNDS = {"auto": 2, "tight": 5}  # passes that try prices
ROUNDS_IN_MEMORY = {"auto": 6, "tight": 14}
FIRST_STEP = 1.35


class _Survey(NamedTuple):
    gains: TopSums  # of w u v, with the squares of u and v
    products: np.ndarray  # of u and v
    overlaps: np.ndarray
    leverages: Losses


@dataclass(frozen=True)
class _Surveying:
    product: CrossProduct
    strata: Strata

    def __call__(self, rows: Rows) -> _Survey:
        rows, strata = self.product.basis(rows), self.strata
        u, v = both = self.product(rows)
        return _Survey(
            TopSums.of(rows.weighted(u * v), rows.copies, *rows.weighted(both**2)),
            (both * rows.mass) @ both.T,
            strata.overlaps(rows, both),
            Losses.of(rows, strata.places(rows), strata.shared, strata.leverage(rows)),
        )


class _Trial(NamedTuple):
    """It rules out deletions of up to `size` rows, which take at most `lost` from the Gram matrix."""

    balance: float
    price: float
    size: int
    lost: float


class _BumpSums(NamedTuple):
    shared: np.ndarray
    whole: float  # the highest points of the other strata
    heights: float


@dataclass(frozen=True)
class _Pricing:
    """`refitted` gives minus from the fit without a known repair. All is in units of the price."""

    product: CrossProduct
    refitted: CrossProduct
    strata: Strata
    trial: _Trial

    def __call__(self, raw: Rows) -> _BumpSums:
        rows, trial, shared = self.product.basis(raw), self.trial, self.strata.shared
        plus, minus = plus_and_minus(self.product(rows), trial.balance)
        if self.refitted is not self.product:
            minus = plus_and_minus(self.refitted(self.refitted.basis(raw)), trial.balance)[1]
        plus, minus = plus / math.sqrt(trial.price), minus * math.sqrt((1 - trial.lost) / trial.price)
        places, weight = self.strata.places(rows), rows.weighted(np.ones(len(rows)))
        if (is_shared := places < shared).all():
            bumps = Bumps(places, plus, weight, 1 + weight * minus**2, rows.copies)
            return _BumpSums(parabolas(bumps, shared), 0.0, float(bumps.height @ rows.copies))
        if self.strata.in_model:
            minus = minus - ~is_shared * _means(places, minus, rows.mass * (weight * (plus**2 - minus**2) < 1))
        bumps = Bumps(places, plus, weight, 1 + weight * minus**2, rows.copies)
        table = parabolas(bumps.where(is_shared), shared)
        return _BumpSums(table, self._whole(rows, bumps, ~is_shared), float(bumps.height @ rows.copies))

    def _whole(self, rows: Rows, bumps: Bumps, is_whole: np.ndarray) -> float:
        """In most small strata no deletion can pay its price, so the highest point is at the mean of all rows."""
        places = bumps.places
        squares = bumps.weight * (bumps.centre - _means(places, bumps.centre, rows.mass)) ** 2
        doubtful = np.bincount(places, squares + recentring_charges(rows, places, squares) > bumps.height)[places] > 0
        settled = (rows.copies * (is_whole & ~doubtful)) @ (bumps.height - squares)
        return float(settled) + highest_points_of(bumps.where(is_whole & doubtful))


def _means(places: np.ndarray, values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Of each row's stratum, or 0 if that has no mass."""
    masses = np.bincount(places, mass)
    return (np.bincount(places, mass * values) / np.where(masses > 0, masses, np.inf))[places]


def lower_bound(
    problem: Problem, product: CrossProduct, refitted: CrossProduct, strata: Strata, low: int, high: int
) -> int:
    """Between `low`, which is known, and `high`."""
    (survey,) = measure_all(problem, [_Surveying(product, strata)], "ranking the rows for the proof")

    @cache
    def lost(size: int) -> float:
        return float(np.float32(survey.leverages(size) * (1 + 2 * SLACK)))

    def proven(trial: _Trial, sums: _BumpSums) -> float:
        """How many rows must go if no more than the trial's size do."""
        mix = np.array([trial.balance, 1 / trial.balance]) / 2
        slack = trial.lost * mix @ survey.products @ mix + (1 + 1 / SLACK) * np.sum((mix @ survey.overlaps) ** 2)
        highest = highest_points(sums.shared) + sums.whole + ROUNDING * sums.heights
        return float(np.nan_to_num(problem.rows - highest - slack / trial.price, nan=-np.inf))

    if (best := _first_trial(survey, lost, high)) is None or best.size < low:
        return low
    rounds = (ROUNDS_IN_MEMORY if passes_are_free(problem) else ROUNDS)[problem.options.bound]
    tried: dict[_Trial, float] = {}
    step = FIRST_STEP
    for _ in range(rounds):
        trials = [trial for trial in _around(best, step, passes_are_free(problem)) if trial not in tried]
        kernels = [_Pricing(product, refitted, strata, trial) for trial in trials]
        tried |= zip(trials, map(proven, trials, measure_all(problem, kernels, "pricing the rows")), strict=True)
        low = max(low, *(min(trial.size + 1, math.ceil(max(value, 0) - 1e-6)) for trial, value in tried.items()))
        leader = max((trial for trial in tried if trial.size == best.size), key=lambda trial: round(tried[trial], 3))
        step = step**0.5 if leader == best else step
        if low >= high or problem.out_of_time() or (not passes_are_free(problem) and _is_done(leader, best, tried)):
            break
        size = leader.size
        if leader.lost > 0.01 or tried[leader] > size + 1:  # a smaller size loses less, and so proves more
            size = int(np.clip(round((size + max(tried[leader], size / 4)) / 2) + 1, low, high - 1))
        best = leader._replace(size=size, lost=lost(size)) if lost(size) < MOST_LOST else leader
    return min(low, high)


def _is_done(leader: _Trial, centre: _Trial, tried: dict[_Trial, float]) -> bool:
    """Whether another pass would gain little."""
    near = tried[leader] - tried[centre] < 0.03 * leader.size
    return near and (leader.lost < 0.01 or 0.85 < tried[leader] / leader.size < 1.05)


def _first_trial(survey: _Survey, lost: Callable[[int], float], high: int) -> _Trial | None:
    """From the size at which the gains, to first order, add up to the cross product."""

    def is_enough(size: int) -> bool:
        gains, (u, v), share = survey.gains(size), survey.gains.others(size), lost(size)
        return (
            share >= MOST_LOST or gains + share / (1 - share) * (gains + math.sqrt(u * v)) / 2 >= survey.products[0, 1]
        )

    size = first_size(is_enough, high)
    price, balance = survey.gains.value_at(size), balance_of(*survey.gains.others(size))
    size = high - 1 if lost(high - 1) < 0.01 else min(size, high - 1) - (lost(size) >= MOST_LOST)
    return _Trial(balance, price, size, lost(size)) if size > 0 and price > 0 else None


def _around(trial: _Trial, step: float, widely: bool) -> list[_Trial]:
    factors = (step, 1 / step)
    prices = [trial._replace(price=float(np.float32(trial.price * factor))) for factor in factors]
    balances = [trial._replace(balance=float(np.float32(trial.balance * factor**0.5))) for factor in factors]
    return [trial, *prices, *balances[: 2 * widely]]
