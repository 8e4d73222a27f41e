"""A price for each deleted item, and a parabola below each item's terms. See docs/proofs.md.

An item is a row or a unit. With γ for the change in the coefficients of x, and α for that of its stratum's mean, a kept
item adds g - 2 α Σwp + α² Σw - 2 γ'P to a sum that must not be positive.

A bump at α is max(0, height - weight (centre - α)²). To bound the highest point of a sum of bumps, the line of α is
cut into intervals. On one that lies inside a bump, the bump is that parabola. On one that holds an end of it, it is
raised to its highest value there. So on each interval the sum is one parabola, whose coefficients add up over blocks
and whose top is found exactly.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.strata import MARGIN, Centred, Placed, Strata, by_stratum
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.ranking import first_copies, single

_STEPS = 16  # to a factor of e, far from zero
_REACH, _FINE = 88, 16
EDGES = np.concatenate([[-np.inf], np.sinh(np.arange(-_REACH, _REACH + 1) / _STEPS) / _FINE, [np.inf]])
INTERVALS = len(EDGES) - 1
ROUNDING = 1e-11  # of the terms' sizes
CHUNK = 4_096  # strata at a time
STRADDLING = 1e30


class Bumps(NamedTuple):
    """Scaled so that a usual bump is about 2 wide. Each stands for some `copies`."""

    places: np.ndarray
    centre: np.ndarray
    weight: np.ndarray
    height: np.ndarray
    copies: np.ndarray

    def where(self, mask: np.ndarray) -> "Bumps":
        if mask.all():
            return self
        chosen = np.flatnonzero(mask)
        return Bumps(*(values[chosen] for values in self))


class BumpSums(NamedTuple):
    shared: np.ndarray  # the `parabolas` of the strata whose bumps may lie in any block
    others: float  # the highest points of the other strata, and the allowance for rounding

    @classmethod
    def of(cls, bumps: Bumps, shared: int) -> "BumpSums":
        """A bump with the place -1 is in no stratum, and counts with its height."""
        places, centre, weight, height, copies = bumps = bumps.where(bumps.height > 0)
        fixed = (copies * (places < 0)) @ height
        rounding = ROUNDING * copies @ (height + weight * (1 + centre * centre))
        table = parabolas(bumps.where((places >= 0) & (places < shared)), shared)
        return cls(table, float(fixed + rounding) + _of_whole_strata(bumps.where(places >= shared)))

    @property
    def highest(self) -> float:
        return highest_points(self.shared) + self.others


def _of_whole_strata(bumps: Bumps) -> float:
    """In most small strata it pays to leave no bump out, so the highest point is at the mean of all."""
    places, centre, weight, height, copies = bumps
    masses = np.bincount(places, copies * weight) + 1e-300
    squares = weight * (centre - (np.bincount(places, copies * weight * centre) / masses)[places]) ** 2
    recentring = weight * (np.bincount(places, copies * squares) / masses)[places]
    doubtful = np.bincount(places, squares + recentring > height)[places] > 0
    return float((copies * ~doubtful) @ (height - squares)) + highest_points_of(bumps.where(doubtful))


def _interval(points: np.ndarray) -> np.ndarray:
    steps = np.arcsinh(_FINE * points) * _STEPS
    return np.clip(steps + (_REACH + 1), 0, INTERVALS - 1).astype(np.intp)


def parabolas(bumps: Bumps, strata: int) -> np.ndarray:
    """By stratum and interval, the change in (a, b, c) of the parabola c + 2bα - aα² from the interval before."""
    places, centre, weight, height, copies = bumps
    radius = np.sqrt(height / weight)
    radius += 1e-12 * (radius + np.abs(centre))
    first, last = _interval(centre - radius), _interval(centre + radius)

    def highest(interval: np.ndarray) -> np.ndarray:
        nearest = np.minimum(np.maximum(centre, EDGES.take(interval)), EDGES[1:].take(interval))
        return copies * np.maximum(height - weight * (centre - nearest) ** 2, 0)

    def summed(interval: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(interval, values, strata * INTERVALS + 1).astype(float, copy=False)

    ends = highest(first), highest(last) * (last > first)
    inner, first, last = copies * (last > first + 1), first + places * INTERVALS, last + places * INTERVALS
    mass = inner * weight
    terms = mass, mass * centre, inner * height - mass * centre**2
    changes = np.array([summed(first + 1, term) - summed(last, term) for term in terms])[:, :-1]
    flat = (summed(first, ends[0]) + summed(last, ends[1]))[:-1]
    return np.vstack([changes, flat]).reshape(4, strata, INTERVALS)


def highest_points(table: np.ndarray) -> float:
    """The sum over the strata, from the total of `parabolas`."""
    a, b, c = np.cumsum(table[:3, :, 1:-1], axis=2)
    top = np.clip(b / np.maximum(a, 1e-200), EDGES[1:-2], EDGES[2:-1])
    values = table[3].copy()
    values[:, 1:-1] += c + top * (2 * b - np.maximum(a, 0) * top)
    return float(values.max(axis=1).sum())


def highest_points_of(bumps: Bumps) -> float:
    """For strata whose bumps are all at hand."""
    places = np.unique(bumps.places, return_inverse=True)[1]
    total, count = 0.0, int(places.max(initial=-1)) + 1
    for start in range(0, count, CHUNK):
        some = bumps._replace(places=places - start).where((places >= start) & (places < start + CHUNK))
        total += highest_points(parabolas(some, min(CHUNK, count - start)))
    return total


class Items(NamedTuple):
    """Each stands for some `copies`. P is `factor` times its vector, and |P| is at most its `length`.

    `weight` is that of x x' in a row's part of the Gram matrix. Units have none.
    """

    copies: np.ndarray
    gain: np.ndarray
    places: np.ndarray
    mass: np.ndarray  # Σw over the rows whose stratum's mean can move
    pull: np.ndarray  # Σwp over those
    leverage: np.ndarray
    length: np.ndarray
    vectors: Centred
    factor: np.ndarray | float
    weight: np.ndarray | None

    def leaders(self, size: int) -> np.ndarray:
        """The copies of each item that are among those of most gain."""
        order, copies = np.argsort(-single(self.gain), kind="stable"), self.copies.copy()
        copies[order] = first_copies(copies[order], size)
        return copies


@dataclass(frozen=True)
class Tuning:
    """It holds for |γ| up to the `radius`. The parabolas are fitted to a γ whose coordinates have this `variance`.

    Without a variance there are none, and the deleted items' lengths must be allowed for. Without `charges`, so must
    their leverages. The strata's means give up a `share` of their weight for their products with γ. In a stratum, a
    parabola may use the part `caution` of an item's distance from the price. The rest is left for the mean to move.
    """

    price: float
    variance: float
    share: float
    radius: float = np.inf
    charges: bool = False
    caution: float = 0.7


class ItemSums(NamedTuple):
    base: float  # in prices, if all items were deleted
    bumps: BumpSums
    slope: np.ndarray
    gram: np.ndarray
    squares: np.ndarray


def _parabola(gap: np.ndarray, variance: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope and curvature of the one above max(0, y - gap) that is lowest on average, and that average.

    It suits any y within the limit that has mean 0 and this variance (Scarf's bound). No proof depends on that.
    """
    far = np.minimum(gap + np.sqrt(gap * gap + variance), limit) + 1e-150
    near = variance / far
    bend = np.maximum(far - gap, 0) / (far + near) ** 2
    return 2 * bend * near, bend, bend * (variance + near * near)


