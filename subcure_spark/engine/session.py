"""Find the caller's Spark session, or start one. Only a session started here is ever stopped."""

import importlib.util
import logging
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from subcure_spark.errors import InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_started: list["SparkSession"] = []
_LAPTOP = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "65536",
}


def spark_session(catalog: bool = False) -> "SparkSession":
    """`catalog` says that tables are named, so a session started on a laptop needs its metastore."""
    if "pyspark" not in sys.modules and importlib.util.find_spec("pyspark") is None:
        raise InputError(
            "This run needs Spark, and pyspark is not installed. "
            "Install subcure-spark with its [spark] extra, or use --engine local on a local file."
        )
    from pyspark.sql import SparkSession

    try:
        return SparkSession.active()
    except RuntimeError:
        pass
    except Exception as problem:  # Spark 3.5 raises its own type
        if "NO_ACTIVE_OR_DEFAULT_SESSION" not in str(problem):
            raise
    logging.getLogger("subcure_spark").info("Starting Spark")
    builder = SparkSession.builder.appName("subcure")
    if "SPARK_REMOTE" in os.environ:
        _started.append(builder.getOrCreate())
    elif "PYSPARK_GATEWAY_PORT" in os.environ:
        return _submitted_session(catalog)
    else:
        builder = builder.config(map=_LAPTOP | _laptop_memory())
        _started.append(_launch(builder.enableHiveSupport() if catalog else builder))
    return _started[-1]


def _laptop_memory() -> dict[str, Any]:
    """One heap serves the tasks and the driver. Spark's own configuration, where there is any, decides instead."""
    configured = {"PYSPARK_SUBMIT_ARGS", "SPARK_CONF_DIR", "SPARK_HOME", "SPARK_DRIVER_MEMORY"} & set(os.environ)
    return {} if configured else {"spark.driver.memory": "3g"}


def setting(session: "SparkSession", key: str) -> str | None:
    """None if it is not set, or hidden: serverless compute raises for most keys, even with a default."""
    from subcure_spark.engine.spark.errors import is_spark_error

    try:
        return session.conf.get(key, None)
    except Exception as problem:
        if not is_spark_error(problem):
            raise
        return None


def runs_here(session: "SparkSession") -> bool:
    """Whether the tasks run inside this driver's own JVM."""
    return (
        ".connect." not in type(session).__module__ and str(session.conf.get("spark.master")).split("[")[0] == "local"
    )


def ends_with_this_run(session: "SparkSession") -> bool:
    return ".connect." not in type(session).__module__ and any(session is own for own in _started)


def _submitted_session(catalog: bool) -> "SparkSession":
    """Under spark-submit the settings are the user's. Only the log level and the catalog get a default."""
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    borrowed = SparkContext._active_spark_context is not None
    SparkContext._ensure_initialized()
    builder = SparkSession.builder
    if not borrowed and not SparkConf().contains("spark.log.level"):
        builder = builder.config("spark.log.level", "ERROR")
    # In cluster mode, a metastore that nobody configured would lie in a folder that ends with the job.
    unset = not SparkConf().contains("spark.sql.catalogImplementation")
    if catalog and unset and not borrowed and SparkConf().get("spark.submit.deployMode", "client") == "client":
        builder = builder.enableHiveSupport()
    session = builder.getOrCreate()
    if not borrowed:
        _started.append(session)
    return session


def _launch(builder: "SparkSession.Builder") -> "SparkSession":
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=str(Path(home, "bin")) if home else None):
        place = f"JAVA_HOME ({home}) has none" if home else "none is on PATH"
        raise InputError(f"Spark needs Java, and {place}. Install Java 17 and set JAVA_HOME, or use --engine local.")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    with tempfile.TemporaryFile() as log:
        try:
            with _standard_error_to(log):
                session = builder.getOrCreate()
        except Exception as problem:
            log.seek(0)
            said = log.read().decode(errors="replace").strip()[-600:] or str(problem)[:600]
            raise InputError(
                f"Spark did not start. It needs Java 17 or 21; or use --engine local. It said:\n{said}"
            ) from None
    session.sparkContext.setLogLevel("OFF")
    return session


@contextmanager
def _standard_error_to(log: IO[bytes]) -> Iterator[None]:
    """The JVM inherits this file, so its log noise stays out of the terminal."""
    sys.stderr.flush()
    terminal = os.dup(2)
    os.dup2(log.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)


@contextmanager
def stopping_own_session() -> Iterator[None]:
    earlier = len(_started)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyspark")
            yield
    finally:
        while len(_started) > earlier:
            _started.pop().stop()


def use_one_blas_thread() -> None:
    """Blocks are scanned in parallel, so more threads only wait for each other. Call it before NumPy is imported."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
