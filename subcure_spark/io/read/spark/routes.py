"""Choose how a source reaches Spark: read by the executors, or, within limits, through the driver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from pyspark.sql import SparkSession

from subcure_spark.engine.spark.table import SparkTable, copied_to_spark
from subcure_spark.errors import InputError
from subcure_spark.io.catalog import CatalogEntry, explaining, pinned, quoted, read_table
from subcure_spark.io.places import mounted_uri
from subcure_spark.io.read.files import read_files, read_listed
from subcure_spark.io.read.formats.known import DELTA_OPTIONS, FORMAT_OF_SUFFIX, FORMATS
from subcure_spark.io.read.formats.parquet import declared_in, read_delta, stored_schemas
from subcure_spark.io.read.listing import (
    HEAD_BYTES,
    File,
    content,
    format_of,
    given_path,
    is_delta_folder,
    is_remote,
    local_files,
    open_local,
)
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.spark.files import as_uris, fetched, first_lines, is_delta_table, is_not_found, listed_files
from subcure_spark.io.read.spark.parquet import read_parquet, with_remote_declarations
from subcure_spark.io.read.spark.text import TextReading
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.read_options import ReadOptions


def read_spark(spark: SparkSession, source: str, options: ReadOptions, needs: ColumnRoles) -> Source:
    """The same table as `read_local` gives, as a Spark DataFrame."""
    on_driver = not is_remote(source) and given_path(source).exists()
    if is_delta_folder(source) if on_driver else is_delta_table(spark, source):
        return _read_delta(spark, source, on_driver, options)
    files, ignored = local_files(source) if on_driver else listed_files(spark, source)
    kind = _format(spark, files[0], on_driver)
    read = partial(_read_files, spark, source, files, kind, on_driver)
    return read_listed(source, files, ignored, kind, options, needs, read)


def read_catalog(spark: SparkSession, name: str, version: str | None) -> Source:
    frame, guesses = read_table(spark, name, version)
    return Source(SparkTable(frame), aliases=CatalogEntry.of(spark, name).places).guessing(guesses)


def _read_files(
    spark: SparkSession,
    source: str,
    files: list[File],
    kind: str,
    on_driver: bool,
    options: ReadOptions,
    needs: ColumnRoles,
) -> Source:
    why = _needs_driver(files, kind, on_driver)
    if why is None:
        try:
            return _on_executors(spark, files, kind, on_driver, options, needs)
        except Exception as problem:
            if not (on_driver and is_not_found(problem)):
                raise
            why = "The executors cannot see it. Copy it to storage that they share."
    size = sum(file.size for file in files)
    if size > LIMITS.driver_bytes:
        raise InputError(
            f"{source!r} would have to go through the driver, and at {size >> 20:,} MB it is over the "
            f"limit of {LIMITS.driver_bytes >> 20} MB for that. {why} Or use --engine local."
        )
    needs = replace(needs, stored=None) if kind == "parquet" else needs  # Spark lacks some stored types
    found = read_files(files, kind, open_local if on_driver else fetched(spark, files), options, needs)
    return replace(found, table=copied_to_spark(spark, found.table, size))


def _read_delta(spark: SparkSession, source: str, on_driver: bool, options: ReadOptions) -> Source:
    """With Delta Lake in the session, or else through the driver."""
    options.allow_only(DELTA_OPTIONS, "a Delta table")
    path = given_path(source).resolve()
    uri = (mounted_uri(path) or f"file:{path.as_posix()}") if on_driver else source
    try:
        with explaining(f"{source!r} is a Delta table, which this Spark session cannot read. Add Delta Lake to it."):
            frame = spark.read.format("delta").load(uri)
            _ = frame.schema
    except InputError:
        if not on_driver or sum(file.stat().st_size for file in path.rglob("*.parquet")) > LIMITS.driver_bytes:
            raise
        found = read_delta(path, options)
        return replace(found, table=copied_to_spark(spark, found.table))
    frame, version = pinned(frame, quoted("delta", uri), "delta", options.table_version)
    return Source(SparkTable(frame)).guessing({"format": "delta", **version})


def _format(spark: SparkSession, file: File, on_driver: bool) -> str:
    if on_driver:
        return format_of(file, content(file, open_local, HEAD_BYTES))
    if (kind := FORMAT_OF_SUFFIX.get(file.suffix, "text")) != "text":
        return kind
    return format_of(file, b"\n".join(first_lines(spark, file, 5)))


def _needs_driver(files: Sequence[File], kind: str, on_driver: bool) -> str | None:
    """Why the executors do not read these files, if they do not."""
    if not FORMATS[kind].on_executors:
        return "Save it as Parquet or CSV."
    for file in files if on_driver else ():
        name = PurePosixPath(file.name).name
        if name.startswith(("_", ".")) or ":" in name:
            return f"Spark cannot read a file named {name!r}. Rename it."
    is_small = sum(file.size for file in files) <= LIMITS.small_text_bytes
    return "" if kind == "text" and is_small else None


def _on_executors(
    spark: SparkSession, files: Sequence[File], kind: str, on_driver: bool, options: ReadOptions, needs: ColumnRoles
) -> Source:
    uris = as_uris(files) if on_driver else files
    if kind == "parquet":
        found = read_parquet(spark, uris, stored_schemas(files, open_local) if on_driver else None, needs)
        if not on_driver:
            return with_remote_declarations(spark, files[0], found)
        with open_local(files[0]) as stream:
            return replace(found, declared=declared_in(files[0], stream))
    return TextReading(spark, uris, options, needs).load()
