"""From a sample to the table: measure many patterns in one pass, refit without the leaders, and report them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from subcure_spark.design.rows import Whole
from subcure_spark.engine.scan import Block, Scan
from subcure_spark.estimators.fit import Fit, Sums
from subcure_spark.problem.refit import Selected, refit
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.record import RunnerUp, SearchRecord
from subcure_spark.results.wording import effect_text, places_for, rows
from subcure_spark.search.patterns.lattice import Pattern
from subcure_spark.search.patterns.predicates import Condition, Matcher, PatternSelection
from subcure_spark.search.patterns.sql import describe
from subcure_spark.search.patterns.trials import Trial, Trials, lost

MOST_FINALISTS = 96
MOST_REFITS = 24
MOST_BYTES = 12_000_000
REMEMBERED = 3000
ATTEMPTS = 3
NEXT_BEST = 4  # that are confirmed beside the best, where its trial fit was not exact


def capacity(problem: Problem, whole_table: bool = False) -> int:
    """How many patterns' sums fit in one pass's result. They are of each group, or of the whole table without it."""
    ways = problem.before.ways
    clusters = sum(ways) + (min(ways[0] * ways[1], problem.rows) if len(ways) > 1 else 0)
    if problem.estimator.variance.has_many_clusters:
        clusters = min(ways) * (len(ways) > 1)
    clusters = clusters if whole_table else min(clusters // 4, 60_000) * bool(problem.goal.error_factor)
    return int(np.clip(MOST_BYTES // (16 * problem.encoding.width**2 + 24 * clusters), 1, MOST_FINALISTS))


def group_sums(problem: Problem, anchor: Fit, patterns: Sequence[Condition]) -> Scan[list[tuple[int, Sums]]]:
    """Each pattern's number of complete rows, and the estimator's sums over them."""
    encoding, estimator, with_error = problem.encoding, problem.estimator, bool(problem.goal.error_factor)
    tested = [predicate.column for pattern in patterns for predicate in pattern]
    columns = tuple(dict.fromkeys([*encoding.columns, *tested]))

    def sums_of(block: Block) -> list[tuple[int, Sums]]:
        rows = block.derive(encoding)
        if len(rows) < block.size:
            block = block.take(encoding.positions(block), columns)
        masks = list(map(Matcher(block), patterns))
        used = np.flatnonzero(reduce(np.logical_or, masks))  # the groups overlap, so these are few
        matched = rows.take(used)
        groups = (matched.where(mask.take(used)) for mask in masks)
        summarise = partial(estimator.summarise, anchor=anchor, with_error=with_error)
        found = [(len(group), summarise(lost(estimator, group, in_block=True))) for group in groups]
        if not (with_error and estimator.variance.has_many_clusters):
            return found
        scores = summarise(replace(rows, whole=Whole())).scores  # closed clusters lose the difference of two squares
        before = scores.closed_in(rows)
        return [(size, sums._replace(scores=before - (scores - sums.scores).closed_in(rows))) for size, sums in found]

    return Scan(columns, sums_of)


class Finalists:
    """`measured` has sizes and statistics from the full table, and `fits` the fits behind them."""

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self.measured: dict[Pattern, Trial] = {}
        self.fits: dict[Pattern, Fit | None] = {}
        self._variance = trials.effects.score**2 * (1 - trials.sample.chances)

    def allowed(self) -> list[Trial]:
        """Best first."""
        most = self.trials.problem.most_removed
        return sorted(trial for trial in self.measured.values() if trial.size <= most and trial.miss < np.inf)

    def noise(self, pattern: Pattern) -> float:
        """The sampling error of a pattern's effect, as a share of the needed change."""
        return round(float(np.sqrt(self._variance[self.trials.lattice.rows_of(pattern)].sum())), 6)

    def choose(self) -> list[Pattern]:
        """The patterns within sampling error of the goal: most of the smallest, and ever fewer of the larger."""
        trials, lattice, count = self.trials, self.trials.lattice, capacity(self.trials.problem)
        best = [trial for trial in self.allowed()[:1] if trial.miss == 0]
        bound = lattice.copies[lattice.rows_of(best[0].pattern)].sum() if best else np.inf
        fresh = sorted(t for t in trials.tried.values() if t.pattern not in self.measured and t.miss < np.inf)
        smaller = [trial for trial in fresh if trial.size <= bound]
        chosen = trials.leaders(fresh, min(8, count))
        if smaller:
            margin = smaller[0].miss + self.noise(smaller[0].pattern) / (4 if self.measured else 2)
            close = max(sum(trial.miss <= margin for trial in smaller), min(count, len(smaller)))
            by_size = sorted(smaller[:close], key=lambda trial: trial[1:])
            steps = np.linspace(0, 1, max(count - len(chosen), 0))
            places = np.arange(len(steps)) + (steps**3 * max(close - len(steps), 0)).astype(int)
            chosen += [by_size[i] for i in places[places < close]]
        patterns = dict.fromkeys(lattice.shortened(trial.pattern) for trial in chosen)
        return [pattern for pattern in patterns if pattern not in self.measured]

    def measure(self, patterns: list[Pattern]) -> None:
        """One pass."""
        trials, effects, lattice = self.trials, self.trials.effects, self.trials.lattice
        problem = trials.problem
        kernel = group_sums(problem, trials.sample.anchor, [lattice.predicates(pattern) for pattern in patterns])
        purpose = f"measuring {len(patterns):,} pattern{'s' * (len(patterns) > 1)}"
        results = dict(zip(patterns, problem.table.scan(kernel, purpose), strict=True))

        def record(pattern: Pattern, fit: Fit | None) -> Trial:
            self.fits[pattern] = fit
            self.measured[pattern] = trials.trial(pattern, results[pattern][0], effects.statistic(fit))
            return self.measured[pattern]

        stepped = [record(pattern, effects.step(sums)) for pattern, (_, sums) in results.items()]
        if not problem.estimator.exact_from_sums or problem.goal.error_factor:
            near = sorted(stepped, key=lambda trial: (max(trial.miss, 0.02), *trial[1:]))
            for i, trial in enumerate(near):
                met = sum(self.measured[earlier.pattern].miss == 0 for earlier in near[:i])
                if met >= 4 or (i >= MOST_REFITS and (met or trial.miss > 0.02)):
                    break
                record(trial.pattern, effects.refit(lattice.rows_of(trial.pattern), results[trial.pattern][1]))

    def calibrate(self) -> None:
        """Spread each measured pattern's surprise over its sampled rows, in proportion to their variance.

        Groups that share rows share their sampling error, so this is the best linear correction for all of them.
        """
        trials, lattice, effects = self.trials, self.trials.lattice, self.trials.effects
        known = self.allowed()
        members = list(lattice.members(lattice.padded(trial.pattern for trial in known)))
        surprises = np.array([trial.statistic for trial in known]) - (effects.updated(members)[0] if known else 0)
        usable = np.flatnonzero(np.isfinite(surprises))
        if not len(usable):
            return
        inside = np.zeros((len(usable), len(lattice.copies)), bool)
        for row, i in zip(inside, usable, strict=True):
            row[members[i]] = True
        touched = np.flatnonzero(inside.any(axis=0))
        pieces = np.array_split(touched, len(touched) // 4096 + 1)
        shared = sum((inside[:, rows] * self._variance[rows]) @ inside[:, rows].T.astype(float) for rows in pieces)
        ridge = np.diag(2e-3 * np.diagonal(shared) + 1e-10)
        pulls = np.linalg.solve(shared + ridge, surprises[usable])
        offset = np.zeros(len(lattice.copies))
        for some in pieces:
            offset[some] = self._variance[some] * (pulls @ inside[:, some])
        kept = sorted(trials.tried.values())[:REMEMBERED]
        change, trials.offset, trials.tried = offset - trials.offset, offset, {}
        for old, own in zip(kept, lattice.members(lattice.padded(trial.pattern for trial in kept)), strict=True):
            trials.tried[old.pattern] = trials.trial(old.pattern, old.size, old.statistic + change[own].sum())
        trials.tried |= self.measured
        trials.tried = {pattern: trial for pattern, trial in trials.tried.items() if trial.size <= trials.most}
        trials.smallest = min((trial.size for trial in trials.tried.values() if trial.miss == 0), default=np.inf)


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
