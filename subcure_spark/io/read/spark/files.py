"""List and open files through Spark, and hand those that cannot be read in parts to one task each."""

import pickle
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from subcure_spark.engine.scan import Block, merge_all
from subcure_spark.engine.spark.errors import is_spark_error, reason
from subcure_spark.engine.spark.packing import loads
from subcure_spark.engine.spark.shipping import map_tasks
from subcure_spark.engine.spark.table import SparkTable, collected
from subcure_spark.errors import DataChangedError, InputError
from subcure_spark.io.places import mounted_uri
from subcure_spark.io.read.cells.strings import joined_lines
from subcure_spark.io.read.listing import Fetch, File, committed, data_files, logged_table, not_found
from subcure_spark.io.spark_folder import spark_folder
from subcure_spark.spec.limits import LIMITS

_LONGEST_HEAD_LINE = 1 << 20
_GLOB = r"[*?\[\]{}\\]"
_GZIP_RATIO = 4
_FETCHED_BYTES = 1 << 20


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


def whole_files(spark: SparkSession, files: Sequence[File], why: str) -> DataFrame:
    """A frame for `assembled`. All the rows of a file are in one partition."""
    for file in files:
        limit = LIMITS.whole_file_bytes // _GZIP_RATIO if file.name.endswith(".gz") else LIMITS.whole_file_bytes
        if file.size > limit:
            raise InputError(
                f"Spark cannot read {file.name!r} in parts, and at {file.size >> 20:,} MB it is over the limit of "
                f"{limit >> 20} MB for a file that is read in one piece. {why} Or use smaller files, or --engine local."
            )
    frames = []
    if small := [file for file in files if file.size <= LIMITS.file_cell_bytes]:
        cells = spark.read.format("binaryFile").load(paths_of(small))
        frames.append(cells.select("path", "length", F.lit(0).cast("long").alias("start"), "content"))
    for file in files:
        if file.size > LIMITS.file_cell_bytes:
            lines = spark.read.text(paths_of([file]), lineSep="\n").select(
                F.lit(file.path).alias("path"),
                F.col("_metadata.file_size").alias("length"),
                F.col("_metadata.file_block_start").alias("start"),
                F.col("value").cast("binary").alias("content"),
            )
            frames.append(lines.coalesce(1))
    return reduce(lambda first, second: first.union(second), frames)


def assembled(batches: Iterable[pa.RecordBatch], root: str) -> Iterator[tuple[File, bytes]]:
    """The files in a partition of `whole_files`."""
    for (path, size), runs in groupby(_runs(batches), key=lambda run: run[:2]):
        splits: defaultdict[int, list[bytes]] = defaultdict(list)
        for _, _, start, lines in runs:
            splits[start].append(lines)
        data = b"\n".join(lines for start in sorted(splits) for lines in splits.pop(start))
        # Spark drops a last line feed and a UTF-8 mark of 3 bytes, and unpacks the lines of a .gz file.
        unpacked = size > LIMITS.file_cell_bytes and path.endswith(".gz")
        if len(data) % 2 if unpacked else size - len(data) in (1, 4):
            data += b"\n"
        yield File(path, (path if path.startswith(root) else unquote(path)).removeprefix(root), size), data


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, int, int, bytes]]:
    """The neighbouring rows of each split of each file, joined."""
    for batch in batches:
        ends = (pc.run_end_encode(batch[name]).run_ends.to_pylist() for name in ("path", "start"))
        first = 0
        for end in sorted({end for column in ends for end in column}):
            path, size, start = (batch[name][first].as_py() for name in ("path", "length", "start"))
            yield path, size, start, joined_lines(batch["content"][first:end])
            first = end


class Merging:
    """The second half of a pass over whole files. The `kernel` takes a file with its bytes for a block."""

    columns = ("part",)

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def parts(self, frame: DataFrame, root: str) -> DataFrame:
        """The first half: the frame that this kernel scans."""

        def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for part in merge_all(self.kernel, map(self.kernel, assembled(batches, root))):
                yield pa.record_batch([pa.array([pickle.dumps(part)], pa.binary())], ["part"])

        return map_tasks(frame, task, "part binary")

    def __call__(self, block: Block) -> Any:
        return self.merge([loads(part) for part in block["part"].to_pylist()])

    def merge(self, parts: list[Any]) -> Any:
        return self.kernel.merge(parts)


def fetched(spark: SparkSession, files: Sequence[File]) -> Fetch:
    """Bring the files to the driver."""
    root, frame = root_of(files[0]), whole_files(spark, files, "")

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for file, data in assembled(batches, root):
            for start in range(0, len(data), _FETCHED_BYTES):
                row = {"path": [file.path], "content": [data[start : start + _FETCHED_BYTES]]}
                yield pa.RecordBatch.from_pydict(row)

    if any(file.size > LIMITS.file_cell_bytes for file in files):
        frame = map_tasks(frame, task, "path string, content binary")
    pieces = defaultdict(list)
    for row in collected(frame):
        pieces[row.path].append(row.content)
    return lambda file: pa.BufferReader(b"".join(pieces[file.path]))
