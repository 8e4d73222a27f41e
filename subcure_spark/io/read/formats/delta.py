"""Read the folder of a Delta table through its log, which says which files and rows are current."""

import re
from inspect import signature
from pathlib import Path

from subcure_spark.engine.local import LocalTable
from subcure_spark.errors import InputError
from subcure_spark.io.read.formats.known import DELTA_OPTIONS
from subcure_spark.io.read.formats.parquet import in_common_types
from subcure_spark.io.read.source import Source
from subcure_spark.results.wording import cause_of
from subcure_spark.spec.read_options import ReadOptions


def read_delta(folder: Path, options: ReadOptions) -> Source:
    options.allow_only(DELTA_OPTIONS, "a Delta table")
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f"{folder} is a Delta table. Install subcure-spark with its [delta] extra to read it, or use a Spark "
            "session that has Delta Lake."
        ) from None
    wanted = options.table_version
    if wanted is not None and not wanted.isdecimal():
        raise InputError(f"--table-version of a Delta table is a whole number, not {wanted!r}.")
    try:
        table = DeltaTable(folder, version=None if wanted is None else int(wanted))
        is_new = "engine" in signature(table.to_pyarrow_table).parameters  # older releases refuse deletion vectors
        data = table.to_pyarrow_table(engine="datafusion") if is_new else table.to_pyarrow_table()
    except MemoryError:
        raise
    except Exception as problem:  # deltalake has errors of its own, of Arrow and of the file system
        is_too_old = "Protocol" in type(problem).__name__ or re.search(r"(?i)reader (feature|version)", str(problem))
        remedy = "Upgrade deltalake (pip install -U deltalake)" if is_too_old else "Check --table-version"
        raise InputError(
            f"The Delta table {folder} cannot be read without Spark ({cause_of(problem)}). {remedy}, or use a Spark "
            "session that has Delta Lake."
        ) from None
    guesses = {"format": "delta", "table_version": str(table.version())}
    return Source(LocalTable(in_common_types(data))).guessing(guesses)
