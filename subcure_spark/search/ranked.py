"""The search for an analysis that is refitted whole: rank the items by their shifts, delete the best, and refit.

Where the shifts add up exactly, the first ranking gives the optimum and its proof.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.engine.by_key import ByKey, Reducing
from subcure_spark.engine.hashing import checksum, find, hash_rows, mix, places_in, tally
from subcure_spark.engine.identity import Digest, SomeCopies
from subcure_spark.engine.ranking import first_copies, rounded
from subcure_spark.engine.scan import EVERY_COPY, Block, Scan, Selection, named
from subcure_spark.estimators.residuals import Residuals, UnitResiduals, UnitSums
from subcure_spark.estimators.shifted import AIMED, EFFECT, VARIANCE, Shifted, ShiftFit, lines_of
from subcure_spark.problem.analysis import Analysis, Refitted
from subcure_spark.problem.full_fits import kept_sums_of
from subcure_spark.problem.refit import fits_without
from subcure_spark.problem.statement import Answer, Problem, RemovedUnits
from subcure_spark.search.removal import NO_ITEMS
from subcure_spark.search.units.scoring import UnitSelection, name_units
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import imported
from subcure_spark.spec.options import METHODS

MOST_ROUNDS, MOST_RESTORED, CALIBRATIONS = 60, 8, 3
MOST_RANKED = 2**22
ROUNDING = 3e-7  # of a sum of rounded gains


@dataclass(frozen=True)
class Ranked:
    """Items, which are rows or units. Those of equal gain go by their `ties`. A row has `copies` in all."""

    gains: np.ndarray
    ties: np.ndarray
    keys: np.ndarray
    cells: np.ndarray
    copies: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, places: np.ndarray | slice) -> "Ranked":
        return Ranked(*(line[places] for line in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["Ranked"]) -> "Ranked":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def singly(self, copies: np.ndarray, most: int) -> "Ranked":
        """So many copies of each, each by itself, up to `most` in all."""
        return self.take(np.repeat(np.arange(len(self)), first_copies(copies, most)))

    def best(self, count: int) -> "Ranked":
        """In order: the distinct items that have fewer than `count` ahead of them."""
        chosen = np.flatnonzero(self.gains > 0)
        if len(chosen) > count:
            gains = self.gains[chosen]
            last = np.partition(gains, -count)[-count]
            above, level = chosen[gains > last], chosen[gains == last]
            ties = self.ties[level]
            chosen = np.append(above, level[ties <= np.partition(ties, count - len(above) - 1)[count - len(above) - 1]])
        first, copies = tally(self.keys[chosen], self.copies[chosen])
        found = replace(self.take(chosen[first]), copies=copies)
        found = found.take(np.lexsort((found.ties, -found.gains)))
        return found.take(np.cumsum(found.copies) - found.copies < count)


NOTHING = Ranked(np.zeros(0), NO_ITEMS, NO_ITEMS, NO_ITEMS, np.zeros(0, np.int64))


def ranked_rows(items: Problem, encoding: Encoding, gains_of: Callable[[Block], np.ndarray], count: int) -> Ranked:
    """A subject's events stay together."""
    key = items.key_columns

    def measure(block: Block) -> Ranked:
        rows, keys = block.derive(encoding.raw), hash_rows(block, key)[encoding.positions(block)]
        ties = mix(keys) if rows.levels is None else mix(rows.levels[0]) << np.uint64(24) | mix(keys) >> np.uint64(40)
        return Ranked(gains_of(block), ties, keys, rows.cell, np.ones(len(keys), np.int64)).best(count)

    kernel = Scan([*encoding.columns, *key], measure, lambda parts: Ranked.joined(parts).best(count))
    return items.table.scan(kernel, "ranking the deletions")


