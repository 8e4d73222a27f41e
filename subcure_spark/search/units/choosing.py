"""Which units the driver looks at closely, and which it deletes on their scores alone."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.engine.hashing import mix, places_in
from subcure_spark.engine.ranking import single, top
from subcure_spark.problem.pool import largest_pool
from subcure_spark.search.rounds import POOL_USE
from subcure_spark.search.units.scoring import Scored
from subcure_spark.spec.limits import LIMITS

MOST_SUMMED, MOST_SUMMED_VALUES = 256, 3_000_000
BULK_SHARE = 0.75  # of the gap


@dataclass(frozen=True)
class Choice:
    """Ascending positions among the scored units. The search may delete `room` more before it needs a new pool."""

    units: np.ndarray
    summed: np.ndarray  # for each of them
    room: int
    bulk: np.ndarray  # if there are any, the pool could not reach the goal before these are gone


def are_large(scored: Scored) -> np.ndarray:
    problem = scored.problem
    return (scored.sizes > LIMITS.large_unit) & (problem.rows > LIMITS.all_held) & (not problem.profile.sample_is_whole)


def choose(scored: Scored, first: Scored, most: int) -> Choice:
    """`first` scored the full table, and `most` units may be deleted in all."""
    problem, sizes, count = scored.problem, scored.sizes, scored.count
    everything, nothing = np.arange(len(sizes)), np.zeros(0, np.intp)
    large = are_large(scored)
    most_summed = int(np.clip(MOST_SUMMED_VALUES // (2 * problem.encoding.width**2), 8, MOST_SUMMED))
    few = count <= most_summed and sizes[~large].sum() <= largest_pool(problem)
    if count == len(sizes) and (few or problem.rows <= LIMITS.all_held or problem.profile.sample_is_whole):
        return Choice(everything, large, count, nothing)

    def leading(scores: np.ndarray, units: int, rows: int, share: float) -> np.ndarray:
        """So many units, or enough for so many rows, within this share of what a pool can hold."""
        order = top(scores, max(units, rows))
        order = order[: max(units, int(np.searchsorted(np.cumsum(sizes[order]), rows)))]
        held = np.cumsum(np.where(large[order], 0, sizes[order]))
        return order[(held <= share * largest_pool(problem)) & (np.cumsum(large[order]) <= share * most_summed)]

    def kept(scores: np.ndarray) -> np.ndarray:
        return np.where(scored.deleted, -np.inf, scores)

    direction, gap = np.sign(scored.gap or first.gap), abs(scored.gap)
    gains = kept(direction * scored.steps)
    helpful = top(np.where((gains > 0) & (gains <= gap), gains, -np.inf), most - scored.size)
    closed = np.cumsum(gains[helpful])
    needed = min(int(np.searchsorted(closed, gap)), len(helpful))
    wanted = 2 * needed + scored.size // 2 + 32
    leaders = leading(gains, wanted, LIMITS.first_pool, 1 / 2)
    first_steps = np.append(first.steps, 0)[places_in(first.keys, scored.keys)]
    weakest = np.where(scored.deleted, -np.sign(first.gap) * first_steps, -np.inf)
    others = [
        leading(weakest, scored.size, 0, 1 / 4),
        leading(kept(direction * scored.shifts), wanted // 2, 0, 1 / 16),
        leading(
            kept(scored.leverage), 16, LIMITS.first_pool // 2, 1 / 8
        ),  # units that hide each other have only leverage
        leading(kept(mix(scored.keys).astype(float)), 16, LIMITS.first_pool // 8, 1 / 32),  # steps of every size
        leading(
            kept(-np.abs(scored.steps)), 16, LIMITS.first_pool // 16, 1 / 32
        ),  # and the smallest, for a narrow range
        *(leading(kept(single(shares)), wanted, 0, 1 / 4) for shares in scored.shares),
    ]
    units, room = np.unique(np.concatenate([leaders, *others])), max(1, int(POOL_USE * len(leaders)))
    bulk = nothing
    if needed > room and len(leaders) < count - scored.size:
        bulk = helpful[: min(needed - room // 2, int(np.searchsorted(closed, BULK_SHARE * gap)))]
    return Choice(units, large[units], room, bulk)
