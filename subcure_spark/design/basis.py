"""The coordinates in which a fit takes its sums.

Z'Z loses twice the digits that Z does. So a numeric column that the other columns nearly determine, such as year³
beside year and year², is replaced by what is left of it. That changes no fitted value.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.linalg import NO_DUMMIES
from subcure_spark.design.rows import Rows

EPSILON = float(np.finfo(float).eps)
TEXT_ROUNDING = 3e-14  # spreadsheets and R write fractions with 15 digits
MANY_DUMMIES = 64
_SPLITTER = 2.0**27 + 1


@dataclass(frozen=True, eq=False)
class Basis:
    """Column j of Z becomes Z · `mixes[j]`, or zero if j is `dropped`. Other columns stay as they are.

    The arrays describe the dense columns: whether storing may have `rounded` a value, whether it may be
    `fractional`, the encoded `medians`, and the medians' `offsets` from the stored zero, in encoded units.
    `instruments` lists the columns of Z that are no confounders. They never enter a confounder's mix.
    """

    width: int
    rounded: np.ndarray
    fractional: np.ndarray
    medians: np.ndarray
    offsets: np.ndarray
    instruments: tuple[int, ...] = ()
    mixes: Mapping[int, np.ndarray] = field(default_factory=dict)
    dropped: frozenset[int] = frozenset()
    dummies: slice = field(default_factory=lambda: NO_DUMMIES)  # of the widest confounder, if it has many

    @classmethod
    def of(cls, encoding: Encoding) -> "Basis":
        """The columns as they are."""
        described = [
            (c.rounded, c.fractional, (c.median - c.centre) / c.scale, abs(c.median) / c.scale)
            for c in encoding.numeric
        ]
        rounded, fractional, medians, offsets = np.array([(0, 0, 1, 0), *described], float).T
        instruments = tuple(column for name in encoding.instruments for column in encoding.columns_of(name))
        spans = [encoding.columns_of(c.name) for c in encoding.categorical if c.name not in encoding.instruments]
        widest = max(() if encoding.fixed_effects else spans, key=len, default=range(0))
        dummies = slice(widest.start, widest.stop) if len(widest) >= MANY_DUMMIES else NO_DUMMIES
        return cls(encoding.width, rounded, fractional, medians, offsets, instruments, dummies=dummies)

    @property
    def numeric(self) -> range:
        return range(1, len(self.offsets))

    def matrix(self) -> np.ndarray:
        """M, such that the new columns are Z M' before any is dropped."""
        matrix = np.eye(self.width)
        for column, mix in self.mixes.items():
            matrix[column] = mix
        return matrix

    def with_noise(self, noise: np.ndarray) -> "Basis":
        """For centred columns whose values are each off by about their column's `noise`."""
        is_numeric = np.arange(len(self.offsets)) > 0
        offsets = is_numeric * noise[: len(is_numeric)] / EPSILON
        return replace(self, rounded=is_numeric * 1.0, medians=1.0 - is_numeric, offsets=offsets)

    def plain(self) -> "Basis":
        return replace(self, mixes={}, dropped=frozenset())

    def __call__(self, rows: Rows) -> Rows:
        if not self.mixes:
            return rows
        rebased = rows.remembered("rebased", self, lambda: self._applied(rows))
        return replace(rebased, copies=rows.copies, whole=rows.whole)

    def _applied(self, rows: Rows) -> Rows:
        dense, changes = rows.dense.copy(), None if rows.changes is None else rows.changes.copy()
        for column, mix in self.mixes.items():
            dense[column] = 0 if column in self.dropped else exact_product(rows, mix)
            if changes is not None:  # those of a dropped column stay, and show that the means are not identified
                changes[:, column] = mix[: len(dense)] @ rows.changes
        return rows.with_columns(dense=dense, changes=changes)


def exact_product(rows: Rows, coefficients: np.ndarray) -> np.ndarray:
    """Z b as if it were computed with twice the digits and then rounded (Ogita, Rump and Oishi's Dot2)."""
    total, carry = np.zeros((2, len(rows)))

    def add(term: np.ndarray) -> None:
        rounded = total + term
        taken = rounded - total
        np.add(carry, (total - (rounded - taken)) + (term - taken), out=carry)
        total[:] = rounded

    for factor, values in zip(coefficients, rows.dense, strict=False):
        if factor:
            (a, b), (c, d), product = _halves(factor), _halves(values), factor * values
            carry += ((a * c - product) + a * d + b * c) + b * d
            add(product)
    for codes in rows.codes:
        add(coefficients.take(codes))
    return total + carry


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dekker's split into two numbers of 26 bits, whose products are exact."""
    spread = values * _SPLITTER
    high = spread - (spread - values)
    return high, values - high
