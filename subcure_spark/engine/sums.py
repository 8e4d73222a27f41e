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
