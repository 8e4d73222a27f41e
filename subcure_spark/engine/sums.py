"""Arithmetic on NamedTuples of arrays, in which kernels return their sums."""

from collections.abc import Sequence
from typing import Any, TypeVar

T = TypeVar("T")


def add(parts: Sequence[T | None]) -> T:
    given: list[Any] = [part for part in parts if part is not None]
    fields = zip(*given, strict=True)
    return type(given[0])(*(add(f) if isinstance(f[0], tuple) else sum(f[1:], f[0]) for f in fields))


def subtract(whole: T, part: T) -> T:
    both: list[Any] = [whole, part]
    return type(both[0])(*(a - b for a, b in zip(*both, strict=True)))
