"""A DataFrame as a `Table`."""

import logging
import math
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import redirect_stdout, suppress
from copy import copy
from dataclasses import dataclass
from io import StringIO
from typing import TypeVar, cast

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, Row, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StringType, StructField, StructType

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import EVERY_COPY, Block, Kernel, Parts, Selection, Table, merge_all, named
from subcure_spark.engine.spark.arrow import arrow_schema, frame_from_arrow, mapped, travelling_type
from subcure_spark.engine.spark.errors import computing
from subcure_spark.engine.spark.packing import from_bytes
from subcure_spark.engine.spark.shipping import map_tasks
from subcure_spark.engine.spark.tasks import (
    PIECES,
    Checksums,
    Reader,
    Watch,
    column_of_partition,
    fold_partition,
    mark_partition,
    merge_partition,
    pack_partition,
    read_packed,
    read_parts,
    read_rows,
    results_in,
    serialise_partition,
    split_partition,
)
from subcure_spark.engine.values import sources_of
from subcure_spark.errors import InputError, SubcureError

T = TypeVar("T")
MOST_RESULTS = 4  # partial results that may reach the driver in one pass
STORAGE = StorageLevel.DISK_ONLY  # the system's file cache is as quick, and no block of the user's is evicted
SMALL_BYTES = 64 << 20  # up to here, fewer tasks cost less than merging their results


@dataclass(frozen=True)
class _Held:
    """Packed blocks of some columns, which the executors keep."""

    cells: DataFrame
    columns: frozenset[str]
    grouping: Parts | None


