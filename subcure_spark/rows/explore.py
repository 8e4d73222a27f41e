"""The search within one pool: several starts, a polish, then seeded kicks out of local optima."""

import math
from dataclasses import replace

import numpy as np

from subcure_spark.rows.greedy import descend
from subcure_spark.rows.groups import group_starts
from subcure_spark.rows.landscape import Landscape, State
from subcure_spark.rows.polish import polish, put_back, swap
from subcure_spark.tables.ranking import single, top

GROUP_STARTS = 4
PATIENCE = 250_000  # work without a better repair, after which the kicks end
MOST_KICK_WORK = 2_000_000
LARGEST_KICKED = 1_000  # beyond this many rows a few swaps change nothing of note


def explore(land: Landscape, origin: State, at_least: int) -> State:
    """The best state found from `origin`. No repair has fewer than `at_least` rows."""
    goal = land.problem.goal
    best = polish(land, descend(land, origin, goal, land.most))
    if not goal.gap(origin.statistic):
        return best

    def finished() -> bool:
        return (best.size <= at_least and not goal.gap(best.statistic)) or land.problem.out_of_time()

    def limit() -> int:
        return land.most if goal.gap(best.statistic) else min(land.most, best.size + best.size // 10 + 1)

    if finished():
        return best
    costly = best.size > LARGEST_KICKED and not goal.gap(best.statistic)
    for start in [*_jump(land, origin, limit()), *group_starts(land, origin, limit(), GROUP_STARTS, costly)]:
        if start.size <= limit() and not finished():
            trial = descend(land, start, goal, limit())
            if goal.gap(best.statistic) or not goal.gap(trial.statistic):
                trial = polish(land, trial)
            best = trial if land.better(trial, best) else best

    random = np.random.default_rng(land.problem.options.seed)
    began = improved = land.work
    current = best
    while (
        land.work < min(improved + PATIENCE, began + MOST_KICK_WORK) and best.size <= LARGEST_KICKED and not finished()
    ):
        kicked = _kick(land, current, random)
        if kicked is None or (goal.gap(kicked.statistic) and not goal.gap(best.statistic)):
            continue
        if land.better(kicked, best):
            best = current = polish(land, kicked)
            improved = land.work
        elif kicked.size <= best.size + 1:
            current = kicked
    return best


def _jump(land: Landscape, origin: State, most: int) -> list[State]:
    """Jumping over a range and coming back can take fewer rows than creeping up to it."""
    goal = land.problem.goal
    direction = math.copysign(1, goal.gap(origin.statistic))
    if not math.isfinite(goal.high - goal.low):
        return []
    if (direction * land.deletion_shifts(origin)).max() < goal.high - goal.low:
        return []
    beyond = replace(goal, high=math.inf) if direction > 0 else replace(goal, low=-math.inf)
    return [descend(land, origin, beyond, most)]


def _kick(land: Landscape, state: State, random: np.random.Generator) -> State | None:
    """Put back some deleted rows, delete a few others by force, and search again from there."""
    goal = land.problem.goal
    land.work += 200
    deleted = np.repeat(np.arange(len(state.removed)), state.removed)
    count = min(len(deleted), int(np.exp(random.uniform(0, np.log(len(deleted) + 2)))))
    restore = random.permutation(deleted)[:count]
    available = land.copies > state.removed
    lure = np.abs(land.deletion_shifts(state)) if random.random() < 0.5 else state.fit.leverage(land.cells)
    likely = top(np.where(available, single(lure), -np.inf), 3 * len(deleted) + 20)
    delete = random.permutation(likely)[: random.integers(0, min(max(count, 1), 3) + 1)]
    start = land.moved(state, delete, restore)
    if start is None or start.size > land.most:
        return None
    barred = np.zeros(len(available), bool)
    barred[restore] = random.random() < 0.5
    size = land.most if goal.gap(state.statistic) else state.size
    trial = swap(land, descend(land, start, goal, max(size - 1, 1), barred))
    trial = descend(land, trial, goal, min(size + 1, land.most))
    return trial if goal.gap(trial.statistic) else put_back(land, trial)
