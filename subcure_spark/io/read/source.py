"""Open whatever the user passed as a table on the right engine."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa

from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.local import LocalTable, Presenting
from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import setting, spark_session
from subcure_spark.errors import InputError
from subcure_spark.io.places import dataset_folder, local_path, table_name
from subcure_spark.io.read import account
from subcure_spark.io.read.account import Account, Loaded, Rereading
from subcure_spark.io.read.formats.catalogue import FORMATS, TYPED_OPTIONS
from subcure_spark.io.read.local_paths import fits_in_memory, read_local
from subcure_spark.io.read.typed_tables import (
    Changes,
    TypedReading,
    View,
    changed_table,
    columns_at,
    how_stored,
    refuse_repeated,
)
from subcure_spark.spec.levels import Declaration, Declarations, Stored
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# Readies a table for the audit's passes. A reader calls it before a pass of its own, so Spark computes the rows once.
Hold = Callable[[Table, Declarations], object]


@dataclass(frozen=True)
class Source:
    """`table` is scanned. The rows of `origin`, once `restore`d, are frames of the user's own kind and values.

    Mostly the two are the same table. `aliases` are other places that stand for the input.
    """

    table: Table
    origin: Table
    place: str | None = None
    guesses: dict[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    for_needs: Rereading | None = None
    restore: Callable[[Any], Any] | None = None
    aliases: Sequence[str] = ()
    declared: Declarations = field(default_factory=dict)
    stored: Mapping[str, Stored] = field(default_factory=dict)

    def on(self, table: Table) -> "Source":
        return replace(self, table=table, origin=table if self.origin is self.table else self.origin)

    def filtered(self, where: str | None) -> "Source":
        source = self.on(self.table.filtered(where))
        return source if self.origin is self.table else replace(source, origin=self.origin.filtered(where))

    def restored(self, frame: Any) -> Any:
        return frame if self.restore is None else self.restore(frame)

    def places(self) -> list[str]:
        """Where the data lies, as far as that is known. The place that was named comes first."""
        named, files = [] if self.place is None else [self.place], self.origin.files()
        is_path = self.place is not None and table_name(self.place) is None
        return [*named, *self.aliases, *(files if is_path else dict.fromkeys(map(dataset_folder, files)))]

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
        known, needs = self._opened.setdefault((engine, reading), []), replace(needs, where=where)
        for base in known:
            if base.for_needs and (found := base.for_needs(needs)):
                break
        else:
            known.append(base := open_source(self.data, engine, None, reading, needs, catalog))
            found, self.first = (base.guesses, base.notes), self.first or base
        return base.table, replace(base, guesses=found[0], notes=found[1]).filtered(where)


def open_source(
    data: object,
    engine: str,
    where: str | None,
    reading: ReadOptions,
    needs: Needs,
    catalog: bool = False,
    hold: Hold | None = None,
) -> Source:
    """`catalog` says that the run will write to a catalog table. With `hold`, the caller must `release` the table."""
    engine, needs = _chosen_engine(data, engine, where, catalog), replace(needs, where=where or needs.where)
    if isinstance(data, str | os.PathLike):
        return _open_place(os.fspath(data), engine, where, reading, needs, catalog, hold)
    if _is_spark_frame(data):
        source = _on_spark(Loaded(data), where, reading, needs, hold if engine == "spark" else None)
        if engine == "local":
            rows = pa.concat_tables(source.table.stream(KeySelection.nothing(), removed=False))
            source = replace(source, table=LocalTable(rows))
    else:
        from subcure_spark.io.read.frames import read_frame

        loaded, presenting = read_frame(data, needs)
        source = _in_memory(loaded, reading, needs, presenting)
        if engine == "spark":
            source = replace(source, table=_copied_to_spark(cast(LocalTable, source.table).data, catalog))
    return source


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
    place: str, engine: str, where: str | None, reading: ReadOptions, needs: Needs, catalog: bool, hold: Hold | None
) -> Source:
    if engine == "local":
        return replace(_in_memory(read_local(str(local_path(place)), reading, needs), reading, needs), place=place)
    name = table_name(place)
    session = spark_session(catalog or name is not None)
    if name is None:
        from subcure_spark.io.read.spark.routes import read_spark

        return replace(_on_spark(read_spark(session, place, reading, needs), where, reading, needs, hold), place=place)
    from subcure_spark.io.catalog import CatalogEntry, read_table

    frame, guesses = read_table(session, name, reading.table_version)
    source = _on_spark(Loaded(frame, guesses, account.notes(guesses)), where, reading, needs, hold)
    return replace(source, place=place, aliases=CatalogEntry.of(session, name).places)


def _in_memory(loaded: Loaded, reading: ReadOptions, needs: Needs, presenting: Presenting | None = None) -> Source:
    stored = data = loaded.frame
    typed = _typed(loaded, stored.schema, lambda paths, _: LocalTable(pa.table(columns_at(stored, paths))), reading)
    if changes := typed(needs):
        data = changed_table(stored, changes, reading)
        presenting = presenting or Presenting(stored.filter, lambda small: small)
    table = LocalTable(data, presenting)
    return _accounted(Source(table, table), loaded, typed, changes)


def _on_spark(loaded: Loaded, where: str | None, reading: ReadOptions, needs: Needs, hold: Hold | None) -> Source:
    from subcure_spark.engine.spark import SparkTable
    from subcure_spark.io.read.spark.spark_typed import changed_frame, view_of

    frame = cast("DataFrame", loaded.frame)
    refuse_repeated(frame.columns, needs)
    rows_of = cache(partial(SparkTable, frame, stored_bytes=loaded.stored_bytes))

    def view(paths: Mapping[str, tuple[str, ...]], among: str | None) -> Table:
        if hold is None or among != where or any(len(path) > 1 for path in paths.values()):
            return view_of(rows_of(among), paths)
        with suppress(InputError):  # the question may fit the table only once that is changed
            hold(rows_of(where), loaded.declared)
        held.callback(rows_of(where).release)
        return rows_of(where)

    with ExitStack() as held:
        typed = _typed(loaded, rows_of(None).schema, view, reading)
        if changes := typed(needs):
            seen, whole, restore = changed_frame(frame, changes, reading)
            source = Source(SparkTable(seen, where, loaded.stored_bytes), SparkTable(whole, where), restore=restore)
        else:
            source = Source(rows_of(where), rows_of(where))
            held.pop_all()
    if "format" not in loaded.guesses:  # a file is read alike on both engines
        zone = setting(frame.sparkSession, "spark.sql.session.timeZone")
        instants = (item.name for item in source.table.schema if getattr(item.type, "tz", None))
        loaded = replace(loaded, declared=dict.fromkeys(instants, Declaration(zone=zone)))
    source.table.passes = loaded.passes + typed.passes
    return _accounted(source, loaded, typed, changes, frame.columns)


def _copied_to_spark(data: pa.Table, catalog: bool) -> Table:
    session = spark_session(catalog)
    from subcure_spark.engine.spark import SparkTable
    from subcure_spark.engine.spark_arrow import frame_from_arrow

    return SparkTable(frame_from_arrow(session, data), None, data.nbytes)


def _typed(loaded: Loaded, schema: pa.Schema, view: View, reading: ReadOptions) -> TypedReading:
    if "format" not in loaded.guesses:
        usable = (*TYPED_OPTIONS, *["table_version"] * ("table_version" in loaded.guesses))
        reading.allow_only(usable, "a frame or a catalog table")
    known = FORMATS.get(str(loaded.guesses.get("format")))
    return TypedReading(schema, view, loaded.declared, reading, bool(known and known.has_cells))


def _accounted(
    source: Source, loaded: Loaded, typed: TypedReading, changes: Changes, names: Sequence[str] = ()
) -> Source:
    """With the reader's account, and that of the changes."""

    def extended(found: Account, own: Changes) -> Account:
        return found[0] | own.guesses, [*found[1], *account.notes(own.guesses)]

    def for_needs(other: Needs) -> Account | None:
        refuse_repeated(names, other)
        found = loaded.for_needs(other) if loaded.for_needs else (loaded.guesses, loaded.notes)
        return extended(found, theirs) if found and (theirs := typed(other)) == changes else None

    whole = extended((loaded.guesses, loaded.notes), changes)
    stored = how_stored(source.table.schema, loaded.columns, changes, typed.options)
    return replace(
        source, guesses=whole[0], notes=whole[1], for_needs=for_needs, declared=loaded.declared, stored=stored
    )
