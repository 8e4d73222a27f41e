"""Tell paths, URIs and catalog tables apart, and notice when two of them overlap."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlparse

from subcure_spark.errors import InputError

TABLE = "table:"
MARKERS = ("_started_", "_committed_")  # by which Databricks says which files of a folder count
NAME_PART = r"(?:\w+|`(?:[^`]|``)+`)"
TABLE_FILES = {  # names that give away a table whose folder holds replaced rows too
    "Iceberg": r"(^|/)metadata/(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?$",
    "Hudi": r"_\d+-\d+-\d+_\d{14,17}\.parquet$",
    "Paimon": r"(^|/)bucket-\d+/data-[0-9a-f-]{36}-\d+\.",
}
_SAME_STORE = {"s3a": "s3", "s3n": "s3", "abfss": "abfs", "wasb": "abfs", "wasbs": "abfs", "webhdfs": "hdfs"}


def table_name(place: str) -> str | None:
    return place.removeprefix(TABLE) if place.startswith(TABLE) else None


def name_parts(name: str) -> list[str]:
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part for part in re.findall(NAME_PART, name)]


def local_path(place: str) -> Path | None:
    """The place on the driver's disk, or None for a table or a remote URI."""
    if place.startswith("file:"):
        return Path(unquote(urlparse(place).path)).resolve()
    if place.startswith(TABLE) or re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", place):
        return None
    return Path(place).expanduser().resolve()


def mounted_uri(path: Path) -> str | None:
    """On Databricks, Spark's name for a path that is only a mount of a volume or of DBFS."""
    if "DATABRICKS_RUNTIME_VERSION" not in os.environ or path.parts[1:2] not in (("Volumes",), ("dbfs",)):
        return None
    return "dbfs:" + path.as_posix().removeprefix("/dbfs")


def _parts(place: str) -> tuple[str | None, ...]:
    """None stands for a host that the URI leaves to Spark's configuration."""
    if (name := table_name(place)) is not None:
        return (TABLE, *map(str.lower, name_parts(name)))
    if (path := local_path(place)) is not None and (place := mounted_uri(path) or "") == "":
        return ("file", *path.parts)
    uri = urlparse(place)
    host = re.sub(r":\d+$|\.(dfs|blob)\.core\..*", "", uri.netloc.lower()) or None
    steps = os.path.normpath("/" + unquote(uri.path)).replace(os.sep, "/").split("/")
    return (_SAME_STORE.get(uri.scheme.lower(), uri.scheme.lower()), host, *filter(None, steps))


def refuse_overlap(out: str, inputs: Iterable[str], role: str = "the input") -> None:
    written = _parts(out)
    for place in inputs:
        if all(None in pair or pair[0] == pair[1] for pair in zip(_parts(place), written, strict=False)):
            raise InputError(f"The output {out} overlaps {role} {place}, which must not change. Write somewhere else.")


def dataset_folder(file: str) -> str:
    """For a file that Spark wrote, the folder of its whole table. Any other file stands for itself."""
    found = re.fullmatch(r"(.*?)(/[^/=]+=[^/]*)*/part-[^/]*", file)
    return found[1] if found else file


def table_around(folder: Path) -> tuple[str, Path] | None:
    """The format and the root of the table that this folder belongs to, if that keeps a log of its files."""
    for root in (folder, *folder.parents):
        with suppress(OSError):
            if (root / "_delta_log").is_dir():
                return "Delta", root
            if (root / ".hoodie").is_dir():
                return "Hudi", root
            if any(re.search(TABLE_FILES["Iceberg"], file.as_posix()) for file in (root / "metadata").iterdir()):
                return "Iceberg", root
    return None
