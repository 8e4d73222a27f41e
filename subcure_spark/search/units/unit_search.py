"""The search for units: score them all, look closely at the best, and refit.

It is the row search with a unit in place of each row. One pass refits the table and scores every unit to first order.
The next brings the leading units to the driver, whose trial fits then see each unit's joint effect.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from subcure_spark.bounds import two_arms
from subcure_spark.engine.caching import cached_property
from subcure_spark.engine.ranking import top
from subcure_spark.errors import InputError
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import confirm
from subcure_spark.problem.full_fits import identified
from subcure_spark.problem.statement import Problem
from subcure_spark.search.rounds import Round, search_in_rounds
from subcure_spark.search.rows.search_space import SearchSpace, State
from subcure_spark.search.units.choosing import ALL_HELD, Choice, choose
from subcure_spark.search.units.describing import FEW_UNITS, describe
from subcure_spark.search.units.every_set import WORK, try_every_set
from subcure_spark.search.units.scoring import Scored, refit_and_score, without_units
from subcure_spark.search.units.unit_space import UnitSpace


class _Best(NamedTuple):
    deleted: np.ndarray  # sorted keys
    answer: Answer
    full_space: UnitSpace | None = None  # the first pool, if nothing was deleted before it


def search(problem: Problem) -> Answer:
    first = refit_and_score(problem, None, problem.before)
    first = first or identified(refit_and_score(problem, None, problem.settled().before), problem.query)
    problem = replace(problem, before=first.answer.fit, units_lie_in_arms=first.by_arm is not None)
    most = min(problem.options.most_removed(first.count), first.count - 1)
    if first.gap:
        deleted, answer, space = _proven(problem, _rounds(problem, first, most), most)
    else:
        deleted, answer, space = _Best(first.keys[:0], replace(first.answer, lower_bound=0))
    units = describe(problem, first, space, deleted)
    return replace(answer, units=units, details={"most_removed": most}, before=problem.before)


def _rounds(problem: Problem, first: Scored, most: int) -> _Best:
    start = _UnitRound(problem, first, first, most)
    exact = two_arms.optimum(problem, most) if two_arms.is_exact(problem) else None
    if exact is not None and exact.units is not None:
        answer = confirm(problem, without_units(problem, exact.units), problem.before)
        if answer is not None and problem.goal.met(answer.fit):
            answer = replace(answer, lower_bound=exact.size)
            return _Best(exact.units, answer, start.pool(0)[0])
    best, answer = search_in_rounds(problem, start, exact.size if exact else 1)
    answer = replace(answer, lower_bound=exact.size if exact else None)
    scored = cast(_UnitRound, best).scored
    return _Best(scored.keys[scored.deleted], answer, start.space)


class _UnitRound(Round):
    def __init__(self, problem: Problem, first: Scored, scored: Scored, most: int) -> None:
        self.problem, self.first, self.scored, self.most = problem, first, scored, most
        self.answer, self.size = scored.answer, scored.size
        self.space: UnitSpace | None = None

    @cached_property
    def _choice(self) -> Choice:
        return choose(self.scored, self.first, self.most)

    def _without(self, units: np.ndarray, gone: np.ndarray | bool, guess: Fit) -> "_UnitRound | None":
        deleted = self.scored.deleted.copy()
        deleted[units] = gone
        scored = refit_and_score(self.problem, self.scored.keys[deleted], guess)
        return None if scored is None else _UnitRound(self.problem, self.first, scored, self.most)

    def after_bulk(self) -> "_UnitRound | None":
        return self._without(self._choice.bulk, True, self.answer.fit) if len(self._choice.bulk) else None

    def pool(self, successes: int) -> tuple[UnitSpace, State | None]:
        self.space = UnitSpace(self.scored, self._choice, self.most, float(np.sign(self.first.gap)))
        return self.space, self.space.state(self.space.start)

    def after(self, space: SearchSpace, proposal: State) -> "_UnitRound | None":
        if following := self._without(self._choice.units, proposal.removed > 0, proposal.fit):
            following.is_last = not following.scored.gap and _was_enough(cast(UnitSpace, space), following.scored)
        return following


def _was_enough(space: UnitSpace, scored: Scored) -> bool:
    """Whether a new pool would show nothing new: the trial fits were exact, and had all the units that now lead."""
    if space.tracker.whole:
        return True
    gains = np.where(scored.deleted, -np.inf, space.direction * scored.steps)
    had_all = np.isin(scored.keys[top(gains, scored.size // 8 + 8)], space.keys).all() and not space.frozen
    return bool(had_all) and space.is_exact and not space.problem.goal.error_factor


def _proven(problem: Problem, best: _Best, most: int) -> _Best:
    """With a lower bound where the smaller deletions can be tried, and with a smaller one if there is one."""
    space, options, met = best.full_space, problem.options, problem.goal.met(best.answer.fit)
    insists, smaller = options.method == "exhaustive", len(best.deleted) - 1 if met else most
    tried, known = None, best.answer.lower_bound
    if known is not None and known > smaller:
        return best
    if space is not None and (insists or len(space.keys) <= FEW_UNITS):
        tried = try_every_set(problem, space, smaller, WORK["tight" if insists else options.bound])
    if tried is not None and tried.found is not None:
        return _Best(tried.found[0], replace(tried.found[1], lower_bound=tried.bound), space)
    bound = tried.bound if tried is not None else None if smaller else 1
    bound = max(filter(None, (bound, known)), default=None)
    if insists and (bound or 0) <= smaller and not problem.out_of_time():
        reason = f"Trying every deletion of {bound} would take too long, and no smaller one meets the target."
        if bound is None:
            reason = (
                f"It takes up to {ALL_HELD:,} rows, or a few hundred units of any size for OLS without fixed effects, "
                "instruments or a significance goal."
            )
        raise InputError(f"--method exhaustive cannot cover the units of {options.unit!r}. {reason} Use --method auto.")
    return best._replace(answer=replace(best.answer, lower_bound=bound))
