"""One pass that brings a pool of units to the driver: small ones as rows, and large ones as sums."""

from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.design.fixed.level_means import averaged
from subcure_spark.design.rows import Rows, View, concatenate
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.hashing import find, places_in
from subcure_spark.engine.ranking import single
from subcure_spark.engine.scan import Block, by_part
from subcure_spark.engine.sums import add, subtract
from subcure_spark.estimators.interface import Fit, Sums
from subcure_spark.search.units.choosing import Choice
from subcure_spark.search.units.scoring import Scored

_OUTSIDE = -1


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
