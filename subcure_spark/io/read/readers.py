"""Open a file, a folder or a URI as a table."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from subcure_spark.errors import InputError
from subcure_spark.io.read.files import (
    GZIP,
    HEAD_BYTES,
    content,
    format_of,
    is_delta_folder,
    is_remote,
    local_files,
    local_path,
    open_local,
)
from subcure_spark.io.read.formats import FORMATS
from subcure_spark.io.read.loaded import Loaded
from subcure_spark.io.read.memory import check_options, read_files, with_source
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Bytes of memory that an analysis takes for a byte of text, a byte of gzip and a Parquet cell.
_TEXT_COST, _GZIP_COST, _CELL_COST = 8, 40, 32
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def read_local(source: str, options: ReadOptions, needs: Needs) -> Loaded:
    """The table as Arrow, in memory."""
    if is_remote(source):
        raise InputError(f"{source!r} is a remote URI, which only Spark reads. Pass --engine spark.")
    if is_delta_folder(source):
        from subcure_spark.io.read.delta import read_delta

        check_options("delta", options)
        return read_delta(local_path(source).resolve(), options)
    files, ignored = local_files(source)
    kind = format_of(files[0], content(files[0], open_local, HEAD_BYTES))
    check_options(kind, options)
    return with_source(read_files(files, kind, open_local, options, needs), kind, files, ignored)


def read_spark(spark: "SparkSession", source: str, options: ReadOptions, needs: Needs) -> Loaded:
    """The same table as `read_local` gives, as a Spark DataFrame."""
    from subcure_spark.io.read.spark_source import read_source

    return read_source(spark, source, options, needs)


def fits_in_memory(source: str) -> bool:
    """Whether the local engine should take this path: its analysis needs at most half of the memory."""
    try:
        files, _ = local_files(source)
        head = content(files[0], open_local, HEAD_BYTES)
        kind = format_of(files[0], head)
        if kind == "parquet":
            from subcure_spark.io.read.parquet import opened

            needed = 0
            for file in files:
                with open_local(file) as stream:
                    footer = opened(file, stream).metadata
                needed += _CELL_COST * footer.num_rows * footer.num_columns
                needed += sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
        else:
            needed = sum(file.size for file in files) * (_GZIP_COST if head.startswith(GZIP) else _TEXT_COST)
    except InputError:
        return not is_remote(source)  # the local reader reports the fault without starting Spark
    return not FORMATS[kind].on_executors or needed <= _memory() / 2


def _memory() -> int:
    """The machine's memory in bytes, or the container's share of it."""
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        sizes = [8 << 30]
    for limit in _MEMORY_LIMITS:
        try:
            sizes.append(int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return min(sizes)
