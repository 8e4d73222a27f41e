"""Spark's errors in a line that a user can act on."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import PySparkException

from subcure_spark.errors import DataChangedError, InputError, SubcureError

_ON_A_ROW = re.compile(
    r"\[(CAST_\w+|DIVIDE_BY_ZERO|REMAINDER_BY_ZERO|\w*ARITHMETIC_OVERFLOW|NUMERIC_VALUE_OUT_OF_RANGE|CANNOT_PARSE_\w+"
    r"|INVALID_ARRAY_INDEX\w*|DATETIME_\w+|INVALID_FORMAT|USER_RAISED_EXCEPTION)[\w.]*\].*"
)
_GROWTH = (
    "What travels grows with the repair, which --max-removed caps, and with the keys of a second large fixed effect, "
    "cluster or unit column that is not nested in the first."
)
_LIMITS = {
    r"spark\.driver\.maxResultSize": f"The results of a pass exceed spark.driver.maxResultSize. Raise it. {_GROWTH}",
    r"spark\.rpc\.message\.maxSize": f"A task exceeds spark.rpc.message.maxSize. Raise it. {_GROWTH}",
    r"RESOURCE_EXHAUSTED|message (larger than max|length too large|exceeds maximum)": (
        f"A message exceeds the size that Spark Connect allows. Run the audit as a job, or make it smaller. {_GROWTH}"
    ),
    r"OutOfMemoryError|\bMemoryError|OOMKilled|exceeding (physical )?memory limits|MEMORY_LIMIT|OUT_OF_MEMORY": (
        f"Spark ran out of memory. Raise spark.driver.memory, or the executors' memory and its overhead. {_GROWTH}"
    ),
    r"No space left on device": "A disk of Spark's is full. Free some space, or give --id so that less is kept.",
}
_LOGGERS = ("SQLQueryContextLogger", "DataFrameQueryContextLogger")  # Spark 4 prints a stack trace through these


def is_spark_error(problem: BaseException) -> bool:
    return isinstance(problem, PySparkException) or type(problem).__name__ == "Py4JJavaError"


def reason(problem: BaseException) -> str:
    """The line of a Spark error that says what went wrong."""
    lines = [line.strip(": ") for line in str(problem).splitlines() if line.strip()] or [""]
    return next((line for line in lines if not line.startswith("An error occurred")), lines[0])[:400]


def _refuse_record(record: logging.LogRecord) -> bool:
    return False


@contextmanager
def computing(where: str | None) -> Iterator[None]:
    """An expression that fails on some row, as a cast does under ANSI rules, is a fault of the input.

    Spark's own limits get their remedy.
    """
    from pyspark import errors

    loggers = [_logger(name) for name in _LOGGERS] if hasattr(errors, "QueryContext") else []
    for logger in loggers:
        logger.addFilter(_refuse_record)
    try:
        yield
    except Exception as problem:
        if isinstance(problem, ConnectionRefusedError) or type(problem).__name__ in ("Py4JError", "Py4JNetworkError"):
            raise SubcureError(f"Spark ended during a pass. Raise spark.driver.memory. {_GROWTH}") from problem
        if not is_spark_error(problem):
            raise
        text = str(problem)
        if re.search("FileNotFoundException|FILE_NOT_EXIST", text):
            raise DataChangedError(
                f"A file of the table is gone, so it was changed or the executors cannot see it. Read it again, or "
                f"audit a snapshot. Spark said: {reason(problem)}"
            ) from problem
        for pattern, remedy in _LIMITS.items():
            if line := re.search(rf".{{0,160}}({pattern}).{{0,120}}", text):
                raise SubcureError(f"{remedy} Spark said: {line[0].strip()}") from None
        if not (found := _ON_A_ROW.search(text)):
            raise
        what = "An expression in the DataFrame" if where is None else f"--where {where!r}, or the table behind it,"
        raise InputError(f"{what} fails on a row: {found[0][:400]}") from None
    finally:
        for logger in loggers:
            logger.removeFilter(_refuse_record)


def _logger(name: str) -> logging.Logger:
    from pyspark.logger import PySparkLogger  # it must be the first to make a logger of this name

    return PySparkLogger.getLogger(name)
