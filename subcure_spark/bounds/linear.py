"""For least squares, "the effect reaches a threshold" means "a partial cross product loses its sign"."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from subcure_spark.bounds.certificate import Contrast, Moves, Tuning
from subcure_spark.bounds.measuring import Measurer, Proof, first_size
from subcure_spark.bounds.partitions import Partition, Partitions
from subcure_spark.bounds.shells import Shells
from subcure_spark.bounds.strata import Strata, StrataSums
from subcure_spark.bounds.tuning import (
    LEAST_ROOM,
    CoordinateSearch,
    Gains,
    Search,
    from_the_fit,
    ladder,
    rule_out_all,
    rule_out_shells,
    surveyed,
)
from subcure_spark.design.fixed.projection import MOST_DENSE
from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import single
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.full_fits import projection_of
from subcure_spark.problem.statement import Problem

CLOSE = {"auto": 0.93, "tight": 0.995}  # of the repair. A higher bound is worth no further pass
ROOMY = 0.5
SLIGHT = 0.03  # leverages that add up to less call for no parabolas
BALANCES = (1.0, 0.75, 1.3)  # as factors
FEW_TRIES, MANY_TRIES = 6, 30  # for each shell
CHOOSING = 0.475  # of the work. With less left, no further partition is tried
IDLE = {"auto": 0.19, "tight": 1.0}  # of the work, which may go by without a bound that is 1% higher
RESERVE = 0.15  # of the work. With less left, a new contrast would not be finished


class InPasses(Search):
    def __init__(self, measurer: Measurer, low: int, high: int, products: np.ndarray | None) -> None:
        super().__init__(measurer, low, high)
        self.products = products

    def run(self) -> None:
        partitions = Partitions(self.measurer)
        partition, cap = self.first_partition(partitions), 1.0
        while True:
            self.measurer.spend(1)
            known = from_the_fit(self.measurer, partition, self.products, self.high)
            gains, strata = known or surveyed(self.measurer, partition)
            if strata is None or not gains.can_hold(self.measurer, strata):
                return None
            shells = self.first_pass(gains, strata, size := gains.size(self.high))
            if self.best() >= (enough := CLOSE[self.measurer.problem.options.bound] * (size + 1)):
                return None
            assert (spread := shells.spread) is not None
            cap = min(cap / 2, 1 / size)
            if shells.straddles and partition.has_sets_apart:
                partition = partitions.of()
            elif shells.losses(size).room < LEAST_ROOM and spread.highest > 4 * cap > 0.25 / size:
                partition = spread.capping(partition, cap)
            else:
                return self.later_passes(shells, max(min(size, shells.roomy(ROOMY / 2, self.high)), 1), enough)

    def guide(self, strata: Strata, balance: float, products: np.ndarray) -> Shells:
        """For the sample's rows. It proves nothing."""
        return Shells(self.measurer, Contrast.of(replace(strata, by_unit=False, for_sample=True), balance, products))

    def first_partition(self, partitions: Partitions) -> Partition:
        """The first that leaves about as much room on the sample as any."""
        sample, rooms, rows = self.measurer.sample, {}, round((self.high - 1) * self.measurer.item_rows)
        for partition in partitions(rows):
            strata = Strata.of(seen := partition.for_sample(), False, StrataSums.of(seen, False, sample))
            if (
                not strata
                or len(strata.shared.keys) > len(sample) / 8
                or (self.measurer.unit and _straddles(strata, sample))
            ):
                continue
            rooms[partition] = self.guide(strata, 1.0, np.ones(3)).roomy(ROOMY, rows + 1)
            if rooms[partition] == rows or (len(rooms) == 3 and partition.has_whole_levels):
                break
        return next((each for each in rooms if rooms[each] >= 0.8 * max(rooms.values())), partitions.of())

    def first_pass(self, gains: Gains, strata: Strata, size: int) -> Shells:
        """Small strata need a higher price, and more room for their means to move."""
        problem, dimension, are_small = self.measurer.problem, strata.dimension, strata.partition.has_whole_levels
        rows, balance = gains.rows(size), gains.balance(size, 0.4 if are_small else 0.75)
        guide, deleted = self.guide(strata, balance, gains.products), rows / problem.rows
        if are_small and deleted * dimension > 0.02 and len(strata.axes) <= 12 and (levels := problem.before.levels):
            strata = replace(strata, has_small_grams=8 * max(levels.levels) < problem.rows)
        recentring = min(1.5 * deleted * (dimension if are_small and not strata.has_small_grams else 1), 0.05)
        losses = guide.losses(round(rows))._replace(
            recentring=recentring * strata.partition.has_strata * bool(dimension)
        )
        contrast = Contrast.of(strata, balance, gains.products)
        plain = Tuning(gains.price(size), 0.0, losses.share, caution=0.45 if are_small else 0.7)
        dearer = replace(plain, price=single((1.2 if are_small else 1.05) * plain.price))
        trials = [plain, dearer][: 1 + are_small]
        if self.measurer.unit and dimension:
            trials += ladder(dearer, size, dimension)[::2]
        elif losses.room > 0 and losses.leverage > SLIGHT:
            contrast, trials = (
                _centred(contrast, guide, size),
                _around(guide, ladder(dearer, size, dimension), losses.room),
            )
        shells = self.take_up(Shells(self.measurer, contrast))
        shells.add(*trials)
        return shells

    def later_passes(self, shells: Shells, size: int, enough: float) -> None:
        losses = shells.losses(size)
        best = max(shells.certificates.values(), key=lambda found: found.proves(losses))
        trial, factors = best.trial, (0.9,) if best.proves(losses) > 0.85 * size else (1.5, 4.0)
        if shells.straddles or (losses.room > 0.8 and not trial.variance and not self.is_tight):
            return
        trial = replace(trial, variance=single(trial.variance), share=losses.share)
        shells = self.take_up(Shells(self.measurer, shells.contrast.moved(shells.moves), shells.spread))
        shells.add(*(replace(trial, variance=trial.variance * factor) for factor in factors))
        if self.is_tight or self.best() < 0.8 * enough:
            CoordinateSearch(shells)(trial, lambda found: found.proves(shells.losses(size)), enough, 16)
            if shells.contrast.strata.dimension:
                rule_out_shells(shells, trial, min(shells.roomy(LEAST_ROOM, self.high), int(enough)), self.low, 4)