def excess(slope: np.ndarray, bend: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The most that slope y - bend y² can be for y from 0 to the limit."""
    top = np.minimum(slope / (2 * bend + 1e-150), limit)
    return top * (slope - bend * top)


def _gaps(items: Items, trial: Tuning, shared: int) -> np.ndarray:
    """How far each item is from being worth its price. A whole stratum's mean is moved to where it will be."""
    price = trial.price
    gaps = price - items.gain
    if items.places.max(initial=-1) >= shared:
        kept, places = items.copies * (gaps > 0) * (items.places >= shared), items.places + 1
        mean = (np.bincount(places, kept * items.pull) / (np.bincount(places, kept * items.mass) + 1e-300))[places]
        gaps = gaps + mean * (2 * items.pull - mean * items.mass)
    return gaps * np.where(items.places < 0, 1, trial.caution)


def sums_of(items: Items, shared: int, trial: Tuning) -> ItemSums:
    kept = np.ones(len(items.gain))
    weight = if_kept = if_deleted = np.zeros(len(items.gain))
    if trial.variance:
        gaps, radius = _gaps(items, trial, shared), min(trial.radius, 1e100)
        limit, variance = 2 * radius * items.length, 4 * trial.variance * items.length**2
        charge = radius**2 * items.leverage * trial.charges
        slope, bend, cost = _parabola(np.abs(gaps - charge), variance, limit)
        if trial.charges and items.weight is not None:  # a row's own square may join the parabola instead
            cost += np.maximum(gaps, charge)
            other = _parabola(np.abs(gaps), variance, limit)
            joins = other[2] + np.maximum(gaps, 0) + trial.variance * items.leverage < cost
            slope, bend = np.where(joins, other[0], slope), np.where(joins, other[1], bend)
            charge, weight = charge * ~joins, items.weight * joins
        kept = np.where(gaps > charge, 1 - slope, slope)
        weight = weight + 4 * bend * items.factor**2
        if_kept, if_deleted = excess(1 - kept, bend, limit), excess(kept, bend, limit) + charge
    gram, squares = items.vectors.gram(items.copies * weight)
    slopes = items.vectors.total(items.copies * kept * items.factor)
    mass = (1 - trial.share) * items.mass
    centre = items.pull / (mass + 1e-300) / math.sqrt(trial.price)
    height = 1 + (if_kept - if_deleted - items.gain) / trial.price + mass * centre**2
    bumps = BumpSums.of(Bumps(np.where(mass > 0, items.places, -1), centre, mass, height, items.copies), shared)
    base = items.copies @ (1 - if_deleted * ((1 + ROUNDING) / trial.price))
    return ItemSums(float(base), bumps, slopes, gram, squares)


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
