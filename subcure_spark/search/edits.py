"""The search for edits. It aims at a range's near edge, and shortens the last edit if that leaps over the range."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subcure_spark.problem.edits import Edit, Edits, Partial
from subcure_spark.problem.statement import Answer
from subcure_spark.search.ranked import RankedSearch, with_proof

MOST_STEPS = 40


def search_edits(edits: Edits) -> tuple[Answer, Sequence[Edit]]:
    items, search = edits.items, RankedSearch(edits)
    goal = items.goal
    if items.direction and math.isfinite(goal.high - goal.low):
        search.goal = replace(goal, high=math.inf) if items.direction > 0 else replace(goal, low=-math.inf)
    answer = search.run()
    if search.goal.met(answer.fit) and not goal.met(answer.fit):
        if not _lands(edits, search):
            edits.partial, search = None, RankedSearch(edits)
            search.run()
        answer = search.answer()
    return with_proof(edits, answer), edits.listed(search.best[0].keys) if answer.removed.rows else ()


def _lands(edits: Edits, search: RankedSearch) -> bool:
    """By false position. A whole number may not."""
    (taken, state), goal = search.best, edits.items.goal
    key, middle = taken.keys[-1:], (goal.low + goal.high) / 2
    short = edits.refit(search.selection(taken.take(slice(-1))), state) if len(taken) > 1 else edits.first
    if short is None:
        return False
    values, misses = edits.old_and_new(key)[:, 0], np.array([short.fit.effect, state.fit.effect]) - middle
    for step in range(MOST_STEPS):
        value = edits.storable(
            values[0] + np.diff(values)[0] * (0.5 if step % 3 == 2 else misses[0] / -np.diff(misses)[0])
        )
        edits.partial = Partial(int(key[0]), 1 / taken.copies[-1], value)
        if not values.min() < value < values.max() or (found := edits.refit(search.selection(taken), state)) is None:
            break
        if goal.met(found.fit):
            search.best = taken, found
            return True
        side = int((found.fit.effect - middle) * misses[1] > 0)
        values[side], misses[side] = value, found.fit.effect - middle
    return False
