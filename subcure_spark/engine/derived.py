"""Columns that no table stores. A block computes one from its other columns when it is asked for it."""

from collections.abc import Iterable
from typing import Any, Protocol

import pyarrow as pa


class Computation(Protocol):
    """A hashable block recipe that gives an Arrow array."""

    @property
    def sources(self) -> tuple[str, ...]: ...

    def __call__(self, block: Any) -> pa.Array: ...


class Derived(str):
    """A name that carries its computation, so it can stand wherever a column's name does. No stored column has it."""

    computation: Computation
    type: pa.DataType

    def __new__(cls, name: str, computation: Computation, data_type: pa.DataType) -> "Derived":
        column = super().__new__(cls, name)
        column.computation, column.type = computation, data_type
        return column

    def __reduce__(self) -> tuple:
        return Derived, (str.__str__(self), self.computation, self.type)

    def __str__(self) -> str:
        return self


def sources_of(names: Iterable[str]) -> tuple[str, ...]:
    """The stored columns that it takes to read these."""
    groups = (name.computation.sources if isinstance(name, Derived) else (name,) for name in names)
    return tuple(dict.fromkeys(source for group in groups for source in group))


def with_derived(schema: pa.Schema, names: Iterable[str]) -> pa.Schema:
    """The schema, and after it those of the names that are derived."""
    derived = [pa.field(name, name.type) for name in names if isinstance(name, Derived)]
    return pa.schema([*schema, *derived]) if derived else schema


def identity_of(name: str) -> tuple[str, object]:
    """Two formulas may give one name to different computations."""
    return name, name.computation if isinstance(name, Derived) else None
