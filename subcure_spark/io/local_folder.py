"""A folder on the driver's disk. Output is made under another name, and is no more readable than its source."""

import ctypes
import glob
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Table
from subcure_spark.errors import InputError
from subcure_spark.io.folders import Check, Folder, FolderLayout, Pieces
from subcure_spark.io.places import local_path, mounted_uri, table_around

STAGING = ".subcure-staging-"
LONGEST_WAIT = 120  # seconds, for another run that is putting its output in place
_ALIVE = "alive"  # in a staging folder, and locked while its run lives
_LITTER = (".DS_Store", "Thumbs.db", ".ipynb_checkpoints")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as problem:
        raise InputError(f"Cannot write {path}: {problem.strerror or problem}.") from None


@contextmanager
def _turn(file: Path) -> Iterator[None]:
    """One run at a time. The system frees the lock of a run that is killed."""
    lock = FileLock(file, LONGEST_WAIT, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing in {file.parent}. Let it finish, or choose another path.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            file.unlink()
        lock.release()


@dataclass(frozen=True)
class Staging:
    """`path` is unused, and lies in a folder that only its owner can enter."""

    path: Path
    target: Path
    inputs: Sequence[str]
    lock: Path

    @contextmanager
    def turn(self, check: Check) -> Iterator[None]:
        """In which to replace the target, so that no other run comes between that and its check."""
        with _turn(self.lock):
            check()
            yield

    def move(self) -> None:
        """For a file."""
        self._restrict()
        _move(self.path, self.target)

    def put_in_place(self, order: Sequence[str]) -> None:
        """For a folder: in one step if the system can. Otherwise entry by entry, in `order`."""
        staging, path = self.path, self.target
        self._restrict()
        if mounted_uri(path):
            _remove(path / order[-1])
            for name in order:
                _move(staging / name, path / name)
        elif not path.exists():
            staging.rename(path)
        elif staging.is_relative_to(path) or not _exchange(staging, path):
            for name in order:
                if (path / name).is_dir():
                    (path / name).rename(staging / f"{name}.old")
                (staging / name).replace(path / name)

    def _restrict(self) -> None:
        """It keeps the rights of what it replaces. Whoever may not read an input loses theirs."""
        if self.target.exists() and not mounted_uri(self.target):
            with suppress(OSError, AttributeError):  # a group that is not one's own counts below
                os.chown(self.path, -1, self.target.stat().st_gid)
            shutil.copymode(self.target, self.path)
        sources = [path.stat() for path in (*map(local_path, self.inputs), self.target) if path and path.exists()]
        for entry in (self.path, *(self.path.rglob("*") if self.path.is_dir() else ())):
            own = entry.stat()
            strangers = [source for source in sources if not source.st_mode & stat.S_IROTH]
            is_shared = all(source.st_mode & stat.S_IRGRP and source.st_gid == own.st_gid for source in strangers)
            denied = stat.S_IRWXO * bool(strangers) | stat.S_IRWXG * (not is_shared)
            if own.st_mode & denied:
                entry.chmod(stat.S_IMODE(own.st_mode) & ~denied)


@contextmanager
def staged(path: Path, inputs: Sequence[str], series: str = "") -> Iterator[Staging]:
    """It is removed afterwards, as is what killed runs left for this path, or for any of its `series`."""
    home = path if path.is_dir() and not _movable(path) else path.parent
    prefix = f".{series or path.name[:50]}{STAGING}"
    if mounted_uri(path):  # a mount of cloud storage cannot be relied on to rename, or to lock
        home = Path(tempfile.gettempdir())
    with writing(path), ExitStack() as cleanup:
        home.mkdir(parents=True, exist_ok=True)
        with _turn(lock := home / f"{prefix}lock"):
            for other in home.glob(f"{glob.escape(prefix)}????????"):
                with suppress(OSError), FileLock(other / _ALIVE, 0):  # a Timeout is an OSError
                    _remove(other)
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=home))
            cleanup.callback(_remove, folder)
            cleanup.enter_context(FileLock(folder / _ALIVE))
        yield Staging(folder / "new", path, inputs, lock)


def _move(staging: Path, path: Path) -> None:
    if not mounted_uri(path):
        staging.replace(path)
    elif staging.is_dir():
        _remove(path)
        for entry in staging.iterdir():
            _move(entry, path / entry.name)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(staging, path)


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
