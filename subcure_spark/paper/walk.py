"""SubCure-pattern (Gabbay et al.): random walks up the lattice, from its most specific groups."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subcure_spark.engine.hashing import combine
from subcure_spark.paper.updates import first_estimate
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.patterns.finalists import Confirmed, Finalists, capacity
from subcure_spark.search.patterns.lattice import Lattice, Pattern
from subcure_spark.search.patterns.sample import PatternSample, search_on_sample
from subcure_spark.search.patterns.trials import Trial, Trials
from subcure_spark.spec.options import Options

LARGE_TABLE = 100_000
SUCCESSES_PER_PASS = 16


class PredicateWeights:
    """For each predicate, how often its removal has moved the effect towards the target, and how far."""

    def __init__(self) -> None:
        self.record: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(3))

    def note(self, condition: int, progress: float) -> None:
        if np.isfinite(progress):
            self.record[condition] += (1, progress > 0, min(max(progress, 0), 1))

    def chances(self, pattern: Pattern) -> np.ndarray:
        tries, successes, progress = np.array([self.record[condition] for condition in pattern]).T
        weights = (successes + 1) / (tries + 2) * (1 + progress / (successes + 1))
        return weights / weights.sum()


class GroupStatistic:
    """The goal's statistic without a group, by the update that `--update` names."""

    def __init__(self, trials: Trials) -> None:
        self.trials, problem, sample = trials, trials.problem, trials.sample
        self.copies = np.rint(sample.rows.copies * sample.chances)
        self.estimate = None
        self.cautions: set[str] = set()
        if problem.options.update != "exact":
            self.estimate = first_estimate(problem.estimator, sample.rows.with_copies(self.copies), problem.options)

    def __call__(self, members: np.ndarray) -> float:
        effects = self.trials.effects
        if self.estimate is None:
            (statistic,), (doubt,) = effects.updated([members])
            return effects.statistic(effects.refit(members)) if effects.miss(statistic) <= doubt else statistic
        after = self.estimate.without(members, self.copies[members])
        if after is None:
            return np.nan
        self.cautions.update(after.cautions())
        # A sample gives the change, and the full table the starting point.
        change = after.effect - self.estimate.effect
        if effects.goal.error_factor and self.estimate.error:
            change += effects.goal.error_factor * effects.before.error * (after.error / self.estimate.error - 1)
        return effects.start + change


def most_specific_groups(lattice: Lattice) -> np.ndarray:
    """One sampled row for each combination of values that occurs."""
    hashes = combine((axis.ranks.astype(np.uint64) for axis in lattice.axes), len(lattice.copies))
    return np.unique(hashes, return_index=True)[1]


class Walker:
    """`trials.tried` is the cache."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self.lattice = trials, trials.lattice
        self.updates, self.weights = GroupStatistic(trials), PredicateWeights()
        self.random = np.random.default_rng(trials.problem.options.seed)
        self.longest = trials.problem.options.max_predicates or len(self.lattice.axes)
        self.walks = 0

    def successes(self) -> Iterator[Pattern]:
        """Each pattern whose estimate meets the goal, in the order of the walks."""
        lattice, problem = self.lattice, self.trials.problem
        leaves = most_specific_groups(lattice)
        while self.walks < problem.options.walks and not problem.out_of_time():
            self.walks += 1
            row = self.random.choice(leaves)
            ranks = [int(axis.ranks[row]) for axis in lattice.axes]
            known = [i for i, rank in enumerate(ranks) if rank >= 0 and lattice.axes[i].writable[rank]]
            yield from self._walk(tuple(lattice.starts[i] + 3 * ranks[i] for i in known))

    def _walk(self, pattern: Pattern) -> Iterator[Pattern]:
        last: Trial | None = None
        removed = -1
        while pattern:
            seen = pattern in self.trials.tried
            trial = self.trials.tried[pattern] if seen else self._estimate(pattern, last)
            if trial is None:
                return
            if last is not None and trial.size > last.size and trial.miss < np.inf:
                self.weights.note(removed, last.miss - trial.miss)
            if trial.miss == 0 and not seen and (short := self.short(pattern)):
                yield short
            removed = pattern[self.random.choice(len(pattern), p=self.weights.chances(pattern))]
            pattern, last = tuple(other for other in pattern if other != removed), trial

    def _estimate(self, pattern: Pattern, last: Trial | None) -> Trial | None:
        """None if the group is over the size limit, which ends the walk."""
        members = self.lattice.rows_of(pattern)
        size = self.lattice.copies[members].sum()
        if size > self.trials.most:
            return None
        statistic = last.statistic if last is not None and size == last.size else self.updates(members)
        self.trials.tried[pattern] = self.trials.trial(pattern, size, statistic)
        return self.trials.tried[pattern]

    def short(self, pattern: Pattern) -> Pattern | None:
        """The pattern without its idle predicates, if that is within --max-predicates."""
        pattern = self.lattice.shortened(pattern)
        return pattern if len(pattern) <= self.longest else None

    def closest(self, count: int) -> list[Pattern]:
        ranked = sorted(trial for trial in self.trials.tried.values() if trial.miss < np.inf)
        allowed = [trial for trial in ranked if trial.length <= self.longest]
        return [self.lattice.shortened(trial.pattern) for trial in self.trials.leaders(allowed, count)]


def search_walks(problem: Problem) -> Answer:
    options = problem.options
    sampled = problem.rows > LARGE_TABLE or options.sample_share != Options.sample_share
    return search_on_sample(problem, _search, ranges=False, share=options.sample_share if sampled else 1.0)


def _search(problem: Problem, sample: PatternSample) -> Answer:
    options = problem.options
    trials = Trials(problem, sample, len(sample.language.columns))
    walker, finalists, confirmed = Walker(trials), Finalists(trials), Confirmed(trials)

    def holds(patterns: list[Pattern]) -> bool:
        """Refit the full table. A sample's word is checked first, for several patterns in one pass."""
        if patterns and not sample.whole:
            finalists.measure(patterns)
            patterns = [trial.pattern for trial in finalists.allowed() if trial.miss == 0 and trial.pattern in patterns]
        confirmed.add(patterns[:4], finalists.fits)
        return any(trial.miss == 0 for trial in confirmed.ranked())

    batch = 1 if sample.whole else min(SUCCESSES_PER_PASS, capacity(problem))
    waiting: list[Pattern] = []
    for pattern in walker.successes():
        if pattern not in (*waiting, *finalists.measured, *confirmed.answers):
            waiting.append(pattern)
        if len(waiting) == batch:
            if holds(waiting):
                break
            waiting = []
    else:
        holds(waiting)
    nearest = trials.leaders(finalists.allowed())
    confirmed.add([*(trial.pattern for trial in nearest), *walker.closest(4)], finalists.fits)

    where = "" if sample.whole else f" on a uniform sample of {sample.drawn:,} rows"
    note = (
        f"The search made {walker.walks:,} of at most {options.walks:,} random walks{where}. "
        "It did not cover the whole lattice, so it may have missed a better group."
    )
    answer = confirmed.answer({"complete": False, "evaluated": len(trials.tried), "walks": walker.walks}, [note])
    return replace(answer, warnings=tuple(walker.updates.cautions))
