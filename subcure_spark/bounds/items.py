"""What each row can contribute to a deletion, exactly for the leading rows and rounded up for the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.contrast import MOST_AXES, Contrast
from subcure_spark.bounds.cross_product import confounders_of, rooted
from subcure_spark.design.conditioning import is_strained
from subcure_spark.design.linalg import Inverse
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.hashing import tally
from subcure_spark.engine.sums import add

ROUNDING = 1e-13  # per unit of the Gram matrix's condition number
_FINE, _COARSE, _LENGTH, _LEVERAGE = 16, 22, 20, 21  # float32 bits dropped: steps of 1/128, 1/2, 1/8 and 1/4


@dataclass(frozen=True)
class Items:
    """Item i stands for `copies[i]` rows. The exact items come first, and only they have `coordinates`.

    A deletion S reaches the threshold only if, with q = plus * z and M = sum of z z' over S,
        sum(gain) + (|sum(q)| + offset + sqrt(a b))^2 / (room - |M| - b) >= needed, where a and b sum `absorbed`.
    """

    copies: np.ndarray
    gain: np.ndarray
    length: np.ndarray  # |q|
    leverage: np.ndarray  # |z|^2
    plus: np.ndarray
    coordinates: np.ndarray | None  # z, one column per exact item
    needed: float
    offset: float
    room: float
    absorbed: np.ndarray | None = None  # what absorbed categories add; see one_hot.py


class Totals(NamedTuple):
    """Sums from which the contrast's claims are checked afresh."""

    gram: np.ndarray
    cross: np.ndarray
    squares: np.ndarray  # of plus outside the wild rows, and of minus in all


@dataclass(frozen=True)
class Measurements:
    exact: Rows
    bins: np.ndarray
    counts: np.ndarray
    totals: Totals

    @staticmethod
    def total(parts: Sequence["Measurements"]) -> "Measurements":
        bins = np.concatenate([part.bins for part in parts])
        positions, counts = tally(bins, np.concatenate([part.counts for part in parts]))
        exact = concatenate([part.exact for part in parts]).collapsed()
        return Measurements(exact, bins[positions], counts, add([part.totals for part in parts]))


@dataclass(frozen=True)
class Thresholds:
    """Gains above `exact` are kept exactly, and those above `fine` in narrow bins. Small values are raised."""

    exact: float
    fine: float
    length: float
    leverage: float

    @classmethod
    def of(cls, contrast: Contrast, sample: Rows, exact_share: float, fine_share: float) -> "Thresholds":
        return cls.at(np.array(_measures(contrast, sample)[:3]), exact_share, fine_share)

    @classmethod
    def at(cls, measures: np.ndarray, exact_share: float, fine_share: float) -> "Thresholds":
        gain, length, leverage = measures
        exact, fine = np.quantile(gain, [1 - min(exact_share, 1), 1 - min(fine_share, 0.3)], method="higher")
        fine = max(fine, 1e-3 * np.abs(gain).mean(), 1e-300)
        floors = (max(float(np.quantile(values, 0.7)), 1e-300) for values in (length, leverage))
        return cls(float(exact) + 1e-9 * fine, float(fine), *floors)

    @property
    def units(self) -> np.ndarray:
        return np.array([[self.fine], [self.length], [self.leverage]])


def _measures(contrast: Contrast, rows: Rows) -> tuple[np.ndarray, ...]:
    plus, minus = contrast.residuals(rows)
    leverage = contrast.leverage(rows)
    if len(contrast.wild):
        wild = contrast.is_wild(rows)
        plus[wild] = leverage[wild] = 0
    return plus**2 - minus**2, np.sqrt(leverage) * np.abs(plus), leverage, plus, minus


def record(contrast: Contrast, rows: Rows, thresholds: Thresholds | None) -> Measurements:
    """Without `thresholds`, every row is kept exactly."""
    gain, length, leverage, plus, minus = _measures(contrast, rows)
    core = rows.copies * ~contrast.is_wild(rows)
    squares = np.array([core @ plus**2, rows.copies @ minus**2])
    totals = Totals(rows.gram(rows.weighted(core)), rows.totals(rooted(rows, core * plus)[None])[0], squares)
    if thresholds is None:
        return Measurements(rows, np.zeros(0, np.uint64), np.zeros(0), totals)
    exact = gain > thresholds.exact
    bins = _bins(np.stack([gain, length, leverage]) / thresholds.units)
    if (rows.copies == 1).all():  # sorting alone is several times as quick as a tally
        distinct, counts = np.unique(bins[~exact], return_counts=True)
    else:
        positions, counts = tally(bins, rows.copies * ~exact)
        distinct = bins[positions]
    return Measurements(rows.where(exact).collapsed(), distinct, counts, totals)


