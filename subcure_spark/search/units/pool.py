"""Choose the units that the driver looks at closely, and fetch them: small ones as rows, and large ones as sums."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.fixed.projection import averaged
from subcure_spark.design.rows import Rows, View, concatenate
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.hashing import find, mix, places_in
from subcure_spark.engine.ranking import single, top
from subcure_spark.engine.scan import Block, add, by_part, subtract
from subcure_spark.estimators.fit import Fit, Sums
from subcure_spark.problem.pool import largest_pool
from subcure_spark.search.rounds import POOL_USE
from subcure_spark.search.units.scoring import Scored
from subcure_spark.spec.limits import LIMITS

MOST_SUMMED, MOST_SUMMED_VALUES = 256, 3_000_000
BULK_SHARE = 0.75  # of the gap
_OUTSIDE = -1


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


@dataclass(frozen=True)
class UnitPool:
    """The table's sums are those of `outside`, of the kept units' `held` rows and of the kept units' `parts`.

    With fixed effects, a large unit also has `means`: rows that move the levels as the unit does. Its part then
    includes their sums. `samples` has one row of each large unit.
    """

    outside: Sums
    held: Rows
    parts: dict[int, Sums]  # by place in the pool
    means: Rows
    samples: Rows


def most_levered(rows: Rows, fit: Fit) -> Rows:
    """One row of each unit, in the order of the units' keys."""
    units, lowered = rows.by_unit(), -single(fit.leverage(rows))
    best = np.flatnonzero(~(lowered > ByKey.of(units, lows=[lowered]).lows[0][units.places]))
    order = best[np.lexsort((rows.cell[best], units.places[best]))]
    return rows.take(order[np.flatnonzero(np.diff(units.places[order], prepend=-1))])


class FetchUnits:
    """A kernel."""

    def __init__(self, scored: Scored, choice: Choice) -> None:
        problem = scored.problem
        self.encoding, self.columns, self.estimator = problem.encoding, problem.encoding.columns, problem.estimator
        self.anchor, self.with_error = scored.answer.fit, bool(problem.goal.error_factor)
        self.keys, self.deleted = scored.keys[choice.units], scored.keys[scored.deleted]
        self.summed, self.is_gone = np.append(choice.summed, False), scored.deleted[choice.units]

    def __call__(self, block: Block) -> UnitPool:
        rows = block.derive(self.encoding)
        units = rows.by_unit()
        places = places_in(self.keys, units.keys)
        outside = places == len(self.keys)
        held, summed = ~outside & ~self.summed[places], np.where(self.summed[places], places, _OUTSIDE)
        outside[find(self.deleted, units.keys)[0]] = False
        rows, none = rows.with_copies(np.ones(len(rows))), np.zeros(0, np.intp)
        followed = rows.following(np.flatnonzero(held[units.places]))
        rest = [self._sums(followed.with_copies(outside[units.places]))]
        parts, means, samples = {}, [self.estimator.absorber.means_by_level(rows.take(none))], [rows.take(none)]
        order, runs = by_part(summed[units.places]) if self.summed.any() else (none, [])
        for place, start, size in (run for run in runs if run[0] != _OUTSIDE):
            unit = rows.take(order[start : start + size])
            sign = 1.0 if self.is_gone[place] else -1.0
            change, view = self.estimator.absorber.changed(unit.with_copies(sign * unit.copies), in_block=True)
            parts[place] = self.estimator.closed(self._sums(change.with_copies(sign * change.copies)), followed)
            if view is not None and not self.is_gone[place]:  # its rows count in full until it goes
                rest.append(subtract(self.estimator.closed(self._sums(unit), followed), parts[place]))
            means.append(self.estimator.absorber.means_by_level(_centred(unit, view) if self.is_gone[place] else unit))
            samples.append(most_levered(unit, self.anchor))
        return UnitPool(add(rest), rows.where(held[units.places]), parts, concatenate(means), concatenate(samples))

    def _sums(self, rows: Rows) -> Sums:
        return self.estimator.summarise(rows, self.anchor, self.with_error)

    def merge(self, parts: list[UnitPool]) -> UnitPool:
        places = sorted({place for pool in parts for place in pool.parts})
        means = concatenate([pool.means for pool in parts])
        return UnitPool(
            add([pool.outside for pool in parts]),
            concatenate([pool.held for pool in parts]).collapsed(),
            {place: add([pool.parts.get(place) for pool in parts]) for place in places},
            averaged(means) if len(means) else means,
            most_levered(concatenate([pool.samples for pool in parts]), self.anchor),
        )


def _centred(unit: Rows, view: View | None) -> Rows:
    """A deleted unit's rows as they look once it is back in the levels that a block holds whole."""
    return unit if view is None else replace(view(unit), level_mass=unit.level_mass)
