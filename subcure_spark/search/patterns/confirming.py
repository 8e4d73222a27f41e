"""Refit the full table without the leading patterns, and report the best with its runners-up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from subcure_spark.engine.scan import Each
from subcure_spark.estimators.fresh import FreshSummary, fresh_fit, serves
from subcure_spark.estimators.interface import SETTLED, Fit
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.full_fits import KeptSums
from subcure_spark.results.schema import RunnerUp, SearchRecord
from subcure_spark.results.wording import number, places_for, rows
from subcure_spark.search.patterns.finalists import capacity
from subcure_spark.search.patterns.lattice import Pattern
from subcure_spark.search.patterns.predicates import PatternSelection, describe
from subcure_spark.search.patterns.trials import Trial, Trials

SHARED_PASSES = 4
ATTEMPTS = 3
UNDERSTUDIES = 4


class Confirmed:
    """Fresh fits of the full table. A pattern that is too large or leaves the effect unidentified has None."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self.problem = trials, trials.problem
        self.answers: dict[Pattern, Answer | None] = {}

    def add(self, patterns: Sequence[Pattern], fits: Mapping[Pattern, Fit | None]) -> None:
        """Fits near the result, where they are known, save passes."""
        effects, lattice = self.trials.effects, self.trials.lattice
        fresh = [pattern for pattern in dict.fromkeys(patterns) if pattern not in self.answers]
        guesses = [(p, fits.get(p) or effects.refit(lattice.rows_of(p)) or effects.before) for p in fresh]
        step = capacity(self.problem, whole_table=True)
        for start in range(0, len(guesses), step):
            self._settle(dict(guesses[start : start + step]))

    def _settle(self, anchors: dict[Pattern, Fit]) -> None:
        """`Problem.confirm` for several patterns, which share their passes."""
        problem, estimator, alone = self.problem, self.problem.estimator, {}
        predicates = self.trials.lattice.predicates
        selections = {pattern: PatternSelection(predicates(pattern), problem.encoding.complete) for pattern in anchors}
        for _ in range(SHARED_PASSES):
            if len(anchors) < 2 or not estimator.additive:
                break
            kernels = [KeptSums(problem.encoding, FreshSummary(estimator, anchors[p]), selections[p]) for p in anchors]
            results = problem.table.scan(Each(kernels), f"refitting without each of {len(anchors)} groups")
            for pattern, (sums, removed) in zip(list(anchors), results, strict=True):
                anchor = anchors.pop(pattern)
                if not serves(estimator, anchor, sums):
                    alone[pattern] = anchor
                elif (fit := fresh_fit(estimator, anchor, sums)) is None or fit.drift < SETTLED:
                    self._record(pattern, None if fit is None else Answer(selections[pattern], removed, fit))
                else:
                    anchors[pattern] = fit
        for pattern, anchor in (anchors | alone).items():
            self._record(pattern, problem.confirm(selections[pattern], anchor))

    def _record(self, pattern: Pattern, answer: Answer | None) -> None:
        self.answers[pattern] = answer if answer and 0 < answer.removed.rows <= self.problem.most_removed else None

    def ranked(self) -> list[Trial]:
        statistic = self.problem.goal.statistic
        found = ((pattern, answer) for pattern, answer in self.answers.items() if answer)
        return sorted(self.trials.trial(pattern, a.removed.rows, statistic(a.fit)) for pattern, a in found)

    def add_leaders(self, among: Sequence[Trial], fits: Mapping[Pattern, Fit | None], exact: bool) -> None:
        """Confirm the best and its runners-up, and go on to the next ones if they disappoint."""
        trials = self.trials
        shortest = trials.lattice.shortened if trials.sample.whole else lambda pattern: pattern
        left = sorted(trial for trial in among if trial.miss < np.inf)
        for _ in range(ATTEMPTS):
            chosen = [*trials.leaders(left), *([] if exact else left[: 1 + UNDERSTUDIES])]
            self.add([shortest(trial.pattern) for trial in chosen], fits)
            left = [trial for trial in left if trial.miss == 0 and trial not in chosen]
            best = self.ranked()[:1]
            if best and best[0].miss == 0:
                left = [trial for trial in left if exact and trial.size < best[0].size]
            if not left:
                return

    def answer(self, details: SearchRecord, notes: Sequence[str]) -> Answer:
        trials, problem = self.trials, self.problem
        language = trials.sample.language
        leaders = [self._described(trial.pattern) for trial in trials.leaders(self.ranked())]
        best, *others = leaders or [problem.unchanged()]
        runners_up: list[RunnerUp] = [
            {
                **other.pattern,
                "removed": other.removed.rows,
                "ate_after": other.fit.effect,
                "meets_target": bool(problem.goal.met(other.fit)),
            }
            for other in others
            if other.pattern
        ]
        places = places_for(problem.before.effect, best.fit.effect, problem.before.error, problem.target.epsilon)
        lines = [
            f"Runner-up: {other['sql']} ({rows(other['removed'])}, effect {number(other['ate_after'], places)}"
            f"{'' if other['meets_target'] else ', misses the target'})."
            for other in runners_up
        ]
        details = {
            **details,
            "runners_up": runners_up,
            "pattern_columns": list(language.columns),
            "columns_left_out": language.left_out,
            "sampled_rows": None if trials.sample.whole else trials.sample.drawn,
        }
        return replace(best, details=details, notes=(*notes, *lines, *language.notes()))

    def _described(self, pattern: Pattern) -> Answer:
        answer = self.answers[pattern]
        assert answer is not None
        return replace(answer, pattern=describe(self.trials.lattice.predicates(pattern), self.problem.table.schema))