def binned(measures: np.ndarray, thresholds: Thresholds) -> ByKey:
    """How many of these columns of gain, length and leverage lie in each bin."""
    return ByKey.of_keys(*np.unique(_bins(measures / thresholds.units), return_counts=True))


def bin_edges(bins: ByKey, thresholds: Thresholds) -> tuple[np.ndarray, np.ndarray]:
    """A column that covers each bin, and how many it stands for."""
    bins = bins.take(bins.sums[0] > 0)
    return _edges(bins.keys) * thresholds.units, bins.sums[0]


def _bins(scaled: np.ndarray) -> np.ndarray:
    """Round each value up by dropping the low bits of its float32, and pack the three into one word."""
    gain = scaled[0]
    gain[(gain > -0.25) & (gain < 0.25)] = 0.25
    np.maximum(scaled, np.array([[-1e30], [1], [1]]), out=scaled)
    with np.errstate(over="ignore"):
        bits = scaled.astype(np.float32).view(np.uint32)
    dropped = np.where(gain >= 1, _FINE, _COARSE).astype(np.uint32)
    negative = gain < 0
    bits[0] -= negative  # so that the cast's own rounding cannot have lowered it
    rounded = ((bits[0] >> dropped) + ~negative) << (dropped - np.uint32(_FINE))
    words = rounded.astype(np.uint64) << np.uint64(32)
    return words | (((bits[1] >> np.uint32(_LENGTH)) + 1) << np.uint32(16)) | ((bits[2] >> np.uint32(_LEVERAGE)) + 1)


def _edges(bins: np.ndarray) -> np.ndarray:
    fields = [((bins >> np.uint64(shift)) & np.uint64(0xFFFF)).astype(np.uint32) for shift in (32, 16, 0)]
    bits = [field << np.uint32(dropped) for field, dropped in zip(fields, (_FINE, _LENGTH, _LEVERAGE), strict=True)]
    return np.array(bits).view(np.float32).astype(float)


def items_of(
    contrast: Contrast, measured: Measurements, thresholds: Thresholds | None, beside: int = 0
) -> Items | None:
    """None if the table does not bear the contrast out, or is too ill-conditioned for a proof.

    `beside` counts the directions that the contrast's axes leave to the caller.
    """
    gram, cross, squares = measured.totals
    if is_strained(gram, contrast.basis):  # the axes may lack a real direction
        return None
    basis, gram = contrast.axes, confounders_of(gram, contrast.basis)
    rounding = ROUNDING * float(np.einsum("i,ij,ij->", gram.diagonal(), basis, basis))
    distortion = float(np.linalg.norm(basis.T @ gram @ basis - np.eye(basis.shape[1]))) + rounding
    if Inverse(gram, contrast.basis.dummies).rank != basis.shape[1] + beside or not distortion < 0.01:
        return None
    gain, length, leverage, plus, _ = _measures(contrast, measured.exact)
    values = np.stack([gain, length, leverage])
    if thresholds is not None:
        values = np.concatenate([values, _edges(measured.bins[measured.counts > 0]) * thresholds.units], axis=1)
    if not np.isfinite(values).all():
        return None
    coordinates = None
    if basis.shape[1] <= MOST_AXES:
        coordinates = rooted(measured.exact, measured.exact.times(basis.T)) * ~contrast.is_wild(measured.exact)
    lead = float(squares[0] - squares[1])
    return Items(
        copies=np.concatenate([measured.exact.copies, measured.counts[measured.counts > 0]]),
        gain=values[0],
        length=values[1],
        leverage=values[2],
        plus=plus,
        coordinates=coordinates,
        needed=lead - 1e-9 * abs(lead) - 10 * rounding * float(squares.sum()),
        offset=float(np.linalg.norm(basis.T @ cross)),
        room=1 - distortion - 1e-9,
    )
