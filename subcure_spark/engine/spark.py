"""The Spark engine. It uses only calls that Spark Connect has too, and caches nothing."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, Row, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StructField, StructType

from subcure_spark.engine.scan import BLOCK_ROWS, EVERY_COPY, Block, Both, Kernel, Selection, Table, merge_all
from subcure_spark.engine.spark_arrow import arrow_schema
from subcure_spark.engine.spark_tasks import (
    PIECES,
    fold_partition,
    mark_partition,
    merge_partition,
    pack_partition,
    results_in,
    unpack,
)
from subcure_spark.engine.watch import Checksums, Watch
from subcure_spark.errors import InputError, SubcureError

T = TypeVar("T")
MOST_RESULTS = 4  # partial results that may reach the driver in one pass
SMALL_BYTES = 64 << 20  # up to here, fewer tasks cost less than merging their results


class SparkTable(Table):
    """A DataFrame, of which only the rows that satisfy `where` are scanned."""

    engine = "spark"

    def __init__(self, frame: DataFrame, where: str | None = None, stored_bytes: int | None = None) -> None:
        if frame.isStreaming:
            raise InputError("The DataFrame is a stream. Audit a batch DataFrame or a table.")
        self.frame, self.where = frame, where
        self.schema = arrow_schema(frame.schema)
        # Positional names are safe from dots, backticks, letter case and clashes with ours.
        self._alias = {name: f"c{i}" for i, name in enumerate(frame.columns)}
        self._renamed = _with_scope(frame, where).toDF(*self._alias.values(), "inside")
        self._partitions: int | None = None
        if stored_bytes is not None and stored_bytes <= SMALL_BYTES:
            self._renamed, self._partitions = self._renamed.coalesce(MOST_RESULTS), MOST_RESULTS
        self._watch = Watch()

    def watch(self, columns: Sequence[str]) -> None:
        self._watch = Watch(columns)

    def session(self) -> SparkSession:
        return self.frame.sparkSession

    def files(self) -> list[str]:
        return self.frame.inputFiles()

    def rows_outside(self) -> int:
        return 0 if self.where is None else self._renamed.where("not inside").count()

    def _inside(self, columns: Iterable[str]) -> DataFrame:
        return self._renamed.where("inside").select(*[self._alias[name] for name in columns])

    def _scan(self, kernel: Kernel[T]) -> T:
        checksums = Checksums(self._watch.columns, kernel.columns)
        both = Both(kernel, checksums)
        parts = self._inside(both.columns).mapInArrow(fold_partition(both), PIECES)
        for width in self._merge_widths():
            parts = parts.repartition(width, "task").mapInArrow(merge_partition(both), PIECES)
        counts: list[int] = []
        merged = merge_all(both, results_in((row.asDict() for row in collected(parts)), counts))
        self._partitions = sum(counts)
        result, seen = merged[0] if merged else both(Block.of(self.schema.empty_table()))
        self._watch.compare(seen)
        return result

    def _merge_widths(self) -> list[int]:
        """The stages of a tree merge on the executors, which keeps the driver's share bounded."""
        if self._partitions is not None and self._partitions <= MOST_RESULTS:
            return []
        if self._partitions is not None and self._partitions > 256:
            return [math.isqrt(self._partitions * MOST_RESULTS), MOST_RESULTS]
        return [MOST_RESULTS if self._partitions is None else 2]

    def repeated_values(self, column: str) -> list[object]:
        self.announce("checking that the id is unique")
        counts = self._inside([column]).groupBy(self._alias[column]).count()
        return [row[0] for row in counts.where("count > 1").limit(3).collect()]

    def _side(self, selection: Selection, removed: bool) -> DataFrame:
        extra = [StructField("quota", LongType()), StructField("copy_of", LongType())]
        schema = StructType([*self._renamed.schema.fields[:-1], *extra])

        def marked(wanted: Callable[[np.ndarray], np.ndarray]) -> DataFrame:
            return self._renamed.mapInArrow(mark_partition(selection, self.schema.names, wanted), schema)

        rows = marked(lambda quota: quota == (EVERY_COPY if removed else 0))
        if selection.counts_copies:
            copies = marked(lambda quota: (quota > 0) & (quota < EVERY_COPY))
            number = F.row_number().over(Window.partitionBy("copy_of").orderBy("quota"))
            copies = copies.withColumn("goes", number <= F.col("quota"))
            rows = rows.union(copies.where(F.col("goes") == removed).drop("goes"))
        return rows.drop("quota", "copy_of")

    def removed(self, selection: Selection) -> DataFrame:
        return self._side(selection, removed=True).toDF(*self.schema.names)

    def kept(self, selection: Selection) -> DataFrame:
        return self._side(selection, removed=False).toDF(*self.schema.names)

    def stream(self, selection: Selection, *, removed: bool) -> Iterator[pa.Table]:
        self.announce("fetching the rows to write")
        pieces = self._side(selection, removed).mapInArrow(pack_partition(BLOCK_ROWS), "piece binary")
        yield self.schema.empty_table()
        for row in pieces.toLocalIterator():
            yield unpack(row.piece).rename_columns(self.schema.names).cast(self.schema)


def collected(frame: DataFrame) -> list[Row]:
    """All the rows. `collect` just ends early if the JVM runs out of memory, so an empty row marks the true end."""
    rows = frame.unionByName(frame.sparkSession.range(1, numPartitions=1).select(), allowMissingColumns=True).collect()
    if not rows or any(value is not None for value in rows.pop()):
        raise SubcureError("Spark lost part of a result, most likely for lack of memory. Raise spark.driver.memory.")
    return rows


def _with_scope(frame: DataFrame, where: str | None) -> DataFrame:
    """The frame with one more column, which says whether a row is analysed."""
    if where is None:
        return frame.select("*", F.lit(True))
    muted = logging.root.manager.disable
    logging.disable(logging.ERROR)  # Spark 4 would log its stack trace beside our message
    try:
        _ = frame.where(where).select(F.lit(1)).schema  # Connect analyses only a plan whose schema it lacks
        return frame.select("*", F.expr(where).eqNullSafe(True))
    except (AnalysisException, ParseException) as problem:
        reason = str(problem).strip().splitlines()[0]
        raise InputError(f"--where {where!r} is not a Spark SQL condition on this table: {reason}") from None
    finally:
        logging.disable(muted)
