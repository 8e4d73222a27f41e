"""Read Parquet on Spark: with its own reader, or with Arrow's for the types that it lacks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import LongType, StringType, StructField, StructType

from subcure_spark.engine.session import runs_here
from subcure_spark.engine.spark.arrow import mapped
from subcure_spark.engine.spark.errors import is_spark_error
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.errors import InputError
from subcure_spark.io.read.formats import parquet
from subcure_spark.io.read.listing import File
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.spark.files import Merging, assembled, is_not_found, paths_of, root_of, table_of, whole_files
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.levels import Declaration
from subcure_spark.spec.limits import LIMITS

_SHARED_TYPES = {
    *("boolean", "byte", "short", "integer", "long", "float", "double", "decimal", "string", "binary"),
    *("date", "timestamp", "timestamp_ntz", "array", "map", "struct"),
}
_REMEDY = "Write it again with timestamps in microseconds, no times of day, and one type to a column."
_FROM_NANOSECONDS = {
    None: "TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * ({} div 1000)",
    "UTC": "timestamp_micros({} div 1000)",
}

# A stored column as Spark is asked to read it, and the SQL that gives it its final type.
Reading = tuple[StructField, str]


def read_parquet(
    spark: SparkSession, files: Sequence[File], schemas: Sequence[pa.Schema] | None, needs: ColumnRoles
) -> Source:
    """`schemas` are those of the files, if the driver can open them."""
    passes = 0
    if schemas is None:
        if readings := _inferred(spark, files, needs):
            return Source(table_of(_native(spark, files, readings), files))
        schemas, passes = _remote_schemas(spark, files), 1
    schemas = parquet.in_one_spelling(schemas, needs)
    schema, guesses = parquet.table_schema(files, schemas, needs), parquet.guesses_of(schemas)
    readings = _declared(schema, schemas) or _inferred(spark, files, needs)
    frame = _native(spark, files, readings) if readings else _with_arrow(spark, files, schema)
    if not runs_here(spark):
        frame.select(F.lit(1)).limit(1).collect()  # fails now if the executors cannot see the files
    return Source(table_of(frame, files, passes)).guessing(guesses)


def with_remote_declarations(spark: SparkSession, file: File, found: Source) -> Source:
    """Spark's reader drops what pandas or Polars declared, so one task reads a file that Spark did not write."""
    if re.search(r"part-\d+-.*c\d{3}\.", file.name):
        return found
    if file.size > LIMITS.whole_file_bytes:
        return found.guessing({"undeclared": f"{LIMITS.whole_file_bytes >> 20} MB"})
    kernel = Merging(_Declarations())
    parts = kernel.parts(whole_files(spark, [file], ""), root_of(file))
    return replace(found, declared=SparkTable(parts).scan(kernel))


class _Declarations:
    def __call__(self, whole: tuple[File, bytes]) -> dict[str, Declaration]:
        return parquet.declared_in(whole[0], pa.BufferReader(whole[1]))

    def merge(self, parts: list[dict[str, Declaration]]) -> dict[str, Declaration]:
        return {name: declared for part in parts for name, declared in part.items()}


def _inferred(spark: SparkSession, files: Sequence[File], needs: ColumnRoles) -> list[Reading] | None:
    """The columns as Spark finds them, if it can read them all."""
    reader = spark.read.options(mergeSchema="true", recursiveFileLookup="true")
    try:
        stored = reader.parquet(*paths_of(files)).schema
    except Exception as problem:
        if is_not_found(problem) or not is_spark_error(problem):
            raise
        return None
    if any(field.dataType.typeName() not in _SHARED_TYPES for field in stored):
        return None
    if len({name.lower() for name in stored.names}) < len(stored):
        return None
    return [(StructField(f.name, f.dataType), "{}") for f in stored if needs.stored or not parquet.is_row_label(f.name)]


def _declared(schema: pa.Schema, schemas: Sequence[pa.Schema]) -> list[Reading] | None:
    """The columns as the footers give them, if each is flat and stored in one way that Spark reads."""
    if len({name.lower() for name in schema.names}) < len(schema):
        return None
    readings = []
    for field in schema:
        kinds = {one.field(field.name).type for one in schemas if field.name in one.names}
        for kind in kinds:
            if pa.types.is_nested(field.type) or pa.types.is_time(kind) or kind == pa.float16():
                return None
        nanoseconds = {pa.types.is_timestamp(kind) and kind.unit == "ns" for kind in kinds}
        if len(set(map(parquet.common_type, kinds))) > 1 or len(nanoseconds) > 1:
            return None
        if any(nanoseconds):
            readings.append((StructField(field.name, LongType()), _FROM_NANOSECONDS[field.type.tz]))
        else:
            kind = from_arrow_type(field.type, prefer_timestamp_ntz=True)
            readings.append((StructField(field.name, kind), "{}"))
    return readings


def _native(spark: SparkSession, files: Sequence[File], readings: Sequence[Reading]) -> DataFrame:
    partitions = parquet.partition_schema(files)
    readings = [reading for reading in readings if reading[0].name not in partitions.names]
    # Spark would guess the partitions' types by rules of its own, and drop leading zeros.
    for key in partitions:
        cast = f"CAST({{}} AS {from_arrow_type(key.type).simpleString()})"
        readings.append((StructField(key.name, StringType()), cast))
    reader = spark.read.schema(StructType([field for field, _ in readings]))
    # Spark 3 refuses old dates in files that it did not write. Those of its own files keep their calendar.
    reader = reader.options(datetimeRebaseMode="CORRECTED", int96RebaseMode="CORRECTED")
    if partitions.names:
        reader = reader.option("basePath", root_of(files[0]))
    safe = [f"c{position}" for position in range(len(readings))]
    frame = reader.parquet(*paths_of(files)).toDF(*safe)
    frame = frame.selectExpr(*(sql.format(name) for name, (_, sql) in zip(safe, readings, strict=True)))
    return frame.toDF(*(field.name for field, _ in readings))


def _with_arrow(spark: SparkSession, files: Sequence[File], schema: pa.Schema) -> DataFrame:
    root = root_of(files[0])

    def convert(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for file, data in assembled(batches, root):
            yield from parquet.file_table(file, pa.BufferReader(data), schema).to_batches(LIMITS.block_rows)

    return mapped(whole_files(spark, files, _REMEDY), convert, schema)


def _remote_schemas(spark: SparkSession, files: Sequence[File]) -> list[pa.Schema]:
    kernel = Merging(_Footers())
    parts = kernel.parts(whole_files(spark, files, _REMEDY), root_of(files[0]))
    footers = SparkTable(parts).scan(kernel, "finding the columns' types")
    return [_schema(file, footer) for file, footer in footers.values()]


def _schema(file: File, data: bytes) -> pa.Schema:
    return parquet.stored_schema(parquet.opened(file, pa.BufferReader(data)))


class _Footers:
    """For each distinct schema, the first file that has it and that file's footer."""

    def __call__(self, whole: tuple[File, bytes]) -> dict[str, tuple[File, bytes]]:
        file, data = whole
        try:
            key = str([(field.name, field.type) for field in _schema(file, data)])
        except InputError:
            return {"": (file, data[-8:])}  # the driver meets the fault again, and reports it
        return {key: (file, data[-int.from_bytes(data[-8:-4], "little") - 12 :])}

    def merge(self, parts: list[dict[str, tuple[File, bytes]]]) -> dict[str, tuple[File, bytes]]:
        first: dict[str, tuple[File, bytes]] = {}
        for key, entry in sorted((item for part in parts for item in part.items()), key=lambda item: item[1][0].name):
            first.setdefault(key, entry)
        return first
