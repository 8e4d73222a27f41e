"""The smallest union of a few groups: cover the gap by influence, measure the likeliest covers, and refine them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subcure_spark.engine.selected import count_selected
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import refit
from subcure_spark.problem.deletions import Selected
from subcure_spark.results.schema import GroupRecord, SearchRecord
from subcure_spark.results.wording import rows
from subcure_spark.search.patterns.cover import Cover, Union, leading
from subcure_spark.search.patterns.finalists import capacity, group_sums
from subcure_spark.search.patterns.predicates import AnyOf, Condition, PatternSelection
from subcure_spark.search.patterns.sql import describe
from subcure_spark.search.patterns.trials import Trials

SPANS = (0.3, 0.08, 0.02)  # for each round, the shares of the needed change within which covers are measured
BUDGET = 1.5e5  # for each round, in the units of `Effects`
BANDS = 48
REFINED, CONFIRMED = 2, 3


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
        bands = np.floor(np.arcsinh(2 * (reach[places] - aim) / span) * BANDS / 6)
        cost = effects.update_cost(bound / 2) + 30
        count = int(np.clip(BUDGET / cost, BANDS, 3_000)) if trials.sample.whole else capacity(trials.problem)
        places = places[leading(size[places], np.abs(2 * bands + 0.5), count)]
        ends = np.cumsum([len(covers.size) for covers in levels])
        chosen = {}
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
            if len(self.cover.rows_of(rest)) == len(self.cover.rows_of(union)):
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
