"""Catalog tables: what a name stands for, and how to read one version of it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.session import setting
from subcure_spark.engine.spark.errors import is_spark_error, reason
from subcure_spark.engine.spark.table import plan_of, scanned_paths
from subcure_spark.errors import InputError
from subcure_spark.io.places import NAME_PART, TABLE, name_parts

SESSION_CATALOG = "spark_catalog"
_LATEST = {
    "delta": "DESCRIBE HISTORY {} LIMIT 1",
    "iceberg": "SELECT snapshot_id AS version FROM {}.refs WHERE name = 'main'",
}


def checked(name: str) -> str:
    """Names go into SQL, so nothing else may pass for one."""
    if not re.fullmatch(rf"{NAME_PART}(\.{NAME_PART})*", name):
        raise InputError(
            f"{name!r} is not a table name. Write catalog.schema.table, with `backticks` around odd parts."
        )
    return name


def quoted(*parts: str) -> str:
    return ".".join(
        part if re.fullmatch(r"[A-Za-z_]\w*", part, re.ASCII) else f"`{part.replace('`', '``')}`" for part in parts
    )


@contextmanager
def explaining(failure: str) -> Iterator[None]:
    try:
        yield
    except Exception as problem:
        if not is_spark_error(problem):
            raise
        raise InputError(f"{failure} {reason(problem)}") from None


def full_name(session: SparkSession, name: str) -> list[str]:
    """Catalog, schema and table, by Spark's rules. The table need not exist."""
    parts, current = name_parts(checked(name)), session.catalog.currentCatalog()
    if len(parts) == 1:
        return [current, *name_parts(session.catalog.currentDatabase()), *parts]
    is_catalog = parts[0].lower() in (SESSION_CATALOG, current.lower()) or len(parts) > 2
    return parts if is_catalog or setting(session, f"spark.sql.catalog.{parts[0]}") else [current, *parts]


@dataclass(frozen=True)
class CatalogEntry:
    """A table that exists, as its catalog describes it."""

    parts: tuple[str, ...]
    location: str | None
    provider: str
    is_view: bool
    properties: str = ""  # as the description lists them

    @classmethod
    def of(cls, session: SparkSession, name: str) -> "CatalogEntry":
        parts = full_name(session, name)
        if "." in name and name_parts(name)[0].lower() == "delta" and "/" in parts[-1]:  # a table named by its path
            return cls(tuple(parts), parts[-1], "delta", False)
        try:
            with explaining(""):
                lines = [(row[0], row[1]) for row in session.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()]
        except InputError:  # one may be allowed to read a table, and not to see where it lies
            return cls(tuple(parts), None, "", False)
        headings = [i for i, (key, _) in enumerate(lines) if key == "# Detailed Table Information"]
        details = dict(lines[headings[0] :]) if headings else {}  # a temporary view has none
        if details.get("Name"):  # newer catalogs give the resolved name
            named = name_parts(details["Name"])
            parts = named if len(named) == len(parts) else parts
        is_view = not headings or "VIEW" in details.get("Type", "").upper() or "View Text" in details
        location, provider = details.get("Location") or None, details.get("Provider", "").lower()
        return cls(tuple(parts), location, provider, is_view, details.get("Table Properties", ""))

    @property
    def places(self) -> list[str]:
        return [TABLE + quoted(*self.parts), *filter(None, [self.location])]


def tables_behind(session: SparkSession, name: str) -> list[CatalogEntry] | None:
    """All that a table or a view reads, apart from paths, which are in `Table.files`. None if anything is not known.

    The analysed plan is from before any cache takes a table's place, and it has the subqueries.
    """
    if (entry := CatalogEntry.of(session, name)).provider and not entry.is_view:
        return [entry]
    frame, found = session.table(name), []
    plan = re.search(r"== Analyzed Logical Plan ==\n.*\n((?:.+\n)+)", plan_of(frame, "extended"))
    nodes = [(len(line) - len(node := line.lstrip(" :+-")), node) for line in plan[1].splitlines()] if plan else []
    for (depth, node), (next_depth, _) in pairwise([*nodes, (0, "")]):
        if next_depth > depth or node.startswith(("LocalRelation", "Range ", "OneRowRelation", "CTERelationRef")):
            continue
        if named := re.match(r"Relation ([\w.]+)\[|RelationV2\[.*\] +([\w.`]+)|HiveTableRelation \[([\w.`]+),", node):
            if not session.catalog.tableExists(table := quoted(*name_parts(named[named.lastindex or 0]))):
                return None
            found.append(CatalogEntry.of(session, table))
        elif not (re.match(r"Relation \[.*\] (parquet|orc|csv|json)$", node) and all(scanned_paths(frame) or [None])):
            return None
    return found if nodes else None


def read_table(session: SparkSession, name: str, version: str | None) -> tuple[DataFrame, dict[str, object]]:
    """The table as of one version where its format has versions, and that version for the record."""
    with explaining(f"Cannot read the table {checked(name)}. Check its name and the session's catalog."):
        frame = session.table(name)
        _ = frame.schema
        provider = CatalogEntry.of(session, name).provider
    return pinned(frame, name, provider, version)


def pinned(frame: DataFrame, name: str, provider: str, version: str | None) -> tuple[DataFrame, dict[str, object]]:
    session = frame.sparkSession

    def as_of(wanted: str) -> DataFrame:
        literal = wanted if wanted.isdecimal() else f"'{wanted}'"  # `ReadOptions` lets no quote through
        found = session.sql(f"SELECT * FROM {name} VERSION AS OF {literal}")
        _ = found.schema
        return found

    if version is not None:
        with explaining(f"Cannot read version {version} of {name}. --table-version needs a Delta or Iceberg table."):
            return as_of(version), {"table_version": version}
    if provider not in _LATEST:
        return frame, {}
    try:
        with explaining("Spark said:"):
            latest = session.sql(_LATEST[provider].format(name)).collect()
            if latest and (found := as_of(str(latest[0]["version"]))).schema == frame.schema:
                return found, {"table_version": str(latest[0]["version"])}
        return frame, {"unpinned": "It has no version with its present columns."}
    except InputError as problem:
        return frame, {"unpinned": str(problem)}
