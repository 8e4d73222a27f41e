"""A folder on the driver's disk."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table
from subcure_spark.errors import InputError
from subcure_spark.io.places import mounted_uri, table_around
from subcure_spark.io.write.folders import Folder, FolderLayout, Pieces

_STAGING = ".subcure-staging-"
_LITTER = (".DS_Store", "Thumbs.db", ".ipynb_checkpoints")


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self.path = path

    def entries(self) -> list[str]:
        if self.path.is_file():
            raise InputError(f"{self.path} is a file, and a folder is needed. Choose another path.")
        with writing(self.path):
            names = [entry.name for entry in self.path.iterdir()] if self.path.exists() else []
        return [name for name in names if _STAGING not in name and name not in _LITTER]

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

    def replace_text(self, name: str, text: str) -> None:
        with staged(self.path / name) as staging:
            LocalFolder(staging.parent).write_text(staging.name, text)
            move(staging, self.path / name)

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
    def replacing(self, layout: FolderLayout) -> Iterator[Folder]:
        with staged(self.path) as staging:
            staging.mkdir()
            yield LocalFolder(staging)
            put_in_place(staging, self.path, [layout.cover, layout.data, layout.manifest])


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


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as problem:
        raise InputError(f"Cannot write {path}: {problem.strerror or problem}.") from None


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """An unused name near `path`. It is removed afterwards, as are those that killed runs left."""
    home = path if path.is_dir() and not _movable(path) else path.parent
    if mounted_uri(path):  # a mount of cloud storage cannot be relied on to rename
        with writing(path), tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "staging")
        return
    prefix = f".{path.name[:100]}{_STAGING}"
    with writing(path):
        home.mkdir(parents=True, exist_ok=True)
        for stale in home.glob(glob.escape(prefix) + "*"):
            _remove(stale)
        staging = home / f"{prefix}{uuid.uuid4().hex[:8]}"
        try:
            yield staging
        finally:
            _remove(staging)


def move(staging: Path, path: Path) -> None:
    if not mounted_uri(path):
        staging.replace(path)
    elif staging.is_dir():
        _remove(path)
        for entry in staging.iterdir():
            move(entry, path / entry.name)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(staging, path)


def put_in_place(staging: Path, path: Path, order: Sequence[str]) -> None:
    """In one step if the system can. Otherwise entry by entry, in `order`."""
    if mounted_uri(path):
        _remove(path / order[-1])
        for name in order:
            move(staging / name, path / name)
    elif not path.exists():
        staging.rename(path)
    elif staging.parent == path or not _exchange(staging, path):
        for name in order:
            if (path / name).is_dir():
                (path / name).rename(staging / f"{name}.old")
            (staging / name).replace(path / name)


def _movable(path: Path) -> bool:
    return os.access(path.parent, os.W_OK) and not os.path.ismount(path) and not Path.cwd().is_relative_to(path)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, which Python has no call for."""
    if sys.platform == "win32":
        return False
    system, here, swap = ctypes.CDLL(None), -100, 2  # AT_FDCWD; RENAME_EXCHANGE and RENAME_SWAP
    if hasattr(system, "renameat2"):
        return system.renameat2(here, bytes(first), here, bytes(second), swap) == 0
    return hasattr(system, "renamex_np") and system.renamex_np(bytes(first), bytes(second), swap) == 0


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