def _centred(contrast: Contrast, guide: Shells, size: int) -> Contrast:
    """With p refitted without the rows of most gain, if the sample has enough of them."""
    assert guide.items is not None
    if np.count_nonzero(gone := guide.items.leaders(size)) < 3 * contrast.strata.dimension + 20:
        return contrast
    moves = Moves.of(guide.items, len(contrast.shifts), -gone)
    return contrast.moved(moves._replace(strata=0 * moves.strata))


def _around(guide: Shells, trials: list[Tuning], room: float) -> list[Tuning]:
    """The trials on both sides of where C just fits the room, or one that is well within it."""
    for step, trial in enumerate(trials):  # noqa: B007
        guide.add(trial)
        if (bend := guide.certificates[trial].bends[-1]) < room:
            break
    return [trial] if bend < 0.7 * room else [trials[max(step - 2, 0)], trials[max(step, 1)]]


def _straddles(strata: Strata, sample: Rows) -> bool:
    places, units = strata(sample).places, sample.by_unit().places
    pairs = np.unique(np.stack([units, places])[:, places >= 0], axis=1)
    return len(np.unique(pairs[0])) < pairs.shape[1]


class _Candidate(NamedTuple):
    hope: int  # about the bound that it may give
    shells: Shells
    trial: Tuning


