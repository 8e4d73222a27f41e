"""The scan interface: run a NumPy kernel over a table's Arrow blocks, and merge or sum the small results."""

import logging
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast

import numpy as np
import pyarrow as pa

from subcure_spark.engine.values import Derived, identity_of

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

T = TypeVar("T")
Arrays = tuple[np.ndarray, ...]
MERGE_WIDTH = 8
EVERY_COPY = np.iinfo(np.int64).max
SPREAD = -1  # the part of a row whose group is too large for one block
COPIES = "\0copies"  # a column that says how much of each row is still there, where that is not all

log = logging.getLogger("subcure_spark")


def add(parts: Sequence[T | None]) -> T:
    given: list[Any] = [part for part in parts if part is not None]
    fields = zip(*given, strict=True)
    make: Any = getattr(type(given[0]), "_make", tuple)
    return make(map(total, fields))


def total(terms: Sequence[Any]) -> Any:
    """Tuples, lists and dicts add up item by item. A type with a `total` adds many terms at once, which is quicker."""
    if isinstance(terms[0], tuple):
        return add(terms)
    if isinstance(terms[0], list):
        return [total(each) for each in zip(*terms, strict=True)]
    if type(terms[0]) is dict:
        return {key: total([term[key] for term in terms]) for key in terms[0]}
    return terms[0].total(terms) if hasattr(terms[0], "total") else sum(terms[1:], terms[0])


def subtract(whole: T, part: T) -> T:
    both: list[Any] = [whole, part]
    return type(both[0])(*(a - b for a, b in zip(*both, strict=True)))


log.setLevel(log.level or logging.WARNING)  # progress only on request: importing pyfixest sets the root logger to INFO


class Block:
    """Some of a table's rows. The local engine keeps its blocks, so `derive` pays once for all passes.

    No value that it has in one of the `whole` columns occurs in another block of the scan.
    """

    def __init__(self, columns: Mapping[str, pa.Array], size: int, whole: Collection[str] = ()) -> None:
        self._columns, self.whole = columns, whole
        self._shared: dict[Hashable, Any] | None = None
        self._derived: dict[Hashable, tuple[Hashable, Any]] = {}
        self.size = size

    @classmethod
    def of(cls, data: pa.Table | pa.RecordBatch, names: Sequence[str] | None = None) -> "Block":
        arrays = [contiguous(column) for column in data.columns]
        return cls(dict(zip(data.schema.names if names is None else names, arrays, strict=True)), len(data))

    def __getitem__(self, name: str) -> pa.Array:
        if isinstance(name, Derived) and name not in self._columns:
            return self.derive(name.computation)
        return self._columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def with_columns(self, given: dict[str, pa.Array]) -> "Block":
        return Block(ChainMap(given, cast(Any, self._columns)), self.size, self.whole)

    def take(self, positions: np.ndarray, names: Iterable[str]) -> "Block":
        indices = pa.array(positions, pa.int64())
        return Block({name: self[name].take(indices) for name in names}, len(positions))

    def anew(self, sharing: bool = False) -> "Block":
        """The same rows, with nothing derived. Copies that are `sharing` keep what is `shared`, for each other."""
        if sharing and self._shared is None:
            self._shared = {}
        block = Block(self._columns, self.size, self.whole)
        block._shared = self._shared if sharing else None
        return block

    def supposing(self, sources: Iterable[str], given: Mapping[Any, pa.Array]) -> "Block":
        """Some columns of these rows, where other values are `given` for some of them, and for some recipes."""
        block = Block({name: given[name] if name in given else self[name] for name in sources}, self.size)
        block._derived = {recipe: (recipe, values) for recipe, values in given.items() if callable(recipe)}
        return block

    def converted(self, name: str, convert: Callable[[pa.Array], T]) -> T:
        """`convert(self[name])`, which must not be changed."""
        return self.shared((identity_of(name), convert), lambda: convert(self[name]))

    def shared(self, request: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, which must not be changed. Equal requests of the copies that are `sharing` get one result."""
        if self._shared is None:
            return compute()
        if request not in self._shared:
            self._shared[request] = compute()
        return self._shared[request]

    def to_arrow(self) -> pa.Table:
        return pa.table(dict(self._columns))

    def derive(self, recipe: Callable[["Block"], T]) -> T:
        """`recipe(self)`, remembered under the recipe, which must be hashable. Recipes of one `slot` take turns."""
        slot = getattr(recipe, "slot", None) or recipe
        known = self._derived.get(slot)
        if known is None or (slot is not recipe and known[0] != recipe):
            self._derived[slot] = known = recipe, recipe(self)
        return known[1]


def contiguous(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


class Kernel(Protocol[T]):
    """One pass. It is pickled to the executors, and its result must stay small.

    `merge` must give the same result for any grouping and order of blocks, and accept its own output.
    A kernel must also accept a block without rows. Its `columns` may repeat.
    """

    @property
    def columns(self) -> Sequence[str]: ...

    def __call__(self, block: Block) -> T: ...

    def merge(self, parts: list[T]) -> T: ...


@dataclass(frozen=True, eq=False)
class Scan(Generic[T]):
    """A kernel made of functions, which must not refer to a table. By default, the blocks' results are summed."""

    columns: Sequence[str]
    measure: Callable[[Any], T]
    merge: Callable[[list[T]], T] = total

    def __call__(self, block: Any) -> T:
        return self.measure(block)


def keeping(columns: Sequence[str], arrays_of: Callable[[Any], Arrays], kept: Callable[..., Arrays]) -> Scan[Arrays]:
    """Some arrays of each block, of which `kept` makes fewer, and then again from those of several blocks."""
    return Scan(
        columns,
        lambda block: kept(*arrays_of(block)),
        lambda parts: kept(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))),
    )


