"""Screen the lattice level by level with sums of per-row scores, where a sum of 1 would just meet the goal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.ranking import top
from subcure_spark.search.patterns.extend import Groups, extend
from subcure_spark.search.patterns.grid import Grid
from subcure_spark.search.patterns.lattice import Lattice
from subcure_spark.search.patterns.trials import Trials

Shortfall = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from sizes and scores
MOST_CANDIDATES = 60_000
MOST_PARENTS = 200_000
ENOUGH = 0.5  # of the needed score. Influence is first-order, so the rest is a margin.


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
                if sum(map(len, alive)) > 4 * MOST_PARENTS:
                    alive, every_branch = [_promising(lattice, Groups.joined(alive))[:MOST_PARENTS]], False
            if trials.problem.out_of_time():
                return Screened(shortlist.groups(), False)
        if not alive:
            break
        branches = Groups.joined(alive)
        branches = branches[branches.sums[2] >= ENOUGH * min(best, 1.0)]
        branches = branches[branches.distinct()]
        parents, first = branches.patterns, grid.first_places(lattice, branches.patterns)
        if not every_branch or grid.work(trials.held(branches), first).sum() > work:
            branches, first = _promising(lattice, branches), np.zeros_like(first)
            count = max(int(np.searchsorted(np.cumsum(grid.work(trials.held(branches), first)), work)), 1)
            every_branch &= count >= len(branches)
            parents, first = branches.patterns[:count], first[:count]
    return Screened(shortlist.groups(), every_branch)


def _promising(lattice: Lattice, branches: Groups) -> Groups:
    """Best first by any of three measures. Patterns that differ only in a threshold must take turns."""
    size, score, helpful = branches.sums[:3]
    measures = (score / np.sqrt(size), np.minimum(score, 1.2) ** 3 / size, np.minimum(helpful, 3) / size)
    rank = np.min([np.argsort(np.argsort(-measure, kind="stable")) for measure in measures], axis=0)
    order = np.argsort(rank, kind="stable")
    patterns = branches.patterns[order]
    shape = np.where((patterns >= 0) & (patterns % 3 > 0), -2 - patterns % 3 - 3 * lattice.axis_of(patterns), patterns)
    kin = np.unique(shape @ (1_000_003 ** np.arange(shape.shape[1])), return_inverse=True)[1]
    by_kin = np.argsort(kin, kind="stable")
    turn = np.empty(len(kin))
    turn[by_kin] = np.arange(len(kin)) - np.searchsorted(kin[by_kin], kin[by_kin])
    return branches[order[np.argsort((rank[order] + 10) * (1 + turn), kind="stable")]]
