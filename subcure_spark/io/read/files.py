"""Which files a source means, and what format they have."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.io.read.charsets import marked_encoding
from subcure_spark.io.read.formats import FORMAT_OF_MAGIC, FORMAT_OF_SUFFIX
from subcure_spark.spec.names import listing, suggestion

GZIP = b"\x1f\x8b"
HEAD_BYTES = 1024
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"$FL": "an SPSS file",
    b"%PDF": "a PDF document",
    b"ARROW1": "an Arrow or Feather file",
    b"ORC\x08": "an ORC file",
    b"Obj\x01": "an Avro file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b'{"': "a JSON file",
    b"[{": "a JSON file",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    path: str
    name: str  # below the folder that was asked for
    size: int

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name.lower().removesuffix(".gz")).suffix

    @property
    def partition(self) -> dict[str, str | None]:
        """The columns that folder names like `year=2024` give to this file's rows."""
        pairs = (folder.split("=", 1) for folder in self.name.split("/")[:-1] if "=" in folder)
        return {unquote(key): None if value in ("", _HIVE_NULL) else unquote(value) for key, value in pairs}


Fetch = Callable[[File], pa.NativeFile]


def open_local(file: File) -> pa.NativeFile:
    try:
        return pa.OSFile(os.fsencode(file.path))
    except OSError as problem:
        raise InputError(f"{file.path!r} cannot be opened: {os.strerror(problem.errno or 0)}.") from None


def content(file: File, fetch: Fetch, size: int | None = None) -> bytes:
    with fetch(file) as stream:
        return stream.read(size)


def is_remote(source: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", source)) and not source.startswith("file:")


def local_path(source: str) -> Path:
    """The path on this machine that a plain path or a `file:` URI names."""
    if not source.startswith("file:"):
        return Path(source).expanduser()
    text = re.sub(r"^file:(//(localhost)?(?=/))?", "", source)
    return Path(text) if Path(text).exists() else Path(unquote(text))


def not_found(source: str) -> InputError:
    path = local_path(source)
    near = [] if is_remote(source) or not path.parent.is_dir() else [p.name for p in path.parent.iterdir()]
    hint = suggestion(path.name, near) if near else ""
    return InputError(f"There is no file or folder {source!r}. {hint if '?' in hint else 'Check the path.'}")


def delta_table(source: str) -> InputError:
    return InputError(
        f"{source!r} is a Delta table, whose files include rows that were deleted or replaced. "
        "Read it through the catalog, as table:NAME."
    )


def local_files(source: str) -> tuple[list[File], list[str]]:
    """The data files of a path, and the names of the other files in its folder."""
    path = local_path(source).absolute()
    if path.is_file():
        return [File(str(path), path.name, path.stat().st_size)], []
    if not path.is_dir():
        if path.exists():
            raise InputError(f"{source!r} is not a regular file. Save its content to a file first.")
        raise not_found(source)
    if (path / "_delta_log").is_dir():
        raise delta_table(source)

    def fail(problem: OSError) -> None:
        raise InputError(f"{problem.filename!r} cannot be opened: {problem.strerror}.")

    found = []
    for folder, subfolders, names in os.walk(path, onerror=fail, followlinks=True):
        subfolders[:] = [name for name in subfolders if "=" in name or not name.startswith((".", "_"))]
        for member in (Path(folder, name) for name in names if not name.startswith((".", "~$"))):
            if not member.exists():
                raise not_found(str(member))
            file = File(str(member), member.relative_to(path).as_posix(), member.stat().st_size)
            if not member.name.startswith("_") or file.suffix in FORMAT_OF_SUFFIX:  # else a marker, like _SUCCESS
                found.append(file)
    return data_files(source, found)


def data_files(source: str, found: Sequence[File]) -> tuple[list[File], list[str]]:
    """The files of a folder that hold the table, and the names of the rest."""
    found = sorted((file for file in found if file.size), key=lambda file: file.name)
    files = [file for file in found if file.suffix in FORMAT_OF_SUFFIX]
    files = files or [file for file in found if file.suffix in ("", ".txt", ".dat")]
    # Beside data files, a subfolder that is no partition holds something else, such as earlier results.
    files = [file for file in files if file.name.count("/") == len(file.partition)] or files
    if not files:
        raise InputError(f"The folder {source!r} has no CSV, TSV or Parquet files.")
    kinds = {FORMAT_OF_SUFFIX.get(file.suffix): file.name for file in files}
    if len(kinds) > 1:
        raise InputError(
            f"The folder {source!r} mixes formats: {listing(kinds.values())}. Name one file, or move the others."
        )
    depths = {tuple(file.partition): file.name for file in files}
    if len(depths) > 1:
        raise InputError(
            f"The folder {source!r} is not partitioned in one way: {listing(depths.values())}. "
            "Move the files that do not belong to the table."
        )
    chosen = set(files)
    return files, [file.name for file in found if file not in chosen]


def format_of(file: File, head: bytes) -> str:
    """The format that a file's first bytes show, whatever its name says."""
    if not file.size:
        raise InputError(f"{file.name!r} is empty. Export the table again.")
    for magic, name in FORMAT_OF_MAGIC.items():
        if head.startswith(magic) and (name != "parquet" or head[4:5] == b"\x15" or file.suffix != ".csv"):
            return name
    what = next((what for magic, what in _FOREIGN.items() if head.startswith(magic)), None)
    is_binary = b"\0\0\0" in head[:100] and marked_encoding(head) is None and not head.startswith(GZIP)
    if file.suffix == ".dta" and not head.startswith(GZIP):
        return "stata"
    if what or is_binary:
        raise InputError(
            f"{file.name!r} is {what or 'not a text file'}. Save it as CSV, Parquet, .xlsx or Stata's .dta."
        )
    return "text"
