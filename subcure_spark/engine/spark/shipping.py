"""Get this package, and its tasks, to the executors."""

import atexit
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.spark.errors import is_spark_error
from subcure_spark.engine.spark.packing import loads
from subcure_spark.engine.spark.tasks import Task
from subcure_spark.errors import InputError
from subcure_spark.results.wording import cause_of

PACKAGE = __name__.partition(".")[0]
_ready: "weakref.WeakSet[SparkSession]" = weakref.WeakSet()


def map_tasks(frame: DataFrame, task: Task, schema: Any) -> DataFrame:
    """`mapInArrow`, for executors that may lack this package or have another NumPy."""
    ship_package(frame.sparkSession)
    content = cloudpickle.dumps(task)
    return frame.mapInArrow(lambda batches: loads(content)(batches), schema)


def ship_package(session: SparkSession) -> None:
    """Once for each session, unless an executor finds the package by itself."""
    if session in _ready:
        return
    try:
        if not _is_installed(session):
            if ".connect." in type(session).__module__:
                session.addArtifacts(str(_archive()), pyfile=True)
            else:
                session.sparkContext.addPyFile(str(_archive()))
    except Exception as problem:
        if not is_spark_error(problem):
            raise
        raise InputError(
            "The executors cannot run subcure. Their Python must have the driver's minor version, with numpy, pyarrow "
            f"and pandas. If Spark takes no added files, install subcure there too. Spark said: {cause_of(problem)}"
        ) from None
    _ready.add(session)


def _is_installed(session: SparkSession) -> bool:
    def look(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        from importlib.util import find_spec

        for _ in batches:
            yield pa.record_batch([pa.array([find_spec(PACKAGE) is not None])], ["found"])

    return all(row.found for row in session.range(1, numPartitions=1).mapInArrow(look, "found boolean").collect())


@cache
def _archive() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="subcure-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with zipfile.ZipFile(path := folder / f"{PACKAGE}_shipped.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        pending: list[tuple[str, Any]] = [(PACKAGE, files(PACKAGE))]
        while pending:
            name, entry = pending.pop()
            if entry.is_dir():
                pending += [(f"{name}/{child.name}", child) for child in entry.iterdir()]
            elif name.endswith(".py"):
                archive.writestr(name, entry.read_bytes())
    return path
