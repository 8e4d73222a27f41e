"""Cover the needed change with a few groups, by sums of influence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from subcure_spark.search.patterns.extend import Groups, extend
from subcure_spark.search.patterns.grid import COARSE_BINS, Grid, cut
from subcure_spark.search.patterns.lattice import Pattern, unpadded
from subcure_spark.search.patterns.screen import screen
from subcure_spark.search.patterns.trials import Trials

Union = tuple[Pattern, ...]  # sorted
EQUALITY_WORK, RANGE_WORK = 60e6, 25e6  # rows times columns, for each level of the lattice
PARTS, NEIGHBOURS, BANDS = 1_200, 160, 20
BEAM_WORK = 4e7  # parts times sampled rows, for each level
NARROWEST_BEAM, WIDEST_BEAM = 10, 150


class Covers(NamedTuple):
    """Each is one of the `bases` and one of the `parts`, with the sums over their union."""

    bases: list[Union]
    parts: list[Pattern]
    base: np.ndarray
    part: np.ndarray
    size: np.ndarray
    score: np.ndarray

    def union(self, place: int) -> Union:
        return tuple(sorted([*self.bases[self.base[place]], self.parts[self.part[place]]]))


def leading(size: np.ndarray, bands: np.ndarray, count: int) -> np.ndarray:
    """The places of the smallest in each band, then of the second smallest in each, and so on."""
    order = np.lexsort((size, bands))
    turns = np.arange(len(order)) - np.searchsorted(bands[order], bands[order])
    return order[np.argsort(turns, kind="stable")[:count]]


def _efficient(groups: Groups, count: int) -> Groups:
    """For each share of the needed change, those with the fewest rows for it."""
    groups = groups[groups.score > 0]
    score = groups.score
    return groups[leading(groups.size / np.minimum(score, 1), np.floor(np.minimum(score, 1.2) * BANDS), count)]


class Cover:
    """`parts` are groups that close some share of the gap with few rows."""

    def __init__(self, trials: Trials, most_groups: int) -> None:
        self.trials, self.lattice, self.most_groups = trials, trials.lattice, most_groups
        effects, score = trials.effects, trials.effects.score
        if effects.before.clusters and effects.goal.error_factor:  # rows' changes of such an error do not add up
            score = effects.tagged(effects.before.shifts(effects.rows) * effects.rows.copies / effects.needed)
        self.values = np.stack([trials.lattice.copies, score])
        least, found = 1 / (2 * most_groups), []

        def shortfall(size: np.ndarray, score: np.ndarray) -> np.ndarray:
            return np.maximum(1 - score, 0) / 8 - 0.13 * np.log(np.clip(score, 1e-3, 1 / least))

        for ranges in (False, True)[: 1 + bool(trials.sample.language.ordered)]:
            grid, work = Grid.of(self.lattice, ranges, COARSE_BINS), RANGE_WORK if ranges else EQUALITY_WORK
            groups = screen(trials, grid, self.values[1] / least, shortfall, work).candidates
            groups = Groups(groups.patterns, groups.sums[:2] * [[1], [least]])
            found.append(_efficient(groups, PARTS // 2 if ranges else PARTS // 3))
        self.parts = Groups.joined(found)
        self.grid = Grid([cut(self.lattice, place, True, 512) for place in range(len(self.lattice.axes))])

    def rows_of(self, union: Sequence[Pattern]) -> np.ndarray:
        is_member = np.zeros(len(self.lattice.copies), bool)
        for pattern in union:
            is_member[self.lattice.rows_of(pattern)] = True
        return np.flatnonzero(is_member)

    def add_neighbours(self, unions: Sequence[Union]) -> None:
        """Of each group: those with one predicate swapped or added that best close what the other groups leave."""
        found, lattice = [self.parts], self.lattice
        for pattern, others in {
            (own, union[:i] + union[i + 1 :]): 0 for union in unions for i, own in enumerate(union)
        }:
            left = self.values[1].copy()
            left[self.rows_of(others)] = 0
            shorter = [pattern[:i] + pattern[i + 1 :] for i in range(len(pattern))]
            parents = lattice.padded([*shorter, *[pattern] * (len(pattern) < lattice.depth)])
            values, own = np.vstack([self.values, left]), left[lattice.rows_of(pattern)].sum()
            children = list(extend(lattice, self.grid, parents, np.zeros(len(parents), np.intp), values))
            if children and own > 0:
                groups = Groups.joined(children)
                groups = groups[(groups.sums[2] > own / 3) & (groups.size <= self.trials.most)]
                bands = np.floor(np.arcsinh(30 * (groups.sums[2] / own - 1)) * 8)  # the finest are near its own score
                found.append(groups[leading(groups.size / groups.sums[2], bands, NEIGHBOURS)])
        parts = Groups.joined(found)
        parts = Groups(parts.patterns, np.stack([parts.size, np.rint(parts.score * 2.0**34) / 2.0**34]))
        self.parts = parts[parts.distinct()]

    def covers(self, bound: float, starts: Sequence[Union]) -> Iterator[Covers]:
        """Unions of two groups, then of three, and so on, with up to `bound` rows. The `starts` join the beam."""
        parts, share = self.parts[self.parts.size <= bound], min(bound / self.trials.problem.rows, 1)
        patterns, held = unpadded(parts.patterns), share * len(self.lattice.copies) / 2
        width = int(np.clip(BEAM_WORK / (len(parts) + 1) / (held + 200), NARROWEST_BEAM, WIDEST_BEAM))
        found = Covers([()], patterns, np.zeros(len(parts), np.intp), np.arange(len(parts)), parts.size, parts.score)
        for count in range(1, self.most_groups):
            places = np.flatnonzero((found.score > 0.6 * count / self.most_groups) & (found.score < 1.1))
            places = places if len(places) else np.argsort(-found.score, kind="stable")[:width]
            places = places[np.unique(found.size[places] + found.score[places], return_index=True)[1]]
            bands = np.floor(found.score[places] * min(BANDS, width))
            places = places[leading(found.size[places] / np.abs(found.score[places]), bands, width)]
            bases = list(dict.fromkeys([*map(found.union, places), *(each for each in starts if len(each) == count)]))
            if not (bases and len(parts)) or self.trials.problem.out_of_time():
                return
            sums = np.array([self._with_each(base, parts) for base in bases])
            base, part = np.nonzero((sums[:, 0] <= bound) & (sums[:, 2] > 1e-6))
            yield (found := Covers(bases, patterns, base, part, sums[base, 0, part], sums[base, 1, part]))

    def _with_each(self, base: Union, parts: Groups) -> np.ndarray:
        """For each part: the size and the score of its union with the base, and the rows that it adds."""
        rows = self.rows_of(base)
        added = parts.sums - self.lattice.shared(parts.patterns, rows, self.values)
        return np.vstack([np.round(added + self.values[:, rows].sum(axis=1, keepdims=True), 9), added[0]])