class SparkTable(Table):
    """A DataFrame, of which only the rows that satisfy `where` are scanned."""

    engine = "spark"

    def __init__(self, frame: DataFrame, where: str | None = None, stored_bytes: int | None = None) -> None:
        if frame.isStreaming:
            raise InputError("The DataFrame is a stream. Audit a batch DataFrame or a table.")
        self.frame, self.where, self.stored_bytes = frame, where, stored_bytes
        self.schema = arrow_schema(frame.schema)
        # Positional names are safe from dots, backticks, letter case and clashes with ours.
        self._alias = {name: f"c{i}" for i, name in enumerate(self.schema.names)}
        self._renamed = _with_scope(frame, where).toDF(*self._alias.values(), "inside")
        self._own_types = {}  # of the columns that travel in another
        for alias, field in zip(self._alias.values(), frame.schema, strict=True):
            if (kind := travelling_type(field.dataType)) != field.dataType:
                self._own_types[alias] = field.dataType
                self._renamed = self._renamed.withColumn(alias, F.col(alias).cast(kind))
        self._partitions: int | None = None
        if stored_bytes is not None and stored_bytes <= SMALL_BYTES:
            self._renamed, self._partitions = self._renamed.coalesce(MOST_RESULTS), MOST_RESULTS
        self._watch = Watch()
        self._held: _Held | None = None
        self._cached: list[DataFrame] = []
        self._grouping: Parts | None = None
        self._counter: Table = self

    def announce(self, purpose: str) -> None:
        Table.announce(self._counter, purpose)

    def hold(self, columns: Collection[str]) -> None:
        if self.holds(columns):
            return
        self.release()
        self._pack(columns)

    def group(self, grouping: Parts) -> None:
        self._grouping = grouping
        if self._held is not None and self._held.grouping != grouping:
            self._pack(self._held.columns)  # the blocks so far stay, as the new ones are made from them

    def grouped(self, grouping: Parts) -> "SparkTable":
        table = copy(self)
        table._cached = []
        table.group(grouping)
        return table

    def filtered(self, where: str | None) -> "SparkTable":
        table = SparkTable(self.frame, where, self.stored_bytes)
        table.passes = self.passes
        return table

    def united(self, tables: Sequence[Table]) -> tuple[Table, list[str | None]]:
        wheres = [cast(SparkTable, table).where for table in tables]
        if len(set(wheres)) == 1:
            return self.filtered(self.where), [None] * len(tables)
        flags = {where: f"where_{uuid.uuid4().hex}" for where in wheres if where is not None}
        frame = self.frame.select("*", *(F.expr(where).eqNullSafe(True).alias(flag) for where, flag in flags.items()))
        common = SparkTable(frame, None if None in wheres else " or ".join(flags.values()), self.stored_bytes)
        return common, [None if where is None else flags[where] for where in wheres]

    def _pack(self, columns: Collection[str]) -> None:
        names = [name for name in self.schema.names if name in columns]
        rows, read = self._reading(names)
        cells = map_tasks(rows, pack_partition(read), "cell binary")
        try:
            self._cached.append(cells.persist(STORAGE))
            self._held = _Held(self._cached[-1], frozenset(names), self._grouping)
        except Exception as refusal:  # serverless compute has an error class of its own
            reason = (str(refusal).strip().splitlines() or [type(refusal).__name__])[0][:200]
            self.notes = [
                f"Spark refused to cache, so each pass read the table again, which is slower. It said: {reason}"
            ]

    @property
    def is_holding(self) -> bool:
        return self._held is not None

    def release(self) -> None:
        self._held = None
        while self._cached:
            with suppress(Exception):  # a session that has ended holds nothing, and its error would hide the first
                self._cached.pop().unpersist()

    def narrowed(self, column: str, values: pa.ChunkedArray) -> "SparkTable":
        wanted = F.broadcast(frame_from_arrow(self.session(), pa.table({"wanted": values})))
        part = copy(self)
        part._renamed = self._renamed.join(wanted, F.col(self._alias[column]) == F.col("wanted"), "left_semi")
        part._watch, part._held, part._cached, part._grouping = Watch(), None, [], None
        return part

    def projected(self, columns: Sequence[str]) -> "SparkTable":
        part, aliases = copy(self), [self._alias[name] for name in columns]
        part.schema = pa.schema([self.schema.field(name) for name in columns])
        part._alias = {name: f"c{i}" for i, name in enumerate(columns)}
        part._renamed = self._renamed.select(*aliases, "inside").toDF(*part._alias.values(), "inside")
        part._own_types = {f"c{i}": self._own_types[old] for i, old in enumerate(aliases) if old in self._own_types}
        part._watch, part._held, part._cached, part._grouping = Watch(), None, [], None
        return part

    def selected(self, selection: Selection) -> "SparkTable":
        part = SparkTable(self.removed(selection))
        part._counter = self._counter
        return part

    def watch(self, columns: Sequence[str]) -> None:
        self._watch = Watch(columns)

    def session(self) -> SparkSession:
        return self.frame.sparkSession

    def files(self) -> list[str]:
        return [*filter(None, scanned_paths(self.frame)), *self.frame.inputFiles()]

    def rows_outside(self) -> int:
        return 0 if self.where is None else self._renamed.where("not inside").count()

    def holds(self, columns: Iterable[str]) -> bool:
        return self._held is not None and self._held.columns.issuperset(columns)

    def _reading(self, columns: Sequence[str]) -> tuple[DataFrame, Reader]:
        """The analysed rows with at least these columns, and how a task reads them."""
        columns = sources_of(columns) or self._watch.columns or self.schema.names[:1]  # rows without any are lost
        names = list(dict.fromkeys([*columns, *self._watch.columns]))
        checksums, held = Checksums(self._watch.columns, names), self._held if self.holds(columns) else None
        if held is not None:
            rows, read = held.cells, cast(Reader, read_packed)
        else:
            rows, read = self._stored(names, checksums)
        if self._grouping is None or (held is not None and held.grouping == self._grouping):
            return rows, read
        pieces = map_tasks(rows, split_partition(read, self._grouping, names), "part long, piece binary")
        tasks = max(self._partitions or 0, min(self._grouping.parts, MOST_RESULTS), 1)
        return pieces.repartition(tasks, "part").sortWithinPartitions("part"), read_parts(checksums)

    def _stored(self, names: Sequence[str], checksums: Checksums) -> tuple[DataFrame, Reader]:
        rows = self._renamed.where("inside").select(*[self._alias[name] for name in names])
        return rows, read_rows(names, checksums)

    def _scan(self, kernel: Kernel[T]) -> T:
        checksums = Checksums(self._watch.columns, ())
        both, (rows, read) = named(result=kernel, seen=checksums), self._reading(kernel.columns)
        whole = () if self._grouping is None else self._grouping.whole
        parts = map_tasks(rows, fold_partition(read, kernel, checksums, whole), PIECES)
        for width in self._merge_widths():
            parts = map_tasks(parts.repartition(width, "task"), merge_partition(both), PIECES)
        counts: list[int] = []
        with computing(self.where):
            merged = merge_all(both, results_in((row.asDict() for row in collected(parts)), counts))
        self._partitions = sum(counts)
        found = merged[0] if merged else both(Block.of(self.schema.empty_table()))
        self._watch.compare(found.seen)
        return found.result

    def _merge_widths(self) -> list[int]:
        """The stages of a tree merge on the executors, which keeps the driver's share bounded."""
        if self._partitions is not None and self._partitions <= MOST_RESULTS:
            return []
        if self._partitions is not None and self._partitions > 256:
            return [math.isqrt(self._partitions * MOST_RESULTS), MOST_RESULTS]
        return [MOST_RESULTS if self._partitions is None else 2]

    def repeated_values(self, column: str) -> list[object]:
        self.announce("checking that the id is unique")
        rows, read = self._reading([column])
        if read is read_packed:
            rows = mapped(
                rows,
                column_of_partition(read, column),
                pa.schema([(self._alias[column], self.schema.field(column).type)]),
            )
        counts = rows.groupBy(self._alias[column]).count()
        with computing(self.where):
            return [row[0] for row in counts.where("count > 1").limit(3).collect()]

    def _side(self, selection: Selection, removed: bool) -> DataFrame:
        extra = [StructField("quota", LongType()), StructField("copy_of", LongType())]
        schema = StructType([*self._renamed.schema.fields[:-1], *extra])
        names = self.schema.names
        source, read = self._renamed, read_rows([*names, "\0inside"], Checksums((), ()))
        if removed and self.holds(names):
            source, read = self._reading(names)

        def marked(wanted: Callable[[np.ndarray], np.ndarray]) -> DataFrame:
            return map_tasks(source, mark_partition(read, selection, len(names), wanted), schema)

        rows = marked(lambda quota: quota == (EVERY_COPY if removed else 0))
        if selection.counts_copies:
            copies = marked(lambda quota: (quota > 0) & (quota < EVERY_COPY))
            number = F.row_number().over(Window.partitionBy("copy_of").orderBy("quota"))
            copies = copies.withColumn("goes", number <= F.col("quota"))
            rows = rows.union(copies.where(F.col("goes") == removed).drop("goes"))
        return rows.drop("quota", "copy_of")

    def frame_of(self, data: pa.Table) -> DataFrame:
        return frame_from_arrow(self.session(), data)

    def removed(self, selection: Selection) -> DataFrame:
        return self._as_given(self._side(selection, removed=True))

    def kept(self, selection: Selection) -> DataFrame:
        return self._as_given(self._side(selection, removed=False))

    def _as_given(self, rows: DataFrame) -> DataFrame:
        """With the frame's own names, and its own types where text can be cast back to them."""
        for alias, kind in self._own_types.items():
            if kind.typeName() not in ("array", "map", "struct") or travelling_type(kind) != StringType():
                rows = rows.withColumn(alias, F.col(alias).cast(kind))
        return rows.toDF(*self.schema.names)

    def stream(self, selection: Selection, *, removed: bool) -> Iterator[pa.Table]:
        self.announce("fetching the rows to write")
        pieces = map_tasks(self._side(selection, removed), serialise_partition, "piece binary")
        yield self.schema.empty_table()
        with computing(self.where):
            for row in pieces.toLocalIterator():
                yield from_bytes(row.piece).rename_columns(self.schema.names).cast(self.schema)


