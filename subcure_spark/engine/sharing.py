"""Several audits on one table. Each sees a `SharedTable`, and the scheduler makes one pass of their scans."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import SPREAD, Block, Kernel, Parts, Selection, Table, each_of
from subcure_spark.engine.turns import Abandoned, Coroutine
from subcure_spark.engine.values import sources_of

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

T = TypeVar("T")


class SharedPassFailed(Abandoned):
    """A pass failed as a whole, so it is not known which audit is at fault."""


@dataclass(frozen=True)
class _Isolated(Generic[T]):
    """A kernel on the rows that its `flag` marks. Its error is its result, so that the other kernels go on.

    It gets blocks of its own, which it keeps in `blocks` if the table keeps its blocks too.
    """

    kernel: Kernel[T]
    flag: str | None
    blocks: dict[Block, Block] | None

    @property
    def columns(self) -> tuple[str, ...]:
        return (*sources_of(self.kernel.columns), *filter(None, [self.flag]))

    def __call__(self, block: Block) -> T | Exception:
        if self.flag is not None:
            own = block.take(np.flatnonzero(_flagged(block, self.flag)), sources_of(self.kernel.columns))
            own.whole = block.whole
        else:
            own = block.anew(sharing=True) if self.blocks is None else self.blocks.setdefault(block, block.anew())
        return _caught(self.kernel, own)

    def merge(self, parts: list[Any]) -> T | Exception:
        return next((part for part in parts if isinstance(part, Exception)), None) or _caught(self.kernel.merge, parts)


def _caught(function: Callable[[Any], T], argument: object) -> T | Exception:
    try:
        return function(argument)
    except Exception as error:
        return error


def _flagged(block: Block, flag: str) -> np.ndarray:
    return block[flag].to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class _FlaggedParts:
    """Rows outside an audit's filter are spread, so that they do not swell its parts."""

    grouping: Parts
    flag: str | None

    @property
    def parts(self) -> int:
        return self.grouping.parts

    @property
    def whole(self) -> Collection[str]:
        return self.grouping.whole

    def __call__(self, block: Block) -> np.ndarray:
        parts = self.grouping(block)
        return parts if self.flag is None else np.where(_flagged(block, self.flag), parts, SPREAD)


@dataclass(frozen=True)
class _Request:
    """`wanted` is a column, and those of its values whose rows are enough."""

    kernel: _Isolated[Any]
    purpose: str
    parts: _FlaggedParts | None
    wanted: tuple[str, pa.ChunkedArray] | None


@dataclass
class Scheduler:
    """`common` has the rows of all the audits, and a boolean column for each filter."""

    common: Table
    held: Collection[str]
    reuse_similar: dict[type, list[Any]] = field(default_factory=dict)
    _grouped: dict[_FlaggedParts, Table] = field(default_factory=dict)
    _unique: dict[str, bool] = field(default_factory=dict)

    def run(self, audits: Sequence[Coroutine[_Request]]) -> None:
        """Until all have ended."""
        replies: dict[Coroutine[_Request], object] = dict.fromkeys(audits)
        try:
            while replies:
                while replies:
                    audit = next(iter(replies))
                    audit.resume(replies.pop(audit))
                if waiting := {audit: audit.request for audit in audits if audit.request is not None}:
                    due = self._due(waiting)
                    replies = dict(zip(due, self._guarded([waiting[audit] for audit in due]), strict=True))
        finally:
            for audit in audits:
                audit.abandon()

    def _due(self, waiting: dict[Coroutine[_Request], _Request]) -> list[Coroutine[_Request]]:
        """Those that share the next pass. A pass that reads the input again waits until no other is left."""

        def kind(request: _Request) -> tuple[bool, object]:
            if request.wanted is not None:
                return True, request.wanted[0]
            return not set(request.kernel.columns).issubset(self.held), request.parts

        first = min(map(kind, waiting.values()), key=lambda each: (each[0], each[1] is not None))
        return [audit for audit, request in waiting.items() if kind(request) == first]

    def _guarded(self, requests: list[_Request]) -> list[Any]:
        try:
            return self.serve(requests)
        except Exception as failure:
            return [SharedPassFailed(failure) for _ in requests]

    def serve(self, requests: list[_Request]) -> list[Any]:
        """One pass for requests of one kind."""
        table, first = self.common, requests[0]
        if first.wanted is not None:
            chunks = [chunk for request in requests if request.wanted for chunk in request.wanted[1].chunks]
            values = pc.unique(pa.chunked_array(chunks, first.wanted[1].type))
            table = table.narrowed(first.wanted[0], pa.chunked_array([values]))
        elif first.parts is not None:
            if first.parts not in self._grouped:
                self._grouped[first.parts] = table.grouped(first.parts)
            table = self._grouped[first.parts]
        purposes = Counter(request.purpose for request in requests)
        purpose = f"{len(requests)} claims, mostly " * (len(requests) > 1) + purposes.most_common(1)[0][0]
        return table.scan(each_of([request.kernel for request in requests]), purpose)

    def is_unique(self, column: str) -> bool:
        if column not in self._unique:
            self._unique[column] = not self.common.repeated_values(column)
        return self._unique[column]

    def release(self) -> None:
        while self._grouped:
            self._grouped.popitem()[1].release()
        self.common.release()


