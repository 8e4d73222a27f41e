"""A table that shows another's blocks through a view, as when events are summed for each subject."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NoReturn, Protocol, TypeVar

import pyarrow as pa

from subcure_spark.engine.scan import Block, Kernel, Parts, Scan, Table
from subcure_spark.engine.values import sources_of

T = TypeVar("T")


class BlockView(Protocol):
    """A hashable block recipe."""

    def reads(self, wanted: Sequence[str]) -> Sequence[str]:
        """The stored columns that it takes to show these."""

    def __call__(self, block: Block, /) -> Block: ...


class Mapped(Table):
    """It can only be scanned. Rows that go to the user come from the table that was passed in."""

    def __init__(self, base: Table, view: BlockView, schema: pa.Schema | None = None) -> None:
        self.base, self.view, self.schema = base, view, base.schema if schema is None else schema
        self.engine, self.notes = base.engine, base.notes

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self.base.passes

    @property
    def is_holding(self) -> bool:
        return self.base.is_holding

    def scan(self, kernel: Kernel[T], purpose: str = "") -> T:
        view = self.view
        seen = Scan(view.reads(sources_of(kernel.columns)), lambda block: kernel(block.derive(view)), kernel.merge)
        return self.base.scan(seen, purpose)

    def group(self, grouping: Parts) -> None:
        self.base.group(grouping)

    def projected(self, columns: Sequence[str]) -> "Mapped":
        table = copy(self)
        table.schema = pa.schema([self.schema.field(name) for name in columns])
        return table

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError

    _scan = repeated_values = frame_of = removed = kept = stream = _refuse
