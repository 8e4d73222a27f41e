"""Read a local file or folder into one Arrow table, in whatever format it has."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from subcure_spark.errors import InputError
from subcure_spark.io.read.formats.known import FORMAT_OF_SUFFIX, FORMATS
from subcure_spark.io.read.listing import (
    GZIP,
    HEAD_BYTES,
    Fetch,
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
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.names import imported, listing
from subcure_spark.spec.read_options import ReadOptions

# Bytes of memory that an analysis takes for a byte of text, a byte of gzip and a Parquet cell.
_TEXT_COST, _GZIP_COST, _CELL_COST = 8, 40, 32
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
Read = Callable[[ReadOptions, ColumnRoles], Source]


def read_local(source: str, options: ReadOptions, needs: ColumnRoles) -> Source:
    """The table as Arrow, in memory."""
    if is_remote(source):
        raise InputError(f"{source!r} is a remote URI, which only Spark reads. Pass --engine spark.")
    if is_delta_folder(source):
        from subcure_spark.io.read.formats.parquet import read_delta

        return read_delta(given_path(source).resolve(), options)
    files, ignored = local_files(source)
    kind = format_of(files[0], content(files[0], open_local, HEAD_BYTES))
    return read_listed(source, files, ignored, kind, options, needs, partial(read_files, files, kind, open_local))


def read_listed(
    source: str,
    files: Sequence[File],
    ignored: Sequence[str],
    kind: str,
    options: ReadOptions,
    needs: ColumnRoles,
    read: Read,
) -> Source:
    """What both engines do around the reader of some files."""
    options.allow_only(FORMATS[kind].options, FORMATS[kind].description)
    refuse_unread(source, files, ignored, needs)
    found = read(options, needs).guessing({"format": kind, "files": len(files)})
    if not ignored:
        return found
    skipped = f"Did not read {listing(ignored, 3)} in the folder."
    return replace(found, remarks=[skipped, *found.remarks]).guessing({"ignored_files": list(ignored[:20])})


def fits_in_memory(source: str) -> bool:
    """Whether the local engine should take this path: its analysis needs at most half of the memory."""
    try:
        files, _ = local_files(source)
        head = content(files[0], open_local, HEAD_BYTES)
        kind = format_of(files[0], head)
        if kind == "parquet":
            from subcure_spark.io.read.formats.parquet import opened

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


def refuse_unread(source: str, files: Sequence[File], ignored: Sequence[str], needs: ColumnRoles) -> None:
    """A folder is read whole. Of the files that were passed over, those of a saved result or sample are no data."""

    def stem(name: str) -> str:
        return re.sub(r"\d|\..*", "", PurePosixPath(name).name)

    saved = tuple(name.rpartition("/")[0] + "/" for name in ignored if re.search(r"/(result|sample)\.json$", name))
    suffixes = {*FORMAT_OF_SUFFIX, ".xls", ".ods", ".orc", ".avro", ".feather"}
    stems = {stem(file.name) for file in files}
    unread = [
        name
        for name in ignored
        if not name.startswith(saved)
        and (
            suffixes.intersection(PurePosixPath(name.lower()).suffixes)
            or (stem(name) in stems and name.endswith((".txt", ".dat", ".zip")))
        )
        and not name.endswith((".md5", ".sha256", ".json", ".dvc", ".crc"))
    ]
    if unread and needs.rules > 2:
        raise InputError(
            f"The folder {source!r} also holds {listing(unread, 3)}, which may be part of the table but would not be "
            f"read. If so, store each like {files[0].name!r}, and beside it. Otherwise move it out of the folder."
        )


def read_files(files: Sequence[File], kind: str, fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    return imported(f"{__package__}.formats.{FORMATS[kind].reader}")(files, fetch, options, needs)