def copied_to_spark(session: SparkSession, table: Table, stored_bytes: int | None = None) -> SparkTable:
    data = cast(LocalTable, table).data
    return SparkTable(frame_from_arrow(session, data), None, stored_bytes or data.nbytes)


def plan_of(frame: DataFrame, mode: str) -> str:
    with redirect_stdout(StringIO()) as printed:
        frame.explain(mode=mode)
    return printed.getvalue()


def scanned_paths(frame: DataFrame) -> list[str | None]:
    """Unlike `inputFiles`, the plan sees through a cache and into subqueries. None stands for paths that it omits."""
    found = re.findall(r"^Location: \w+ ?\[(.*?)(, \.\.\. \d+ entries)?\]$", plan_of(frame, "formatted"), re.MULTILINE)
    return [path for first, more in found for path in (first, *[None] * bool(more))]


def collected(frame: DataFrame) -> list[Row]:
    """All the rows. `collect` just ends early if the JVM runs out of memory, so an empty row marks the true end."""
    rows = frame.unionByName(frame.sparkSession.range(1, numPartitions=1).select(), allowMissingColumns=True).collect()
    filled = [row for row in rows if any(value is not None for value in row)]  # other servers send the mark at any time
    if len(filled) == len(rows):
        raise SubcureError("Spark lost part of a result, most likely for lack of memory. Raise spark.driver.memory.")
    return filled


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
