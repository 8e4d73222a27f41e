"""Write a catalog table, and never the input."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.session import ends_with_this_run, setting
from subcure_spark.errors import InputError
from subcure_spark.io.catalog import SESSION_CATALOG, CatalogEntry, explaining, full_name, quoted
from subcure_spark.io.places import TABLE, refuse_overlap, table_name
from subcure_spark.version import TOOL

_WRITER = "subcure.writer"
_STAGING = "__subcure_staging"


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
    for replaced in filter(None, [entry, existing_output(session, _staging(session, name), inputs)]):
        _refuse_if_unsure(session, replaced, inputs)
    if entry is None:
        return
    if f"{_WRITER}={TOOL}" not in re.split(r"[\[\], ]", entry.properties) and _writer_of(session, name) != TOOL:
        raise InputError(
            f"The table {name} exists and subcure did not write it, so it is never replaced. Choose another name."
        )
    if not overwrite:
        raise InputError(f"The table {name} exists. Add --overwrite to replace it.")


def _writer_of(session: SparkSession, name: str) -> str | None:
    """For a catalog whose descriptions leave the properties out."""
    with explaining(f"Cannot tell who wrote the table {name}, so it is not replaced."):
        return {row[0]: row[1] for row in session.sql(f"SHOW TBLPROPERTIES {name}").collect()}.get(_WRITER)


def _refuse_if_unsure(session: SparkSession, output: CatalogEntry, inputs: Sequence[str]) -> None:
    """Names and locations differ. That settles nothing where a view or a second catalog may hide the same table."""
    if (name := table_name(inputs[0])) is None:
        return
    source = CatalogEntry.of(session, name)
    if source.is_view:
        is_sure = bool(session.table(quoted(*output.parts)).inputFiles())  # else the view's files would not show it
    else:
        is_sure = bool(source.location and output.location) or source.parts[0].lower() == output.parts[0].lower()
    if not is_sure:
        raise InputError(
            f"The table {quoted(*output.parts)} exists, and the catalog does not show whether the input {name} reads "
            "from it. So it is not replaced. Drop it yourself, or choose another name."
        )


def _staging(session: SparkSession, name: str) -> str:
    *schema, table = full_name(session, name)
    return quoted(*schema, table + _STAGING)


def write_table(frame: DataFrame, name: str, verify: Callable[[int], None]) -> None:
    """Write under another name first, so that the table appears whole. `verify` sees the row count."""
    session = frame.sparkSession
    staging, (catalog, *rest) = _staging(session, name), full_name(session, name)
    with explaining(f"Cannot write the table {name}."):
        try:
            session.sql(f"DROP TABLE IF EXISTS {staging}")
            _create(frame, staging, catalog)
            verify(session.table(staging).count())
            if catalog.lower() != SESSION_CATALOG or not _renamed(session, staging, rest):
                _create(session.table(staging), quoted(catalog, *rest), catalog)
        finally:
            with suppress(Exception):  # it would hide the first error
                session.sql(f"DROP TABLE IF EXISTS {staging}")


def _create(frame: DataFrame, name: str, catalog: str) -> None:
    """Other catalogs than Spark's own may be unable to rename, but replace a table in one step."""
    if catalog.lower() != SESSION_CATALOG:
        frame.writeTo(name).tableProperty(_WRITER, TOOL).createOrReplace()
        return
    frame.write.saveAsTable(name)
    frame.sparkSession.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('{_WRITER}' = '{TOOL}')")


def _renamed(session: SparkSession, staging: str, name: Sequence[str]) -> bool:
    """In Spark's own catalog, where the new name must not say the catalog."""
    session.sql(f"DROP TABLE IF EXISTS {quoted(SESSION_CATALOG, *name)}")
    with suppress(Exception):
        session.sql(f"ALTER TABLE {staging} RENAME TO {quoted(*name)}")
        return True
    return False