class RankedSearch:
    """`taken` has the deleted items in their order, with each copy by itself."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.items, self.goal = analysis, analysis.items, analysis.items.goal
        self.unit, self.size = self.items.encoding.unit, LIMITS.first_ranked
        self.count, self.binned = self._census()
        self.most = min(self.items.options.most_removed(self.count), self.count - 1 - (not self.unit))
        self.taken, self.state, self.bound = NOTHING, analysis.first, cast(int | None, None)
        self.best, self.barred = (self.taken, self.state), NOTHING.keys

    def run(self) -> Answer:
        if not self.unit and self._gap(self.state) and (plan := self.analysis.optimum(self.most)):
            found = [(ranked_rows(self.items, self.items.encoding, *part), part[1]) for part in plan.parts if part[1]]
            self.try_without(Ranked.joined([NOTHING, *(pool.singly(pool.copies, count) for pool, count in found)]))
            self.bound = plan.bound
            if not self._gap(self.best[1]):
                return self.answer()
        self._descend(is_first=True)
        if not (self._gap(self.best[1]) or self.analysis.is_linear or self.items.rows > LIMITS.stepwise_items):
            self._spare_leaders()
            self._restore()
        return self.answer()

    def _descend(self, is_first: bool = False) -> None:
        for turn in range(MOST_ROUNDS):
            if not self._gap(self.state) or len(self.taken) >= self.most or self.items.out_of_time():
                return
            if not self._advance(self._candidates(is_first and not turn)):
                return

    def _spare_leaders(self) -> None:
        """Put back the first few items for good, and go on from there. Where that is no better, try fewer."""
        count = len(self.best[0]) // 8 * self.analysis.may_spare_leaders
        while count >= max(len(self.best[0]) // 64, 1) and not self.items.out_of_time():
            taken, barred = self.best[0], self.barred
            self.taken, self.barred = taken.take(slice(count, None)), np.union1d(barred, taken.keys[:count])
            self.state = self.try_without(self.taken) or self.best[1]
            self._descend()
            if len(self.best[0]) == len(taken):
                count, self.barred = count // 2, barred

    def order(self, sign: float, count: int) -> np.ndarray:
        """The keys of so many items that each help most in their turn, whatever the goal. It resumes."""
        growth = 1.3 if self.items.rows <= LIMITS.stepwise_items else 4
        while (size := len(self.taken)) < count:
            self.size, more = (
                max(self.size, min(2 * count, MOST_RANKED)),
                min(count - size, max(int(size * (growth - 1)), count // 8, 1)),
            )
            pool = self._ranked(sign, math.inf)
            taken = Ranked.joined([self.taken, pool.singly(pool.copies - self._copies_taken(pool.keys), more)])
            if len(taken) == size:
                break
            self.taken, self.state = taken, self.analysis.refit(self.selection(taken), self.state) or self.state
        return self.taken.keys[:count]

    def size_for(self, sign: float, move: float) -> int:
        """How many items it takes to move the statistic so far, to first order."""
        pool = self._ranked(sign, math.inf)
        return int(np.searchsorted(np.cumsum(pool.singly(pool.copies, self.most).gains), move)) + 1

    def proven(self) -> int | None:
        self._candidates(is_first=True)
        return self.bound

    def _gap(self, state: Refitted) -> float:
        return self.goal.gap(self.goal.statistic(state.fit))

    def try_without(self, taken: Ranked) -> Refitted | None:
        """It remembers the best: one that meets the goal with the fewest items, or else the closest."""
        state = self.analysis.refit(self.selection(taken), self.state)
        if state and (abs(self._gap(state)), len(taken)) < (abs(self._gap(self.best[1])), len(self.best[0])):
            self.best = taken, state
        return state

    def _candidates(self, is_first: bool) -> Ranked:
        """Enough to close the gap, unless there are no more. None would leap over a range."""
        gap, goal = self._gap(self.state), self.goal
        room, left = abs(gap) + goal.high - goal.low, self.most - len(self.taken)
        while True:
            pool = self._ranked(math.copysign(1, gap), math.inf if is_first else room)
            is_all = pool.copies.sum() < self.size
            pool = pool.singly(pool.copies - self._copies_taken(pool.keys), left)
            is_all |= len(pool) == left
            if is_all or pool.gains.sum() >= abs(gap) or self.size >= MOST_RANKED:
                break
            self.size = min(8 * self.size, MOST_RANKED)
        if is_first and self.analysis.is_linear:
            needed = int(np.searchsorted(np.cumsum(pool.gains) * (1 + ROUNDING), abs(gap))) + 1
            self.bound = self.most + 1 if is_all and needed > len(pool) else needed
        return pool.take(pool.gains <= room)

    def _copies_taken(self, keys: np.ndarray) -> np.ndarray:
        known, counts = np.unique(self.taken.keys, return_counts=True)
        return np.append(counts, 0)[places_in(known, keys)]

    def _ranked(self, sign: float, room: float) -> Ranked:
        items, encoding, size = self.items, self.analysis.encoding_at(self.state), self.size
        fit = replace(cast(ShiftFit, items.before), error=self.state.fit.error)
        known, first, counts = np.unique(self.taken.keys, return_index=True, return_counts=True)
        closed = np.union1d(known[counts == self.taken.copies[first]], self.barred)
        factor, scale, key = self.goal.error_factor, items.shift_scale, items.key_columns

        def gains(keys: np.ndarray, shifts: np.ndarray, variances: np.ndarray) -> np.ndarray:
            found = rounded(sign * fit.moved(shifts, variances, factor), scale)
            found[find(closed, keys)[0]] = 0
            return np.where(found <= room, found, 0)

        def of_rows(block: Block) -> np.ndarray:
            keys = hash_rows(block, key)[encoding.positions(block)]
            return gains(keys, *lines_of(block.derive(encoding))[[AIMED, VARIANCE]])

        if self.unit is None:
            return ranked_rows(items, encoding, of_rows, size)
        is_cluster = self.unit in (*encoding.clusters, *encoding.fixed_effects)  # whose scores are squared together

        def totals(block: Block) -> ByKey:
            lines = lines_of(rows := block.derive(encoding))
            return ByKey.of(rows.by_unit(), [lines[AIMED], lines[VARIANCE] - is_cluster * lines[AIMED] ** 2])

        def of_units(units: ByKey) -> Ranked:
            keys, (shifts, variances) = units.keys, units.sums
            found = gains(keys, shifts, variances + is_cluster * shifts**2)
            return Ranked(found, mix(keys), keys, keys, np.ones(len(keys), np.int64)).best(size)

        kernel = Reducing(self.unit, encoding.columns, totals, of_units, lambda parts: Ranked.joined(parts).best(size))
        return kernel.over(items.table, "ranking the units")

    def _advance(self, pool: Ranked) -> bool:
        """Delete some of the pool, and stop short of any item that would pass the goal. False if there is none."""
        gap, reach = self._gap(self.state), np.cumsum(pool.gains)
        if not len(pool):
            return False
        share = 1.0 if self.analysis.is_linear else self.analysis.stride(len(self.taken))
        count = min(int(np.searchsorted(reach, share * abs(gap))) + 1, len(pool))
        count -= bool(count > 1 and reach[count - 1] > abs(gap) + self.goal.high - self.goal.low)
        low, high, gaps = 0, count + 1, {0: abs(gap)}
        states = {0: self.state}
        while True:  # the first `low` fall short, and the first `high` do not, or leave no effect
            state = self.try_without(Ranked.joined([self.taken, pool.take(slice(count))]))
            if state is not None:
                states[count], gaps[count] = state, self._past(state, gap)
            low, high = (count, high) if state and gaps[count] > 0 else (low, count)
            is_first_short = low and len(gaps) == 2 and high == low + 1
            is_known = self.analysis.is_linear and not self._gap(self.best[1])
            if (
                is_first_short
                or is_known
                or high - low <= 1 + (len(self.taken) + high) // 2_000
                or self.items.out_of_time()
            ):
                break
            count = (low + high) // 2
            if high in gaps and len(gaps) % 4:  # between the two, by the gains
                start = reach[low - 1] if low else 0.0
                aim = start + (reach[high - 1] - start) * gaps[low] / (gaps[low] - gaps[high])
                count = int(np.clip(np.searchsorted(reach, aim) + 1, low + 1, high - 1))
        if high in states and not self._gap(states[high]):
            low = high
        elif high <= len(pool) and not is_first_short:
            self.barred = np.union1d(self.barred, pool.keys[high - 1 : high])
        self.taken, self.state = Ranked.joined([self.taken, pool.take(slice(low))]), states[low]
        return True

    def _past(self, state: Refitted, gap: float) -> float:
        """How far it is from the goal's near edge. Beyond that it is negative."""
        edge = self.goal.low if gap > 0 else self.goal.high
        return math.copysign(1, gap) * (edge - self.goal.statistic(state.fit))

    def _restore(self) -> None:
        """Put back the items of least gain, while the goal is met with about that much to spare."""
        sign, failures = self._gap(self.analysis.first), 0
        for key in self.best[0].keys[np.argsort(self.best[0].gains, kind="stable")]:
            taken, state = self.best
            place = int(np.argmax(taken.keys == key))
            if (
                failures == MOST_RESTORED
                or taken.gains[place] > -2 * self._past(state, sign)
                or self.items.out_of_time()
            ):
                return
            self.try_without(taken.take(np.arange(len(taken)) != place))
            failures += self.best[0] is taken

    def selection(self, taken: Ranked) -> Selection:
        keys, first, counts = np.unique(taken.keys, return_index=True, return_counts=True)
        if self.unit is not None:
            return UnitSelection(self.unit, keys, self.items.encoding.complete)
        shares = counts / taken.copies[first]
        return SomeCopies(self.items.key_columns, keys, np.where(shares == 1, EVERY_COPY, counts), shares)

    def _census(self) -> tuple[int, Residuals | None]:
        """The number of items, and the units' histograms for the yardstick."""
        if self.unit is None:
            return self.items.rows, None
        encoding, fit, rows_in_all = self.items.encoding, self.items.before, self.items.rows

        def totals(block: Block) -> ByKey:
            rows = block.derive(encoding)
            return ByKey.of(rows.by_unit(), [rows.copies, *UnitSums.terms(rows, fit.contributions(rows))])

        def counted(units: ByKey) -> tuple[int, UnitResiduals]:
            return len(units.keys), UnitResiduals.of(
                UnitSums(*units.sums[1:]), units.keys, units.sums[0], rows_in_all, 0.0
            )

        count, found = Reducing(str(self.unit), encoding.columns, totals, counted).over(
            self.items.table, "counting the units"
        )
        return count, found.without

    def answer(self) -> Answer:
        (taken, state), items = self.best, self.items
        digest, selection = Digest(len(taken), checksum(taken.cells)), self.selection(taken)
        answer = Answer(selection, digest, state.fit, details={"most_removed": self.most})
        answer = replace(answer, lower_bound=0 if not self._gap(self.analysis.first) else self.bound)
        if not isinstance(selection, UnitSelection):
            return answer
        encoding, keys = items.encoding, selection.keys

        def totals(block: Block) -> np.ndarray:
            rows = block.derive(encoding)
            members, places = find(keys, cast(np.ndarray, rows.unit))
            return np.array(
                [np.bincount(places, line[members], len(keys)) for line in (rows.copies, lines_of(rows)[EFFECT])]
            )

        kernel = named(
            sums=Scan(encoding.columns, totals),
            names=name_units(selection.column, keys),
            gone=kept_sums_of(encoding.raw, len, selection),
        )
        found = items.table.scan(kernel, "naming the removed units")
        shifts = rounded(found.sums[1], items.shift_scale)
        order, is_exact = (
            np.argsort(-items.direction * shifts, kind="stable"),
            self.analysis.is_linear and items.query.effect != "lift",
        )
        removed = {
            "unit": found.names[1],
            "rows": found.sums[0].astype(np.int64),
            "shift": shifts,
            "exact": np.full(len(keys), is_exact),
        }
        return replace(
            answer, removed=found.gone[1], units=RemovedUnits(self.count, pa.table(removed).take(order), self.binned)
        )


