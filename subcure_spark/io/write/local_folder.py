"""A folder on the driver's disk."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table
from subcure_spark.errors import InputError
from subcure_spark.io.places import table_around
from subcure_spark.io.write.folders import Check, Folder, FolderLayout, Pieces
from subcure_spark.io.write.staging import STAGING, staged, writing

_LITTER = (".DS_Store", "Thumbs.db", ".ipynb_checkpoints")


class LocalFolder(Folder):
    def __init__(self, path: Path, inputs: Sequence[str] = ()) -> None:
        super().__init__(str(path))
        self.path, self.inputs = path, inputs

    def entries(self, inside: str = "") -> list[str]:
        if (path := self.path / inside).is_file():
            raise InputError(f"{path} is a file, and a folder is needed. Choose another path.")
        with writing(path):
            names = [entry.name for entry in path.iterdir()] if path.exists() else []
        return [name for name in names if STAGING not in name and name not in _LITTER]

    def check_writable(self, layout: FolderLayout, overwrite: bool, inputs: Sequence[str]) -> None:
        super().check_writable(layout, overwrite, inputs)
        check_parent(self.path)

    def read_text(self, name: str) -> str | None:
        file = self.path / name
        parts = sorted(file.glob("part-*")) if file.is_dir() else [file]  # as written through Spark Connect
        return "".join(part.read_text("utf-8-sig", "replace") for part in parts if part.exists()) or None

    def write_text(self, name: str, text: str) -> None:
        with (self.path / name).open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())

    def replace_text(self, name: str, text: str, check: Check) -> None:
        with staged(self.path / name, self.inputs) as staging:
            LocalFolder(staging.path.parent).write_text(staging.path.name, text)
            with staging.turn(check):
                staging.move()

    def read_rows(self, name: str) -> Table:
        try:
            files = sorted((self.path / name).glob("[!._]*.parquet"))
            return LocalTable(pa.concat_tables([pq.ParquetFile(file).read() for file in files]))
        except (OSError, pa.ArrowException) as problem:
            raise InputError(f"{self.path / name} is missing or damaged ({problem}). Write it again.") from None

    def write_rows(self, name: str, rows: Pieces) -> None:
        (self.path / name).mkdir()
        write_parquet(self.path / name / "part-00000.parquet", rows.stream())

    @contextmanager
    def replacing(self, layout: FolderLayout, check: Check) -> Iterator[Folder]:
        with staged(self.path, self.inputs) as staging:
            staging.path.mkdir()
            yield LocalFolder(staging.path)
            with staging.turn(check):
                staging.put_in_place([layout.cover, layout.data, layout.manifest])


def write_parquet(file: Path, pieces: Iterable[pa.Table]) -> int:
    """Returns the number of rows. There must be at least one piece."""
    rest = iter(pieces)
    first, count = next(rest), 0
    with pq.ParquetWriter(file, first.schema) as writer:
        for piece in chain([first], rest):
            writer.write_table(piece, row_group_size=131_072) if len(piece) else None
            count += len(piece)
    return count


def check_parent(path: Path) -> None:
    existing = next(place for place in (path, *path.parents) if place.exists())
    if (existing != path and not existing.is_dir()) or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write {path}: {existing} is not a folder that you may write to. Choose another path.")
    if table := table_around(path):
        raise InputError(f"Cannot write {path}: it lies in the {table[0]} table {table[1]}. Choose another path.")
