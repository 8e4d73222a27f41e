"""A folder on any file system that Spark can write to. The executors write its rows."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urlparse

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.scan import Table
from subcure_spark.engine.spark import SparkTable
from subcure_spark.engine.spark_arrow import frame_from_arrow
from subcure_spark.errors import InputError, SubcureError
from subcure_spark.io.write.folders import Folder, FolderLayout, Pieces
from subcure_spark.version import TOOL


def spark_folder(session: SparkSession, place: str) -> "SparkFolder":
    return (SparkFolder if ".connect." in type(session).__module__ else HadoopFolder)(session, place)


@contextmanager
def reaching(place: str) -> Iterator[None]:
    """Spark reports a wrong scheme, a missing right and a full disk with many types of error."""
    try:
        yield
    except SubcureError:
        raise
    except Exception as problem:
        lines = [
            line for line in str(problem).splitlines() if line.strip() and "error occurred while calling" not in line
        ]
        raise InputError(f"Spark cannot use {place}: {lines[0].strip(': ') if lines else problem!r}") from None


class SparkFolder(Folder):
    """Through the DataFrame API alone, which cannot name a file: a text is a folder with one part."""

    def __init__(self, session: SparkSession, place: str) -> None:
        super().__init__(place.rstrip("/"))
        self.session = session

    def _files(self, place: str, column: str) -> list[Any]:
        with reaching(place):
            try:
                files = self.session.read.format("binaryFile").option("recursiveFileLookup", True).load(place)
                return [row[0] for row in files.select(column).limit(100_000).collect()]
            except AnalysisException as problem:
                if "PATH_NOT_FOUND" not in str(problem):
                    raise
                return []

    def entries(self, inside: str = "") -> list[str]:
        place = f"{self.place}/{inside}".rstrip("/")
        depth = len(urlparse(place).path.split("/"))
        paths = [unquote(urlparse(file).path).split("/") for file in self._files(place, "path")]
        return sorted({path[min(depth, len(path) - 1)] for path in paths})

    def read_text(self, name: str) -> str | None:
        return b"".join(self._files(f"{self.place}/{name}", "content")).decode("utf-8-sig", "replace") or None

    def write_text(self, name: str, text: str) -> None:
        lines = self.session.createDataFrame([(text.rstrip("\n"),)], "line string").coalesce(1)
        with reaching(self.place):
            lines.write.mode("overwrite").option("compression", "none").text(f"{self.place}/{name}")

    def read_rows(self, name: str) -> Table:
        with reaching(f"{self.place}/{name}"):
            return SparkTable(self.session.read.parquet(f"{self.place}/{name}"))

    def write_rows(self, name: str, rows: Pieces) -> None:
        frame = rows.frame() if rows.frame else frame_from_arrow(self.session, pa.concat_tables(rows.stream()))
        with reaching(self.place):
            frame.write.mode("overwrite").parquet(f"{self.place}/{name}")

    def check_rights(self) -> None:
        """Refuse a folder that cannot be written, where that can be tried without leaving anything."""

    def holds_own_rows(self) -> tuple[bool, bool]:
        """Whether the folder holds anything, and whether that is all from `write_own_rows`."""
        entries = self.entries()
        if not entries or not all(name.startswith("part-") and name.endswith(".parquet") for name in entries):
            return bool(entries), False
        with reaching(self.place):
            return True, self.session.read.parquet(self.place).schema[0].metadata.get("writer") == TOOL

    def write_own_rows(self, frame: DataFrame, verify: Callable[[int], None]) -> None:
        """The mark is in the files' own schema, so it cannot be there without them or they without it."""
        names = frame.columns
        first, *others = [f"c{i}" for i in range(len(names))]
        frame = frame.toDF(first, *others).withMetadata(first, frame.schema[0].metadata | {"writer": TOOL})
        with reaching(self.place):
            frame.toDF(*names).write.mode("overwrite").parquet(self.place)
            try:
                verify(self.session.read.parquet(self.place).count())
            except SubcureError:
                frame.toDF(*names).limit(0).write.mode("overwrite").parquet(self.place)
                raise

    @contextmanager
    def replacing(self, layout: FolderLayout) -> Iterator[Folder]:
        yield self  # no swap is atomic here, so the manifest comes last and readers check the data against it


class HadoopFolder(SparkFolder):
    """With a JVM at hand, texts are plain files. This is the package's only use of the JVM."""

    def _locate(self, name: str) -> tuple[Any, Any]:
        session: Any = self.session
        path = session._jvm.org.apache.hadoop.fs.Path(f"{self.place}/{name}")
        return path.getFileSystem(session._jsparkSession.sessionState().newHadoopConf()), path

    def entries(self, inside: str = "") -> list[str]:
        with reaching(self.place):
            system, path = self._locate(inside)
            names = [status.getPath().getName() for status in system.listStatus(path)] if system.exists(path) else []
        return [name for name in names if not name.startswith((".", "_"))]

    def check_rights(self) -> None:
        with reaching(self.place):
            system, path = self._locate("")
            existed, trial = system.exists(path), self._locate(f".subcure-trial-{uuid.uuid4().hex[:8]}")[1]
            system.create(trial, False).close()
            system.delete(trial, False)
            if not existed and not len(system.listStatus(path)):
                system.delete(path, False)

    def write_text(self, name: str, text: str) -> None:
        with reaching(self.place):
            (system, path), (_, staging) = self._locate(name), self._locate(f".{name}.staging")
            stream = system.create(staging, True)
            try:
                stream.write(bytearray(text.encode()))
            finally:
                stream.close()
            system.delete(path, True)
            if not system.rename(staging, path):
                raise InputError(f"Spark could not put {name} in place in {self.place}. Check your rights there.")
