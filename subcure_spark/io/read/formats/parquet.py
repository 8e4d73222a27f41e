"""Read Parquet files, alone or through a Delta log, into Spark's types, so that both engines see one table."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from subcure_spark.engine.local import LocalTable
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.spellings import PLAIN_SHAPES
from subcure_spark.io.read.cells.strings import text_array
from subcure_spark.io.read.formats.known import DELTA_OPTIONS
from subcure_spark.io.read.listing import Fetch, File
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.typed import categorical_columns, declarations
from subcure_spark.results.wording import cause_of
from subcure_spark.spec.claim import STORED, ColumnRoles
from subcure_spark.spec.levels import Declaration
from subcure_spark.spec.read_options import ReadOptions

_SPARK_TYPES = {
    "uint8": pa.int16(),
    "uint16": pa.int32(),
    "uint32": pa.int64(),
    "uint64": pa.decimal128(20, 0),
    "halffloat": pa.float32(),
    "null": pa.int32(),
    "large_string": pa.string(),
    "string_view": pa.string(),
    "large_binary": pa.binary(),
    "binary_view": pa.binary(),
    "date64[ms]": pa.date32(),
}
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def is_row_label(name: str) -> bool:
    """Whether pandas made this column from an index without a name."""
    return re.fullmatch(r"__index_level_\d+__", name) is not None


def common_type(stored: pa.DataType) -> pa.DataType:
    types = pa.types
    if isinstance(stored, pa.BaseExtensionType):
        return common_type(stored.storage_type)
    if types.is_dictionary(stored):
        return common_type(stored.value_type)
    if types.is_timestamp(stored):
        return pa.timestamp("us", "UTC" if stored.tz else None)
    if types.is_duration(stored):
        return pa.int64()
    if types.is_time(stored):
        return pa.string()
    if types.is_fixed_size_binary(stored):
        return pa.binary()
    if types.is_list(stored) or types.is_large_list(stored) or types.is_fixed_size_list(stored):
        return pa.list_(pa.field("element", common_type(stored.value_type)))
    if types.is_struct(stored):
        return pa.struct([(field.name, common_type(field.type)) for field in stored])
    return _SPARK_TYPES.get(str(stored), stored)


def in_common_types(table: pa.Table) -> pa.Table:
    return table.cast(pa.schema([(field.name, common_type(field.type)) for field in table.schema]), safe=False)


def opened(file: File, stream: pa.NativeFile) -> pyarrow.parquet.ParquetFile:
    try:
        return pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError) as problem:
        raise _damaged(file, problem) from None


def _damaged(file: File, problem: Exception) -> InputError:
    return InputError(f"{file.name!r} is not a whole Parquet file ({str(problem).strip()}). Copy or write it again.")


def stored_schema(reader: pyarrow.parquet.ParquetFile) -> pa.Schema:
    """The file's schema, in which Spark's INT96 timestamps are the instants that they stand for."""
    instants = {column.path for column in reader.schema if column.physical_type == "INT96"}
    schema = reader.schema_arrow
    fields = [f.with_type(pa.timestamp("us", "UTC")) if f.name in instants else f for f in schema]
    return pa.schema(fields, schema.metadata)


def in_one_spelling(schemas: Sequence[pa.Schema], needs: ColumnRoles) -> list[pa.Schema]:
    """As in Spark, one file's `y` is another's `Y`, unless some file has both."""
    counts = (Counter(map(str.lower, schema.names)) for schema in schemas)
    twice, first = {name for own in counts for name, count in own.items() if count > 1}, dict[str, str]()

    def spelled(field: pa.Field) -> pa.Field:
        is_kept = needs.rules < 3 or field.name.lower() in twice
        return field if is_kept else field.with_name(first.setdefault(field.name.lower(), field.name))

    return [pa.schema(map(spelled, schema), schema.metadata) for schema in schemas]


def data_schema(schemas: Sequence[pa.Schema], partitions: Sequence[str], with_row_labels: bool) -> pa.Schema:
    """The columns that the files store, in types that hold the values of every file."""
    seen: dict[str, list[pa.DataType]] = {}
    for schema in schemas:
        if len(set(schema.names)) < len(schema.names):
            twice = next(name for name in schema.names if schema.names.count(name) > 1)
            raise InputError(f"The Parquet file has two columns named {twice!r}. Rename one.")
        for field in schema:
            if (with_row_labels or not is_row_label(field.name)) and field.name not in partitions:
                seen.setdefault(field.name, []).append(field.type)
    return pa.schema([(name, _widest(name, stored)) for name, stored in seen.items()])


def _widest(name: str, stored: Sequence[pa.DataType]) -> pa.DataType:
    kinds = list(dict.fromkeys(common_type(kind) for kind in stored if kind != pa.null()))
    if len(kinds) < 2:
        return kinds[0] if kinds else common_type(pa.null())
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in kinds], promote_options="permissive")[0].type
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        raise InputError(
            f"Column {name!r} has different types in different files: {' and '.join(map(str, kinds))}. "
            "Write the files again with one type."
        ) from None


def partition_schema(files: Sequence[File]) -> pa.Schema:
    """The columns in folder names. Each is text unless all its values fit another type exactly."""
    partitions = [file.partition for file in files]
    return pa.schema([(key, _partition_type({p[key] or "" for p in partitions} - {""})) for key in partitions[0]])


def _partition_type(values: set[str]) -> pa.DataType:
    patterns = (
        (PLAIN_SHAPES["whole"], pa.int64()),
        (r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE]-?\d+)?", pa.float64()),
        ("true|false|True|False|TRUE|FALSE", pa.bool_()),
    )
    for pattern, kind in patterns:
        if all(re.fullmatch(pattern, value, re.ASCII) for value in values):
            return kind
    try:
        return pa.date32() if all(str(date.fromisoformat(value)) == value for value in values) else pa.string()
    except ValueError:
        return pa.string()


def file_table(file: File, stream: pa.NativeFile, schema: pa.Schema) -> pa.Table:
    """One file's rows under the schema of the whole table."""
    reader = opened(file, stream)
    bits = sum(
        kind.bit_width for kind in reader.schema_arrow.types if pa.types.is_primitive(kind) and kind != pa.null()
    )
    np.empty(reader.metadata.num_rows * bits // 8, np.uint8)  # a lack of memory raises here, but may abort in Arrow
    try:
        table = reader.read()
    except (pa.ArrowInvalid, OSError) as problem:
        raise _damaged(file, problem) from None
    partition, columns, spelling = file.partition, [], {name.lower(): name for name in schema.names}
    table = table.rename_columns([n if n in schema.names else spelling.get(n.lower(), n) for n in table.schema.names])
    for field in schema:
        name = field.name.removeprefix(STORED)
        if value := partition.get(name):
            columns.append(pa.repeat(text_array([value]).cast(field.type)[0], len(table)))
        elif name in partition or name not in table.schema.names:
            columns.append(pa.nulls(len(table), field.type))
        else:
            columns.append(_cast(table[name], field, file))
    return pa.Table.from_arrays(columns, schema=schema)


def _cast(column: pa.ChunkedArray, field: pa.Field, file: File) -> pa.ChunkedArray:
    if isinstance(column.type, pa.BaseExtensionType) and column.type != field.type:
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
    options = pc.CastOptions(field.type, allow_time_truncate=True)
    try:
        return column if column.type == field.type else column.cast(options=options)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as problem:
        raise InputError(
            f"Column {field.name!r} of {file.name!r} cannot be read as {field.type} ({problem}). "
            "Write the files again with one plain type for it."
        ) from None


def table_schema(files: Sequence[File], schemas: Sequence[pa.Schema], needs: ColumnRoles) -> pa.Schema:
    partitions = partition_schema(files)
    schema = pa.schema([*data_schema(schemas, partitions.names, bool(needs.stored)), *partitions])
    for index in (schemas[0].pandas_metadata or {}).get("index_columns", ()):
        name = str(index.get("name")) if isinstance(index, dict) else None
        if name and name not in schema.names and needs.roles([name]):
            raise InputError(
                f"pandas stored {name!r} as a range in the file's index, not as a column. "
                "Write the file again after reset_index(), or with index=True."
            )
    return schema


def guesses_of(schemas: Sequence[pa.Schema]) -> dict[str, Any]:
    fields = [field for schema in schemas for field in schema if pa.types.is_duration(field.type)]
    units = {field.name: _UNIT_NAMES[field.type.unit] for field in fields}
    for field in fields:
        if units[field.name] != _UNIT_NAMES[field.type.unit]:
            raise InputError(f"Column {field.name!r} has different units in different files. Write them with one.")
    return {"durations": units} if units else {}


def declared_in(file: File, stream: pa.NativeFile) -> dict[str, Declaration]:
    """A folder's first file speaks for all of them."""
    reader = opened(file, stream)
    schema = stored_schema(reader)
    categorical = categorical_columns(schema)
    try:
        first = next(reader.iter_batches(1, columns=categorical), None) if categorical else None
    except (pa.ArrowInvalid, OSError) as problem:
        raise _damaged(file, problem) from None
    zones = pa.schema([field for field in schema if pa.types.is_timestamp(field.type)]).empty_table()
    return declarations(zones, []) | (declarations(pa.Table.from_batches([first]), categorical) if first else {})


def stored_schemas(files: Sequence[File], fetch: Fetch) -> list[pa.Schema]:
    schemas = []
    for file in files:
        with fetch(file) as stream:
            schemas.append(stored_schema(opened(file, stream)))
    return schemas


def _as_stored(field: pa.Field, schemas: Sequence[pa.Schema]) -> pa.Field:
    """With the type that all the files give it, if they agree and Arrow can filter it."""
    first, *others = (schema.field(field.name) if field.name in schema.names else field for schema in schemas)
    is_kept = all(other == first for other in others) and "_view" not in str(first.type)
    return (first if is_kept else field).with_name(STORED + field.name)


def _with_range_index(table: pa.Table) -> pa.Table:
    """pandas stores an evenly spaced index as a description, which fewer rows would not fit. It becomes a column."""
    described = table.schema.pandas_metadata or {}
    for index in described.get("index_columns", ()):
        if isinstance(index, dict) and (index["name"], index["start"], index["step"]) != (None, 0, 1):
            name = str(index["name"]) if index["name"] not in (None, *table.column_names) else "__index_level_0__"
            if len(labels := range(index["start"], index["stop"], index["step"])) == len(table):
                column = {"name": index["name"], "field_name": name, "pandas_type": "int64", "numpy_type": "int64"}
                described |= {"index_columns": [name], "columns": [*described["columns"], column | {"metadata": None}]}
                table = table.append_column(STORED + name, pa.array(labels, pa.int64()))
                return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})
    return table


