"""The confounders x, centred within a partition's strata and measured by their own Gram matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.measuring import TopSums
from subcure_spark.bounds.partitions import Partition, Partitioned
from subcure_spark.design.linalg import RANK_TOLERANCE, spectrum
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.hashing import mix, places_in

MOST_SHARED = 2_500  # strata whose rows may lie in any block
ROUNDING = 1e-13  # per unit of a Gram matrix's condition number
MARGIN = 1e-5  # of a leverage, for its rounding
LEAK = 1e-20  # of the columns' squares. A mix of them with more is a real direction
WILD = 1e8  # of a column's mean square
FORMED_ROWS, FORMED_WIDTH = 30_000, 40
MOST_GRAM_VALUES = 500_000
MOST_LISTED = 20_000  # cells of high leverage


class Centred:
    """Vectors z - means[place], which are formed only where that costs little."""

    def __init__(self, rows: Rows, places: np.ndarray | None = None, means: np.ndarray | None = None) -> None:
        self.z = self.rows = rows
        self.places = np.zeros(len(rows), np.intp) if places is None else places
        self.means = means if means is not None and means.any() else None
        if not len(rows.codes) or (len(rows) <= FORMED_ROWS and rows.width <= FORMED_WIDTH):
            dense = rows.matrix().T if len(rows.codes) else rows.dense
            dense = dense if self.means is None else dense - self.means.T.take(self.places, axis=1)
            self.rows, self.means = rows.with_columns(dense=dense, codes=rows.codes[:0]), None

    def times(self, mixes: np.ndarray) -> np.ndarray:
        product = self.rows.times(mixes)
        return product if self.means is None else product - (mixes @ self.means.T).take(self.places, axis=-1)

    def total(self, factors: np.ndarray) -> np.ndarray:
        total = self.rows.totals(factors[None])[0]
        return total if self.means is None else total - np.bincount(self.places, factors, len(self.means)) @ self.means

    def gram(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the columns' squares before centring, on which its rounding depends."""
        if not weight.any():
            return np.zeros((self.rows.width,) * 2), np.zeros(self.rows.width)
        gram = self.rows.gram(weight)
        if self.means is None:
            return gram, gram.diagonal()
        totals = by_stratum(self.rows, self.places, len(self.means), weight)
        half = (totals - totals[:, :1] / 2 * self.means).T @ self.means
        return gram - half - half.T, gram.diagonal() + totals[:, 0] @ self.means**2

    def quadratic(self, matrix: np.ndarray) -> np.ndarray:
        values = self.rows.quadratic(matrix)
        if self.means is None:
            return np.maximum(values, 0)
        pulled, dense = self.means @ matrix, self.rows.dense
        across = np.einsum("ij,ij->j", pulled.T[: len(dense)].take(self.places, axis=1), dense)
        for codes in self.rows.codes:
            across += pulled.take(self.places * self.rows.width + codes)
        return np.maximum(values - 2 * across + np.einsum("ij,ij->i", pulled, self.means).take(self.places), 0)


def by_stratum(rows: Rows, places: np.ndarray, count: int, weight: np.ndarray) -> np.ndarray:
    """Z'W, with a row for each stratum. Its first column is the intercept's."""
    totals = np.zeros((count, rows.width))
    totals[:, : len(rows.dense)] = np.transpose([np.bincount(places, line * weight, count) for line in rows.dense])
    for codes in rows.codes:
        totals += np.bincount(places * rows.width + codes, weight, totals.size).reshape(totals.shape)
    return totals


def _stratum_totals(split: Partitioned, by_unit: bool) -> ByKey:
    """Of the columns. With units, also the lowest hash of one and minus the highest."""
    rows, strata, _ = split
    hashes = [] if rows.unit is None or not by_unit else [(mix(rows.unit) >> np.uint64(11)).astype(float)]
    lows = ByKey.of(strata, lows=[*hashes, *(-line for line in hashes)]).lows
    return ByKey(strata.keys, by_stratum(rows, strata.places, len(strata.keys), rows.mass).T, lows)


def _means(totals: ByKey) -> np.ndarray:
    return (totals.sums / np.where((totals.sums[0] > 0) & (totals.keys != 0), totals.sums[0], np.inf)).T


def _can_move(totals: ByKey) -> np.ndarray:
    """A stratum that lies within one unit goes whole or not at all, so its mean cannot."""
    return (totals.keys != 0) & (totals.lows[0] != -totals.lows[1] if len(totals.lows) else True)


