"""What each row contributes to a fit, and from that the two histograms from which the yardstick deals new tables.

A member is a row or a unit. Its score is side * loading * residual, where the side is 1 or -1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import mix
from subcure_spark.engine.values import factorise

_MANTISSA = 52
_BASE = np.uint64(1_000_003)  # of the keys, which may wrap around
_OFF_EDGE = 2**0.125  # round numbers must not lie on a bin's edge, where rounding would decide their bin
DESIGN_BITS = {"side": 0, "drawn": 0, "blank": 0, "loading": 2, "room": 2, "chance": 2}
RESIDUAL_BITS = {"drawn": 0, "blank": 0, "residual": 3, "first_stage": 1, "size": 0}
LEAST_SHARE = 1e-12  # of an average row's. A member with less has no part in the effect
LEAST_ROOM, FULL_ROOM = 0.05, 0.9917  # of 1 - leverage. No group of a whole number of rows lies on the second
HEAVY = 2.0  # times an average row's share
GROUPS = ("treated", "control", "heavy", "raising")  # whose members are counted in each bin of the residuals

Features = dict[str, np.ndarray | float]  # one number stands for all members


class Contributions(NamedTuple):
    """Per row: its outcome's factor in the effect, its term in the sandwich, and its leverage.

    `share` is its part of the information about the effect. The shares add up to 1.
    """

    loading: np.ndarray
    score: np.ndarray
    leverage: np.ndarray
    share: np.ndarray
    first_stage: np.ndarray | float = 0.0  # with instruments: the loading times the first stage's residual
    room: np.ndarray | float = 1.0  # 1 - its leverage on the fixed effects, which `leverage` leaves out


@dataclass(frozen=True, eq=False)
class Histogram:
    """Each bin's count, and its `means` of some features. Those in `bits` have 2^bits bins to a doubling."""

    counts: np.ndarray
    means: dict[str, np.ndarray]
    bits: Mapping[str, int]

    @classmethod
    def of(
        cls,
        counts: np.ndarray,
        features: Mapping[str, np.ndarray | float],
        bits: Mapping[str, int],
        floors: Mapping[str, float] = {},
    ) -> "Histogram":
        """All values whose size is below a feature's floor share a bin."""
        arrays = {name: values for name, values in features.items() if isinstance(values, np.ndarray)}
        flags = [name for name, values in arrays.items() if values.dtype == bool]  # at most 8
        keys, marks = np.zeros(len(counts), np.uint64), np.zeros(len(counts), np.uint8)
        for name in (name for name in bits if name in arrays and name not in flags):
            words = arrays[name] * _OFF_EDGE
            if name in floors:
                words[np.abs(arrays[name]) < floors[name]] = 0
            keys += np.right_shift(words.view(np.uint64), np.uint64(_MANTISSA - bits[name]), out=words.view(np.uint64))
            keys *= _BASE
        for name in reversed(flags):
            marks += marks + arrays[name]
        keys <<= np.uint64(8)
        keys |= marks  # bins that are split by the flags need no sums of them
        codes, found = factorise(pa.array(keys))
        places, distinct, weights = codes.astype(np.intp), found.to_numpy(), None if (counts == 1).all() else counts
        totals, order = np.bincount(places, weights, len(distinct)) * 1.0, np.argsort(distinct)
        used = order[totals[order] > 0]

        def mean(name: str) -> np.ndarray:
            if name not in arrays:
                return np.full(len(used), features[name], float)
            if name in flags:
                return (distinct[used] >> np.uint64(flags.index(name)) & np.uint64(1)) * 1.0
            sums = np.bincount(places, arrays[name] if weights is None else weights * arrays[name], len(totals))
            return sums[used] / totals[used]

        return cls(totals[used], {name: mean(name) for name in features}, bits)

    @classmethod
    def total(cls, parts: Sequence["Histogram"]) -> "Histogram":
        means = {name: np.concatenate([part[name] for part in parts]) for name in parts[0].means}
        return cls.of(np.concatenate([part.counts for part in parts]), means, parts[0].bits)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.means[name]

    def __len__(self) -> int:
        return len(self.counts)

    def where(self, mask: np.ndarray) -> "Histogram":
        return Histogram(self.counts[mask], {name: values[mask] for name, values in self.means.items()}, self.bits)

    def coarser(self, fewer_bits: int, floors: Mapping[str, float]) -> "Histogram":
        bits = {name: kept - fewer_bits for name, kept in self.bits.items()}
        return Histogram.of(self.counts, self.means, bits, floors)

    def median_size(self, name: str) -> float:
        """Of the values that are more than rounding."""
        sizes = np.abs(self[name])
        order = np.argsort(sizes)
        counts = np.cumsum((self.counts * (sizes > 1e-9 * sizes.max(initial=0)))[order])
        return float(sizes[order[np.searchsorted(counts, counts[-1] / 2)]]) if len(sizes) else 0.0


class UnitSums(NamedTuple):
    """Sums over each unit's rows."""

    score: np.ndarray
    squares: np.ndarray  # of the loadings
    signed_squares: np.ndarray
    share: np.ndarray
    treated: np.ndarray
    first_stage: np.ndarray
    events: np.ndarray

    @classmethod
    def terms(cls, rows: Rows, found: Contributions) -> "UnitSums":
        """What each row adds to them."""
        signed, events = found.loading * np.abs(found.loading), 1.0 if rows.event is None else rows.event
        terms = found.score, np.abs(signed), signed, found.share, rows.arm, found.first_stage, events
        return cls(*(np.broadcast_to(term, len(rows)) for term in terms))

    @property
    def lean(self) -> np.ndarray:
        return self.signed_squares / np.maximum(self.squares, 1e-300)

    @property
    def is_contrast(self) -> np.ndarray:
        return np.abs(self.lean) < 0.3

    def is_unchanged(self, sizes: np.ndarray) -> np.ndarray:
        return (self.treated == 0) | (self.treated == sizes)


