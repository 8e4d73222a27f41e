"""Output folders that appear whole or not at all, and replace only what this tool wrote."""

import json
import re
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from subcure_spark.engine.scan import Selection, Table
from subcure_spark.errors import InputError
from subcure_spark.io.places import refuse_overlap
from subcure_spark.version import TOOL

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

SIGNATURE = f'<meta name="generator" content="{TOOL}">'
ABANDONED_SECONDS = 86_400
_PART = re.compile(r"\.?(part-\d+.*\.parquet|_SUCCESS|_temporary|_(started|committed)_\w+)(\.crc)?")
Check = Callable[[], object]  # refuses a place, as it is at the last moment before it is replaced


def staging_name() -> str:
    """One that no other run has, for a place where nothing shows whether a run is alive."""
    return f"subcure_staging_{int(time.time())}_{uuid.uuid4().hex[:8]}"


def is_abandoned(name: str) -> bool:
    found = re.search(r"subcure_staging_(\d+)_", name)
    return found is not None and int(found[1]) < time.time() - ABANDONED_SECONDS


def lost_race(place: str) -> InputError:
    return InputError(f"Another run wrote {place} at the same time, so this one did not. Run them in turn.")


@dataclass(frozen=True)
class FolderLayout:
    """A folder's entries, in the order of writing.

    `cover` is a text file that holds `SIGNATURE`, so that a half-written folder is known as ours. `data` is a
    Parquet folder. `manifest` is a JSON file with the key "tool", and it makes the folder complete.
    """

    cover: str
    data: str
    manifest: str


@dataclass(frozen=True)
class Pieces:
    """Rows to write: in pieces through the driver, or as a Spark DataFrame where that is possible."""

    stream: Callable[[], Iterable[pa.Table]]
    frame: Callable[[], "DataFrame"] | None = None

    @classmethod
    def of(cls, table: Table, selection: Selection, removed: bool) -> "Pieces":
        def frame() -> "DataFrame":
            table.announce("writing the rows")
            return (table.removed(selection) if removed else table.kept(selection)).toDF(*table.schema.names)

        return cls(lambda: table.stream(selection, removed=removed), frame if table.engine == "spark" else None)


class Folder(ABC):
    def __init__(self, place: str) -> None:
        self.place = place

    @abstractmethod
    def entries(self, inside: str = "") -> list[str]:
        """The names in the folder, or in one `inside` it, without hidden ones. Empty if it does not exist."""

    @abstractmethod
    def read_text(self, name: str) -> str | None: ...

    @abstractmethod
    def write_text(self, name: str, text: str) -> None: ...

    @abstractmethod
    def read_rows(self, name: str) -> Table: ...

    @abstractmethod
    def write_rows(self, name: str, rows: Pieces) -> None: ...

    @abstractmethod
    def replacing(self, layout: FolderLayout, check: Check) -> AbstractContextManager["Folder"]:
        """The folder to write the entries into. Where it can, it takes this one's place in one step."""

    def replace_text(self, name: str, text: str, check: Check) -> None:
        """`write_text` into a folder that may not exist yet, in one step where that is possible."""
        check()
        self.write_text(name, text)

    def read_manifest(self, layout: FolderLayout) -> dict[str, Any] | None:
        try:
            manifest = json.loads(self.read_text(layout.manifest) or "")
        except ValueError:
            return None
        return manifest if isinstance(manifest, dict) and manifest.get("tool") == TOOL else None

    def check_writable(self, layout: FolderLayout, overwrite: bool, inputs: Sequence[str]) -> None:
        refuse_overlap(self.place, inputs)
        if not (entries := self.entries()):
            return
        complete = self.read_manifest(layout) is not None
        foreign = sorted(set(entries) - {layout.cover, layout.data, layout.manifest})
        if not foreign and layout.data in entries:
            foreign = [
                f"{layout.data}/{name}" for name in sorted(self.entries(layout.data)) if not _PART.fullmatch(name)
            ]
        if foreign or not (complete or SIGNATURE in (self.read_text(layout.cover) or "")):
            raise InputError(
                f"{self.place} holds {(foreign or entries)[0]!r}, which this command did not write, so it is "
                "never replaced. Choose a new or empty folder."
            )
        if complete and not overwrite:
            raise InputError(
                f"{self.place} holds earlier output. Add --overwrite to replace it, or choose another folder."
            )
