"""List and open files through Spark. Every call also works on Spark Connect."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from subcure_spark.engine.spark import SparkTable, collected
from subcure_spark.engine.spark_errors import is_spark_error, reason
from subcure_spark.errors import DataChangedError, InputError
from subcure_spark.io.places import mounted_uri
from subcure_spark.io.read.commits import committed
from subcure_spark.io.read.listing import File, data_files, logged_table, not_found
from subcure_spark.io.write.spark_folder import spark_folder

_LONGEST_HEAD_LINE = 1 << 20
_GLOB = r"[*?\[\]{}\\]"


def is_not_found(problem: BaseException) -> bool:
    marks = ("PATH_NOT_FOUND", "Path does not exist", "FileNotFoundException", "FILE_NOT_EXIST")
    problem = problem.__cause__ if isinstance(problem, DataChangedError) and problem.__cause__ else problem
    return is_spark_error(problem) and any(mark in str(problem) for mark in marks)


def root_of(file: File) -> str:
    return file.path.removesuffix(file.name)


def paths_of(files: Sequence[File]) -> list[str]:
    return [re.sub(_GLOB, lambda found: "\\" + found[0], file.path) for file in files]


def as_uris(files: Sequence[File]) -> list[File]:
    """Files of the driver's disk, as Spark names them."""
    root = Path(root_of(files[0])).resolve()
    return [
        replace(file, path=mounted_uri(root / file.name) or f"file:{(root / file.name).as_posix()}") for file in files
    ]


def listed_files(spark: SparkSession, source: str) -> tuple[list[File], list[str]]:
    """`local_files` for a source that only Spark can open."""
    try:
        listing = spark.read.format("binaryFile").option("recursiveFileLookup", "true").load(source)
        rows = collected(listing.select("path", "length"))
    except Exception as problem:
        if is_not_found(problem):
            raise not_found(source) from None
        if is_spark_error(problem):
            raise InputError(f"Spark cannot open {source!r}: {reason(problem)}") from None
        raise
    if not rows:
        raise InputError(
            f"Spark sees no data in {source!r}. It skips empty files and names that start with _ or a dot."
        )
    literal = re.split(_GLOB, re.sub(r"^[A-Za-z][\w+.-]+:(//[^/]*)?", "", source))[0]
    is_glob = re.search(_GLOB, source) is not None
    ignored: list[str]
    folder = (literal.rpartition("/")[0] if is_glob else literal.rstrip("/")).lstrip("./")
    if len(rows) == 1 and rows[0].path.endswith("/" + folder):
        files, ignored = [File(rows[0].path, rows[0].path.rpartition("/")[2], rows[0].length)], []
    else:
        files, ignored = data_files(source, [File(row.path, _below(row.path, folder), row.length) for row in rows])
        files = committed(source, files, lambda home, writes: spark_folder(spark, home).markers(writes))
    if files[0].suffix in ("", ".parquet"):
        home = re.sub(r"(/[^/=]+=[^/]*)*/[^/]*$", "", files[0].path)  # above the file and its partitions
        if _exists(spark, f"{home}/_delta_log"):
            raise logged_table(source, "Delta", home)
        if home.endswith("/data") and _exists(spark, home.removesuffix("data") + "metadata/*.metadata.json"):
            raise logged_table(source, "Iceberg", home)
    return files, ignored


def is_delta_table(spark: SparkSession, source: str) -> bool:
    return not re.search(_GLOB, source) and _exists(spark, f"{source.rstrip('/')}/_delta_log")


def _below(path: str, folder: str) -> str:
    inside = re.sub(r"^[A-Za-z][\w+.-]+:(//[^/]*)?", "", path)
    _, found, name = inside.partition(f"/{folder}/" if folder else "/")
    return name if found else inside.lstrip("/")


def _exists(spark: SparkSession, path: str) -> bool:
    try:
        # Given one path that is absent, Spark 4 logs a stack trace. Given two, it does not.
        _ = spark.read.format("binaryFile").load([path, path]).schema
    except Exception as problem:
        if is_spark_error(problem):
            return False
        raise
    return True


def lines_of(spark: SparkSession, files: Sequence[File]) -> DataFrame:
    """The files' lines as bytes, in the column `line`."""
    return spark.read.text(paths_of(files)).select(F.col("value").cast("binary").alias("line"))


def first_lines(spark: SparkSession, file: File, count: int) -> list[bytes]:
    start = spark.read.text(paths_of([file])).where("_metadata.file_block_start = 0")
    lines = start.select(F.substring(F.col("value").cast("binary"), 1, _LONGEST_HEAD_LINE))
    return [bytes(row[0]) for row in lines.limit(count).collect()]


def table_of(frame: DataFrame, files: Sequence[File], passes: int = 0) -> SparkTable:
    """It was read from these files, which took so many passes."""
    table = SparkTable(frame, None, sum(file.size for file in files))
    table.passes = passes
    return table
