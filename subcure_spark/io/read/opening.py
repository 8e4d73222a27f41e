"""Open whatever the user passed as a table on the right engine."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import pyarrow as pa

from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import InputError
from subcure_spark.io.places import local_path, table_name
from subcure_spark.io.read.events import Joined, join
from subcure_spark.io.read.files import fits_in_memory, read_local
from subcure_spark.io.read.formats.known import TYPED_OPTIONS
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.typed import Hold, TypedReading, changed_table, columns_at
from subcure_spark.spec.claim import Claim, ColumnRoles, needs_of_both
from subcure_spark.spec.names import matching_columns
from subcure_spark.spec.read_options import ReadOptions

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class Input:
    """Opens one input for any number of claims, and reads it again only for one that would get another table."""

    def __init__(self, data: object, catalog: bool = False) -> None:
        """`catalog` says that the run will write to a catalog table."""
        self.data, self.catalog = data, catalog
        self.bases: list[tuple[object, Source]] = []
        self._events: dict[object, Input] = {}
        self._joins: dict[object, Joined] = {}

    def open(
        self, engine: str, where: str | None, reading: ReadOptions, needs: ColumnRoles, hold: Hold | None = None
    ) -> tuple[Table, Source]:
        """The table that claims which read alike have in common, and this one's source. `hold` is for an only claim."""
        key, needs = (_chosen_engine(self.data, engine, where, self.catalog), reading), replace(needs, where=where)
        for known, base in self.bases:
            if known == key and (source := base.for_roles(needs)):
                return base.table, source.filtered(where)
        source = open_source(self.data, key[0], where, reading, needs, self.catalog, hold)
        self.bases.append((key, source))
        return source.table, source

    def open_with_events(self, engine: str, claim: Claim) -> Joined:
        """Claims that read both tables alike share their join. If either table needs Spark, both go there."""
        data, options = claim.events, claim.settings
        own = self._events.setdefault(data if isinstance(data, str) else id(data), Input(data, self.catalog))
        chosen = {
            _chosen_engine(self.data, engine, options.where, self.catalog),
            _chosen_engine(data, engine, None, False),
        }
        engine, needs = max(chosen, key=lambda name: name == "spark"), needs_of_both(claim.query, options)
        numeric = claim.reading.numeric or ()
        in_events = tuple(name for name in numeric if matching_columns(name, needs[1].names))
        lists = tuple(name for name in numeric if name not in in_events), in_events
        readings = [replace(claim.reading, numeric=names or None) for names in lists]
        first, subjects = self.open(engine, None, replace(readings[0], missing_outcome=None), needs[0])
        second, events = own.open(engine, None, readings[1], needs[1])
        if (key := (first, second, options.on, options.where)) not in self._joins:
            self._joins[key] = join(subjects, events, str(options.on), options.where)
        return replace(self._joins[key], subjects=subjects, events=events)

    def release(self) -> None:
        for table in (*(base.table for _, base in self.bases), *(joined.table for joined in self._joins.values())):
            table.release()


def open_source(
    data: object,
    engine: str,
    where: str | None,
    reading: ReadOptions,
    needs: ColumnRoles,
    catalog: bool = False,
    hold: Hold | None = None,
) -> Source:
    """With `hold`, the caller must `release` the table."""
    engine, needs = _chosen_engine(data, engine, where, catalog), replace(needs, where=where)
    source = _as_stored(data, engine, reading, needs, catalog)
    if "format" not in source.guesses:
        usable = (*TYPED_OPTIONS, *["table_version"] * ("table_version" in source.guesses))
        reading.allow_only(usable, "a frame or a catalog table")
    if isinstance(source.table, LocalTable):
        source = _typed_in_memory(source, reading, needs)
    else:
        from subcure_spark.io.read.spark.typed import typed_on_spark

        source = typed_on_spark(source, reading, needs, hold if engine == "spark" else None)
    if source.table.engine == engine:
        return source
    if engine == "local":
        rows = pa.concat_tables(source.table.stream(KeySelection.nothing(), removed=False))
        return replace(source, table=LocalTable(rows), original=source.origin)
    session = spark_session(catalog)
    from subcure_spark.engine.spark.table import copied_to_spark

    return replace(source, table=copied_to_spark(session, source.table), original=source.origin)


def _as_stored(data: object, engine: str, reading: ReadOptions, needs: ColumnRoles, catalog: bool) -> Source:
    """From the reader of its kind. Their libraries are slow to load."""
    if is_spark_frame(data):
        from subcure_spark.engine.spark.table import SparkTable

        return Source(SparkTable(cast("DataFrame", data)))
    if not isinstance(data, str | os.PathLike):
        from subcure_spark.io.read.frames import read_frame

        return read_frame(data, needs)
    name = table_name(place := os.fspath(data))
    if engine == "local":
        return replace(read_local(str(local_path(place)), reading, needs), place=place)
    session = spark_session(catalog or name is not None)
    from subcure_spark.io.read.spark.routes import read_catalog, read_spark

    if name is None:
        return replace(read_spark(session, place, reading, needs), place=place)
    return replace(read_catalog(session, name, reading.table_version), place=place)


def _typed_in_memory(source: Source, reading: ReadOptions, needs: ColumnRoles) -> Source:
    stored = cast(LocalTable, source.table)
    typed = TypedReading(source, lambda paths, _: LocalTable(pa.table(columns_at(stored.data, paths))), reading)
    if changes := typed(needs):
        source = replace(source, table=LocalTable(changed_table(stored.data, changes, reading), stored.presenting))
    return typed.accounted(source, changes)


def is_spark_frame(data: object) -> bool:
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
        is_local = not is_spark_frame(data)
        if is_local and where is not None:
            raise InputError("`where` is Spark SQL, so it needs a Spark DataFrame. Filter the frame before passing it.")
    return engine if engine != "auto" else "local" if is_local else "spark"
