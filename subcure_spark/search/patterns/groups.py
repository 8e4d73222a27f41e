"""The default pattern search.

A small lattice is tried in full. A larger one is screened with sums of influence, the likeliest groups are
worked out exactly, and the best are refined. Where the sample is not the whole table, finalists then go to the
table in a few shared passes.
"""

import numpy as np

from subcure_spark.engine.hashing import mix
from subcure_spark.errors import InputError
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.patterns.finalists import Confirmed, Finalists
from subcure_spark.search.patterns.grid import COARSE_BINS, Grid, Groups, extend
from subcure_spark.search.patterns.sample import PatternSample, search_on_sample
from subcure_spark.search.patterns.screen import Refiner, grids, screen
from subcure_spark.search.patterns.trials import Trials
from subcure_spark.search.patterns.unions import with_unions
from subcure_spark.spec.limits import LIMITS

BUDGET = 200e6  # in the units of `Effects`
MOST_GROUPS = 2_000_000
SMALLER = "Lower --max-predicates, name fewer --pattern-columns, add --equality-only, or use --method auto."
# In the units of `Effects`.
HUNT_BUDGET = 6e5
REFINE_BUDGET = 1.5e5
# In rows times columns, per level of the lattice.
EQUALITY_WORK = 150e6
RANGE_WORK = 50e6

ROUNDS = 2
MOST_ROUNDS = 4


def search_all_groups(problem: Problem) -> Answer:
    return search_on_sample(problem, _exhausted, ranges=not problem.options.equality_only)


def _exhausted(problem: Problem, sample: PatternSample) -> Answer:
    if not sample.whole:
        raise InputError(
            f"--method exhaustive holds the table's distinct rows in memory, and there are more than the "
            f"{len(sample.rows):,} that it allows. Name fewer --pattern-columns, or use --method auto."
        )
    trials = Trials(problem, sample, problem.options.max_predicates)
    groups = every_group(trials, BUDGET)
    if groups is None and not problem.out_of_time():
        raise InputError(
            f"The lattice is too large for --method exhaustive: {len(trials.lattice.axes)} columns and up to "
            f"{trials.lattice.depth} predicates make more than the {affordable(trials, BUDGET):,} groups that it "
            f"allows on this table. {SMALLER}"
        )
    complete = groups is not None and try_all(trials, groups, np.inf)
    if groups is not None:
        trials.seek_runners_up(groups, 1e6)
    return conclude(trials, complete, "The search stopped before it had covered the whole lattice.")


def affordable(trials: Trials, budget: float) -> int:
    effects = trials.effects
    cost = effects.refit_cost() if effects.group_update is None else effects.update_cost(trials.most / 10)
    return min(int(budget / cost), MOST_GROUPS)


def every_group(trials: Trials, budget: float) -> Groups | None:
    """Each distinct group within the size limit, under a shortest pattern. None if they exceed the budget."""
    lattice, most = trials.lattice, affordable(trials, budget)
    grid = Grid.of(lattice, ranges=True)
    tags = mix(trials.sample.hashes ^ np.uint64(1)) >> np.uint64(11 + len(lattice.copies).bit_length())
    values = np.stack([lattice.copies, trials.effects.score, tags.astype(float)])  # sums of tags are exact
    known = newest = Groups(lattice.padded([()]), values.sum(axis=1, keepdims=True))
    growth = 0.0
    for level in range(1, lattice.depth + 1):
        first, left = grid.first_places(lattice, newest.patterns), lattice.depth - level + 1
        work = grid.work(trials.held(newest), first).sum()
        expected = len(newest) * max(growth / 3, 1) ** min(left, 2)
        if work > 50 * budget or expected > 4 * most:
            return None
        parts, count = [known], 0
        wanted = (lambda sums: sums[0] <= trials.most) if left == 1 else None
        for children in extend(lattice, grid, newest.patterns, first, values, wanted):
            parts.append(children[children.distinct()])
            count += len(parts[-1])
            if count > min(6 * most, 2 * MOST_GROUPS) or trials.problem.out_of_time():
                return None
        joined = Groups.joined(parts)
        places = joined.distinct()
        growth = (len(places) - len(known)) / len(newest) if level > 1 else 0.0
        known, newest = joined[places], joined[places[places >= len(known)]]
        if np.count_nonzero(known.size <= trials.most) > most:
            return None
        if not len(newest):
            break
    return known[known.size <= trials.most]


def try_all(trials: Trials, groups: Groups, budget: float) -> bool:
    """Whether every group up to the size of the smallest that qualifies was tried."""
    groups = groups[np.lexsort((*groups.patterns.T[::-1], (groups.patterns >= 0).sum(axis=1), groups.size))]
    batch = 16 if trials.effects.group_update is None else int(np.clip(2e6 / max(trials.most, 1), 64, 1024))
    stop = trials.spent + budget
    for start in range(0, len(groups), batch):
        if groups.size[start] > trials.smallest:
            break
        if trials.spent > stop or trials.problem.out_of_time():
            return False
        trials.evaluate(groups[start : start + batch], refit_all=True, keep=16)
    return True


def conclude(trials: Trials, complete: bool, otherwise: str) -> Answer:
    """The answer from a whole sample. `otherwise` describes the coverage where it is not complete."""
    confirmed, tried = Confirmed(trials), list(trials.tried.values())
    confirmed.add_leaders(tried, {}, exact=True)
    best = confirmed.ranked()[:1]
    smallest = best[0].size if best and best[0].miss == 0 else np.inf
    if complete and trials.problem.is_approximate:
        complete, otherwise = False, "Every group was judged by its rows' shifts, and only the best were refitted."
    complete = bool(complete and smallest == trials.smallest and not trials.problem.estimator.budget.given_up)
    depth = trials.lattice.depth
    language = f"of up to {depth} predicate{'s' * (depth > 1)}{'' if trials.sample.language.ordered else ' with ='}"
    finding = "no smaller group" if smallest < np.inf else "no group within the size limit"
    note = f"The search covered the whole lattice: among patterns {language}, {finding} meets the target."
    return confirmed.answer({"complete": complete, "evaluated": trials.count}, [note if complete else otherwise])


def search_screened(problem: Problem) -> Answer:
    return search_on_sample(problem, _screened, ranges=not problem.options.equality_only)


def _screened(problem: Problem, sample: PatternSample) -> Answer:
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
    for grid, work in grids(trials, EQUALITY_WORK, RANGE_WORK):
        screened = screen(trials, grid, effects.score, shortfall, work)
        groups = screened.candidates
        trials.hunt(groups, shortfall(groups.size, groups.score), budget)
        found.append(groups)
        coarse = len(found) > 1 and any(axis.ordered and len(axis.values) > COARSE_BINS for axis in lattice.axes)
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
