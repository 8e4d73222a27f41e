"""The search for units: score them all, look closely at the best, and refit.

It is the row search with a unit in place of each row. One pass refits the table and scores every unit to first order.
The next brings the leading units to the driver, whose trial fits then see each unit's joint effect.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subcure_spark.engine.ranking import top
from subcure_spark.errors import InputError
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.full_fits import identified
from subcure_spark.problem.statement import Problem
from subcure_spark.search.rows.proposals import MOST_ROUNDS, OUT_OF_ROUNDS, propose, worth_a_pass
from subcure_spark.search.units.choosing import ALL_HELD, choose
from subcure_spark.search.units.describing import FEW_UNITS, describe
from subcure_spark.search.units.every_set import WORK, try_every_set
from subcure_spark.search.units.scoring import Scored, refit_and_score
from subcure_spark.search.units.unit_space import UnitSpace


class _Best(NamedTuple):
    deleted: np.ndarray  # positions among all units
    answer: Answer
    full_space: UnitSpace | None = None  # the first pool, if nothing was deleted before it


def search(problem: Problem) -> Answer:
    first = refit_and_score(problem, None, problem.before)
    first = first or identified(refit_and_score(problem, None, problem.settled().before), problem.query)
    problem = replace(problem, before=first.answer.fit)
    most = min(problem.options.most_removed(len(first.keys)), len(first.keys) - 1)
    if first.gap:
        deleted, answer, space = _proven(problem, _rounds(problem, first, most), most)
    else:
        deleted, answer, space = _Best(np.zeros(0, np.intp), replace(first.answer, lower_bound=0))
    units = describe(problem, first, space, deleted)
    return replace(answer, units=units, details={"most_removed": most}, before=problem.before)


def _rounds(problem: Problem, first: Scored, most: int) -> _Best:
    best = scored = first
    full_space, pools, arrivals = None, 0, 0
    warnings: tuple[str, ...] = ()
    for _ in range(MOST_ROUNDS):
        if problem.out_of_time():
            break
        choice, deleted, guess, space = choose(scored, first, most), scored.deleted.copy(), scored.answer.fit, None
        if len(choice.bulk):
            deleted[choice.bulk] = True
        else:
            space = UnitSpace(scored, choice, most, float(np.sign(first.gap)))
            full_space = space if scored is first else full_space
            if (state := space.state(space.start)) is None:
                break
            proposal = propose(space, state, pools, arrivals, at_least=0 if space.frozen else 1)
            if not worth_a_pass(space, proposal, state):
                break
            pools, arrivals = pools + 1, arrivals + (not problem.goal.gap(proposal.statistic))
            deleted[space.units], guess = proposal.removed > 0, proposal.fit
        if (found := refit_and_score(problem, first.keys[deleted], guess)) is None:
            break
        scored, best = found, min(best, found, key=lambda each: (abs(each.gap), each.size))
        if not scored.gap and space is not None and _was_enough(space, scored):
            break
    else:
        warnings = (OUT_OF_ROUNDS,)
    return _Best(np.flatnonzero(best.deleted), replace(best.answer, warnings=warnings), full_space)


def _was_enough(space: UnitSpace, scored: Scored) -> bool:
    """Whether a new pool would show nothing new: the trial fits were exact, and had all the units that now lead."""
    if space.tracker.whole:
        return True
    gains = np.where(scored.deleted, -np.inf, space.direction * scored.steps)
    had_all = np.isin(top(gains, scored.size // 8 + 8), space.units).all() and not space.frozen
    return bool(had_all) and space.is_exact and not space.problem.goal.error_factor


def _proven(problem: Problem, best: _Best, most: int) -> _Best:
    """With a lower bound where the smaller deletions can be tried, and with a smaller one if there is one."""
    space, options, met = best.full_space, problem.options, problem.goal.met(best.answer.fit)
    insists, smaller = options.method == "exhaustive", len(best.deleted) - 1 if met else most
    tried = None
    if space is not None and (insists or len(space.keys) <= FEW_UNITS):
        tried = try_every_set(problem, space, smaller, WORK["tight" if insists else options.bound])
    if tried is not None and tried.found is not None:
        return _Best(tried.found[0], replace(tried.found[1], lower_bound=tried.bound), space)
    bound = tried.bound if tried is not None else None if smaller else 1
    if insists and (bound or 0) <= smaller and not problem.out_of_time():
        reason = f"Trying every deletion of {bound} would take too long, and no smaller one meets the target."
        if bound is None:
            reason = (
                f"It takes up to {ALL_HELD:,} rows, or a few hundred units of any size for OLS without fixed effects, "
                "instruments or a significance goal."
            )
        raise InputError(f"--method exhaustive cannot cover the units of {options.unit!r}. {reason} Use --method auto.")
    return best._replace(answer=replace(best.answer, lower_bound=bound))
