"""Hand each file's bytes to one Spark task, for files that cannot be read in parts."""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from subcure_spark.engine.portable import loads
from subcure_spark.engine.scan import Block, merge_all
from subcure_spark.engine.shipping import map_tasks
from subcure_spark.engine.spark import collected
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.strings import joined_lines
from subcure_spark.io.read.listing import Fetch, File
from subcure_spark.io.read.spark.spark_files import paths_of, root_of
from subcure_spark.spec.limits import LIMITS

_GZIP_RATIO = 4
_FETCHED_BYTES = 1 << 20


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