def search_analysis(analysis: Analysis) -> Answer:
    items = analysis.items
    answer = _calibrated_pattern(analysis) if items.options.mode == "pattern" else RankedSearch(analysis).run()
    return with_proof(analysis, answer)


def with_proof(analysis: Analysis, answer: Answer) -> Answer:
    items = analysis.items
    if items.options.bound == "none":
        return replace(answer, lower_bound=None, unproven="--bound is none")
    if answer.lower_bound is None and answer.size == 1 and items.goal.met(answer.fit):
        return replace(answer, lower_bound=1)
    return replace(answer, unproven=analysis.unproven) if answer.lower_bound is None else answer


def _calibrated_pattern(analysis: Analysis) -> Answer:
    """Groups are screened by their items' shifts. Where the true fit then differs, those are scaled to match."""
    items, goal, start = analysis.items, analysis.items.goal, analysis.items.goal.statistic(analysis.first.fit)
    answers = [
        replace(items.unchanged(), fit=analysis.first.fit, lower_bound=0 if goal.met(analysis.first.fit) else None)
    ]
    for _ in range(CALIBRATIONS * (answers[0].lower_bound is None)):
        found = imported(f"subcure_spark.{METHODS['pattern']['auto']}")(items)
        answers.append(found if found.removed.rows else replace(found, fit=analysis.first.fit))
        if analysis.is_linear or not found.removed.rows or items.out_of_time():
            break
        (stand_in,) = fits_without(replace(items, true_fit=None), [found.selection], "measuring the group")
        ratio = (goal.statistic(found.fit) - start) / (
            (goal.statistic(stand_in) - start if stand_in else 0) or math.inf
        )
        if ratio <= 0 or (goal.met(found.fit) and ratio < 1.03):
            break
        estimator = cast(Shifted, items.estimator)
        items = replace(items, estimator=replace(estimator, gain=estimator.gain * ratio * (1 - 0.02 * (ratio < 1))))
    best = min(answers[::-1], key=lambda answer: (items.miss(answer.fit), answer.size))
    if analysis.is_linear and best.lower_bound is None and items.options.bound != "none":
        best = replace(best, lower_bound=RankedSearch(analysis).proven())
    return replace(best, before=None)
