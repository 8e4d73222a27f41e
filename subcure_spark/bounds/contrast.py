"""A cross product as a race between two residual sums of squares, and what each row or unit adds to it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.certificate import Items
from subcure_spark.bounds.strata import MARGIN, Centred, Placed, Strata, by_stratum
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey

STRADDLING = 1e30


class Moves(NamedTuple):
    """Sums over the items that are kept, from which a better contrast follows."""

    slope: np.ndarray
    strata: np.ndarray  # of the shared ones: Σwp and Σw

    @classmethod
    def of(cls, items: Items, shared: int, kept: np.ndarray) -> "Moves":
        sums = [
            np.bincount(items.places + 1, kept * line, shared + 1)[1 : shared + 1] for line in (items.pull, items.mass)
        ]
        return cls(items.vectors.total(kept * items.factor), np.array(sums, float))


@dataclass(frozen=True, eq=False)
class Contrast:
    """p = (λu + v/λ)/2 less any mix of x and any `shifts` by stratum, and m = (λu - v/λ)/2 less a mix of Z."""

    strata: Strata
    balance: float  # λ
    of_plus: np.ndarray
    shifts: np.ndarray
    squares: float  # about those of p and m, on which rounding depends
    of_minus: np.ndarray | None = None

    @classmethod
    def of(cls, strata: Strata, balance: float, products: np.ndarray) -> "Contrast":
        """`products` are the table's uu, uv and vv."""
        mix = np.array([balance, 1 / balance])
        return cls(
            strata, balance, mix / 2 @ strata.explained, np.zeros(len(strata.shared.keys)), mix**2 @ products[::2]
        )

    def moved(self, moves: Moves) -> "Contrast":
        shifts = self.shifts + moves.strata[0] / np.where(moves.strata[1] > 0, moves.strata[1], np.inf)
        return replace(self, of_plus=self.of_plus + self.strata.inverse @ moves.slope, shifts=shifts)

    def remainder(self, rows: Rows, radius: float) -> np.ndarray | None:
        """For a model that is not linear: each row's weight in a Gram matrix that covers its curvature."""
        return None

    def minus(self, rows: Rows) -> np.ndarray:
        minus = (self.balance * rows.treated - rows.outcome / self.balance) / 2
        return minus if self.of_minus is None else minus - rows.times(self.of_minus)

    def terms(self, rows: Rows) -> tuple[Placed, np.ndarray, np.ndarray]:
        """Also each row's wp and its gain. A row with the damping ω keeps √ω of its wp, or ω in a unit."""
        return rows.remembered("terms", self, lambda: self._terms(rows))

    def _terms(self, rows: Rows) -> tuple[Placed, np.ndarray, np.ndarray]:
        placed, mix, u = self.strata(rows), -self.of_plus, len(self.strata.partition.numeric)
        mix[u : u + 2] = self.balance / 2, 0.5 / self.balance
        plus = placed.x.times(mix)
        if self.shifts.any():
            plus -= np.append(self.shifts, 0).take(np.minimum(placed.places, len(self.shifts)))
        pull = own = placed.weight * plus
        if len(self.strata.partition.damped) and not self.strata.by_unit:
            root = np.sqrt(placed.weight / rows.weighted(1.0))
            pull = rows.weighted(root * plus)
            own = 2 * pull / (1 + root)
        return placed, pull, own * plus - rows.weighted(self.minus(rows) ** 2)

    def of_rows(self, rows: Rows) -> Items:
        (x, places, _, weight, reach), pull, gain = self.terms(rows)
        moves, length = places >= 0, np.abs(pull) * np.sqrt(reach)
        return Items(rows.copies, gain, places, weight * moves, pull * moves, weight * reach, length, x, pull, weight)

    def unit_totals(self, rows: Rows) -> ByKey:
        """The lows are the least and minus the greatest label of a unit's strata."""
        (x, places, keys, _, _), items, units = self.strata(rows), self.of_rows(rows), rows.by_unit()
        shared = len(self.shifts)
        labels = np.where(places < shared, places, (keys >> np.uint64(12)).astype(float).take(x.places) + shared)
        lows = [np.where(places < 0, np.inf, sign * labels) for sign in (1, -1)]
        lines = items.gain, items.mass, items.pull, items.leverage
        found = ByKey.of(units, [rows.copies * line for line in lines], lows)
        vectors = by_stratum(x.rows, units.places, len(units.keys), rows.copies * items.factor)
        if x.means is not None:  # p adds up to zero in a stratum that lies within the unit
            stratum = np.zeros(len(units.keys), np.intp)
            stratum[units.places[places >= 0]] = x.places[places >= 0]
            vectors -= found.sums[2][:, None] * x.means[stratum]
        return replace(found, sums=np.vstack([found.sums, vectors.T]))

    def of_units(self, units: ByKey) -> Items:
        """A unit in several strata that can move is marked by its leverage."""
        (gain, mass, pull, leverage), dense, count = units.sums[:4], units.sums[4:], len(units.keys)
        (label, negated), shared, ones = units.lows, len(self.shifts), np.ones(count)
        places = np.where(label < shared, label, np.unique(label, return_inverse=True)[1] + shared)
        places = np.where(np.isinf(label), -1, places).astype(np.intp)
        vectors = Centred(Rows(ones, ones, dense, np.zeros((0, count), np.intp), ones, units.keys, len(dense)))
        length = np.sqrt((1 + MARGIN) * vectors.quadratic(self.strata.inverse))
        leverage = np.where(label < -negated, 2 * STRADDLING, leverage)
        return Items(ones, gain, places, mass, pull, leverage, length, vectors, 1.0, None)
