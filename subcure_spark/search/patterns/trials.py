"""The patterns whose effect has been worked out, and the order in which others get their turn.

A deletion's effect comes at three prices: a score, an update and a refit.
Costs are counted in units of roughly a microsecond. They come from sizes alone, so budgets never depend on a clock.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import mix
from subcure_spark.engine.ranking import top
from subcure_spark.engine.scan import subtract
from subcure_spark.estimators.fit import Budget, Fit, Sums
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.problem.statement import Problem
from subcure_spark.search.patterns.grid import Groups
from subcure_spark.search.patterns.lattice import Lattice, Pattern, unpadded
from subcure_spark.search.patterns.sample import PatternSample
from subcure_spark.search.space import is_tame

HOPELESS = 0.6  # a predicted shortfall that is not worth an update once some group qualifies
MOST_OVERLAP = 0.5  # shared rows over joint rows, for two groups to count as different
RUNNERS_UP = 3
TELLING = 48  # trials


def lost(estimator: Estimator, group: Rows, in_block: bool = False) -> Rows:
    """Rows whose sums are what the table's sums lose with this group."""
    if estimator.additive:
        return group
    change = estimator.absorber.changed(group.with_copies(-group.copies), in_block)[0]
    return change.with_copies(-change.copies)


class Effects:
    """`score` is each sampled row's influence as a share of the change that is needed."""

    def __init__(self, problem: Problem, sample: PatternSample) -> None:
        self.sample, self.rows, self.estimator, self.goal = sample, sample.rows, problem.estimator, problem.goal
        self.before = before = problem.before
        self.start = self.goal.statistic(before)
        self.needed = self.goal.gap(self.start) or problem.shift_scale
        self.farthest = max((edge - self.start) / self.needed for edge in (self.goal.low, self.goal.high))
        self.score = self.tagged(before.shifts(self.rows, self.goal.error_factor) * self.rows.copies / self.needed)
        self.group_update = self.estimator.model.shortcuts.group_update(before, self.rows, sample.whole, self.goal)
        self.curvature = 0.0 if self.estimator.model.family.is_linear else self._curvature()

    def _curvature(self) -> float:
        """One Newton step that makes the share s of the needed change stands for about s + curvature * s².

        It is measured on the leading rows. With few events in an arm, a likelihood has much of it.
        """
        order = top(self.score / self.rows.copies, min(len(self.rows) // 10, 20_000))
        members = np.sort(order[: np.searchsorted(np.cumsum(self.score[order]), 0.6) + 1])
        probe = copy(self)  # these rows are no group, so a fit that fails without them warns of nothing
        probe.estimator = replace(self.estimator, budget=Budget())
        if not len(members) or not (step := probe.step(self.sums_of(members))) or not (fit := probe.refit(members)):
            return 0.0
        share = max(abs((step.effect - self.before.effect) / self.needed), 0.1)
        curvature = round((fit.effect - step.effect) / self.needed / share**2, 4)
        return min(curvature, 1.0) if curvature > 0.1 else 0.0

    def curved(self, shares: np.ndarray) -> np.ndarray:
        return shares + self.curvature * np.maximum(shares, 0) ** 2 if self.curvature else shares

    def tagged(self, scores: np.ndarray) -> np.ndarray:
        """Scores without their rounding noise, and with a trace of each row's hash that tells groups apart."""
        trace = (mix(self.sample.hashes) >> np.uint64(44)).astype(float) - 2.0**19
        return np.rint(scores.clip(-64, 64) * 2.0**24) / 2.0**24 + trace / 2.0**42

    def reach(self, size: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The share of the needed change that a score predicts. The fewer rows remain, the more each counts."""
        return self.curved(score / np.maximum(1 - size / self.before.count, 0.05))

    def shortfall(self, reach: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(1 - reach, reach - self.farthest), 0)

    def miss(self, statistics: np.ndarray) -> np.ndarray:
        """The distance from the goal, as a share of the needed change. It is 0 only where the goal is met."""
        gap = np.maximum(np.maximum(self.goal.low - statistics, statistics - self.goal.high), 0) / abs(self.needed)
        return np.where(np.isnan(gap), np.inf, np.where(gap > 0, np.maximum(gap.round(9), 1e-12), 0))

    def updated(self, members: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The statistic without each group, and the `miss` within which only a refit can settle the matter."""
        if self.group_update is not None:
            statistics = self.group_update.statistics(members)
            return statistics, np.where(np.isnan(statistics), np.inf, np.where(self.miss(statistics), 1e-6, -1))
        statistics = np.array([self._stepped(rows) for rows in members])
        scores = np.array([self.score[rows].sum() for rows in members])
        shares = self.curved((statistics - self.start) / self.needed)
        statistics, bend = self.start + shares * self.needed if self.curvature else statistics, np.abs(shares - scores)
        exact = self.estimator.exact_from_sums and not self.goal.error_factor
        return statistics, np.where(np.isnan(bend), np.inf, 1e-6 if exact else 0.005 + bend / 2)

    def _stepped(self, members: np.ndarray) -> float:
        if self.sample.whole or self.before.clusters is None or not self.goal.error_factor:
            return self.statistic(self.step(self.sums_of(members)))
        # A sample of rows says little about the scores of whole clusters, so only their number counts here.
        left = subtract(self.sample.sums, self.estimator.summarise(self.rows.take(members), self.sample.anchor, False))
        if (fit := self.estimator.solve(left, self.sample.anchor, with_error=False)) is None:
            return np.nan
        return fit.effect + self.goal.error_factor * self.before.error * (self.before.count / fit.count) ** 0.5

    def sums_of(self, members: np.ndarray) -> Sums:
        group, with_error = self.rows.take(members), bool(self.goal.error_factor)
        return self.estimator.summarise(
            lost(self.estimator, group) if self.sample.whole else group, self.sample.anchor, with_error
        )

    def step(self, group: Sums) -> Fit | None:
        """One Newton step from the full table's sums less a group's."""
        left = subtract(self.sample.sums, group)
        return self.estimator.solve(left, self.sample.anchor, with_error=bool(self.goal.error_factor))

    def refit(self, members: np.ndarray, group: Sums | None = None) -> Fit | None:
        """Exact if the sample is whole. Otherwise the sample adds the curvature that `step` leaves out."""
        anchor, with_error = self.sample.anchor, bool(self.goal.error_factor)
        kept = self.rows.take(np.delete(np.arange(len(self.rows)), members))
        if not len(kept):
            return None
        if self.sample.whole:
            return fit_rows(self.estimator, kept, anchor, with_error)
        if not self.estimator.additive or self.before.clusters is not None and with_error:
            return self.step(self.sums_of(members) if group is None else group)
        rest = subtract(self.sample.sums, self.sums_of(members) if group is None else group)
        rest = subtract(rest, self.estimator.summarise(kept, anchor, with_error))
        return fit_rows(self.estimator, kept, anchor, with_error, (rest, anchor))

    def statistic(self, fit: Fit | None) -> float:
        return np.nan if fit is None else self.goal.statistic(fit)

    def update_cost(self, size: np.ndarray | float) -> np.ndarray | float:
        """For a group that stands for `size` of the table's rows."""
        held, width = len(self.rows), self.rows.width
        members = size * held / self.before.count
        if self.group_update is None:
            return (
                (300 if self.estimator.additive else 900) + held / 2000 + members * self._row_cost() + width**3 / 3000
            )
        error = 15 + held * (width + 8) / 1500 if self.goal.error_factor else 0
        return 6 + held / 2000 + members * (width + 4) / 500 + width**2 / 20 + error

    def refit_cost(self) -> float:
        steps, absorbing = self.estimator.steps + 1, self.estimator.absorber.work(self.rows)
        return absorbing + steps * (200 + len(self.rows) * self._row_cost() + self.rows.width**3 / 3000)

    def _row_cost(self) -> float:
        return 0.05 + (len(self.rows.dense) + 3 * len(self.rows.codes)) / 100


class Trial(NamedTuple):
    """Sorts best first: those that meet the goal by size and then by length, and all others by their miss."""

    miss: float
    size: float
    length: int
    pattern: Pattern
    statistic: float


class Trials:
    """`offset` corrects each sampled row's contribution to the statistic, once the full table has been consulted."""

    def __init__(self, problem: Problem, sample: PatternSample, most_predicates: int | None) -> None:
        self.problem, self.sample = problem, sample
        self.lattice, self.effects = Lattice.of(sample, most_predicates), Effects(problem, sample)
        self.most = problem.most_removed * (1 if sample.whole else 1.03)
        self.slack = 1 if sample.whole else 1.5  # a group that qualifies on a sample may not on the table
        self.offset = np.zeros(len(sample.rows))
        self.tried: dict[Pattern, Trial] = {}
        self.smallest = np.inf
        self.count = 0
        self.spent = 0.0
        self.surprise = 0.0 if is_tame(problem, self.effects.before.leverage(sample.rows)) else np.inf

    @property
    def doubt(self) -> float:
        """By how much a score may overstate a shortfall, to judge by the most that one has so far."""
        return 0.05 + 3 * self.surprise if self.count >= TELLING else np.inf

    @property
    def bound(self) -> float:
        """The size above which a group is of no more interest."""
        return min(self.smallest * self.slack, self.most)

    def held(self, groups: Groups) -> np.ndarray:
        """About how many sampled rows each group has."""
        return groups.size * len(self.lattice.copies) / self.problem.rows

    def trial(self, pattern: Pattern, size: float, statistic: float) -> Trial:
        return Trial(float(self.effects.miss(np.array(statistic))), size, len(pattern), pattern, statistic)

    def evaluate(self, groups: Groups, refit_all: bool = False, keep: int | None = None) -> float:
        """Record the groups, or the best `keep`. Returns the size of the smallest that qualifies, or infinity."""
        effects, members = self.effects, list(self.lattice.members(groups.patterns))
        if refit_all and effects.group_update is None:
            statistics, doubts = np.full(len(groups), np.nan), np.full(len(groups), np.inf)
        else:
            statistics, doubts = effects.updated(members)
        offsets = np.array([self.offset[rows].sum() for rows in members]) if not self.sample.whole else 0 * groups.size
        statistics += offsets
        self.spent += np.sum(effects.update_cost(groups.size))
        unsure = np.flatnonzero(effects.miss(statistics) <= doubts)
        if not self.sample.whole:  # sampling error outweighs what a refit would add
            unsure = unsure[np.isnan(statistics[unsure])]
        smallest, passed_over = np.inf, np.zeros(len(groups), bool)
        for i in unsure[np.argsort(groups.size[unsure], kind="stable")]:
            if groups.size[i] > smallest:
                statistics[i], passed_over[i] = np.nan, True
                continue
            statistics[i] = effects.statistic(effects.refit(members[i])) + offsets[i]
            self.spent += effects.refit_cost()
            if effects.miss(statistics[i]) == 0:
                smallest = groups.size[i]
        misses, lengths = effects.miss(statistics), (groups.patterns >= 0).sum(axis=1)
        scores = np.array([effects.score[rows].sum() for rows in members]) + offsets / effects.needed
        overstated = effects.shortfall(effects.reach(groups.size, scores)) - misses
        self.surprise = overstated.max(initial=self.surprise).round(6)
        best = np.lexsort((lengths, groups.size, misses))
        best = best[~passed_over[best]][:keep]
        for i, pattern in zip(best.tolist(), unpadded(groups.patterns[best]), strict=True):
            self.tried[pattern] = Trial(misses[i], groups.size[i], len(pattern), pattern, statistics[i])
        self.count += len(groups)
        smallest = groups.size[misses == 0].min(initial=np.inf)
        self.smallest = min(self.smallest, smallest)
        return smallest

    def hunt(self, groups: Groups, shortfall: np.ndarray, budget: float, bound: float | None = None) -> None:
        """Try the likeliest groups first. Each success rules out the larger ones, which frees the budget for others."""
        found = bound is None and self.smallest < np.inf
        bound = self.bound if bound is None else bound
        queue = np.lexsort((groups.size, shortfall.round(3)))
        longest = 256 if self.surprise == np.inf else 16
        batch = int(np.clip(budget / 16 / self.effects.update_cost(bound / 2), 4, longest))
        stop, tried = self.spent + budget, self.count
        while self.spent < stop and not (self.tried and self.problem.out_of_time()):
            hope = min(HOPELESS if found else np.inf, self.doubt if self.count > tried else np.inf)
            queue = queue[(groups.size[queue] <= bound) & (shortfall[queue] <= hope)]
            if not len(queue):
                return
            turn, queue = queue[:batch], queue[batch:]
            turn = turn[[pattern not in self.tried for pattern in unpadded(groups.patterns[turn])]]
            if len(turn) and (smallest := self.evaluate(groups[turn])) < np.inf:
                found, bound = True, min(bound, smallest * self.slack)

    def unlike(self, groups: Groups, other: Pattern) -> np.ndarray:
        """Which groups differ substantially from the other."""
        lattice, bits = self.lattice, self.lattice.bits_of(other)
        size = lattice.copies[lattice.rows_in(bits)].sum()
        shared = np.minimum(groups.size, size)  # at most, which settles it for groups of another size
        close = shared >= MOST_OVERLAP * np.maximum(groups.size, size) / 1.5
        shared[close] = lattice.shared(lattice.packed(groups.patterns[close]), bits, lattice.copies[None])[0]
        return shared < MOST_OVERLAP * (groups.size + size - shared)

    def leaders(self, among: Iterable[Trial], count: int = 1 + RUNNERS_UP) -> list[Trial]:
        """The best trial, then each time the best one that differs substantially from those before it."""
        ranked = sorted(trial for trial in among if trial.miss < np.inf)[:4096]
        chosen, start = ranked[:1], 1
        while len(chosen) < count and (batch := ranked[start : 4 * start + 128]):
            sizes = np.array([[trial.size for trial in batch]], float)
            groups, left = Groups(self.lattice.padded(trial.pattern for trial in batch), sizes), np.arange(len(batch))
            for leader in chosen:  # which grows on the way
                left = left[self.unlike(groups[left], leader.pattern)]
                if not len(left) or len(chosen) == count:
                    break
                if leader is chosen[-1]:
                    chosen.append(batch[left[0]])
                    left = left[1:]
            start += len(batch)
        return chosen

    def seek_runners_up(self, groups: Groups, budget: float) -> None:
        """The hunt passes over groups larger than the best, so those that are unlike it get a turn here."""
        if self.smallest == np.inf:
            return
        shortfall = self.effects.shortfall(self.effects.reach(groups.size, groups.score))
        cost = shortfall + 0.1 * np.log(groups.size)
        left = np.argsort(np.where(groups.size >= self.smallest, cost, np.inf), kind="stable")[:8000]
        for place in range(1, 1 + RUNNERS_UP):
            ahead = self.leaders(self.tried.values(), place)[-1]
            left = left[self.unlike(groups[left], ahead.pattern)]
            self.hunt(groups[left], shortfall[left], budget / RUNNERS_UP, self.most)