@dataclass
class _Seat:
    """What an audit's table has in common with its narrowed copies."""

    audit: Coroutine[_Request] | None = None
    blocks: dict[Block, Block] | None = None
    passes: int = 0


class SharedTable(Table):
    """Scans go through the scheduler. Rows come from `own`, which is the table as the audit would have it alone."""

    def __init__(self, own: Table, scheduler: Scheduler, flag: str | None) -> None:
        self.engine, self.schema, self.notes = own.engine, own.schema, scheduler.common.notes
        self._own, self._scheduler, self._flag, self._seat = own, scheduler, flag, _Seat()
        self._parts: _FlaggedParts | None = None
        self._wanted: tuple[str, pa.ChunkedArray] | None = None

    def start(self, function: Callable[[], object], is_last: bool = True) -> Coroutine[_Request]:
        """The function that scans this table, for `Scheduler.run`. The encoded blocks are kept until the last."""

        def audit() -> object:
            self._seat.blocks = (self._seat.blocks or {}) if self.engine == "local" else None
            try:
                return function()
            finally:
                self._seat.blocks = None if is_last else self._seat.blocks

        self._seat.audit = Coroutine(audit)
        return self._seat.audit

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self._own.passes + self._seat.passes

    def announce(self, purpose: str) -> None:
        self._seat.passes += 1

    def scan(self, kernel: Kernel[T], purpose: str = "") -> T:
        self.announce(purpose)
        return self._scan(kernel, purpose)

    def _scan(self, kernel: Kernel[T], purpose: str = "") -> T:
        seat = self._seat
        request = _Request(_Isolated(kernel, self._flag, seat.blocks), purpose, self._parts, self._wanted)
        if seat.audit is not None and seat.audit.is_current:
            return seat.audit.ask(request)
        if isinstance(result := self._scheduler.serve([request])[0], Exception):  # as for a report that is made later
            raise result
        return result

    @property
    def is_holding(self) -> bool:
        return self._scheduler.common.is_holding

    def group(self, grouping: Parts) -> None:
        self._parts = _FlaggedParts(grouping, self._flag)

    def narrowed(self, column: str, values: pa.ChunkedArray) -> Table:
        if self.engine == "local":
            return self
        part = copy(self)
        part._wanted = column, values
        return part

    def projected(self, columns: Sequence[str]) -> Table:
        part = copy(self)
        part._own = self._own.projected(columns)
        part.schema = part._own.schema
        return part

    def reuse_similar(self, value: T, is_alike: Callable[[T], bool]) -> T:
        if self.engine == "local":  # its audits keep blocks of their own
            return value
        known = self._scheduler.reuse_similar.setdefault(type(value), [])
        if not any(map(is_alike, known)):
            known.append(value)
        return next(filter(is_alike, known), value)

    def repeated_values(self, column: str) -> list[object]:
        self.announce("")
        return [] if self._scheduler.is_unique(column) else self._own.repeated_values(column)

    @property
    def _rows(self) -> Table:
        return self._own if self._wanted is None else self._own.narrowed(*self._wanted)

    def selected(self, selection: Selection) -> Table | None:
        return self._rows.selected(selection)

    def removed(self, selection: Selection) -> Any:
        return self._rows.removed(selection)

    def kept(self, selection: Selection) -> Any:
        return self._own.kept(selection)

    def stream(self, selection: Selection, *, removed: bool) -> Iterator[pa.Table]:
        return self._rows.stream(selection, removed=removed)

    def frame_of(self, data: pa.Table) -> Any:
        return self._own.frame_of(data)

    def session(self) -> "SparkSession | None":
        return self._own.session()

    def files(self) -> list[str]:
        return self._own.files()


def share(
    tables: Sequence[Table], watched: Sequence[str], held: Collection[str]
) -> tuple[Scheduler, list[SharedTable]]:
    """The tables must differ only in their filters. The caller must `release` the scheduler."""
    common, flags = tables[0].united(tables)
    marks = list(dict.fromkeys(filter(None, flags)))
    common.watch([*watched, *marks])
    common.hold({*held, *marks})
    scheduler = Scheduler(common, {*held, *marks})
    return scheduler, [SharedTable(table, scheduler, flag) for table, flag in zip(tables, flags, strict=True)]
