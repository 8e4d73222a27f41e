"""Subjects with lists of their events. Both tables are shuffled as bytes, and each task joins its own parts."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby
from typing import cast

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from subcure_spark.engine.by_key import BUCKETS, Grouping
from subcure_spark.engine.local import nested
from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.spark.packing import compact, from_bytes
from subcure_spark.engine.spark.shipping import map_tasks
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.engine.spark.tasks import Checksums, Reader, Seen, read_packed, split_partition
from subcure_spark.spec.claim import EVENT
from subcure_spark.spec.limits import LIMITS

MOST_PARTS, PARTS_PER_TASK = 2_000, 8


class NestedTable(SparkTable):
    """It can only be scanned. All its columns are held once, and each `hold` keeps some of them apart from those."""

    def __init__(self, subjects: Table, events: Table, on: str, events_on: str, where: str | None) -> None:
        self.subjects, self.events, self.keys = cast(SparkTable, subjects), cast(SparkTable, events), (on, events_on)
        super().__init__(self.subjects.frame, where)
        self._inside = SparkTable(self.subjects.frame, where)
        self.schema = pa.schema([*subjects.schema, *((EVENT + own.name, pa.list_(own.type)) for own in events.schema)])
        size = self.subjects.frame.count() + self.events.frame.count()
        self._parts = min(math.ceil(size / (2 * LIMITS.block_rows)) or 1, MOST_PARTS)
        self._whole: DataFrame | None = None

    def hold(self, columns: Collection[str]) -> None:
        if self._whole is None:
            self._pack(self.schema.names)
            self._whole = None if self._held is None else self._held.cells
        if self._held is not None and self._held.columns != frozenset(columns):
            self._held = None
            self._pack(columns)

    def release(self) -> None:
        self._whole = None
        super().release()

    def _stored(self, names: Sequence[str], checksums: Checksums) -> tuple[DataFrame, Reader]:
        if self._whole is not None:
            return self._whole, lambda batches: ((seen, data.select(names)) for seen, data in read_packed(batches))
        listed = [name.removeprefix(EVENT) for name in names if name.startswith(EVENT)]
        wanted = [name for name in names if not name.startswith(EVENT)], listed
        sides = []
        for side, (table, key, own) in enumerate(zip((self._inside, self.events), self.keys, wanted, strict=True)):
            own = list(dict.fromkeys([key, *own]))
            rows, read = table._stored(own, Checksums((), ()))
            parts = Grouping(key, (np.arange(BUCKETS) % self._parts).astype(np.int16))
            pieces = map_tasks(
                rows.where(rows[0].isNotNull()), split_partition(read, parts, own), "part long, piece binary"
            )
            sides.append(
                pieces.select(
                    "part", F.lit(side).alias("side"), F.monotonically_increasing_id().alias("order"), "piece"
                )
            )
        tasks = max(min(self._parts, 4), self._parts // PARTS_PER_TASK)
        rows = sides[0].union(sides[1]).repartition(tasks, "part")
        empty = self.events.schema.empty_table().select(list(dict.fromkeys([self.keys[1], *listed])))
        return rows.sortWithinPartitions("part", "side", "order"), _joining(self.keys, empty, names, checksums)

    def unmatched(self) -> tuple[int, object]:
        """The number of events that have no subject, and one of their keys."""
        tables = (self.subjects, self.events)
        known, keys = (
            own._renamed.select(F.col(own._alias[key]).alias("key")) for own, key in zip(tables, self.keys, strict=True)
        )
        (found,) = keys.join(known, "key", "left_anti").agg(F.count("*"), F.min("key")).collect()
        return found[0], found[1]


def _joining(keys: tuple[str, str], no_events: pa.Table, names: Sequence[str], checksums: Checksums) -> Reader:
    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Seen, pa.Table]]:
        pieces = (row for batch in batches for row in zip(*batch.columns, strict=True))
        for _, part in groupby(pieces, lambda row: row[0].as_py()):
            sides: list[list[pa.Table]] = [[], []]
            for _, side, _, piece in part:
                sides[side.as_py()].append(from_bytes(piece.as_py()))
            if sides[0]:
                subjects, events = (compact(pa.concat_tables(own or [no_events])) for own in sides)
                data = nested(subjects, events, *keys)[0].select(names)
                yield checksums(Block.of(data)), data

    return read