class StrataSums(NamedTuple):
    gram: np.ndarray  # centred within the whole strata
    squares: np.ndarray  # its diagonal before that
    shared: ByKey

    @classmethod
    def of(cls, partition: Partition, by_unit: bool, rows: Rows) -> "StrataSums":
        split = partition(rows)
        totals, gram = _stratum_totals(split, by_unit), split.rows.gram(split.rows.mass)
        whole = totals.take(split.is_whole)
        return cls(gram - whole.sums @ _means(whole), gram.diagonal(), totals.take(~split.is_whole))


class Placed(NamedTuple):
    """A block's rows. Shared strata have the places from 0, and whole ones those after them.

    A row whose stratum's mean cannot move has the place -1. So has one that is damped to no weight.
    """

    x: Centred
    places: np.ndarray
    keys: np.ndarray  # of the strata, by `x.places`
    weight: np.ndarray
    reach: np.ndarray  # at least |x|²


@dataclass(frozen=True, eq=False)
class Strata:
    """`axes` whiten x. The `probe` is a mix of the directions that they leave out, in which x must be zero."""

    partition: Partition
    by_unit: bool
    shared: ByKey
    axes: np.ndarray
    inverse: np.ndarray
    probe: np.ndarray
    explained: np.ndarray  # the coefficients of u and of v on x
    rounding: float
    least_reach: float
    has_small_grams: bool = False  # whether it pays to take the Gram matrix of each whole stratum
    for_sample: bool = False  # whose whole strata lack rows, so that they are left as they are

    @classmethod
    def of(cls, partition: Partition, by_unit: bool, survey: StrataSums) -> "Strata | None":
        """None if the strata are too many, or rounding could spoil the leverages."""
        shared, used = survey.shared, np.flatnonzero(partition.is_used & (survey.squares > 0))
        if len(shared.keys) > MOST_SHARED or not np.isfinite(survey.gram).all():
            return None
        gram = survey.gram - shared.sums @ _means(shared)
        values, found = spectrum(gram[np.ix_(used, used)], survey.squares[used])
        directions, is_real = np.zeros((len(gram), len(used))), values > RANK_TOLERANCE
        directions[used] = found
        axes, others = directions[:, is_real] / np.sqrt(values[is_real]), directions[:, ~is_real]
        if not (rounding := ROUNDING * (1 + survey.squares @ np.square(axes).sum(axis=1))) < MARGIN / 10:
            return None
        scaled = others * np.sqrt(survey.squares)[:, None]
        if np.abs(scaled[survey.squares > WILD * survey.squares[0]]).max(initial=0) > 1e-6:
            return None  # one huge value could hide the others' variation from the probe
        inverse, probe = axes @ axes.T, others @ (np.sin(np.arange(len(gram)) + 1) @ scaled)
        explained = gram[len(partition.numeric) :][:2] @ inverse
        least = rounding / max(survey.squares[0], 1e-300) * bool(is_real.any())
        return cls(partition, by_unit, shared, axes, inverse, probe, explained, rounding, least)

    @property
    def dimension(self) -> int:
        return self.axes.shape[1]

    def __call__(self, rows: Rows) -> Placed:
        return rows.remembered("placed", self, lambda: self._placed(rows))

    def _placed(self, rows: Rows) -> Placed:
        split, count = self.partition(rows), len(self.shared.keys)
        (rows, strata, is_whole), places = split, places_in(self.shared.keys, split.strata.keys)
        means, can_move = np.zeros((len(places), rows.width)), np.zeros(len(places), bool)
        means[~is_whole], can_move[~is_whole] = (each(self.shared)[places[~is_whole]] for each in (_means, _can_move))
        if is_whole.any() and not self.for_sample:
            own = _stratum_totals(split, self.by_unit).take(is_whole)
            means[is_whole], can_move[is_whole] = _means(own), _can_move(own)
            places[is_whole] = count + np.arange(len(own.keys))
        x = Centred(rows, strata.places, means)
        reach = (1 + MARGIN) * x.quadratic(self.inverse) + self.least_reach if self.dimension else np.zeros(len(rows))
        assert rows.weight is not None
        places = np.where(rows.weight > 0, np.where(can_move, places, -1).take(strata.places), -1)
        return Placed(x, places, strata.keys, rows.weight, reach)

    def widest(self, grams: np.ndarray) -> np.ndarray:
        """At least the largest eigenvalue of each stratum's Gram matrix of x, from that of z."""
        totals = grams[:, :1]
        centred = grams - totals.transpose(0, 2, 1) * totals / (totals[:, :, :1] + 1e-300)
        rounding = ROUNDING * grams.diagonal(axis1=1, axis2=2) @ self.inverse.diagonal()
        return np.linalg.eigvalsh(self.axes.T @ centred @ self.axes)[:, -1] * (1 + MARGIN) + rounding

    def spectrum(self, gram: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of what `Centred.gram` gave, raised for rounding, and their axes."""
        values, turn = np.linalg.eigh(self.axes.T @ gram @ self.axes)
        return values + MARGIN * values.max(initial=0) + ROUNDING * squares @ self.inverse.diagonal(), self.axes @ turn


class StratumTotals(NamedTuple):
    """Centring the kept rows anew takes from a sum of squares at most each stratum's total times its deleted share."""

    shared: np.ndarray  # by stratum: the mass and the total
    whole: TopSums

    @classmethod
    def of(cls, sums: np.ndarray, shared: int) -> "StratumTotals":
        return cls(sums[:, :shared], _rates(sums[:, shared:]))

    @property
    def by_mass(self) -> TopSums:
        """Its value at a deleted mass bounds the loss."""
        return TopSums.total([_rates(self.shared), self.whole])


def _rates(sums: np.ndarray) -> TopSums:
    return TopSums.of(sums[1] / np.where(sums[0] > 0, sums[0], np.inf), sums[0])


class Spread(NamedTuple):
    """What a pass learns of x itself."""

    recentring: StratumTotals
    grams: np.ndarray  # of z in each shared stratum, where those are few
    leak: float
    levered: ByKey  # by cell: minus the leverage, where that is high

    @classmethod
    def of(cls, strata: Strata, is_table: bool, rows: Rows) -> "Spread":
        placed, shared = strata(rows), len(strata.shared.keys)
        z, places, leverage = placed.x.z, placed.places + 1, placed.weight * placed.reach
        sums = np.array([np.bincount(places, line, shared + 1)[1:] for line in (z.mass, z.mass * placed.reach)], float)
        count = sums.shape[1] if strata.has_small_grams else shared
        grams = np.zeros((0, z.width, z.width))
        if strata.dimension > 1 and count and strata.partition.has_strata and shared * z.width**2 <= MOST_GRAM_VALUES:
            grams = _grams(z, places * (places <= count), count + 1)[1:]
            sums[1, shared:count] = np.minimum(sums[1, shared:count], strata.widest(grams[shared:]))
        high = np.flatnonzero(leverage > strata.dimension / MOST_LISTED * (not is_table))
        cells, first = np.unique(rows.cell[high], return_index=True)
        levered = ByKey(cells, np.zeros((0, len(cells))), -leverage[high[first]][None])
        leak = float(z.mass @ placed.x.times(strata.probe) ** 2)
        return cls(StratumTotals.of(sums, shared), grams[:shared], leak, levered)

    def by_mass(self, strata: Strata) -> TopSums:
        shared = self.recentring.shared.copy()
        if len(self.grams):
            shared[1] = np.minimum(shared[1], strata.widest(self.grams))
        return self.recentring._replace(shared=shared).by_mass

    @property
    def highest(self) -> float:
        return -float(self.levered.lows.min(initial=0))

    def capping(self, partition: Partition, cap: float) -> Partition:
        return partition.capped(self.levered.keys, -self.levered.lows[0], cap)

    @property
    def is_sound(self) -> bool:
        return self.leak < LEAK


def _grams(rows: Rows, places: np.ndarray, count: int) -> np.ndarray:
    """Z'WZ for each stratum."""
    size, width, mass = len(rows.dense), rows.width, rows.mass
    upper = np.zeros((count, width, width))
    for i, values in enumerate(rows.dense):
        weight = values * mass
        for j in range(i, size):
            upper[:, i, j] = np.bincount(places, rows.dense[j] * weight, count)
        for codes in rows.codes:
            upper[:, i] += np.bincount(places * width + codes, weight, count * width).reshape(count, width)
    for i, first in enumerate(rows.codes):
        for second in rows.codes[i:]:
            upper += np.bincount((places * width + first) * width + second, mass, upper.size).reshape(upper.shape)
    return upper + np.triu(upper, 1).transpose(0, 2, 1)
