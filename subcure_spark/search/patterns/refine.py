"""Improve the best patterns by swapping one predicate, with thresholds at the data's own values."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from subcure_spark.search.patterns.extend import extend
from subcure_spark.search.patterns.grid import Grid, cut
from subcure_spark.search.patterns.lattice import Lattice, Pattern
from subcure_spark.search.patterns.screen import Shortlist
from subcure_spark.search.patterns.trials import HOPELESS, Trial, Trials

SEEDS = 5
NUDGES = (-0.1, -0.02, 0.02, 0.1)  # of a column's values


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
                if not trials.problem.out_of_time():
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
