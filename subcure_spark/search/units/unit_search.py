"""The search for units: score them all, look closely at the best, and refit.

It is the row search with a unit in place of each row. One pass refits the table and scores every unit to first order.
The next brings the leading units to the driver, whose trial fits then see each unit's joint effect.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from subcure_spark.bounds import two_arms
from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.caching import cached_property
from subcure_spark.engine.hashing import mix, places_in
from subcure_spark.engine.ranking import top
from subcure_spark.engine.scan import Selection, Table
from subcure_spark.engine.selected import count_selected
from subcure_spark.errors import InputError
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import confirm
from subcure_spark.problem.deletions import Selected
from subcure_spark.problem.full_fits import identified
from subcure_spark.problem.statement import Problem
from subcure_spark.search.exhaustive import Tried, try_every_set
from subcure_spark.search.removal import ARBITRARY_ITEMS, NO_ITEMS, Removal, Share
from subcure_spark.search.rounds import Round, search_in_rounds
from subcure_spark.search.rows.search_space import SearchSpace, State
from subcure_spark.search.units.choosing import MOST_SUMMED, Choice, are_large, choose
from subcure_spark.search.units.describing import FEW_UNITS, describe_units
from subcure_spark.search.units.membership import UnitSelection
from subcure_spark.search.units.scoring import Scored, refit_and_score, without_units
from subcure_spark.search.units.unit_space import UnitSpace
from subcure_spark.spec.limits import LIMITS

TIGHT_SET_WORK = 4e7  # about the microseconds


class _Best(NamedTuple):
    answer: Answer
    full_space: UnitSpace | None = None  # the first pool, if nothing was deleted before it


class UnitRemoval(Removal):
    """Making one takes the pass that scores all units."""

    def __init__(self, problem: Problem, claims: int = 1) -> None:
        first = refit_and_score(problem, None, problem.before)
        first = first or identified(refit_and_score(problem, None, problem.settled().before), problem.query)
        super().__init__(replace(problem, before=first.answer.fit, units_lie_in_arms=first.by_arm is not None), claims)
        self.first = self.scored = first

    def search(self) -> Answer:
        problem, first = self.problem, self.first
        most = min(problem.options.most_removed(first.count), first.count - 1)
        if first.gap:
            answer, space = _proven(self, _rounds(problem, first, most), most)
        else:
            answer, space = _Best(replace(first.answer, lower_bound=0))
        units = describe_units(problem, first, space, self.items_of(answer)[0])
        return replace(answer, units=units, details={"most_removed": most}, before=problem.before)

    def without(self, space: UnitSpace, removed: np.ndarray) -> Selected:
        return without_units(self.problem, space.keys[removed > 0])

    def items_of(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        keys = answer.selection.keys if isinstance(answer.selection, UnitSelection) else NO_ITEMS
        return keys, np.ones(len(keys), np.int64)

    def leaders(self, count: int) -> np.ndarray:
        gone, chosen = self.items_of(self.answer)[0], []
        rescored = refit_and_score(self.problem, gone, self.answer.fit) if len(gone) else self.first
        scored = self.scored = rescored or self.scored
        if self.problem.rows <= LIMITS.all_held:
            return scored.keys
        large, rankings = are_large(scored), (scored.steps, -scored.steps, mix(scored.keys).astype(float))
        most_summed = max(MOST_SUMMED // self.claims, 8)
        for scores, wanted in zip(rankings, (*self.counts(count), ARBITRARY_ITEMS // 8), strict=True):
            order, share = top(scores, wanted), wanted / (1.25 * count + ARBITRARY_ITEMS // 8)
            held, summed = np.cumsum(np.where(large[order], 0, scored.sizes[order])), np.cumsum(large[order])
            chosen.append(order[(held <= share * self.room) & (summed <= max(share * most_summed, 2))])
        return scored.keys[np.concatenate(chosen)]

    def pool(self, keys: np.ndarray) -> Share | None:
        scored = self.scored
        if len(scored.keys) < scored.count:
            if (found := refit_and_score(self.problem, self.items_of(self.answer)[0], self.answer.fit, keys)) is None:
                return None
            scored = found
        units = np.flatnonzero(np.isin(scored.keys, keys))
        choice = Choice(units, are_large(scored)[units], len(units), units[:0])
        space = UnitSpace(scored, choice, scored.count, self.problem.direction or 1.0)
        is_there = (places := places_in(space.keys, keys)) < len(space.keys)
        return Share(space, np.where(is_there, places, -1), is_there.astype(np.int64))

    def selection(self, keys: np.ndarray, quota: np.ndarray, copies: np.ndarray) -> Selection:
        unit = str(self.problem.encoding.unit)
        return UnitSelection(unit, keys, Complete((unit,)))

    def rows_in(self, whole: Table, selection: Selection, size: int) -> int:
        return size and whole.scan(count_selected(selection), "counting the units' rows")

    def described(self) -> Answer:
        units = describe_units(self.problem, self.first, None, self.items_of(self.answer)[0])
        return replace(self.answer, units=units)


def _rounds(problem: Problem, first: Scored, most: int) -> _Best:
    start = _UnitRound(problem, first, first, most)
    exact = two_arms.optimum(problem, most) if two_arms.is_exact(problem) else None
    if exact is not None and exact.units is not None:
        answer = confirm(problem, without_units(problem, exact.units), problem.before)
        if answer is not None and problem.goal.met(answer.fit):
            return _Best(replace(answer, lower_bound=exact.size), start.pool(0)[0])
    answer = search_in_rounds(problem, start, exact.size if exact else 1)
    return _Best(replace(answer, lower_bound=exact.size if exact else None), start.space)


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


def _proven(removal: UnitRemoval, best: _Best, most: int) -> _Best:
    """With a lower bound where the smaller deletions can be tried, and with a smaller one if there is one."""
    problem, options, space = removal.problem, removal.problem.options, best.full_space
    smaller = len(removal.items_of(best.answer)[0]) - 1 if problem.goal.met(best.answer.fit) else most
    insists = options.method == "exhaustive"
    tried, known = None, best.answer.lower_bound
    if known is not None and known > smaller:
        return best
    if space is not None and (insists or len(space.keys) <= FEW_UNITS):
        tried = _try_smaller(removal, space, smaller, insists or options.bound == "tight")
    if tried is not None and tried.found is not None:
        return _Best(replace(tried.found, lower_bound=tried.bound), space)
    bound = tried.bound if tried is not None else None if smaller else 1
    bound = max(filter(None, (bound, known)), default=None)
    if insists and (bound or 0) <= smaller and not problem.out_of_time():
        reason = f"Trying every deletion of {bound} would take too long, and no smaller one meets the target."
        if bound is None:
            reason = (
                f"It takes up to {LIMITS.all_held:,} rows, or a few hundred units of any size for OLS without fixed "
                "effects, instruments or a significance goal."
            )
        raise InputError(f"--method exhaustive cannot cover the units of {options.unit!r}. {reason} Use --method auto.")
    return best._replace(answer=replace(best.answer, lower_bound=bound))


def _try_smaller(removal: UnitRemoval, space: UnitSpace, most: int, is_tight: bool) -> Tried | None:
    """For as long as that is quick. None if the trial fits are not exact."""
    estimator, owners, screen = space.problem.estimator, space.places(space.held), None
    if space.is_complete and not space.problem.goal.error_factor:
        parts = [
            space.parts.get(place) or estimator.summarise(space.held.where(owners == place), space.anchor, False)
            for place in range(len(space.keys))
        ]
        screen = estimator.model.shortcuts.part_screen(space.anchor, parts)
    if screen is None and not space.tracker.whole:
        return None
    cost = space.fit_work if screen is None else 0.15 + (space.rows.width + 2) ** 3 / 1000
    work = TIGHT_SET_WORK if is_tight else LIMITS.set_work
    return try_every_set(removal, space, screen, most, work / cost, work / space.fit_work)
