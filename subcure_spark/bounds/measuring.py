"""What a proof offers, and its sums over all rows: in passes, or in memory where the table is small."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.levels import LevelIndex
from subcure_spark.design.rows import Rows, View
from subcure_spark.engine.by_key import NO_KEYS, ByKey, Reducing
from subcure_spark.engine.hashing import mix
from subcure_spark.engine.scan import Block, total
from subcure_spark.engine.turns import cached_property
from subcure_spark.problem.full_fits import projection_of
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.query import BASIC_FIELDS, fields_in_use

_DROPPED_BITS = 46  # of a float64, so that 64 bins span a doubling
_INFINITE = 0x7FF << 6  # the bin of infinity
T = TypeVar("T")
U = TypeVar("U")
SMALL_VALUES = 3_000_000  # up to here, the model's columns come to the driver
PASSES = {"auto": 5, "tight": 60}
WORK_ON_FEW_CELLS = {"auto": 4e5, "tight": 5e6}  # for a large one with few distinct rows
FEW_VALUES = 64  # of a numeric confounder in the sample, which may then define strata
KNOWN_FIELDS = BASIC_FIELDS | {"weights", "cluster_by", "errors", "fixed_effects", "instruments", "continuous"}


@dataclass(frozen=True, eq=False)
class TopSums:
    """Of the positive values, highest bin first. `totals` has each bin's count and sum, then sums of other columns."""

    bins: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, copies: np.ndarray, *others: np.ndarray) -> "TopSums":
        values = np.where(np.isnan(values), np.inf, values)
        used = np.flatnonzero((values > 0) & (copies > 0))
        values, copies = values[used], copies[used]
        lines = [copies, copies * values, *(copies * column[used] for column in others)]
        return cls._binned(values.view(np.int64) >> _DROPPED_BITS, lines)

    @classmethod
    def total(cls, parts: Sequence["TopSums"]) -> "TopSums":
        return cls._binned(np.concatenate([part.bins for part in parts]), np.hstack([part.totals for part in parts]))

    @classmethod
    def _binned(cls, bins: np.ndarray, lines: Sequence[np.ndarray] | np.ndarray) -> "TopSums":
        highest = bins.max(initial=0)
        places = highest - bins
        totals = np.array([np.bincount(places, line) for line in lines], float)
        used = np.flatnonzero(totals[0])
        return cls(highest - used, totals[:, used])

    def _last(self, k: float) -> tuple[int, float]:
        """The bin of the k-th value, and how many of its values are among the first k."""
        reach = np.cumsum(self.totals[0])
        place = int(np.searchsorted(reach, k))
        return place, k - (reach[place - 1] if place else 0)

    def _edges(self, place: int) -> np.ndarray:
        return (np.minimum(self.bins[place] + np.arange(2), _INFINITE) << _DROPPED_BITS).view(float)

    def __call__(self, k: float) -> float:
        """No k of the values have a larger sum."""
        place, taken = self._last(k)
        whole = float(self.totals[1, :place].sum())
        if place == len(self.bins) or not taken:
            return whole * (1 + 1e-12)
        (count, total), (low, high) = self.totals[:2, place], self._edges(place)
        return np.inf if np.isinf(high) else (whole + min(taken * high, total - (count - taken) * low)) * (1 + 1e-12)

    def value_at(self, k: int) -> float:
        """About the k-th value, or the last."""
        return float(self._edges(min(self._last(k)[0], len(self.bins) - 1))[0]) if len(self.bins) else 0.0

    def others(self, k: int) -> np.ndarray:
        """About the other columns' sums over the rows of the k largest values."""
        place, taken = self._last(k)
        share = taken / self.totals[0, place : place + 1]
        return self.totals[2:, :place].sum(axis=1) + self.totals[2:, place : place + 1] @ share