class OnDriver(Search):
    def run(self) -> None:
        partitions, self.work = Partitions(self.measurer), self.measurer.work
        self.gains, self.enough = (
            surveyed(self.measurer, partitions.of())[0],
            self.high * (1 if self.is_tight else 0.997),
        )
        self.idle = self.last = 0.0  # the work since the bound last rose, and of the last attempt
        self.size, hopeful = self.gains.size(self.high), list[_Candidate]()
        for partition in partitions(self.size):
            for candidate in self.dampings(partition, hopeful[0].hope if hopeful else 0):
                hopeful = sorted([*hopeful, candidate], key=lambda each: -each.hope)[: 6 if self.is_tight else 3]
                if candidate.hope > max(0.7 * self.size, self.low):
                    self.prove(candidate, 1.0, 0)
                if self.low >= self.enough:
                    return
            if hopeful and hopeful[0].hope > 1 and self.measurer.work < CHOOSING * self.work:
                break
        ranks = sorted(product(range(len(hopeful)), BALANCES), key=lambda each: each[0] + 5 * abs(each[1] - 1))
        bounds = {(rank, factor): self.prove(hopeful[rank], factor, FEW_TRIES) for rank, factor in ranks}
        for rank, factor in sorted(bounds, key=lambda each: -bounds[each])[:2]:
            self.prove(hopeful[rank], factor, MANY_TRIES)

    def strata_of(self, partition: Partition) -> Strata | None:
        by_unit, sample = self.measurer.unit is not None, self.measurer.sample
        self.measurer.spend(1500 + len(sample) * partition.is_used.size / 40)
        strata = Strata.of(partition, by_unit, StrataSums.of(partition, by_unit, sample))
        return strata and replace(strata, has_small_grams=len(sample) * len(strata.axes) ** 2 < 2e7)

    def dampings(self, partition: Partition, rival: int) -> Iterator[_Candidate]:
        """With ever lower caps on the leverages, as long as that may pay."""
        measurer, gains, cap, strata = self.measurer, self.gains, 1.0, self.strata_of(partition)
        while strata and gains.can_hold(measurer, strata):
            balance = gains.balance(self.size, 0.4 * bool(strata.dimension))
            if (shells := Shells(measurer, Contrast.of(strata, balance, gains.products))).straddles:
                return
            room = shells.roomy(0.25, self.high)
            shells = self.centred(shells, min(self.size, 3 * room + 1))
            trial = Tuning(gains.price(self.size), 0.0, shells.losses(min(self.size, room)).share)
            trial = CoordinateSearch(shells)(trial, lambda found: found.value, self.high, 3)
            value = shells.certificates[trial].value
            yield _Candidate(hope := _hope(shells, value, room), shells, trial)
            assert shells.spread is not None
            cap, rival = min(cap, shells.spread.highest, 16 / self.size) / 2, max(rival, hope)
            if room >= min(value, self.size) or value < 1.3 * rival or cap <= strata.dimension / measurer.problem.rows:
                return
            strata = self.capped(strata, cap)

    def capped(self, strata: Strata, cap: float) -> Strata | None:
        sample = self.measurer.sample
        for _ in range(5):
            placed = strata(sample)
            if not (leverage := placed.weight * placed.reach).max() > 1.4 * cap:
                break
            if (damped := self.strata_of(strata.partition.capped(sample.cell, leverage, cap))) is None:
                return None
            strata = damped
        return strata

    def centred(self, shells: Shells, size: int) -> Shells:
        """With p and m refitted without the items of most gain."""
        measurer, contrast, rows, items = self.measurer, shells.contrast, self.measurer.sample, shells.items
        assert items is not None
        kept = items.copies - items.leaders(size)
        mass = rows.mass * kept[rows.by_unit().places] if measurer.unit else rows.weighted(kept)
        move = rows.totals((mass * contrast.minus(rows))[None])[0] @ cast(OlsFit, measurer.problem.before).inverse
        contrast = contrast.moved(Moves.of(items, len(contrast.shifts), kept))
        of_minus = move if contrast.of_minus is None else contrast.of_minus + move
        return Shells(measurer, replace(contrast, of_minus=of_minus), shells.spread)

    def prove(self, candidate: _Candidate, factor: float, tries: int) -> int:
        """Without tries, only by one certificate for every γ."""
        (hope, first, trial), measurer = candidate, self.measurer
        roomy, strata = first.roomy(LEAST_ROOM, self.high), first.contrast.strata
        low, work, allowed = self.low, measurer.work, IDLE[measurer.problem.options.bound] * self.work
        is_over = (low > 1 and self.idle + self.last > allowed) or low >= self.enough
        if roomy < low or work < RESERVE * self.work or is_over:
            return 0
        size = min(self.size, roomy, hope if tries else roomy)
        shells = Shells(
            measurer, Contrast.of(strata, first.contrast.balance * factor, self.gains.products), first.spread
        )
        shells = self.take_up(self.centred(self.centred(shells, size), size))
        rule_out_all(shells, trial, size, self.high - 1)
        best = max(shells.certificates.values(), key=lambda found: found.value)
        if tries and strata.dimension and max(best.value, 0) > self.best():
            size = int(min(roomy, best.value, 1.3 * hope + 1, 1.05 * self.low if tries == MANY_TRIES else roomy))
            rule_out_shells(shells, replace(trial, price=best.trial.price), size, int(0.9 * self.low) + 1, tries)
        self.last = work - measurer.work
        self.idle = 0.0 if self.best() > 1.01 * low else self.idle + self.last
        return shells.bound(self.high)


