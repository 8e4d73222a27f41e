"""A histogram in several dimensions that needs no scale, and adds up over blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.engine.values import factorise

_MANTISSA = 52
_BASE = np.uint64(1_000_003)  # of the keys, which may wrap around
_OFF_EDGE = 2**0.125  # round numbers must not lie on a bin's edge, where rounding would decide their bin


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
