"""Arithmetic on NamedTuples of arrays, in which kernels return their sums."""

from collections.abc import Sequence
from typing import Any, TypeVar

T = TypeVar("T")


def add(parts: Sequence[T | None]) -> T:
    given: list[Any] = [part for part in parts if part is not None]
    fields = zip(*given, strict=True)
    make: Any = getattr(type(given[0]), "_make", tuple)
    return make(map(total, fields))


def total(terms: Sequence[Any]) -> Any:
    """A type with a `total` adds many terms more quickly than two at a time."""
    if isinstance(terms[0], tuple):
        return add(terms)
    return terms[0].total(terms) if hasattr(terms[0], "total") else sum(terms[1:], terms[0])


def subtract(whole: T, part: T) -> T:
    both: list[Any] = [whole, part]
    return type(both[0])(*(a - b for a, b in zip(*both, strict=True)))