def _hope(shells: Shells, value: float, room: int) -> int:
    return first_size(lambda size: size > value * (0.7 + 0.3 * shells.losses(size).room), room + 1)


class LinearProof(Proof):
    def covers(self, problem: Problem) -> bool:
        return type(problem.estimator.model) is LeastSquares

    def obstacle(self, problem: Problem) -> str | None:
        if (instruments := cast(OlsFit, problem.before).instruments) is not None and len(instruments) > 1:
            return "no proof covers several instruments"
        if problem.query.fixed_effects and projection_of(problem.encoding).index.size > MOST_DENSE:
            return f"the fixed effects have over {MOST_DENSE} levels beside those of the largest"
        return None

    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        products = cross_products(cast(OlsFit, measurer.problem.before), threshold)
        for each in products:
            own = measurer.seeing(each, measurer.work / len(products))
            high = (OnDriver(own, low, high) if own.is_whole else InPasses(own, low, high, each.products)).bound()
        return high


@dataclass(frozen=True)
class CrossProduct:
    """Of u and v, which are free of the confounders and have a positive product over all rows.

    `mixes` has a row for each, with its coefficients on the treatment, the outcome and Z in the fit's basis.
    """

    mixes: np.ndarray
    products: np.ndarray | None = None  # uu, uv and vv of the table, where the fit gives them

    def __call__(self, rows: Rows) -> Rows:
        """Rows that are in the basis, with u as their treatment and v as their outcome."""
        u, v = self.mixes[:, :2] @ np.stack([rows.treated, rows.outcome]) + rows.times(self.mixes[:, 2:])
        return rows.with_columns(treated=u, outcome=v)


def cross_products(fit: OlsFit, threshold: float) -> list[CrossProduct]:
    """The effect stays on its side of the threshold while all of these are positive.

    With an instrument, the second one is the first stage.
    """
    side = np.sign(fit.effect - threshold)
    t = np.concatenate([[1, 0], -fit.coefficients[0]])
    v = side * (np.concatenate([[-fit.effect, 1], -fit.coefficients[1]]) + (fit.effect - threshold) * t)
    if not fit.basis.instruments:
        gap, spread = abs(fit.effect - threshold), fit.spread
        products = np.array([spread, gap * spread, gap**2 * spread + fit.residual_squares])
        return [CrossProduct(np.array([t, v]), products)]
    u = np.concatenate([[0, 0], -fit.coefficients[2]])
    return [CrossProduct(np.array([u, other])) for other in (v, t)]