def named(**kernels: Kernel[Any] | None) -> Scan[SimpleNamespace]:
    """Several kernels in one pass. Each one's result is the attribute of its name, and None for None."""
    given = {name: kernel for name, kernel in kernels.items() if kernel is not None}

    def results(result_of: Callable[[str, Kernel[Any]], object]) -> SimpleNamespace:
        return SimpleNamespace(**dict.fromkeys(kernels) | {name: result_of(name, given[name]) for name in given})

    return Scan(
        [column for kernel in given.values() for column in kernel.columns],
        lambda block: results(lambda _, kernel: kernel(block)),
        lambda parts: results(lambda name, kernel: kernel.merge([getattr(part, name) for part in parts])),
    )


def each_of(kernels: Sequence[Kernel[T]]) -> Scan[list[T]]:
    """Any number of kernels of one kind in one pass."""
    return Scan(
        [column for kernel in kernels for column in kernel.columns],
        lambda block: [kernel(block) for kernel in kernels],
        lambda parts: [kernel.merge([part[i] for part in parts]) for i, kernel in enumerate(kernels)],
    )


def merge_all(kernel: Kernel[T], parts: Iterable[T]) -> list[T]:
    """Merge a stream of results while holding only a few. Returns one result, or none for no parts."""
    held: list[T] = []
    for part in parts:
        held.append(part)
        if len(held) == MERGE_WIDTH:
            held = [kernel.merge(held)]
    return [kernel.merge(held)] if held else []


@dataclass(frozen=True)
class Marks:
    """Per row, how many rows of its `group` to delete: 0, `EVERY_COPY`, or some of a set of exact copies."""

    quota: np.ndarray
    group: np.ndarray

    @classmethod
    def of(cls, matches: np.ndarray) -> "Marks":
        return cls(np.where(matches, EVERY_COPY, 0), np.zeros(len(matches), np.uint64))

    @classmethod
    def joined(cls, parts: Sequence["Marks"]) -> "Marks":
        return cls(np.concatenate([part.quota for part in parts]), np.concatenate([part.group for part in parts]))


class Selection(Protocol):
    """The rows that a repair deletes, in a form that can be pushed back over the table."""

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def counts_copies(self) -> bool:
        """Whether some quota is neither 0 nor `EVERY_COPY`."""

    def __call__(self, block: Block) -> Marks: ...


def within_quota(marks: Marks) -> np.ndarray:
    """Which rows go, when all the marked rows are at hand: the first copies of each group."""
    deleted = marks.quota == EVERY_COPY
    shared = np.flatnonzero((marks.quota > 0) & ~deleted)
    shared = shared[np.argsort(marks.group[shared], kind="stable")]
    groups = marks.group[shared]
    deleted[shared] = np.arange(len(shared)) - np.searchsorted(groups, groups) < marks.quota[shared]
    return deleted


