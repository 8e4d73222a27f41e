"""Write a catalog table, and never the input."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.session import ends_with_this_run, setting
from subcure_spark.errors import InputError
from subcure_spark.io.catalog import SESSION_CATALOG, CatalogEntry, explaining, full_name, quoted, tables_behind
from subcure_spark.io.folders import Check, is_abandoned, lost_race, staging_name
from subcure_spark.io.places import TABLE, local_path, name_parts, refuse_overlap, table_name
from subcure_spark.io.spark_folder import spark_folder
from subcure_spark.version import TOOL

_WRITER = "subcure.writer"


def existing_output(session: SparkSession, name: str, inputs: Sequence[str]) -> CatalogEntry | None:
    """The table, if there is one. Refuses a name that is the input's, or that cannot be written for good."""
    with explaining(f"Cannot write the table {name}."):
        catalog, *schema, _ = parts = full_name(session, name)
        refuse_overlap(TABLE + quoted(*parts), inputs)
        if _is_forgotten(session, catalog):
            raise InputError(
                f"The table {name} would be lost when this job ends, because its catalog is only in memory. "
                "Set spark.sql.catalogImplementation to hive, name a table of another catalog, or write to a folder."
            )
        if not session.catalog.tableExists(name):
            if schema and not session.catalog.databaseExists(quoted(catalog, *schema)):
                raise InputError(f"Cannot write the table {name}: there is no schema {quoted(catalog, *schema)}.")
            return None
        entry = CatalogEntry.of(session, name)
        if entry.is_view:
            raise InputError(f"{name} is a view, so it is never replaced or added to. Choose another name.")
        for place in (*entry.places, *session.table(name).inputFiles()[:1]):
            refuse_overlap(place, inputs)
    return entry


def _is_forgotten(session: SparkSession, catalog: str) -> bool:
    if catalog.lower() != SESSION_CATALOG or not ends_with_this_run(session):
        return False
    replaced = setting(session, f"spark.sql.catalog.{SESSION_CATALOG}") or "builtin"
    built_in = replaced == "builtin" or replaced.endswith("DeltaCatalog")
    return built_in and setting(session, "spark.sql.catalogImplementation") in (None, "in-memory")


def check_table(session: SparkSession, name: str, overwrite: bool, inputs: Sequence[str]) -> None:
    entry = existing_output(session, name, inputs)
    if entry is None:
        return
    if f"{_WRITER}={TOOL}" not in re.split(r"[\[\], ]", entry.properties) and _writer_of(session, name) != TOOL:
        raise InputError(
            f"The table {name} exists and subcure did not write it, so it is never replaced. Choose another name."
        )
    if not overwrite:
        raise InputError(f"The table {name} exists. Add --overwrite to replace it.")
    refuse_feeding(session, entry.places, inputs[0])


def _writer_of(session: SparkSession, name: str) -> str | None:
    """For a catalog whose descriptions leave the properties out."""
    with explaining(f"Cannot tell who wrote the table {name}, so it is not replaced."):
        return {row[0]: row[1] for row in session.sql(f"SHOW TBLPROPERTIES {name}").collect()}.get(_WRITER)


def refuse_feeding(session: SparkSession, output: Sequence[str], source: str) -> None:
    """Refuse to replace an output, given by all its places, unless it is shown not to feed the source."""
    is_located = any(table_name(place) is None for place in output)
    catalog = name_parts(table_name(output[0]) or "")[:1]

    def is_apart(table: CatalogEntry) -> bool:
        for place in output:
            refuse_overlap(place, table.places)
        is_beside = [part.lower() for part in catalog] == [table.parts[0].lower()]  # two catalogs may share a table
        return bool(table.location and is_located) or is_beside or local_path(output[0]) is not None

    if (name := table_name(source)) is None:
        is_shown = is_located
    else:
        is_shown = (tables := tables_behind(session, name)) is not None and all(map(is_apart, tables))
    if not is_shown:
        raise InputError(
            f"{output[0]} exists, and Spark does not show whether the input {source} reads from it. So it is not "
            "replaced. Remove it yourself, or choose another name."
        )


def write_table(frame: DataFrame, name: str, verify: Callable[[int], None], check: Check) -> None:
    """Write under a name of this run's own first, so that the table appears whole. `verify` sees the row count."""
    session = frame.sparkSession
    catalog, *schema, table = full_name(session, name)
    new, old = ((catalog, *schema, f"{table}__{staging_name()}") for _ in range(2))
    target, is_own_catalog = (catalog, *schema, table), catalog.lower() == SESSION_CATALOG

    def exists(parts: Sequence[str]) -> bool:
        return session.catalog.tableExists(quoted(*parts))

    def renamed(parts: Sequence[str], to: Sequence[str]) -> bool:
        """Other catalogs than Spark's own replace a table in one step."""
        return is_own_catalog and _ran(session, f"ALTER TABLE {quoted(*parts)} RENAME TO {quoted(*to[1:])}")

    with explaining(f"Cannot write the table {name}."):
        try:
            if is_own_catalog:  # named before it is filled, so that a killed run's files can be found
                _create(frame.limit(0), new, replace=False)
                frame.write.insertInto(quoted(*new))
            else:
                _create(frame, new, replace=False)
            verify(session.table(quoted(*new)).count())
            is_taken = exists(target)
            check()
            for _ in range(2):  # another run may be between its own two renames
                is_taken = is_taken and not renamed(target, old) and exists(target)
            if is_taken or not renamed(new, target):
                if not is_taken and exists(target):
                    raise lost_race(f"the table {name}")
                _create(session.table(quoted(*new)), target, replace=is_taken)
        finally:
            with suppress(Exception):  # it would hide the first error
                _ran(session, f"DROP TABLE IF EXISTS {quoted(*new)}")
                if exists(target) or renamed(old, target):
                    listed = (row[1] for row in session.sql(f"SHOW TABLES IN {quoted(catalog, *schema)}").collect())
                    left = [each for each in listed if each.startswith(f"{table.lower()}__") and is_abandoned(each)]
                    for each in (old[-1], *left):
                        _ran(session, f"DROP TABLE IF EXISTS {quoted(catalog, *schema, each)}")


def _ran(session: SparkSession, statement: str) -> bool:
    with suppress(Exception):
        session.sql(statement)
        return True
    return False


def _create(frame: DataFrame, parts: Sequence[str], replace: bool) -> None:
    name = quoted(*parts)
    if parts[0].lower() != SESSION_CATALOG:
        writer = frame.writeTo(name).tableProperty(_WRITER, TOOL)
        return writer.createOrReplace() if replace else writer.create()
    frame.write.mode("overwrite" if replace else "error").saveAsTable(name)
    frame.sparkSession.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('{_WRITER}' = '{TOOL}')")
    return None


def append_rows(frame: DataFrame, name: str) -> None:
    """Beside other runs that do the same, and in whatever format the table has."""
    session = frame.sparkSession
    if not session.catalog.tableExists(name):
        columns = ", ".join(f"`{field.name}` {field.dataType.simpleString()}" for field in frame.schema)
        using = ""  # where the setting is hidden, as on serverless compute
        with suppress(Exception):
            using = f"USING {session.conf.get('spark.sql.sources.default')}"
        session.sql(f"CREATE TABLE IF NOT EXISTS {name} ({columns}) {using}")
    entry = CatalogEntry.of(session, name)
    if entry.location and entry.provider in ("parquet", "orc") and entry.parts[0].lower() == SESSION_CATALOG:
        spark_folder(session, entry.location).append(frame, entry.provider)
        session.catalog.refreshTable(name)
    else:
        frame.write.insertInto(name)
