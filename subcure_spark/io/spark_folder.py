"""A folder on any file system that Spark can write to. The executors write its rows."""

import re
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, cast
from urllib.parse import unquote, urlparse

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from subcure_spark.engine.scan import Table
from subcure_spark.engine.spark.arrow import frame_from_arrow
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.errors import InputError, SubcureError
from subcure_spark.io.folders import (
    ABANDONED_SECONDS,
    Check,
    Folder,
    FolderLayout,
    Pieces,
    is_abandoned,
    lost_race,
    staging_name,
)
from subcure_spark.io.places import MARKERS
from subcure_spark.spec.names import distinct_names
from subcure_spark.version import TOOL

_NAME = "subcure.name"
_MARKER = re.compile(r"_SUCCESS|_temporary|_(common_)?metadata|_(started|committed)_\w+|\..*\.crc|\..*staging.*")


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
            frame = self.session.read.parquet(f"{self.place}/{name}")
            return SparkTable(frame.toDF(*(field.metadata.get(_NAME, field.name) for field in frame.schema)))

    def write_rows(self, name: str, rows: Pieces) -> None:
        frame = rows.frame() if rows.frame else frame_from_arrow(self.session, pa.concat_tables(rows.stream()))
        with reaching(self.place):
            _with_storable_names(frame).write.mode("overwrite").parquet(f"{self.place}/{name}")

    def append(self, frame: DataFrame, provider: str) -> None:
        """Spark's writes to one folder share its _temporary, and delete it. This one has its own part of that."""
        options = {"job.application.attempt.id": str(attempt := 1 + uuid.uuid4().int % (2**31 - 1))}
        options |= {"fileoutputcommitter.cleanup.skipped": "true", "fileoutputcommitter.marksuccessfuljobs": "false"}
        writer = frame.write.options(**{f"mapreduce.{key}": value for key, value in options.items()})
        writer.mode("append").format(provider).save(self.place)
        self._clean_up(attempt)

    def _clean_up(self, attempt: int) -> None:
        """Delete the empty folders of an append, and what killed ones left, where that is possible."""

    def markers(self, writes: Collection[str]) -> dict[str, str]:
        """Those of these writes by Databricks, each with its text if that can be read."""
        found = {}
        for name in (f"_{stage}_{write}" for write in writes for stage in ("started", "committed")):
            with suppress(AnalysisException):  # given two paths, Spark logs no stack trace
                _ = self.session.read.format("binaryFile").load([f"{self.place}/{name}"] * 2).schema
                found[name] = ""
        return found

    def check_rights(self) -> None:
        """Refuse a folder that cannot be written, where that can be tried without leaving anything."""

    def holds_own_rows(self) -> tuple[bool, bool]:
        """Whether the folder holds anything, and whether that is all from `write_own_rows`."""
        entries = self.entries()
        if not entries or not all(name.startswith("part-") and name.endswith(".parquet") for name in entries):
            return bool(entries), False
        with reaching(self.place):
            return True, self.session.read.parquet(self.place).schema[0].metadata.get("writer") == TOOL

    def write_own_rows(self, frame: DataFrame, verify: Callable[[int], None], check: Check) -> None:
        """The mark is in the files' own schema, so it cannot be there without them or they without it."""
        names = frame.columns
        first, *others = [f"c{i}" for i in range(len(names))]
        frame = frame.toDF(first, *others).withMetadata(first, frame.schema[0].metadata | {"writer": TOOL})
        with self.replacing(None, check) as folder, reaching(self.place):
            frame.toDF(*names).write.mode("overwrite").parquet(folder.place)
            try:
                verify(self.session.read.parquet(folder.place).count())
            except SubcureError:
                frame.toDF(*names).limit(0).write.mode("overwrite").parquet(folder.place)
                raise

    @contextmanager
    def replacing(self, layout: FolderLayout | None, check: Check) -> Iterator[Folder]:
        """Nothing can be renamed. So the manifest comes last, and readers check the data against it."""
        check()
        yield (folder := _InPlace(self))
        folder.require_own()


class _InPlace(SparkFolder):
    """Stops once another run has written over one of its texts."""

    def __init__(self, folder: SparkFolder) -> None:
        super().__init__(folder.session, folder.place)
        self.folder, self.texts = folder, dict[str, str]()

    def require_own(self) -> None:
        if any((self.folder.read_text(name) or "").split() != text.split() for name, text in self.texts.items()):
            raise lost_race(self.place)

    def write_text(self, name: str, text: str) -> None:
        self.require_own()
        self.folder.write_text(name, text)
        self.texts[name] = text

    def write_rows(self, name: str, rows: Pieces) -> None:
        self.require_own()
        super().write_rows(name, rows)


