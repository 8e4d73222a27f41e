"""Choose how a source reaches Spark: read by the executors, or, within limits, through the driver."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from pyspark.sql import SparkSession

from subcure_spark.engine.spark_arrow import frame_from_arrow
from subcure_spark.errors import InputError
from subcure_spark.io.catalog import explaining, pinned, quoted
from subcure_spark.io.places import mounted_uri
from subcure_spark.io.read import account
from subcure_spark.io.read.account import Loaded
from subcure_spark.io.read.formats.catalogue import FORMAT_OF_SUFFIX, FORMATS
from subcure_spark.io.read.formats.delta import read_delta
from subcure_spark.io.read.formats.parquet import declared_in, stored_schemas
from subcure_spark.io.read.listing import (
    HEAD_BYTES,
    File,
    content,
    format_of,
    is_delta_folder,
    is_remote,
    local_files,
    local_path,
    open_local,
)
from subcure_spark.io.read.local_paths import check_options, read_files, refuse_unread, with_source
from subcure_spark.io.read.spark import spark_files
from subcure_spark.io.read.spark.file_per_task import fetched
from subcure_spark.io.read.spark.spark_parquet import read_parquet, with_remote_declarations
from subcure_spark.io.read.spark.spark_text import TextReading
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

SMALL_TEXT_BYTES = 1 << 20  # below this, a Spark pass to find the types costs more than it spares
MOST_DRIVER_BYTES = 128 << 20


def read_spark(spark: SparkSession, source: str, options: ReadOptions, needs: Needs) -> Loaded:
    """The same table as `read_local` gives, as a Spark DataFrame."""
    on_driver = not is_remote(source) and local_path(source).exists()
    if is_delta_folder(source) if on_driver else spark_files.is_delta_table(spark, source):
        return _read_delta(spark, source, on_driver, options)
    files, ignored = local_files(source) if on_driver else spark_files.listed_files(spark, source)
    kind = _format(spark, files[0], on_driver)
    check_options(kind, options)
    refuse_unread(source, files, ignored, needs)
    why = _needs_driver(files, kind, on_driver)
    if why is None:
        try:
            return with_source(_on_executors(spark, files, kind, on_driver, options, needs), kind, files, ignored)
        except Exception as problem:
            if not (on_driver and spark_files.is_not_found(problem)):
                raise
            why = "The executors cannot see it. Copy it to storage that they share."
    size = sum(file.size for file in files)
    if size > MOST_DRIVER_BYTES:
        raise InputError(
            f"{source!r} would have to go through the driver, and at {size >> 20:,} MB it is over the "
            f"limit of {MOST_DRIVER_BYTES >> 20} MB for that. {why} Or use --engine local."
        )
    needs = replace(needs, stored=None) if kind == "parquet" else needs  # Spark lacks some stored types
    loaded = read_files(files, kind, open_local if on_driver else fetched(spark, files), options, needs)
    return with_source(replace(loaded, frame=frame_from_arrow(spark, loaded.frame)), kind, files, ignored)


def _read_delta(spark: SparkSession, source: str, on_driver: bool, options: ReadOptions) -> Loaded:
    """With Delta Lake in the session, or else through the driver."""
    check_options("delta", options)
    path = local_path(source).resolve()
    uri = (mounted_uri(path) or f"file:{path.as_posix()}") if on_driver else source
    try:
        with explaining(f"{source!r} is a Delta table, which this Spark session cannot read. Add Delta Lake to it."):
            frame = spark.read.format("delta").load(uri)
            _ = frame.schema
    except InputError:
        if not on_driver or sum(file.stat().st_size for file in path.rglob("*.parquet")) > MOST_DRIVER_BYTES:
            raise
        loaded = read_delta(path, options)
        return replace(loaded, frame=frame_from_arrow(spark, loaded.frame))
    frame, version = pinned(frame, quoted("delta", uri), "delta", options.table_version)
    return Loaded(frame, {"format": "delta", **version}, account.notes(version))


def _format(spark: SparkSession, file: File, on_driver: bool) -> str:
    if on_driver:
        return format_of(file, content(file, open_local, HEAD_BYTES))
    if (kind := FORMAT_OF_SUFFIX.get(file.suffix, "text")) != "text":
        return kind
    return format_of(file, b"\n".join(spark_files.first_lines(spark, file, 5)))


def _needs_driver(files: Sequence[File], kind: str, on_driver: bool) -> str | None:
    """Why the executors do not read these files, if they do not."""
    if not FORMATS[kind].on_executors:
        return "Save it as Parquet or CSV."
    for file in files if on_driver else ():
        name = PurePosixPath(file.name).name
        if name.startswith(("_", ".")) or ":" in name:
            return f"Spark cannot read a file named {name!r}. Rename it."
    is_small = sum(file.size for file in files) <= SMALL_TEXT_BYTES
    return "" if kind == "text" and is_small else None


def _on_executors(
    spark: SparkSession, files: Sequence[File], kind: str, on_driver: bool, options: ReadOptions, needs: Needs
) -> Loaded:
    uris = spark_files.as_uris(files) if on_driver else files
    if kind == "parquet":
        loaded = read_parquet(spark, uris, stored_schemas(files, open_local) if on_driver else None, needs)
        if not on_driver:
            return with_remote_declarations(spark, files[0], loaded)
        with open_local(files[0]) as stream:
            return replace(loaded, declared=declared_in(files[0], stream))
    return TextReading(spark, uris, options, needs).load()
