"""The smallest union of a few groups: cover the gap by influence, measure the likeliest covers, and refine them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from subcure_spark.engine.identity import count_selected
from subcure_spark.problem.refit import Selected, refit
from subcure_spark.problem.statement import Answer
from subcure_spark.results.record import GroupRecord, SearchRecord
from subcure_spark.results.wording import rows
from subcure_spark.search.patterns.finalists import capacity, group_sums
from subcure_spark.search.patterns.grid import Grid, Groups, cut, extend
from subcure_spark.search.patterns.lattice import Pattern, unpadded
from subcure_spark.search.patterns.predicates import AnyOf, Condition, PatternSelection
from subcure_spark.search.patterns.screen import grids, screen
from subcure_spark.search.patterns.sql import describe
from subcure_spark.search.patterns.trials import Trials

Union = tuple[Pattern, ...]  # sorted
EQUALITY_WORK, RANGE_WORK = 60e6, 25e6  # rows times columns, for each level of the lattice
PARTS, NEIGHBOURS, BANDS = 1_200, 160, 20
BEAM_WORK = 4e7  # parts times sampled rows, for each level
NARROWEST_BEAM, WIDEST_BEAM = 10, 150
SPANS = (0.3, 0.08, 0.02)  # for each round, the shares of the needed change within which covers are measured
BUDGET = 1.5e5  # for each round, in the units of `Effects`
MEASURED_BANDS = 48
REFINED, CONFIRMED = 2, 3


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
        self._bits_of = lru_cache(2 * PARTS)(self.lattice.bits_of)
        effects, score = trials.effects, trials.effects.score
        if effects.before.clusters and effects.goal.error_factor:  # rows' changes of such an error do not add up
            score = effects.tagged(effects.before.shifts(effects.rows) * effects.rows.copies / effects.needed)
        self.values = np.stack([trials.lattice.copies, score])
        least, found = 1 / (2 * most_groups), []

        def shortfall(size: np.ndarray, score: np.ndarray) -> np.ndarray:
            return np.maximum(1 - score, 0) / 8 - 0.13 * np.log(np.clip(score, 1e-3, 1 / least))

        for ranges, (grid, work) in enumerate(grids(trials, EQUALITY_WORK, RANGE_WORK)):
            groups = screen(trials, grid, self.values[1] / least, shortfall, work).candidates
            groups = Groups(groups.patterns, groups.sums[:2] * [[1], [least]])
            found.append(_efficient(groups, PARTS // 2 if ranges else PARTS // 3))
        self.parts = Groups.joined(found)
        self.grid = Grid([cut(self.lattice, place, True, 512) for place in range(len(self.lattice.axes))])

    def bits_of(self, union: Sequence[Pattern]) -> np.ndarray:
        return reduce(np.bitwise_or, map(self._bits_of, union))

    def rows_of(self, union: Sequence[Pattern]) -> np.ndarray:
        return self.lattice.rows_in(self.bits_of(union))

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
        packed = list(self.lattice.packed(parts.patterns))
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
            sums = np.array([self._with_each(base, parts, packed) for base in bases])
            base, part = np.nonzero((sums[:, 0] <= bound) & (sums[:, 2] > 1e-6))
            yield (found := Covers(bases, patterns, base, part, sums[base, 0, part], sums[base, 1, part]))

    def _with_each(self, base: Union, parts: Groups, packed: list[np.ndarray]) -> np.ndarray:
        """For each part: the size and the score of its union with the base, and the rows that it adds."""
        rows = self.rows_of(base)
        added = parts.sums - self.lattice.shared(packed, self.bits_of(base), self.values)
        return np.vstack([np.round(added + self.values[:, rows].sum(axis=1, keepdims=True), 9), added[0]])


class _Measured(NamedTuple):
    """Sorts best first."""

    miss: float
    size: float
    groups: int
    predicates: int
    union: Union
    bend: float  # the change, over what the scores predict


def with_unions(trials: Trials, single: Answer) -> Answer:
    """`single` is the best one group, which a union must beat."""
    problem, search = trials.problem, _UnionSearch(trials, single)
    for span in SPANS:
        if not problem.out_of_time():
            search.round(span)
    answer, union = search.confirmed()
    details: SearchRecord = {**(single.details or {}), "complete": False}
    count = f"The search tried {len(search.measured):,} unions of up to {problem.options.max_groups} groups"
    if answer is None:
        notes = (*single.notes, f"{count}. None was better than one group, but it may have missed one that is.")
        if single.pattern is None:
            return replace(single, notes=notes, details=details)
        group = _group(trials, None, single)
        return replace(single, pattern={**single.pattern, "groups": [group]}, notes=notes, details=details)
    conditions = [trials.lattice.predicates(pattern) for pattern in union]
    groups = [_group(trials, *each) for each in zip(conditions, _refits(trials, conditions), strict=True)]
    groups.sort(key=lambda group: -abs((group["ate_after"] or 0) - problem.before.effect))
    alone = f"takes {rows(single.removed.rows)}" if problem.goal.met(single.fit) else "misses the target"
    notes = (
        f"{count}, so it may have missed a smaller one. The best single group {alone}.",
        *trials.sample.language.notes(),
    )
    sql = " OR ".join(f"({group['sql']})" for group in groups)
    return replace(answer, pattern={"sql": sql, "groups": groups}, details={**details, "runners_up": []}, notes=notes)


def _group(trials: Trials, predicates: Condition | None, answer: Answer | None) -> GroupRecord:
    problem = trials.problem
    if predicates is None:
        assert answer is not None and answer.pattern is not None
        described = answer.pattern
    else:
        described = describe(list(predicates), problem.table.schema, problem.stored)
    if answer is None:
        assert predicates is not None
        size = problem.table.scan(count_selected(PatternSelection(predicates, problem.encoding.complete)))
    else:
        size = answer.removed.rows
    effect = None if answer is None else answer.fit.effect
    return {"sql": described["sql"], "predicates": described["predicates"], "removed": size, "ate_after": effect}


def _refits(trials: Trials, conditions: Sequence[Condition]) -> list[Answer | None]:
    problem, answers = trials.problem, []
    deletions = [(Selected(PatternSelection(each, problem.encoding.complete)), problem.before) for each in conditions]
    for start in range(0, len(deletions), step := capacity(problem, whole_table=True)):
        answers += [found and found.answer for found in refit(problem, deletions[start : start + step], "refitting")]
    return answers


class _UnionSearch:
    def __init__(self, trials: Trials, single: Answer) -> None:
        self.trials, self.effects, self.cover = trials, trials.effects, Cover(trials, trials.problem.options.max_groups)
        self.rival = self._rank(single) if single.pattern else (np.inf, 0)
        self.measured: dict[Union, _Measured] = {}

    def _rank(self, answer: Answer) -> tuple[float, int]:
        return float(self.effects.miss(np.array(self.effects.statistic(answer.fit)))), answer.removed.rows

    def _condition(self, union: Union) -> AnyOf:
        return AnyOf(tuple(map(self.trials.lattice.predicates, union)))

    def ranked(self) -> list[_Measured]:
        most = self.trials.problem.most_removed
        return sorted(each for each in self.measured.values() if each.size <= most and each.miss < np.inf)

    def round(self, span: float) -> None:
        trials, effects, best = self.trials, self.effects, self.ranked()[:REFINED]
        met = [size for miss, size in (self.rival, *((each.miss, each.size) for each in best)) if not miss]
        bound = min([*(size * (1 if trials.sample.whole else 1.05) for size in met), trials.most])
        self.cover.add_neighbours([each.union for each in best])
        starts = [each.union[:i] + each.union[i + 1 :] for each in best for i in range(each.groups)]
        levels = list(self.cover.covers(bound, [*starts, *(each.union for each in best)]))
        if not sum(len(covers.size) for covers in levels):
            return
        size, score = (np.concatenate([getattr(covers, name) for covers in levels]) for name in ("size", "score"))
        reach = effects.reach(size, score) * (best[0].bend if best else 1.0)
        aim = min(1.0, reach.max())  # where none is predicted to meet the goal, the closest get their turn
        places = np.flatnonzero(effects.shortfall(reach + 1 - aim) <= span)
        places = places[np.unique(size[places] + score[places], return_index=True)[1]]
        # The scores may mislead, so covers that seem to go far beyond the goal get a turn too.
        bands = np.floor(np.arcsinh(2 * (reach[places] - aim) / span) * MEASURED_BANDS / 6)
        cost = effects.update_cost(bound / 2) + 30
        count = int(np.clip(BUDGET / cost, MEASURED_BANDS, 3_000)) if trials.sample.whole else capacity(trials.problem)
        places = places[leading(size[places], np.abs(2 * bands + 0.5), count)]
        ends = np.cumsum([len(covers.size) for covers in levels])
        chosen = {}
        places = places if 1 - aim < trials.doubt else places[:CONFIRMED]
        for place in places[np.argsort(size[places], kind="stable")]:
            level = int(np.searchsorted(ends, place, side="right"))
            union = self._shortened(levels[level].union(place - ends[level] + len(levels[level].size)))
            if len(union) > 1 and union not in self.measured:
                chosen[union] = effects.reach(size[place], score[place])
        if chosen:
            self._measure(chosen)

    def _shortened(self, union: Union) -> Union:
        """Without a group whose rows the others have."""
        for pattern in union if len(union) > 2 else ():
            rest = tuple(other for other in union if other != pattern)
            if self.cover.bits_of(rest).tobytes() == self.cover.bits_of(union).tobytes():
                return self._shortened(rest)
        return union

    def _measure(self, reaches: dict[Union, np.ndarray]) -> None:
        """In memory, or in one pass."""
        trials, effects, unions = self.trials, self.effects, list(reaches)
        if trials.sample.whole:
            members = list(map(self.cover.rows_of, unions))
            sizes, (statistics, doubts) = (
                [trials.lattice.copies[own].sum() for own in members],
                effects.updated(members),
            )
            for place in np.flatnonzero(effects.miss(statistics) <= doubts)[: 4 * CONFIRMED]:
                statistics[place] = effects.statistic(effects.refit(members[place]))
                if not effects.miss(statistics[place]):
                    break
        else:
            kernel = group_sums(trials.problem, trials.sample.anchor, list(map(self._condition, unions)))
            found = trials.problem.table.scan(kernel, f"measuring {len(unions):,} unions")
            sizes, statistics = (
                [size for size, _ in found],
                np.array([effects.statistic(effects.step(sums)) for _, sums in found]),
            )
        for union, size, statistic, miss in zip(unions, sizes, statistics, effects.miss(statistics), strict=True):
            bend = round(float(np.clip((statistic - effects.start) / effects.needed / reaches[union], 0.5, 2)), 6)
            self.measured[union] = _Measured(float(miss), size, len(union), sum(map(len, union)), union, bend)

    def confirmed(self) -> tuple[Answer | None, Union]:
        """The best by fresh fits, if it beats the single group. If the first disappoints, larger ones get a turn."""
        hopeful = [each for each in self.ranked() if each[:2] < self.rival]
        best: tuple[Answer | None, Union] = None, ()
        for places in ([0], [1, 2, 4], [8, 16, 32]):
            unions = [hopeful[place].union for place in places if place < len(hopeful)]
            for union, answer in zip(unions, _refits(self.trials, list(map(self._condition, unions))), strict=True):
                if answer and self._rank(answer) < self.rival:
                    best, self.rival = (answer, union), self._rank(answer)
            if not hopeful or hopeful[0].miss or (best[0] and not self.rival[0]):
                break
        return best