class Parts(Protocol):
    """Each row's part. Equal ones group alike."""

    @property
    def parts(self) -> int: ...

    @property
    def whole(self) -> Collection[str]:
        """The columns of which a part holds whole values."""

    def __call__(self, block: Block) -> np.ndarray: ...


def by_part(parts: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int, int]]]:
    """An order of the rows, and each part with the place where it starts in that order and its length."""
    order, counts = np.argsort(parts, kind="stable"), np.bincount(parts - SPREAD)
    starts = np.cumsum(counts) - counts
    return order, [(int(i) + SPREAD, int(starts[i]), int(counts[i])) for i in np.flatnonzero(counts)]


class Table(ABC):
    """A table that can be scanned. `passes` counts the scans."""

    engine: str
    schema: pa.Schema
    passes: int = 0
    notes: Sequence[str] = ()  # for the summary

    def scan(self, kernel: Kernel[T], purpose: str = "") -> T:
        self.announce(purpose)
        return self._scan(kernel)

    def announce(self, purpose: str) -> None:
        self.passes += 1
        if purpose:
            log.info("Pass %d: %s", self.passes, purpose)

    def watch(self, columns: Sequence[str]) -> None:  # noqa: B027
        """From now on, raise `DataChangedError` if these columns differ between passes."""

    def hold(self, columns: Collection[str]) -> None:  # noqa: B027
        """Keep these columns from the next pass on, until `release`, so that later passes are cheap."""

    def release(self) -> None:  # noqa: B027
        """Free what `hold` keeps. Later passes read the table again."""

    @property
    def is_holding(self) -> bool:
        return False

    def holds(self, columns: Iterable[str]) -> bool:
        return False

    def reuse_similar(self, value: T, is_alike: Callable[[T], bool]) -> T:
        """An earlier value of another audit on the same passes, if one is alike, so that the two can share work."""
        return value

    def narrowed(self, column: str, values: pa.ChunkedArray) -> "Table":
        """A table with at least the rows that have one of these values, and as few others as is cheap."""
        return self

    def selected(self, selection: Selection) -> "Table | None":
        """The selected rows as they are now. None for a table that cannot change."""
        return None

    def session(self) -> "SparkSession | None":
        """The session that holds the table, if one does."""
        return None

    def files(self) -> list[str]:
        """Where the table's data lies, as far as that is known."""
        return []

    def rows_outside(self) -> int:
        """How many rows scans do not see, because `where` leaves them out."""
        return 0

    def filtered(self, where: str | None) -> "Table":
        """Another table of the same data, of which only the rows that satisfy `where` are scanned."""
        raise NotImplementedError

    def united(self, tables: Sequence["Table"]) -> tuple["Table", list[str | None]]:
        """From filtered copies of this table, one with all their rows, and the column that marks the rows of each."""
        raise NotImplementedError

    def grouped(self, grouping: Parts) -> "Table":
        """A copy after `group`, with a `release` of its own."""
        raise NotImplementedError

    @abstractmethod
    def projected(self, columns: Sequence[str]) -> "Table":
        """A table whose rows have only these columns."""

    @abstractmethod
    def _scan(self, kernel: Kernel[T]) -> T: ...

    @abstractmethod
    def group(self, grouping: Parts) -> None:
        """From now on, each part is one block of a scan. Rows that are `SPREAD` make further blocks."""

    @abstractmethod
    def repeated_values(self, column: str) -> list[object]:
        """A few values that occur more than once in the column."""

    @abstractmethod
    def frame_of(self, data: pa.Table) -> Any:
        """A small table as a frame of the kind that was passed in."""

    @abstractmethod
    def removed(self, selection: Selection) -> Any:
        """The selected rows, as a frame of the kind that was passed in."""

    @abstractmethod
    def kept(self, selection: Selection) -> Any:
        """All other rows, as a frame of the kind that was passed in."""

    @abstractmethod
    def stream(self, selection: Selection, *, removed: bool) -> Iterator[pa.Table]:
        """The removed or the kept rows in pieces, on the driver. There is at least one piece."""
