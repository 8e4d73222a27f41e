"""Encoded rows, and the linear algebra on their confounder matrix Z."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from subcure_spark.engine.by_key import Keyed
from subcure_spark.engine.hashing import combine, tally

T = TypeVar("T")
SHARED_WIDTH = 64  # a wider Gram matrix is too large to keep for each block


class Whole(NamedTuple):
    """Which keys of a block's rows have no rows elsewhere. The clusters of the `followed` rows must stay open."""

    ways: tuple[bool, ...] = ()  # of the clusters
    effects: tuple[bool, ...] = ()
    followed: np.ndarray = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Rows:
    """Rows that each stand for some `copies`. Rows that the model cannot tell apart share a `cell`.

    Z has `width` columns: those of `dense` (the intercept, then the numeric confounders), then one dummy per
    level. `codes` holds, for each categorical confounder, the column of Z that is 1. The dummies are never
    formed, so the cost follows the non-zero entries. Both arrays have one column per row.

    Instruments are columns of Z too, after the confounders of their kind. The arrays after `width` are there only
    where the model has that role.
    """

    treated: np.ndarray
    outcome: np.ndarray
    dense: np.ndarray
    codes: np.ndarray
    copies: np.ndarray
    cell: np.ndarray
    width: int
    weight: np.ndarray | None = None  # of one copy
    cluster: np.ndarray | None = None  # keys
    levels: np.ndarray | None = None  # keys, for each fixed effect
    unit: np.ndarray | None = None  # keys
    event: np.ndarray | None = None  # whether the outcome differs from the encoding's base
    denominator: np.ndarray | None = None  # centred as the outcome is
    measured: np.ndarray | None = None  # the outcome and any denominator, as they are stored
    # Two lines like `dense`: its change when a row is untreated, and from there when it is treated, or with a dose.
    changes: np.ndarray | None = None
    offset: np.ndarray | None = None  # of the linear predictor
    second_cluster: np.ndarray | None = None  # keys, where errors are clustered in two ways
    panel_cell: np.ndarray | None = None  # the cohort's place times the number of periods, plus the period's
    # Once the fixed effects are partialled out:
    side: np.ndarray | None = None  # the arm
    level_mass: np.ndarray | None = None  # of the row's level, for each fixed effect
    grouped: np.ndarray | None = None  # whether the row's block has its whole level of the largest effect
    working: np.ndarray | None = None  # for a likelihood: the row's own weight, and the slope of `outcome` in its own
    whole: Whole = Whole()  # a part of the rows has none
    _last: dict[str, tuple[object, Any]] = field(default_factory=dict, repr=False)
    # What follows from Z and the keys alone. Claims with the same confounders share it.
    of_design: dict[str, tuple[Any, Any]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def mass(self) -> np.ndarray:
        return self.copies if self.weight is None else self.copies * self.weight

    @property
    def arm(self) -> np.ndarray:
        """1 for the treated rows, or for those whose dose is above the usual one."""
        return self.remembered("arm", None, lambda: (self.treated > 0) * 1.0) if self.side is None else self.side

    @property
    def outcomes(self) -> list[np.ndarray]:
        return [self.outcome] if self.denominator is None else [self.outcome, self.denominator]

    def weighted(self, values: Any) -> np.ndarray:
        return values if self.weight is None else values * self.weight

    def by_cluster(self) -> Keyed:
        return self._from_design("cluster", lambda: self._keyed(self.cluster))

    def cluster_ways(self) -> list[Keyed]:
        """With two ways: each of them, and their combinations. A key's two highest bits then say which it is of."""
        if self.cluster is None or self.second_cluster is None:
            return [self.by_cluster()]
        ways = [self.cluster], [self.second_cluster], [self.cluster, self.second_cluster]
        keys = (combine(words, len(self)) >> np.uint64(2) | np.uint64(i << 62) for i, words in enumerate(ways))
        return self._from_design("cluster ways", lambda: list(map(Keyed.of, keys)))

    def whole_ways(self) -> list[bool]:
        """For each of the `cluster_ways`."""
        ways = self.whole.ways or (False,) * (1 + (self.second_cluster is not None))
        return [*ways, any(ways)] if len(ways) > 1 else list(ways)

    def following(self, positions: np.ndarray) -> "Rows":
        """For sums to which the clusters of these rows will be added."""
        return replace(self, whole=self.whole._replace(followed=positions))

    def by_unit(self) -> Keyed:
        if self.cluster is not None and self.unit is not None and np.array_equal(self.unit, self.cluster):
            return self.by_cluster()
        return self._from_design("unit", lambda: self._keyed(self.unit))

    def _keyed(self, keys: np.ndarray | None) -> Keyed:
        assert keys is not None
        for effect, levels in enumerate(() if self.levels is None else self.levels):
            if np.array_equal(levels, keys):
                return self.by_level(effect)
        return Keyed.of(keys)

    def by_level(self, effect: int) -> Keyed:
        levels = self.levels
        assert levels is not None
        return self._from_design(f"level {effect}", lambda: Keyed.of(levels[effect]))

    def take(self, positions: np.ndarray) -> "Rows":
        return self._with_arrays(lambda name: getattr(self, name).take(positions, axis=-1))

    def _with_arrays(self, make: Callable[[str], np.ndarray]) -> "Rows":
        arrays: dict[str, Any] = {name: make(name) for name in _ARRAYS if getattr(self, name) is not None}
        return Rows(**arrays, width=self.width)

    def with_copies(self, copies: np.ndarray) -> "Rows":
        return replace(self, copies=copies.astype(float, copy=False))

    def with_dense(self, dense: np.ndarray) -> "Rows":
        return self.with_columns(dense=dense)

    def with_columns(self, **arrays: Any) -> "Rows":
        """Other numbers for the same rows, which keep their clusters, levels and units."""
        kept = {kind: last for kind, last in self.of_design.items() if kind.startswith(("cluster", "level", "unit"))}
        return replace(self, **arrays, _last={}, of_design=kept)

    def _from_design(self, kind: str, compute: Callable[[], T], matrix: np.ndarray | None = None) -> T:
        last = self.of_design.get(kind)
        if last is None or not (last[0] is matrix or np.array_equal(last[0], cast(np.ndarray, matrix))):
            self.of_design[kind] = last = matrix, compute()
        return last[1]

    def remembered(self, kind: str, key: object, compute: Callable[[], T]) -> T:
        """The last result of this kind, if it was for this very key. It must not depend on the copies."""
        last = self._last.get(kind)
        if last is None or last[0] is not key:
            self._last[kind] = last = key, compute()
        return last[1]

    def where(self, mask: np.ndarray) -> "Rows":
        return self.take(np.flatnonzero(mask))

    def collapsed(self) -> "Rows":
        """One row per cell, in the order of the cells' hashes."""
        positions, copies = tally(self.cell, self.copies)
        return self.take(positions).with_copies(copies)

    @staticmethod
    def total(parts: Sequence["Rows"]) -> "Rows":
        return concatenate(parts).collapsed()

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Z b, with one entry per row in the last axis. Several b may be given as rows of a matrix."""
        product = coefficients[..., : len(self.dense)] @ self.dense
        for codes in self.codes:
            product += coefficients.take(codes, axis=-1)
        return product

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Z'v, for each row v of `values`. The copies are not counted."""
        totals = np.zeros((len(values), self.width))
        is_few = len(values) <= 3  # BLAS is then quicker with one at a time
        totals[:, : len(self.dense)] = [self.dense @ value for value in values] if is_few else values @ self.dense.T
        for codes in self.codes:
            for total, value in zip(totals, values, strict=True):
                total += np.bincount(codes, value, self.width)
        return totals

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Z'WZ."""
        if self.width <= SHARED_WIDTH and (weight == 1).all():
            return self._from_design("gram", lambda: self._gram(weight, self.dense)).copy()
        return self._gram(weight, self.dense * weight)

    def _gram(self, weight: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        size = len(self.dense)
        gram = np.zeros((self.width, self.width))
        gram[:size] = self.totals(weighted)
        gram[size:, :size] = gram[:size, size:].T
        levels = np.arange(size, self.width)
        gram[levels, levels] = gram[0, size:]
        spans = [slice(codes.min(), codes.max() + 1) for codes in self.codes] if len(self) else []
        for i, first in enumerate(spans):
            for j, second in enumerate(spans[:i]):
                shape = (first.stop - first.start, second.stop - second.start)
                pairs = (self.codes[i] - first.start) * shape[1] + (self.codes[j] - second.start)
                gram[first, second] = np.bincount(pairs, weight, shape[0] * shape[1]).reshape(shape)
                gram[second, first] = gram[first, second].T
        return gram

    def quadratic(self, matrix: np.ndarray, kind: str = "quadratic") -> np.ndarray:
        """z'Mz for each row z, with M symmetric. Do not change the result: one pass asks for it several times."""
        return self._from_design(kind, lambda: self._quadratic(matrix), matrix)

    def _quadratic(self, matrix: np.ndarray) -> np.ndarray:
        size = len(self.dense)
        half = matrix[:size, :size] @ self.dense
        result = np.zeros(len(self))
        for i, codes in enumerate(self.codes):
            half += (2 * matrix[:size]).take(codes, axis=1)
            result += matrix.diagonal().take(codes)
            for earlier in self.codes[:i]:
                result += 2 * matrix.take(codes * self.width + earlier)
        return result + np.einsum("ij,ij->j", half, self.dense)

    def matrix(self) -> np.ndarray:
        """Z itself, with its dummies. For few rows only."""
        return self.times(np.eye(self.width)).T


_ARRAYS = tuple(item.name for item in fields(Rows) if item.type in (np.ndarray, np.ndarray | None))


View = Callable[[Rows], Rows]  # the same rows with other numbers


class Measure(Protocol):
    """One pass: a summary's total over the rows that are being fitted."""

    def __call__(self, summary: Callable[[Rows], T], /) -> T: ...


def concatenate(parts: Sequence[Rows]) -> Rows:
    return parts[0]._with_arrays(lambda name: np.concatenate([getattr(part, name) for part in parts], axis=-1))