def read_parquet_files(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    schemas = in_one_spelling(stored_schemas(files, fetch), needs)
    schema, guesses = table_schema(files, schemas, needs), guesses_of(schemas)
    if needs.stored:
        schema = pa.schema([*schema, *(_as_stored(field, schemas) for field in schema)], schemas[0].metadata)
    tables = []
    for file in files:
        with fetch(file) as stream:
            tables.append(file_table(file, stream, schema))
    table = _with_range_index(pa.concat_tables(tables))
    with fetch(files[0]) as stream:
        return Source(LocalTable(table), declared_in(files[0], stream)).guessing(guesses)


def read_delta(folder: Path, options: ReadOptions) -> Source:
    options.allow_only(DELTA_OPTIONS, "a Delta table")
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f"{folder} is a Delta table. Install subcure-spark with its [delta] extra to read it, or use a Spark "
            "session that has Delta Lake."
        ) from None
    wanted = options.table_version
    if wanted is not None and not wanted.isdecimal():
        raise InputError(f"--table-version of a Delta table is a whole number, not {wanted!r}.")
    try:
        table = DeltaTable(folder, version=None if wanted is None else int(wanted))
        is_new = "engine" in signature(table.to_pyarrow_table).parameters  # older releases refuse deletion vectors
        data = table.to_pyarrow_table(engine="datafusion") if is_new else table.to_pyarrow_table()
    except MemoryError:
        raise
    except Exception as problem:  # deltalake has errors of its own, of Arrow and of the file system
        is_too_old = "Protocol" in type(problem).__name__ or re.search(r"(?i)reader (feature|version)", str(problem))
        remedy = "Upgrade deltalake (pip install -U deltalake)" if is_too_old else "Check --table-version"
        raise InputError(
            f"The Delta table {folder} cannot be read without Spark ({cause_of(problem)}). {remedy}, or use a Spark "
            "session that has Delta Lake."
        ) from None
    guesses = {"format": "delta", "table_version": str(table.version())}
    return Source(LocalTable(in_common_types(data))).guessing(guesses)