def first_size(is_possible: Callable[[int], bool], high: int) -> int:
    """The first size from 1 that is possible, or `high`. Where a size is not, no smaller one may be."""
    return bisect_left(range(high), True, lo=1, key=is_possible)


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows as the proofs see them: in the basis, and with the keys of every discrete column as their `levels`.

    Those are the fixed effects, the categorical confounders, and the `few_valued` numeric ones, in that order.
    """

    encoding: Encoding
    basis: Basis
    few_valued: tuple[int, ...]

    @property
    def index(self) -> LevelIndex | None:
        return projection_of(self.encoding).index if self.encoding.fixed_effects else None

    @property
    def categorical(self) -> list[int]:
        return [i for i, column in enumerate(self.encoding.categorical) if column.start not in self.basis.instruments]

    def __call__(self, rows: Rows, raw: Rows) -> Rows:
        rows = self.basis(rows)
        keys = [*raw.codes[self.categorical], *(raw.dense[list(self.few_valued)] + 0.0).view(np.int64)]
        keys = [*(() if rows.levels is None else rows.levels.view(np.int64)), *keys]
        return rows.with_columns(levels=np.array(keys, np.int64).reshape(len(keys), len(rows)).view(np.uint64))

    def pieces(self, block: Block) -> Iterator[Rows]:
        rows = self(block.derive(self.encoding), block.derive(self.encoding.raw))
        levels = rows.by_level(self.index.largest) if self.index else None
        width = rows.width + (self.index.size if self.index else 0)
        if levels is None or (count := len(levels.keys) * width // LIMITS.proof_piece_values + 1) == 1:
            yield rows
            return
        pieces = (mix(levels.keys) % np.uint64(count))[levels.places]
        yield from (rows.where(pieces == piece) for piece in range(count))


@dataclass(frozen=True, eq=False)
class _Summing(Generic[T]):
    """A kernel."""

    layout: Layout
    view: View
    summary: Callable[[Rows], T]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.layout.encoding.columns

    def __call__(self, block: Block) -> T:
        return total([self.summary(self.view(rows)) for rows in self.layout.pieces(block)])

    def merge(self, parts: list[T]) -> T:
        return total(parts)


@dataclass(frozen=True, eq=False)
class _ByKey(Generic[T, U]):
    """A kernel whose two parts share their work on a block."""

    summing: _Summing[tuple[ByKey, U]]
    column: str
    reduce: Callable[[ByKey], T]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.summing.columns

    def reducing(self, totals: ByKey = NO_KEYS) -> Reducing[T]:
        return Reducing(self.column, self.columns, lambda _: totals, self.reduce)

    def __call__(self, block: Block) -> tuple[tuple[ByKey, list[T]], U]:
        totals, others = self.summing(block)
        return self.reducing(totals)(block), others

    def merge(self, parts: list[tuple[tuple[ByKey, list[T]], U]]) -> tuple[tuple[ByKey, list[T]], U]:
        return self.reducing().merge([keyed for keyed, _ in parts]), total([others for _, others in parts])


def _both(first: Callable[[Rows], T], second: Callable[[Rows], U], rows: Rows) -> tuple[T, U]:
    return first(rows), second(rows)


def _same(rows: Rows) -> Rows:
    return rows


class OutOfWorkError(Exception):
    pass


@dataclass(eq=False)
class Measurer:
    """It sums rows as its `view` shows them. The items to delete are the values of `unit`, or else rows.

    `work` is the share of its budget that a proof may still spend.
    """

    problem: Problem
    unit: str | None
    work: float = 1.0
    view: View = _same
    item_rows: float = 1.0  # in an item of the known repair
    source: "Measurer | None" = None  # that has the sample
    open_keys: int = 0  # whose totals came to the driver in the last pass by key

    @cached_property
    def _held(self) -> tuple[Layout, Rows, bool]:
        if self.source is not None:
            return self.source.layout, self.view(self.source.sample), self.source.is_whole
        problem, profile, basis = self.problem, self.problem.profile, self.problem.before.basis
        raw = problem.encoding.raw(Block.of(profile.sample)).with_copies(profile.sample_counts).collapsed()
        numeric = (column for column in range(1, len(raw.dense)) if column not in basis.instruments)
        few_valued = tuple(column for column in numeric if len(np.unique(raw.dense[column])) <= FEW_VALUES)
        layout = Layout(problem.encoding, basis, few_valued)
        if not profile.sample_is_whole and self.is_small:
            return layout, problem.table.scan(_Summing(layout, _same, Rows.collapsed), "collecting for the proof"), True
        sample = layout(problem.sample, raw)
        return layout, sample.with_copies(sample.copies * (problem.rows / sample.copies.sum())), profile.sample_is_whole

    @property
    def is_small(self) -> bool:
        return self.problem.rows <= min(LIMITS.proof_rows, SMALL_VALUES / self.problem.encoding.values_per_row)

    @property
    def layout(self) -> Layout:
        return self._held[0]

    @property
    def sample(self) -> Rows:
        """Its copies add up to the table's rows."""
        return self._held[1]

    @property
    def is_whole(self) -> bool:
        """Whether the sample is the table."""
        return self._held[2]

    def seeing(self, view: View, work: float = 1.0) -> "Measurer":
        return Measurer(self.problem, self.unit, work, view, self.item_rows, self.source or self)

    def spend(self, work: float) -> None:
        """Passes, or in memory about microseconds."""
        if self.work < 1e-9 or self.problem.out_of_time():
            raise OutOfWorkError
        on_driver = {"auto": LIMITS.proof_work, "tight": LIMITS.tight_proof_work}
        budgets = PASSES if not self.is_whole else on_driver if self.is_small else WORK_ON_FEW_CELLS
        self.work -= work / budgets[self.problem.options.bound]

    def total(self, summary: Callable[[Rows], T], purpose: str) -> T:
        if self.is_whole:
            return summary(self.sample)
        return self.problem.table.scan(_Summing(self.layout, self.view, summary), purpose)

    def by_key(
        self,
        column: str,
        totals: Callable[[Rows], ByKey],
        reduce: Callable[[ByKey], T],
        summary: Callable[[Rows], U],
        purpose: str,
    ) -> tuple[T, U]:
        """The total of what `reduce` makes of the keys' totals, and in the same pass that of a `summary`."""
        if self.is_whole:
            return reduce(totals(self.sample)), summary(self.sample)
        kernel = _ByKey(_Summing(self.layout, self.view, partial(_both, totals, summary)), column, reduce)
        keyed, others = self.problem.table.scan(kernel, purpose)
        self.open_keys = len(keyed[0].keys)
        return kernel.reducing().finish(keyed), others


KNOWN_FIELDS |= {"unit", "test", "singletons", "effect", "denominator", "control", "ssc"}
KNOWN_FIELDS |= {"family", "exposure", "offset"}


class Proof(ABC):
    is_sharp = False  # whether no other proof can give more

    def knows(self, problem: Problem) -> bool:
        """A field of the query that was added after the proofs voids them."""
        return KNOWN_FIELDS.issuperset(fields_in_use(problem.query)) and self.covers(problem)

    @abstractmethod
    def covers(self, problem: Problem) -> bool:
        """Whether it is about this model's estimate."""

    def obstacle(self, problem: Problem) -> str | None:
        """Why it fails on this problem all the same. It completes "... because"."""
        return None

    @abstractmethod
    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        """Between `low`, which is known, and `high`."""
