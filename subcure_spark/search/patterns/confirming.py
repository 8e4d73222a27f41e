"""Refit the full table without the leading patterns, and report the best with its runners-up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import refit
from subcure_spark.problem.deletions import Selected
from subcure_spark.results.schema import RunnerUp, SearchRecord
from subcure_spark.results.wording import effect_text, places_for, rows
from subcure_spark.search.patterns.finalists import capacity
from subcure_spark.search.patterns.lattice import Pattern
from subcure_spark.search.patterns.predicates import PatternSelection
from subcure_spark.search.patterns.sql import describe
from subcure_spark.search.patterns.trials import Trial, Trials

ATTEMPTS = 3
NEXT_BEST = 4  # that are confirmed beside the best, where its trial fit was not exact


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
            chosen, complete = dict(guesses[start : start + step]), self.problem.encoding.complete
            deletions = [
                (Selected(PatternSelection(lattice.predicates(p), complete)), fit) for p, fit in chosen.items()
            ]
            purpose = f"refitting without each of {len(chosen)} groups" if len(chosen) > 1 else "refitting"
            for pattern, found in zip(chosen, refit(self.problem, deletions, purpose), strict=True):
                is_allowed = found and 0 < found.answer.removed.rows <= self.problem.most_removed
                self.answers[pattern] = found.answer if found and is_allowed else None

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
            chosen = [*trials.leaders(left), *([] if exact else left[: 1 + NEXT_BEST])]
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
        shown = partial(effect_text, places=places, is_lift=problem.query.effect == "lift")
        lines = [
            f"Runner-up: {other['sql']} ({rows(other['removed'])}, effect {shown(other['ate_after'])}"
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
        predicates, problem = self.trials.lattice.predicates(pattern), self.problem
        return replace(answer, pattern=describe(predicates, problem.table.schema, problem.stored))
