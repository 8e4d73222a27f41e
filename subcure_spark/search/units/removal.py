"""The search for units: score them all, look closely at the best, and refit.

It is the row search with a unit in place of each row. One pass refits the table and scores every unit to first order.
The next brings the leading units to the driver, whose trial fits then see each unit's joint effect.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from subcure_spark.bounds import two_arms
from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.hashing import mix, places_in
from subcure_spark.engine.identity import count_selected
from subcure_spark.engine.ranking import rounded, top
from subcure_spark.engine.scan import Selection, Table
from subcure_spark.engine.turns import cached_property
from subcure_spark.engine.values import Derived, decoded
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.full_fits import identified
from subcure_spark.problem.refit import Selected, confirm
from subcure_spark.problem.statement import Answer, LeaveOneOut, Problem, RemovedUnits
from subcure_spark.search.exhaustive import Tried, try_every_set
from subcure_spark.search.removal import ARBITRARY_ITEMS, NO_ITEMS, Removal, Share
from subcure_spark.search.rounds import Round, search_in_rounds
from subcure_spark.search.space import SearchSpace, State
from subcure_spark.search.units.pool import MOST_SUMMED, Choice, are_large, choose
from subcure_spark.search.units.scoring import Scored, UnitSelection, name_units, refit_and_score, without_units
from subcure_spark.search.units.space import UnitSpace
from subcure_spark.spec.limits import LIMITS

TIGHT_SET_WORK = 4e7  # about the microseconds
FEW_UNITS = 250  # enough for the world's countries
TRIAL_WORK = 500_000  # about the microseconds
FEWEST_TRIALS = 20
MOST_STEPS = 40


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


def describe_units(problem: Problem, first: Scored, space: UnitSpace | None, keys: np.ndarray) -> RemovedUnits:
    """`first` and `space` are of the full table, and the deleted units have these `keys`."""
    count, before, direction = first.count, first.answer.fit, np.sign(first.gap)
    if not np.isin(keys, first.keys).all():
        first = identified(refit_and_score(problem, None, before, keys), problem.query)
    deleted, shifts, exact = np.searchsorted(first.keys, keys), first.shifts.copy(), np.zeros(len(first.keys), bool)
    fits: dict[int, Fit | None] = {}
    few = space is not None and space.is_complete and count <= FEW_UNITS
    if space is not None:
        leading = deleted[np.argsort(-direction * first.steps[deleted], kind="stable")]
        leading = leading[np.isin(first.keys[leading], space.keys)][
            : max(FEWEST_TRIALS, int(TRIAL_WORK / space.fit_work))
        ]
        for unit in np.arange(count) if few else leading:
            fits[unit] = fit = space.fit((space.keys == first.keys[unit]).astype(np.int64), before, False)
            shifts[unit], exact[unit] = np.nan if fit is None else fit.effect - before.effect, space.is_exact
    shifts = rounded(shifts, problem.shift_scale)
    order = deleted[np.argsort(-direction * shifts[deleted], kind="stable")]

    ends, effects = _extremes(problem, first, shifts, fits) if few else ([], [])
    named = np.union1d(order, np.array(ends, np.intp))
    values = _names(problem, first.keys[named])
    removed = {
        "unit": values.take(np.searchsorted(named, order)),
        "rows": first.sizes[order],
        "shift": pa.array(shifts[order], mask=np.isnan(shifts[order])),
        "exact": exact[order],
    }
    spread = None
    if ends:
        units, unidentified = values.take(np.searchsorted(named, ends)), int(np.isnan(shifts).sum())
        spread = LeaveOneOut(units, (effects[0], effects[1]), bool(exact.all()), unidentified)
    by_arm = None
    if (arms := first.by_arm) is not None:
        by_arm = np.array([arms, arms - np.bincount(~first.is_treated[deleted], minlength=2)])
    binned = first.census and first.census.residuals.binned
    crossed = 0 if first.census is None else int(first.census.arms[2])
    return RemovedUnits(count, pa.table(removed), binned, _steps(space, order, before), spread, by_arm, crossed)


def _extremes(
    problem: Problem, first: Scored, shifts: np.ndarray, fits: dict[int, Fit | None]
) -> tuple[list[int], list[float]]:
    """The units without which the effect is lowest and highest, and fresh fits' effects. Empty if there are none."""
    if np.isnan(shifts).all() or problem.out_of_time():
        return [], []
    ends = [int(np.nanargmin(shifts)), int(np.nanargmax(shifts))]
    answers = [confirm(problem, without_units(problem, first.keys[[end]]), fits[end] or problem.before) for end in ends]
    effects = [answer.fit.effect for answer in answers if answer is not None]
    return (ends, effects) if len(effects) == 2 else ([], [])


def _names(problem: Problem, keys: np.ndarray) -> pa.Array:
    column = str(problem.encoding.unit)
    if not len(keys):
        return decoded(
            pa.array([], pa.string() if isinstance(column, Derived) else problem.table.schema.field(column).type)
        )
    return problem.table.scan(name_units(column, keys), "naming the units")[1]


def _steps(space: UnitSpace | None, order: np.ndarray, before: Fit) -> dict[int, Fit] | None:
    if space is None or not space.tracker.whole:
        return None
    counts = np.unique(np.rint(np.linspace(0, len(order), MOST_STEPS + 1)).astype(int))[1:-1].tolist()
    fits = {n: space.fit(np.bincount(order[:n], minlength=len(space.keys)), before, True) for n in counts}
    return {count: fit for count, fit in fits.items() if fit is not None and np.isfinite(fit.error)}
