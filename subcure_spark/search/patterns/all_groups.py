"""The optimum within the pattern language: list every distinct group, and refit without each, smallest first."""

import numpy as np

from subcure_spark.engine.hashing import mix
from subcure_spark.errors import InputError
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.patterns.finalists import Confirmed
from subcure_spark.search.patterns.grid import Grid, Groups, extend
from subcure_spark.search.patterns.sample import PatternSample, search_on_sample
from subcure_spark.search.patterns.trials import Trials

BUDGET = 200e6  # in the units of `Effects`
MOST_GROUPS = 2_000_000
SMALLER = "Lower --max-predicates, name fewer --pattern-columns, add --equality-only, or use --method auto."


def search_all_groups(problem: Problem) -> Answer:
    return search_on_sample(problem, _search, ranges=not problem.options.equality_only)


def _search(problem: Problem, sample: PatternSample) -> Answer:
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
    complete = bool(complete and smallest == trials.smallest and not trials.problem.estimator.budget.given_up)
    depth = trials.lattice.depth
    language = f"of up to {depth} predicate{'s' * (depth > 1)}{'' if trials.sample.language.ordered else ' with ='}"
    finding = "no smaller group" if smallest < np.inf else "no group within the size limit"
    note = f"The search covered the whole lattice: among patterns {language}, {finding} meets the target."
    return confirmed.answer({"complete": complete, "evaluated": trials.count}, [note if complete else otherwise])
