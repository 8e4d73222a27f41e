"""With few units: try every deletion of one unit, then of two, and so on, for as long as that is quick."""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from subcure_spark.estimators.shortcuts import SubsetScreen
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import confirm
from subcure_spark.problem.statement import Problem
from subcure_spark.search.paper.subsets import subsets
from subcure_spark.search.units.scoring import without_units
from subcure_spark.search.units.unit_space import UnitSpace

WORK = {"none": 3e6, "auto": 3e6, "tight": 4e7}  # about the microseconds, by --bound
MOST_FAILED_PASSES = 8


class Exhausted(NamedTuple):
    """No deletion of fewer than `bound` units meets the goal. `found` is one of that many which does."""

    bound: int
    found: tuple[np.ndarray, Answer] | None = None


def try_every_set(problem: Problem, space: UnitSpace, most: int, work: float) -> Exhausted | None:
    """Of up to `most` units. `space` has nothing deleted. None if its trial fits are not exact."""
    count, goal, budget = len(space.keys), problem.goal, problem.estimator.budget
    screen = _screen(space) if space.is_complete and not goal.error_factor else None
    if screen is None and not space.tracker.whole:
        return None
    cost = space.fit_work if screen is None else 0.15 + (space.rows.width + 2) ** 3 / 1000
    given_up, failures = budget.given_up, 0
    for size in range(1, most + 1):
        if (work := work - min(comb(count, size), 10**18) * cost) < 0:
            return Exhausted(size)
        for places in _candidates(problem, count, size, screen):
            removed = np.bincount(places, minlength=count)
            fit = space.fit(removed, space.anchor, bool(goal.error_factor))
            work -= space.fit_work * (screen is not None)
            if not space.tracker.whole or (fit is not None and goal.met(fit)):
                answer = confirm(problem, without_units(problem, space.keys[places]), fit or space.anchor)
                if answer is not None and goal.met(answer.fit):
                    return Exhausted(size, (space.keys[places], answer))
                failures += 1
            if failures > MOST_FAILED_PASSES or work < 0 or problem.out_of_time():
                return Exhausted(size)
        if budget.given_up > given_up or problem.out_of_time():
            return Exhausted(size)
    return Exhausted(most + 1)


def _screen(space: UnitSpace) -> SubsetScreen | None:
    estimator, owners = space.problem.estimator, space.places(space.held)
    parts = [
        space.parts.get(place) or estimator.summarise(space.held.where(owners == place), space.anchor, False)
        for place in range(len(space.keys))
    ]
    return estimator.model.shortcuts.part_screen(space.anchor, parts)


def _candidates(problem: Problem, count: int, size: int, screen: SubsetScreen | None) -> Iterator[np.ndarray]:
    """All the deletions, or those that the screen cannot rule out."""
    for batch in subsets(np.ones(count, np.int64), size, screen.batch if screen else 1_024):
        if screen is not None:
            effects, doubt = screen.effects(batch)
            gaps = np.abs(np.clip(effects, problem.goal.low, problem.goal.high) - effects)
            batch = batch[(gaps <= doubt) | np.isinf(doubt)]
        yield from batch
        if problem.out_of_time():
            return