class Residuals(NamedTuple):
    """`variance` is the sum of the members' squared influences.

    A member is `drawn` if its outcome is one yes or no, and `chance` is then its fitted probability of an event.
    Other members are `blank` if they have no event.
    """

    design: Histogram
    residuals: Histogram
    variance: float

    @classmethod
    def of_rows(cls, rows: Rows, found: Contributions, count: int, step: float) -> "Residuals":
        """`count` is all the rows of the table, and `step` is the encoding's."""
        room, loading = found.room + found.share - found.leverage, np.abs(found.loading)
        share, treated = np.abs(found.share) * count, rows.arm > 0
        is_live = (share > LEAST_SHARE) & (loading > 0)
        divisor = found.loading if is_live.all() else np.where(is_live, found.loading, np.inf)
        features: Features = {"side": found.loading > 0, "loading": loading, "share": share, "room": 1.0, "size": 1.0}
        features |= {"residual": found.score / divisor, "treated": treated, "control": ~treated}
        features |= {"first_stage": found.first_stage / divisor if np.ndim(found.first_stage) else 0.0}
        features |= _events(rows.event, features["residual"], step, True) | _marks(share, found.score)
        counts, squares = rows.copies * is_live, found.score**2
        if room.min(initial=1) <= FULL_ROOM:
            features["room"] = room = np.where(room > FULL_ROOM, 1, np.maximum(room, LEAST_ROOM))
            features |= {name: features[name] / np.sqrt(room) for name in ("loading", "residual", "first_stage")}
            features["share"], squares = share / room, squares / room
        return cls._binned(counts, features, counts @ squares)

    @classmethod
    def of_units(
        cls, units: UnitSums, keys: np.ndarray, sizes: np.ndarray, count: int, step: float, has_controls: bool
    ) -> "Residuals":
        """A unit's side is that of its loadings. Where those cancel, its score is a contrast within the unit.

        If many such units are never treated, they make one side, as in a difference in differences. Otherwise a high
        outcome may push either way, so the key picks the side on which a unit is dealt.
        """
        lean, is_contrast, is_unchanged = units.lean, units.is_contrast, units.is_unchanged(sizes)
        own = np.where(is_contrast, ~(is_unchanged & has_controls), lean > 0)
        sides = np.where(is_contrast & (not has_controls), mix(keys) >> np.uint64(63) > 0, own)
        share, is_one_sided = np.abs(units.share) * (count / sizes), np.abs(lean) > 0.999
        is_live, loading = (share > LEAST_SHARE) & (units.squares > 0), np.sqrt(units.squares / sizes)
        divisor = np.where(is_live, np.where(own, loading, -loading), np.inf)
        features: Features = {"side": sides, "loading": loading, "share": share, "room": 1.0, "size": sizes}
        features |= {"residual": units.score / divisor, "first_stage": units.first_stage / divisor}
        features |= {"treated": is_one_sided & (units.treated == sizes), "control": is_one_sided & (units.treated == 0)}
        features |= _events(units.events > 0, features["residual"], step, sizes == 1) | _marks(share, units.score)
        return cls._binned(is_live * 1.0, features, is_live @ units.score**2)

    @classmethod
    def _binned(cls, counts: np.ndarray, features: Features, variance: float) -> "Residuals":
        design = Histogram.of(counts, {name: features[name] for name in (*DESIGN_BITS, "share")}, DESIGN_BITS)
        residuals = Histogram.of(counts, {name: features[name] for name in (*RESIDUAL_BITS, *GROUPS)}, RESIDUAL_BITS)
        return cls(design, residuals, float(variance))


class UnitResiduals(NamedTuple):
    """Binned in both ways, since only the whole table shows whether it has controls."""

    control_share: float
    with_controls: Residuals
    without: Residuals

    @classmethod
    def of(cls, units: UnitSums, keys: np.ndarray, sizes: np.ndarray, count: int, step: float) -> "UnitResiduals":
        first = Residuals.of_units(units, keys, sizes, count, step, True)
        second = Residuals.of_units(units, keys, sizes, count, step, False) if units.is_contrast.any() else first
        return cls(float(units.share @ (units.is_contrast & units.is_unchanged(sizes))), first, second)

    @property
    def binned(self) -> Residuals:
        return self.with_controls if self.control_share > 0.05 else self.without


def _events(event: np.ndarray | None, residual: np.ndarray | float, step: float, is_row: np.ndarray | bool) -> Features:
    if event is None or not step:
        return {"drawn": 0.0, "chance": 0.0, "blank": 0.0 if event is None else ~event}
    chance = np.clip(event - residual / step, 0, 1)
    if is_row is True:
        return {"drawn": 1.0, "chance": chance, "blank": 0.0}
    return {"drawn": is_row, "chance": chance * is_row, "blank": ~(event | is_row)}


def _marks(share: np.ndarray, score: np.ndarray) -> Features:
    return {"heavy": share > HEAVY, "raising": score > 0}
