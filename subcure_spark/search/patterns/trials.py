"""The patterns whose effect has been worked out, and the order in which others get their turn."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from subcure_spark.problem.statement import Problem
from subcure_spark.search.patterns.effects import Effects
from subcure_spark.search.patterns.extend import Groups
from subcure_spark.search.patterns.lattice import Lattice, Pattern, unpadded
from subcure_spark.search.patterns.pattern_sample import PatternSample

HOPELESS = 0.6  # a predicted shortfall that is not worth an update once some group qualifies
MOST_OVERLAP = 0.5  # shared rows over joint rows, for two groups to count as different
RUNNERS_UP = 3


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
        self.lattice, self.effects = Lattice(sample, most_predicates), Effects(problem, sample)
        self.most = problem.most_removed * (1 if sample.whole else 1.03)
        self.slack = 1 if sample.whole else 1.5  # a group that qualifies on a sample may not on the table
        self.offset = np.zeros(len(sample.rows))
        self.tried: dict[Pattern, Trial] = {}
        self.smallest = np.inf
        self.count = 0
        self.spent = 0.0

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
        batch = int(np.clip(budget / 16 / self.effects.update_cost(bound / 2), 4, 256))
        stop = self.spent + budget
        while self.spent < stop and not (self.tried and self.problem.out_of_time()):
            queue = queue[(groups.size[queue] <= bound) & (shortfall[queue] <= (HOPELESS if found else np.inf))]
            if not len(queue):
                return
            turn, queue = queue[:batch], queue[batch:]
            turn = turn[[pattern not in self.tried for pattern in unpadded(groups.patterns[turn])]]
            if len(turn) and (smallest := self.evaluate(groups[turn])) < np.inf:
                found, bound = True, min(bound, smallest * self.slack)

    def unlike(self, groups: Groups, other: Pattern) -> np.ndarray:
        """Which groups differ substantially from the other."""
        rows = self.lattice.rows_of(other)
        size = self.lattice.copies[rows].sum()
        shared = np.minimum(groups.size, size)  # at most, which settles it for groups of another size
        close = shared >= MOST_OVERLAP * np.maximum(groups.size, size) / 1.5
        shared[close] = self.lattice.shared(groups.patterns[close], rows)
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
