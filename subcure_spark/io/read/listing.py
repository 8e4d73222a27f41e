"""Which files a source means, which of them their writer has committed, and what format they have."""

import gzip
import json
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.io.places import MARKERS, TABLE_FILES, table_around
from subcure_spark.io.read.formats.known import FORMAT_OF_MAGIC, FORMAT_OF_SUFFIX, FORMATS
from subcure_spark.io.read.formats.text_layout import encoding_of
from subcure_spark.spec.names import listing, suggestion

GZIP = b"\x1f\x8b"
HEAD_BYTES = 1024
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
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
Markers = Callable[[str, Collection[str]], Mapping[str, str]]  # by name, in a folder with files of these writes


@dataclass(frozen=True)
class File:
    path: str
    name: str  # below the folder that was asked for
    size: int

    @property
    def suffix(self) -> str:
        return PurePosixPath(re.sub(r"(\.c\d{3})?(\.gz)?$", "", self.name.lower())).suffix  # Hive counts in .c000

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


def unzipped(file: File, data: bytes) -> bytes:
    try:
        return gzip.decompress(data) if data.startswith(GZIP) else data
    except (OSError, EOFError, zlib.error) as problem:
        raise InputError(f"{file.name!r} is a damaged gzip file ({problem}). Copy it again.") from None


def only_file(files: Sequence[File], fetch: Fetch) -> bytes:
    """The content, for a format in which a table is one file."""
    if len(files) > 1:
        raise InputError(f"The folder has several tables: {listing(file.name for file in files)}. Name one.")
    return unzipped(files[0], content(files[0], fetch))


