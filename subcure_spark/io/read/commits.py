"""A folder may hold more files than its table does. These are the rules by which its writer says which count."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from subcure_spark.errors import InputError
from subcure_spark.io.places import MARKERS

if TYPE_CHECKING:
    from subcure_spark.io.read.listing import File

Markers = Callable[[str, Collection[str]], Mapping[str, str]]  # by name, in a folder with files of these writes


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
