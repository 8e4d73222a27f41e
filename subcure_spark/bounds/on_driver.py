"""With all rows at hand, try several partitions, dampings and contrasts, and rule out shells for the best of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple, cast

from subcure_spark.bounds.certificate import Tuning
from subcure_spark.bounds.contrast import Contrast, Moves
from subcure_spark.bounds.gains import surveyed
from subcure_spark.bounds.partitions import Partition, Partitions
from subcure_spark.bounds.shells import Shells
from subcure_spark.bounds.strata import Strata, StrataSums
from subcure_spark.bounds.top_sums import first_size
from subcure_spark.bounds.tuning import LEAST_ROOM, Compass, Search, rule_out_all, rule_out_shells
from subcure_spark.estimators.linear.partialling import OlsFit

BALANCES = (1.0, 0.75, 1.3)  # as factors
FEW_TRIES, MANY_TRIES = 6, 30  # for each shell
CHOOSING = 0.3  # of the work. With less left, no further partition is tried
RESERVE = 0.2  # of the work. With less left, a new contrast would not be finished


class _Candidate(NamedTuple):
    hope: int  # about the bound that it may give
    shells: Shells
    trial: Tuning


class OnDriver(Search):
    def run(self) -> None:
        partitions, self.work = Partitions(self.measurer), self.measurer.work
        self.gains = surveyed(self.measurer, partitions.of())[0]
        self.size, hopeful = self.gains.size(self.high), list[_Candidate]()
        for partition in partitions(self.size):
            for candidate in self.dampings(partition, hopeful[0].hope if hopeful else 0):
                hopeful = sorted([*hopeful, candidate], key=lambda each: -each.hope)[: 6 if self.is_tight else 3]
                if candidate.hope > max(0.7 * self.size, self.low):
                    self.prove(candidate, 1.0, 0)
                if self.low >= self.high:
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
            trial = Compass(shells)(trial, lambda found: found.value, self.high, 3)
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
        if roomy < self.low or measurer.work < RESERVE * self.work:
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
        self.best()
        return shells.bound(self.high)


def _hope(shells: Shells, value: float, room: int) -> int:
    return first_size(lambda size: size > value * (0.7 + 0.3 * shells.losses(size).room), room + 1)