def is_remote(source: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", source)) and not source.startswith("file:")


def given_path(source: str) -> Path:
    """The path on this machine that a plain path or a `file:` URI names."""
    if not source.startswith("file:"):
        return Path(source).expanduser()
    text = re.sub(r"^file:(//(localhost)?(?=/))?", "", source)
    return Path(text) if Path(text).exists() else Path(unquote(text))


def not_found(source: str) -> InputError:
    path = given_path(source)
    near = [] if is_remote(source) or not path.parent.is_dir() else [p.name for p in path.parent.iterdir()]
    hint = suggestion(path.name, near) if near else ""
    return InputError(f"There is no file or folder {source!r}. {hint if '?' in hint else 'Check the path.'}")


def logged_table(source: str, kind: str, root: object) -> InputError:
    remedy = f"Name its folder, {root}, or read it" if kind == "Delta" else "Read it"
    return InputError(
        f"{source!r} holds files of a{'n' * (kind == 'Iceberg')} {kind} table, which include rows that were deleted or "
        f"replaced. {remedy} through its catalog, as table:NAME."
    )


def is_delta_folder(source: str) -> bool:
    return not is_remote(source) and os.access(given_path(source) / "_delta_log", os.F_OK)


def _outside_tables(source: str, files: list[File], root: Path) -> list[File]:
    for folder in {Path(file.path).parent.resolve() for file in files if file.suffix in ("", ".parquet")}:
        if (table := table_around(folder)) and not (table[0] == "Delta" and table[1] == root.resolve()):
            raise logged_table(source, *table)
    return files


def local_files(source: str) -> tuple[list[File], list[str]]:
    """The data files of a path, and the names of the other files in its folder."""
    path = given_path(source).absolute()
    if path.is_file():
        return _outside_tables(source, [File(str(path), path.name, path.stat().st_size)], path), []
    if not path.is_dir():
        if path.exists():
            raise InputError(f"{source!r} is not a regular file. Save its content to a file first.")
        raise not_found(source)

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
    files, ignored = data_files(source, found)
    files = committed(source, streamed(source, files, path), local_markers)
    return _outside_tables(source, files, path), ignored


def data_files(source: str, found: Sequence[File]) -> tuple[list[File], list[str]]:
    """The files of a folder that hold the table, and the names of the rest."""
    found = sorted((file for file in found if file.size), key=lambda file: file.name)
    files = [file for file in found if file.suffix in FORMAT_OF_SUFFIX]
    files = [file for file in files if FORMAT_OF_SUFFIX[file.suffix] not in ("spss", "sas")] or files
    for kind, sign in TABLE_FILES.items():
        if any(re.search(sign, file.name) for file in found):
            raise logged_table(source, kind, source)
    parts = [file for file in found if not file.suffix and re.search(r"(^|/)(part-\d+|\d{6}_\d)[^/]*$", file.name)]
    files = sorted(files + parts, key=lambda file: file.name) or [
        file for file in found if file.suffix in ("", ".txt", ".dat")
    ]
    # Beside data files, a subfolder that is no partition holds something else, such as earlier results.
    files = [file for file in files if file.name.count("/") == len(file.partition)] or files
    if not files:
        raise InputError(f"The folder {source!r} has no CSV, TSV or Parquet files.")
    kinds = {FORMAT_OF_SUFFIX.get(file.suffix): file.name for file in files if file.suffix}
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
    if head.startswith(GZIP):
        with suppress(zlib.error):
            inner = zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
            found = next((name for magic, name in FORMAT_OF_MAGIC.items() if inner.startswith(magic)), "text")
            if found in ("parquet", "workbook"):
                raise InputError(f"{file.name!r} is a gzip archive of {FORMATS[found].description}. Unpack it.")
            return "stata" if file.suffix == ".dta" and b"\0" in inner else found
    for magic, name in FORMAT_OF_MAGIC.items():
        if head.startswith(magic) and (name != "parquet" or head[4:5] == b"\x15" or file.suffix != ".csv"):
            return name
    what = next((what for magic, what in _FOREIGN.items() if head.startswith(magic)), None)
    is_binary = b"\0\0\0" in head[:100] and encoding_of(head) is None and not head.startswith(GZIP)
    if file.suffix == ".dta" and not head.startswith(GZIP):
        return "stata"
    if what or is_binary:
        raise InputError(
            f"{file.name!r} is {what or 'not a text file'}. Save it as CSV, Parquet, .xlsx, or for Stata or SPSS."
        )
    return "text"


def local_markers(folder: str, writes: Collection[str]) -> dict[str, str]:
    return {file.name: file.read_text() for start in MARKERS for file in Path(folder).glob(f"{start}*")}


def committed(source: str, files: Sequence["File"], markers: Markers) -> list["File"]:
    """Databricks marks the start of a write in each folder, and then lists the files that it added and removed."""
    writes: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for file in files:
        folder, _, name = file.path.rpartition("/")
        if found := re.search(r"-tid-(\d+)-", name):
            writes[folder][name] = found[1]
    hidden = set()
    for folder, by_name in writes.items():
        found_markers = markers(folder, set(by_name.values()))
        commits = {name: _entry(source, text) for name, text in found_markers.items() if "{" in text}
        removed = {name for commit in commits.values() for name in commit.get("removed", ())}
        for name, write in by_name.items():
            is_open = f"_started_{write}" in found_markers and f"_committed_{write}" not in found_markers
            if is_open or name in removed or name not in commits.get(f"_committed_{write}", {}).get("added", [name]):
                hidden.add(f"{folder}/{name}")
    return _some(source, [file for file in files if file.path not in hidden])


def streamed(source: str, files: Sequence["File"], folder: Path) -> list["File"]:
    """A streaming job lists each batch's files in _spark_metadata. A compact batch lists all that count so far."""
    while "=" in folder.name:
        folder = folder.parent
    if not (folder / "_spark_metadata").is_dir():
        return list(files)
    logs = sorted((folder / "_spark_metadata").glob("[0-9]*"), key=lambda log: int(log.name.partition(".")[0]))
    logs = logs[max((i for i, log in enumerate(logs) if log.suffix == ".compact"), default=0) :]
    lines = (line for log in logs for line in log.read_text().splitlines()[1:])
    names = {unquote(_entry(source, line)["path"].rpartition("/")[2]) for line in lines}
    return _some(source, [file for file in files if file.name.rpartition("/")[2] in names])


def _entry(source: str, text: str) -> dict:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(f"The list of committed files in {source!r} is damaged. Write the table again.") from None


def _some(source: str, files: list["File"]) -> list["File"]:
    if not files:
        raise InputError(f"No file in {source!r} has been committed by its writer. Wait for that to finish.")
    return files
