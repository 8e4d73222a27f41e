"""Open whatever the user passed as a table on the right engine."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

import pyarrow as pa

from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import InputError
from subcure_spark.io.places import local_path, table_name
from subcure_spark.io.read.loaded import Loaded, Rereading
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
    for_needs: Rereading | None = None

    def on(self, table: Table) -> "Source":
        return replace(self, table=table, origin=table if self.origin is self.table else self.origin)

    def places(self) -> list[str]:
        """Where the data lies, as far as that is known."""
        return [*([] if self.place is None else [self.place]), *self.origin.files()]

    def session(self, catalog: bool = False) -> "SparkSession":
        return self.table.session() or self.origin.session() or spark_session(catalog)


class Sources:
    """Opens one input for several claims, and reads it again only for a claim that would get another table."""

    def __init__(self, data: object) -> None:
        self.data = data
        self.first: Source | None = None
        self._opened: dict[tuple[str, ReadOptions], list[Source]] = {}

    def open(
        self, engine: str, where: str | None, reading: ReadOptions, needs: Needs, catalog: bool
    ) -> tuple[Table, Source]:
        """The table as it was read, and the claim's own source."""
        engine = _chosen_engine(self.data, engine, where, catalog)
        known = self._opened.setdefault((engine, reading), [])
        for base in known:
            if account := (base.for_needs(needs) if base.for_needs else (base.guesses, base.notes)):
                break
        else:
            known.append(base := open_source(self.data, engine, None, reading, needs, catalog))
            account, self.first = (base.guesses, base.notes), self.first or base
        return base.table, replace(base, guesses=account[0], notes=account[1]).on(base.table.filtered(where))


def open_source(
    data: object, engine: str, where: str | None, reading: ReadOptions, needs: Needs, catalog: bool = False
) -> Source:
    """`catalog` says that the run will write to a catalog table."""
    engine = _chosen_engine(data, engine, where, catalog)
    if isinstance(data, str | os.PathLike):
        return _open_place(os.fspath(data), engine, where, reading, needs, catalog)
    if _is_spark_frame(data):
        return _open_spark_frame(cast("DataFrame", data), engine, where)
    loaded, frame = _in_memory(data, needs)
    _check_names(loaded.frame.schema.names)
    table: Table
    table = origin = LocalTable(loaded.frame, frame)
    if engine == "spark":
        session = spark_session(catalog)
        from subcure_spark.engine.spark import SparkTable
        from subcure_spark.engine.spark_arrow import frame_from_arrow

        table = SparkTable(frame_from_arrow(session, origin.data), None, origin.data.nbytes)
    return Source(table, origin, None, loaded.guesses, loaded.notes, loaded.for_needs)


def _is_spark_frame(data: object) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "mapInArrow")


def _chosen_engine(data: object, engine: str, where: str | None, catalog: bool) -> str:
    if where is not None and engine == "local":
        raise InputError(
            "--where is Spark SQL, so it needs the Spark engine. Use --engine spark, or filter the table first."
        )
    if isinstance(data, str | os.PathLike):
        path = local_path(os.fspath(data))
        if path is None and engine == "local":
            raise InputError(f"{data} is not a local file, so it needs the Spark engine. Use --engine spark.")
        is_local = engine == "auto" and path is not None and where is None and not catalog and fits_in_memory(str(path))
    else:
        is_local = not _is_spark_frame(data)
        if is_local and where is not None:
            raise InputError("`where` is Spark SQL, so it needs a Spark DataFrame. Filter the frame before passing it.")
    return engine if engine != "auto" else "local" if is_local else "spark"


def _open_place(
    place: str, engine: str, where: str | None, reading: ReadOptions, needs: Needs, catalog: bool
) -> Source:
    path, name = local_path(place), table_name(place)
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
    return Source(table, table, place, loaded.guesses, loaded.notes, loaded.for_needs)


def _open_spark_frame(frame: "DataFrame", engine: str, where: str | None) -> Source:
    from subcure_spark.engine.spark import SparkTable

    _check_names(frame.columns)
    origin = SparkTable(frame, where)
    if engine != "local":
        return Source(origin, origin)
    return Source(LocalTable(pa.concat_tables(origin.stream(KeySelection.nothing(), removed=False))), origin)


def _in_memory(data: object, needs: Needs) -> tuple[Loaded, object]:
    """The table as Arrow, and the frame from which results are taken, if there is one."""
    if isinstance(data, pa.Table):
        return Loaded(data), None
    if isinstance(data, pa.RecordBatch):
        return Loaded(pa.Table.from_batches([data])), None
    from subcure_spark.io.read.pandas_frames import arrow_from_pandas, is_pandas

    if not is_pandas(data):
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise InputError(f"Cannot audit a {kind}. Pass a Spark or pandas DataFrame, an Arrow table, or a path.")
    _check_names([str(name) for name in data.columns])  # type: ignore[attr-defined]
    return arrow_from_pandas(data, needs), data


def _check_names(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"More than one column is named {listing(repeated)}. Rename or drop the copies.")
