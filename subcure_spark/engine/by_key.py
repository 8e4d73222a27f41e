"""Totals by key, such as by user. Where blocks hold whole keys, only what is made of the totals leaves the task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.sums import total
from subcure_spark.engine.values import factorise

T = TypeVar("T")
Lines = np.ndarray | Sequence[np.ndarray]


class Keyed(NamedTuple):
    """The distinct keys of some rows in ascending order, and each row's place among them."""

    keys: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray) -> "Keyed":
        codes, values = factorise(pa.array(keys))  # by hashing, so that only the distinct keys are sorted
        distinct, places = np.unique(values.to_numpy(), return_inverse=True)
        return cls(distinct, places[codes])

    def totals(self, values: Lines) -> np.ndarray:
        """By key, for each row of `values`."""
        totals = [np.bincount(self.places, row, len(self.keys)) for row in values]
        return np.array(totals, float).reshape(len(values), len(self.keys))


@dataclass(frozen=True, eq=False)
class ByKey:
    """Some lines of `sums` and some of `lows`, which are minima, with a column for each key in ascending order."""

    keys: np.ndarray
    sums: np.ndarray
    lows: np.ndarray

    @classmethod
    def of(cls, keyed: Keyed, sums: Lines = (), lows: Lines = ()) -> "ByKey":
        lowest = np.full((len(lows), len(keyed.keys)), np.inf)
        for line, values in zip(lowest, lows, strict=True):
            np.minimum.at(line, keyed.places, values)
        return cls(keyed.keys, keyed.totals(sums), lowest)

    @classmethod
    def of_keys(cls, keys: np.ndarray, *sums: np.ndarray) -> "ByKey":
        """From keys that are distinct and ascending."""
        return cls(keys, np.array(sums, float).reshape(len(sums), len(keys)), np.zeros((0, len(keys))))

    @classmethod
    def total(cls, parts: Sequence["ByKey"]) -> "ByKey":
        if len(given := [part for part in parts if len(part.keys)]) < 2:
            return (given or parts)[0]
        keys = np.concatenate([part.keys for part in given])
        order = np.argsort(keys, kind="stable")  # quick on sorted runs
        keys = keys[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))

        def merged(operation: np.ufunc, tables: list[np.ndarray]) -> np.ndarray:
            lines = [operation.reduceat(np.concatenate(line)[order], starts) for line in zip(*tables, strict=True)]
            return np.array(lines).reshape(len(lines), len(starts))

        sums, lows = [part.sums for part in given], [part.lows for part in given]
        return cls(keys[starts], merged(np.add, sums), merged(np.minimum, lows))

    def take(self, chosen: np.ndarray | slice) -> "ByKey":
        return ByKey(self.keys[chosen], self.sums[:, chosen], self.lows[:, chosen])


NO_KEYS = ByKey.of_keys(np.zeros(0, np.uint64))


@dataclass(frozen=True)
class Reducing(Generic[T]):
    """A kernel that totals by the keys of `column`, and reduces each key once all its rows are counted.

    A task does that for a block that holds whole keys, and `finish` for the others. `combine` merges the reductions.
    """

    column: str
    columns: Sequence[str]
    totals: Callable[[Block], ByKey]
    reduce: Callable[[ByKey], T]
    combine: Callable[[list[T]], T] = total

    def __call__(self, block: Block) -> tuple[ByKey, list[T]]:
        found = self.totals(block)
        return (found.take(np.zeros(0, np.intp)), [self.reduce(found)]) if self.column in block.whole else (found, [])

    def merge(self, parts: list[tuple[ByKey, list[T]]]) -> tuple[ByKey, list[T]]:
        reduced = [each for _, own in parts for each in own]
        return ByKey.total([part for part, _ in parts]), reduced and [self.combine(reduced)]

    def finish(self, result: tuple[ByKey, list[T]]) -> T:
        others, reduced = result
        return self.combine([*reduced, self.reduce(others)] if len(others.keys) or not reduced else reduced)

    def over(self, table: Table, purpose: str) -> T:
        return self.finish(table.scan(self, purpose))
