"""Open whatever the user passed as a table on the right engine."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import pyarrow as pa

from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import InputError
from subcure_spark.io.places import local_path, table_name
from subcure_spark.io.read.loaded import Loaded
from subcure_spark.io.read.readers import fits_in_memory, read_local, read_spark
from subcure_spark.spec.names import listing
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


@dataclass(frozen=True)
class Source:
    """`table` is scanned. `origin` gives results as frames of the user's kind; it is mostly the same table."""

    table: Table
    origin: Table
    place: str | None = None
    guesses: dict[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def places(self) -> list[str]:
        """Where the data lies, as far as that is known."""
        return [*([] if self.place is None else [self.place]), *self.origin.files()]

    def session(self, catalog: bool = False) -> "SparkSession":
        return self.table.session() or self.origin.session() or spark_session(catalog)


def open_source(
    data: object, engine: str, where: str | None, reading: ReadOptions, needs: Needs, catalog: bool = False
) -> Source:
    """`catalog` says that the run will write to a catalog table."""
    if where is not None and engine == "local":
        raise InputError(
            "--where is Spark SQL, so it needs the Spark engine. Use --engine spark, or filter the table first."
        )
    if isinstance(data, str | os.PathLike):
        return _open_place(os.fspath(data), engine, where, reading, needs, catalog)
    if type(data).__module__.startswith("pyspark.sql") and hasattr(data, "mapInArrow"):
        return _open_spark_frame(cast("DataFrame", data), engine, where)
    if where is not None:
        raise InputError("`where` is Spark SQL, so it needs a Spark DataFrame. Filter the frame before passing it.")
    origin, notes = _in_memory(data, needs)
    _check_names(origin.schema.names)
    if engine != "spark":
        return Source(origin, origin, notes=notes)
    session = spark_session(catalog)
    from subcure_spark.engine.spark import SparkTable
    from subcure_spark.engine.spark_arrow import frame_from_arrow

    return Source(SparkTable(frame_from_arrow(session, origin.data), None, origin.data.nbytes), origin, notes=notes)


def _open_place(
    place: str, engine: str, where: str | None, reading: ReadOptions, needs: Needs, catalog: bool
) -> Source:
    path, name = local_path(place), table_name(place)
    if path is None and engine == "local":
        raise InputError(f"{place} is not a local file, so it needs the Spark engine. Use --engine spark.")
    if engine == "auto":
        engine = (
            "local" if path is not None and where is None and not catalog and fits_in_memory(str(path)) else "spark"
        )
    table: Table
    if engine == "local":
        loaded = read_local(str(path), reading, needs)
        _check_names(loaded.frame.schema.names)
        table = LocalTable(loaded.frame)
    else:
        session = spark_session(catalog or name is not None)
        from subcure_spark.engine.spark import SparkTable
        from subcure_spark.io.catalog import read_table

        loaded = read_spark(session, place, reading, needs) if name is None else Loaded(read_table(session, name))
        _check_names(loaded.frame.columns)
        table = SparkTable(loaded.frame, where, loaded.stored_bytes)
    table.passes = loaded.passes
    return Source(table, table, place, loaded.guesses, loaded.notes)


def _open_spark_frame(frame: "DataFrame", engine: str, where: str | None) -> Source:
    from subcure_spark.engine.spark import SparkTable

    _check_names(frame.columns)
    origin = SparkTable(frame, where)
    if engine != "local":
        return Source(origin, origin)
    return Source(LocalTable(pa.concat_tables(origin.stream(KeySelection.nothing(), removed=False))), origin)


def _in_memory(data: object, needs: Needs) -> tuple[LocalTable, list[str]]:
    if isinstance(data, pa.Table):
        return LocalTable(data), []
    if isinstance(data, pa.RecordBatch):
        return LocalTable(pa.Table.from_batches([data])), []
    from subcure_spark.io.read.pandas_frames import arrow_from_pandas, is_pandas

    if not is_pandas(data):
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise InputError(f"Cannot audit a {kind}. Pass a Spark or pandas DataFrame, an Arrow table, or a path.")
    _check_names([str(name) for name in data.columns])  # type: ignore[attr-defined]
    table, notes = arrow_from_pandas(data, needs)
    return LocalTable(table, data), notes


def _check_names(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"More than one column is named {listing(repeated)}. Rename or drop the copies.")
