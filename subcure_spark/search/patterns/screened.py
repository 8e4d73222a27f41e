"""The default pattern search.

A small lattice is tried in full. A larger one is screened with sums of influence, the likeliest groups are
worked out exactly, and the best are refined. Where the sample is not the whole table, finalists then go to the
table in a few shared passes.
"""

import numpy as np

from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.patterns.all_groups import conclude, every_group, try_all
from subcure_spark.search.patterns.finalists import Confirmed, Finalists
from subcure_spark.search.patterns.grid import COARSE_BINS, Grid, Groups
from subcure_spark.search.patterns.sample import PatternSample, search_on_sample
from subcure_spark.search.patterns.screen import Refiner, screen
from subcure_spark.search.patterns.trials import Trials
from subcure_spark.search.patterns.unions import with_unions
from subcure_spark.spec.limits import LIMITS

# In the units of `Effects`.
HUNT_BUDGET = 6e5
REFINE_BUDGET = 1.5e5
# In rows times columns, per level of the lattice.
EQUALITY_WORK = 150e6
RANGE_WORK = 50e6

ROUNDS = 2
MOST_ROUNDS = 4


def search_screened(problem: Problem) -> Answer:
    return search_on_sample(problem, _search, ranges=not problem.options.equality_only)


def _search(problem: Problem, sample: PatternSample) -> Answer:
    trials = Trials(problem, sample, problem.options.max_predicates)
    answer = _one_group(trials)
    return answer if problem.options.max_groups == 1 else with_unions(trials, answer)


def _one_group(trials: Trials) -> Answer:
    sample = trials.sample
    # A refit is dear, but the first group that qualifies ends the trying.
    generous = 1 if trials.effects.group_update is not None else 4
    groups = every_group(trials, generous * LIMITS.lattice_work) if sample.whole else None
    if groups is not None and try_all(trials, groups, 2 * LIMITS.lattice_work):
        trials.seek_runners_up(groups, HUNT_BUDGET / 2)
        return conclude(trials, True, "The best group in memory did not hold in a fresh fit. A smaller one may exist.")

    every_branch = _explore(trials)
    if not sample.whole:
        return _on_the_table(trials)
    screened = "every branch of the lattice" if every_branch else "the most promising part of the lattice"
    return conclude(
        trials,
        False,
        f"The search screened {screened} by influence and tried {trials.count:,} groups. "
        "It did not cover the whole lattice exactly, so it may have missed a better group.",
    )


def _explore(trials: Trials) -> bool:
    """Returns whether every branch was screened."""
    lattice, effects = trials.lattice, trials.effects
    budget = HUNT_BUDGET * (1 if effects.group_update is not None else 3)

    def shortfall(size: np.ndarray, score: np.ndarray) -> np.ndarray:
        return effects.shortfall(effects.reach(size, score))

    found, every_branch = [], True
    for ranges in (False, True)[: 1 + bool(trials.sample.language.ordered)]:
        grid = Grid.of(lattice, ranges, COARSE_BINS)
        screened = screen(trials, grid, effects.score, shortfall, RANGE_WORK if ranges else EQUALITY_WORK)
        groups = screened.candidates
        trials.hunt(groups, shortfall(groups.size, groups.score), budget)
        found.append(groups)
        coarse = ranges and any(axis.ordered and len(axis.values) > COARSE_BINS for axis in lattice.axes)
        every_branch &= screened.every_branch and not coarse

    # Rows of high leverage can hide each other's influence, so groups that gather them are tried on that ground.
    leverage = effects.before.leverage(effects.rows)
    excess = np.maximum(leverage - 4 * (effects.rows.width + 1) / trials.problem.rows, 0) * lattice.copies
    if excess.sum() > 0.5:
        clumps = screen(trials, grid, effects.tagged(excess / 0.8), _gathers, RANGE_WORK / 8).candidates
        trials.hunt(clumps, _gathers(clumps.size, clumps.score), budget / 4)

    if trials.sample.language.ordered or not every_branch:
        Refiner(trials).run(4, REFINE_BUDGET * budget / HUNT_BUDGET)
    trials.seek_runners_up(Groups.joined(found), budget / 4)
    return every_branch


def _gathers(size: np.ndarray, score: np.ndarray) -> np.ndarray:
    return np.maximum(1 - score, 0)


def _on_the_table(trials: Trials) -> Answer:
    problem, finalists, refiner = trials.problem, Finalists(trials), Refiner(trials)
    for done in range(1, MOST_ROUNDS + 1):
        if not (patterns := finalists.choose()):
            break
        finalists.measure(patterns)
        best = finalists.allowed()[:1]
        settled = best and done >= ROUNDS and not 0 < best[0].miss < 3 * finalists.noise(best[0].pattern)
        if settled or done == MOST_ROUNDS or problem.out_of_time():
            break
        finalists.calibrate()
        refiner.run(2, REFINE_BUDGET, best)
    confirmed = Confirmed(trials)
    exact = problem.estimator.exact_from_sums and not problem.goal.error_factor
    confirmed.add_leaders(finalists.allowed(), finalists.fits, exact)
    note = (
        f"The search screened patterns on a sample of {trials.sample.drawn:,} rows and measured "
        f"{len(finalists.measured):,} of them on the full table. It did not cover the whole lattice, "
        "so it may have missed a better group."
    )
    return confirmed.answer({"complete": False, "evaluated": trials.count}, [note])
