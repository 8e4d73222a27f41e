"""Screen the lattice level by level with sums of per-row scores, and then refine the best patterns' predicates.

A sum of 1 would just meet the goal.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from subcure_spark.engine.ranking import top
from subcure_spark.search.patterns.grid import COARSE_BINS, Grid, Groups, cut, extend
from subcure_spark.search.patterns.lattice import Lattice, Pattern
from subcure_spark.search.patterns.trials import HOPELESS, Trial, Trials

Shortfall = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from sizes and scores
MOST_CANDIDATES = 60_000
MOST_PARENTS = 20_000  # by each measure
ENOUGH = 0.5  # of the needed score. Influence is first-order, so the rest is a margin.
SEEDS = 5
REFINABLE = 0.1  # of the needed change. Where scores lead well, refining gains no more
NUDGES = (-0.1, -0.02, 0.02, 0.1)  # of a column's values


@dataclass(frozen=True)
class Screened:
    """`every_branch` says that no branch was dropped for lack of budget."""

    candidates: Groups
    every_branch: bool


class Shortlist:
    """The groups of least shortfall, where smaller groups are allowed a little more."""

    def __init__(self, trials: Trials, shortfall: Shortfall, room: int = MOST_CANDIDATES) -> None:
        self.shortfall, self.room = shortfall, room
        self.parts = [Groups(trials.lattice.padded([]), np.zeros((2, 0)))]
        self.held = 0

    def add(self, groups: Groups) -> None:
        self.parts.append(groups)
        self.held += len(groups)
        if self.held > 4 * self.room:
            self.parts, self.held = [self.groups()], 0

    def groups(self) -> Groups:
        groups = Groups.joined(self.parts)
        cost = self.shortfall(groups.size, groups.score) + 0.1 * np.log(groups.size)
        groups = groups[top(-cost, 2 * self.room)]
        return groups[groups.distinct()[: self.room]]


def grids(trials: Trials, equality_work: float, range_work: float) -> Iterator[tuple[Grid, float]]:
    """One of single values, and one of ranges if some column has an order. That has the values too, but coarsely."""
    has_ranges = bool(trials.sample.language.ordered)
    yield Grid.of(trials.lattice, False), equality_work / (5 if has_ranges else 1)
    if has_ranges:
        yield Grid.of(trials.lattice, True, COARSE_BINS), range_work


def screen(trials: Trials, grid: Grid, score: np.ndarray, shortfall: Shortfall, work: float) -> Screened:
    """A branch ends where even its helpful rows alone fall far short. `work` caps rows times columns per level."""
    lattice = trials.lattice
    values = np.stack([lattice.copies, score, np.maximum(score, 0)])
    shortlist = Shortlist(trials, shortfall)
    parents, first = lattice.padded([()]), np.zeros(1, np.intp)
    every_branch, best = True, 0.0  # where the goal is out of reach, the best score so far takes its place
    for level in range(1, lattice.depth + 1):
        last = level == lattice.depth
        floor = ENOUGH * min(best, 1.0) if level > 1 else -np.inf

        def wanted(sums: np.ndarray, last: bool = last, floor: float = floor) -> np.ndarray:
            return (sums[1] >= floor) & (sums[0] <= trials.most) if last else sums[2] >= floor

        alive: list[Groups] = []
        for children in extend(lattice, grid, parents, first, values[:2] if last else values, wanted):
            allowed = children[(children.size <= trials.most) & (children.score >= floor)]
            shortlist.add(allowed)
            best = allowed.score.max(initial=best)
            if not last:
                alive.append(children)
                if sum(map(len, alive)) > 40 * MOST_PARENTS:
                    alive, every_branch = [_promising(lattice, Groups.joined(alive))], False
            if trials.problem.out_of_time():
                return Screened(shortlist.groups(), False)
        if not alive:
            break
        branches = Groups.joined(alive)
        branches = branches[branches.sums[2] >= ENOUGH * min(best, 1.0)]
        branches = branches[branches.distinct()]
        parents, first = branches.patterns, grid.first_places(lattice, branches.patterns)
        if not every_branch or grid.work(trials.held(branches), first).sum() > work:
            branches = _promising(lattice, branches)
            first = np.zeros(len(branches), np.intp)
            count = max(int(np.searchsorted(np.cumsum(grid.work(trials.held(branches), first)), work)), 1)
            every_branch &= count >= len(parents)
            parents, first = branches.patterns[:count], first[:count]
    return Screened(shortlist.groups(), every_branch)


def _promising(lattice: Lattice, branches: Groups) -> Groups:
    """Best first by any of three measures. Patterns that differ only in a threshold must take turns."""
    size, score, helpful = branches.sums[:3]
    measures = (score / np.sqrt(size), np.minimum(score, 1.2) ** 3 / size, np.minimum(helpful, 3) / size)
    rank = np.full(len(size), np.inf)
    for measure in measures:
        best = top(measure, MOST_PARENTS)
        rank[best] = np.minimum(rank[best], np.arange(len(best)))
    order = top(-rank, len(rank))
    patterns = branches.patterns[order]
    shape = np.where((patterns >= 0) & (patterns % 3 > 0), -2 - patterns % 3 - 3 * lattice.axis_of(patterns), patterns)
    kin = np.unique(shape @ (1_000_003 ** np.arange(shape.shape[1])), return_inverse=True)[1]
    by_kin = np.argsort(kin, kind="stable")
    turn = np.empty(len(kin))
    turn[by_kin] = np.arange(len(kin)) - np.searchsorted(kin[by_kin], kin[by_kin])
    return branches[order[np.argsort((rank[order] + 10) * (1 + turn), kind="stable")]]


class Refiner:
    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self.cuts = cache(lambda place, most_bins: cut(trials.lattice, place, True, most_bins))

    def run(self, rounds: int, budget: float, extra: Sequence[Trial] = ()) -> None:
        """Each round starts from the leading patterns that have not had their turn. `budget` is per round."""
        trials = self.trials
        done: set[Pattern] = set()
        for _ in range(rounds):
            leaders = [*extra, *trials.leaders(trials.tried.values(), SEEDS)]
            seeds = {seed.pattern: seed for seed in leaders if seed.pattern not in done}
            for seed in seeds.values():
                if seed.miss < REFINABLE + trials.doubt and not trials.problem.out_of_time():
                    self._around(seed, budget / SEEDS)
            done.update(seeds)

    def _around(self, seed: Trial, budget: float) -> None:
        trials, lattice, effects = self.trials, self.trials.lattice, self.trials.effects
        values = np.stack([lattice.copies, effects.tagged(effects.score + trials.offset / effects.needed)])
        predicted = effects.reach(*values[:, lattice.rows_of(seed.pattern)].sum(axis=1))
        actual = (seed.statistic - effects.start) / effects.needed
        bend = round(float(np.clip(actual / predicted, 0.5, 2)), 6) if predicted > 0 else 1.0

        def shortfall(size: np.ndarray, score: np.ndarray) -> np.ndarray:
            return effects.shortfall(bend * effects.reach(size, score))

        bound = min(max(trials.bound, seed.size) if seed.miss == 0 else trials.bound, trials.most)

        def wanted(sums: np.ndarray) -> np.ndarray:
            return (sums[0] <= bound) & (shortfall(*sums) < seed.miss + HOPELESS / 4)

        shorter = [_without(seed.pattern, condition) for condition in seed.pattern]
        shorter += [seed.pattern] * (seed.length < lattice.depth)
        nudged = [other for pattern in shorter for other in _nudged(lattice, pattern)]
        used = set(lattice.axis_of(np.array(seed.pattern)).tolist())
        shortlist = Shortlist(trials, shortfall, 5000)
        for patterns, most_bins in ((shorter, None), (nudged, 512)):
            grid = Grid([self.cuts(i, most_bins if i in used else 128) for i in range(len(lattice.axes))])
            parents = lattice.padded(patterns)
            for children in extend(lattice, grid, parents, np.zeros(len(parents), np.intp), values, wanted):
                shortlist.add(children)
        groups = shortlist.groups()
        trials.hunt(groups, shortfall(groups.size, groups.score), budget, bound)


def _without(pattern: Pattern, condition: int) -> Pattern:
    return tuple(other for other in pattern if other != condition)


def _nudged(lattice: Lattice, pattern: Pattern) -> Iterator[Pattern]:
    """The pattern with one threshold moved, which the predicate that is added next can make up for."""
    for condition in pattern:
        axis, rank, op = lattice.split(condition)
        steps = {int(np.sign(nudge) * np.ceil(abs(nudge) * len(axis.values))) for nudge in NUDGES if op != "="}
        for step in sorted(steps):
            if 0 <= rank + step < len(axis.values) and axis.writable[rank + step]:
                yield (*_without(pattern, condition), condition + 3 * step)