def _with_storable_names(frame: DataFrame) -> DataFrame:
    """Spark stores no two names that differ only in letter case. `read_rows` gives them back."""
    lowered = [name.lower() for name in frame.columns]
    columns = [
        F.col(f"c{i}").alias(name) if stored == name.lower() else F.col(f"c{i}").alias(stored, metadata={_NAME: name})
        for i, (name, stored) in enumerate(zip(frame.columns, distinct_names(lowered), strict=True))
    ]
    return frame.toDF(*(f"c{i}" for i in range(len(columns)))).select(*columns)


class HadoopFolder(SparkFolder):
    """With a JVM at hand, texts are plain files and folders can be renamed. Nothing else here uses the JVM."""

    def _locate(self, name: str) -> tuple[Any, Any]:
        session: Any = self.session
        path = session._jvm.org.apache.hadoop.fs.Path(f"{self.place}/{name}")
        return path.getFileSystem(session._jsparkSession.sessionState().newHadoopConf()), path

    def _names(self, inside: str) -> list[str]:
        with reaching(self.place):
            system, path = self._locate(inside)
            return [status.getPath().getName() for status in system.listStatus(path)] if system.exists(path) else []

    def entries(self, inside: str = "") -> list[str]:
        return [name for name in self._names(inside) if not _MARKER.fullmatch(name)]

    def read_text(self, name: str) -> str | None:
        with reaching(self.place):
            system, path = self._locate(name)
            if not system.isFile(path):
                return super().read_text(name) if system.exists(path) else None
            with closing(system.open(path)) as stream:
                content = cast(Any, self.session)._jvm.org.apache.commons.io.IOUtils.toByteArray(stream)
        return bytes(content).decode("utf-8-sig", "replace")

    def markers(self, writes: Collection[str]) -> dict[str, str]:
        return {name: self.read_text(name) or "" for name in self._names("") if name.startswith(MARKERS)}

    def _clean_up(self, attempt: int) -> None:
        system, own = self._locate(f"_temporary/{attempt}")
        system.delete(own, True)
        for other in system.globStatus(self._locate("_temporary/*")[1]) or ():
            if other.getModificationTime() < 1000 * (time.time() - ABANDONED_SECONDS):
                system.delete(other.getPath(), True)

    @contextmanager
    def replacing(self, layout: FolderLayout | None, check: Check) -> Iterator[Folder]:
        """Beside the folder, and then renamed. Of two runs, the first to rename wins."""
        name = f".{staging_name()}"
        with reaching(self.place):
            system, target = self._locate("")
            parent, is_staged = HadoopFolder(self.session, self.place.rpartition("/")[0]), False
            with suppress(Exception):  # a root has no parent, and rights may end at the folder
                is_staged = target.getParent() is not None and system.mkdirs(home := parent._locate(name)[1])
        if not is_staged:
            with super().replacing(layout, check) as folder:
                yield folder
            return
        new, old, nested = (parent._locate(f"{name}/new")[1], parent._locate(f"{name}/old")[1], self._locate("new")[1])
        try:
            with suppress(Exception):  # the target may not exist, and a store may have no permissions
                system.mkdirs(new)
                system.setPermission(new, system.getFileStatus(target).getPermission())
                system.setPermission(home, system.getFileStatus(target).getPermission())
            yield HadoopFolder(self.session, f"{parent.place}/{name}/new")
            with reaching(self.place):
                was_taken = bool(self._names(""))
                check()
                with suppress(Exception):  # another run has moved or filled it, which shows below
                    system.rename(target, old) if was_taken else system.delete(target, False)
                if system.exists(target) or not system.rename(new, target):
                    raise lost_race(self.place)
                if system.delete(nested, True):  # Hadoop moves a folder into one that exists
                    raise lost_race(self.place)
        finally:
            with suppress(Exception):  # it would hide the first error
                if system.exists(target) or not system.exists(old) or system.rename(old, target):
                    system.delete(home, True)
                for other in system.globStatus(parent._locate(".subcure_staging_*")[1]):
                    if is_abandoned(other.getPath().getName()):
                        system.delete(other.getPath(), True)

    def check_rights(self) -> None:
        with reaching(self.place):
            system, path = self._locate("")
            existed, trial = system.exists(path), self._locate(f".{staging_name()}")[1]
            system.create(trial, False).close()
            system.delete(trial, False)
            if not existed and not len(system.listStatus(path)):
                system.delete(path, False)

    def write_text(self, name: str, text: str) -> None:
        with reaching(self.place):
            (system, path), (_, staging) = self._locate(name), self._locate(f".{staging_name()}")
            stream = system.create(staging, True)
            try:
                stream.write(bytearray(text.encode()))
            finally:
                stream.close()
            system.delete(path, True)
            if not system.rename(staging, path):
                raise InputError(f"Spark could not put {name} in place in {self.place}. Check your rights there.")
