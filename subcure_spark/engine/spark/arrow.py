"""Arrow tables and types, on their way to and from Spark."""

import inspect
from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type
from pyspark.sql.types import ArrayType, DataType, MapType, StringType, StructField, StructType

from subcure_spark.engine.spark.packing import cut, from_bytes, to_bytes
from subcure_spark.engine.spark.shipping import map_tasks
from subcure_spark.engine.spark.tasks import Task
from subcure_spark.engine.values import COLLATED, kind_of
from subcure_spark.spec.names import distinct_names


def frame_from_arrow(session: SparkSession, data: pa.Table) -> DataFrame:
    """An Arrow table on the driver as a DataFrame, without the detour through pandas that would change its integers."""
    plain = pa.schema([(field.name, _spark_friendly(field.type)) for field in data.schema])
    data = data.cast(plain).cast(arrow_schema(from_arrow_schema(plain, prefer_timestamp_ntz=True)), safe=False)
    pieces = [(to_bytes(piece, "zstd"),) for piece in cut(data)]
    return mapped(session.createDataFrame(pieces, "piece binary").coalesce(len(pieces)), _unpacked, data.schema)


def _unpacked(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for piece in batch.column(0):
            yield from from_bytes(piece.as_py()).to_batches()


def mapped(frame: DataFrame, convert: Task, schema: pa.Schema) -> DataFrame:
    """`convert` applied to each partition. Names are positional until the end, so any name is safe."""
    safe = pa.schema([(f"c{position}", field.type) for position, field in enumerate(schema)])

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for result in convert(batches):
            yield pa.RecordBatch.from_arrays(result.columns, schema=safe)

    return map_tasks(frame, task, from_arrow_schema(safe, prefer_timestamp_ntz=True)).toDF(*schema.names)


def _spark_friendly(data_type: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(data_type):
        return _spark_friendly(data_type.value_type)
    if pa.types.is_unsigned_integer(data_type):
        return pa.decimal128(20, 0) if data_type.bit_width == 64 else pa.int64()
    return pa.string() if kind_of(data_type) == "text" or pa.types.is_null(data_type) else data_type


def arrow_schema(schema: StructType) -> pa.Schema:
    """Names are made distinct, and types are those in which the columns travel."""
    fields = zip(distinct_names(schema.names), schema, strict=True)
    return pa.schema(
        [pa.field(name, _arrow_type(travelling_type(f.dataType)), metadata=_marks(f)) for name, f in fields]
    )


def travelling_type(kind: DataType) -> DataType:
    """A struct's fields get distinct names. What Spark cannot hand to Python is text."""
    try:
        _arrow_type(found := _with_distinct_names(kind))
    except (TypeError, NotImplementedError):
        return StringType()
    return found


def _with_distinct_names(kind: DataType) -> DataType:
    if isinstance(kind, ArrayType):
        return ArrayType(_with_distinct_names(kind.elementType), kind.containsNull)
    if isinstance(kind, MapType):
        return MapType(_with_distinct_names(kind.keyType), _with_distinct_names(kind.valueType), kind.valueContainsNull)
    if isinstance(kind, StructType) and len(kind):
        fields = zip(distinct_names(kind.names), kind, strict=True)
        return StructType([StructField(n, _with_distinct_names(f.dataType), f.nullable, f.metadata) for n, f in fields])
    if isinstance(kind, StructType) or type(kind).__name__ in ("YearMonthIntervalType", "CalendarIntervalType"):
        raise TypeError(kind)
    return kind


def _arrow_type(kind: DataType) -> pa.DataType:
    zone = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}  # newer Sparks
    return to_arrow_type(kind, **zone)  # type: ignore[arg-type]


def _marks(field: StructField) -> dict[bytes, bytes] | None:
    return {COLLATED: b""} if getattr(field.dataType, "collation", "UTF8_BINARY") != "UTF8_BINARY" else None
