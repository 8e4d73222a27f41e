"""Write a whole table for `subcure apply`: to a file, a Parquet folder, a URI or a catalog table."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.folders import Check, Pieces
from subcure_spark.io.local_folder import LocalFolder, check_parent, staged, write_parquet
from subcure_spark.io.places import local_path, refuse_overlap, table_name
from subcure_spark.io.read.cells.strings import any_of, holds
from subcure_spark.io.read.formats.parquet import in_common_types
from subcure_spark.io.read.source import Source

if TYPE_CHECKING:
    from subcure_spark.io.spark_folder import SparkFolder

Verify = Callable[[int], None]  # sees the number of rows written, and may refuse them
SEPARATORS = {".csv": ",", ".tsv": "\t"}
UNWRITTEN = (".xlsx", ".xls", ".dta", ".sav", ".xpt", ".sas7bdat", ".json", ".gz", ".txt", ".zip")
MARK = "_subcure"  # Spark and Arrow skip names like this one
PART = "part-00000.parquet"
_FORMULA = r"^\s*([=@].|[+-][^\d.\s]|[+-].*[(|!*])"
_NUMBER = r"^\s*[+-]([$€£¥₹,][\d.,]+|(?i:inf|infinity|nan))\s*$"


def check_export(place: str, overwrite: bool, source: Source, inputs: list[str]) -> None:
    refuse_overlap(place, inputs)
    path, name = local_path(place), table_name(place)
    if name is not None:
        from subcure_spark.io.write.tables import check_table

        return check_table(source.session(catalog=True), name, overwrite, inputs)
    if path is not None:
        check_parent(path)
    suffix = Path(place).suffix.lower()
    if suffix in UNWRITTEN or (path is None and suffix in SEPARATORS):
        raise InputError(f"Cannot write {place}. Name a Parquet folder, or a local .parquet, .csv or .tsv file.")
    if path is None:
        exists, ours = _remote(place, source).holds_own_rows()
    elif path.is_file():
        exists, ours = True, _receipt(path).exists() and _digest(path) in _receipt(path).read_text().split()
    else:
        entries = set(LocalFolder(path).entries())
        exists, ours = bool(entries), MARK in entries and entries <= {MARK, PART}
    if exists and not ours:
        raise InputError(
            f"{place} exists and is not as subcure wrote it, so it is never replaced. Choose another path."
        )
    if exists and not overwrite:
        raise InputError(f"{place} holds earlier output. Add --overwrite to replace it.")
    if exists and table_name(inputs[0]) is not None:
        from subcure_spark.io.write.tables import refuse_feeding

        refuse_feeding(source.session(), [place], inputs[0])
    return None


def export(place: str, rows: Pieces, source: Source, verify: Verify, check: Check) -> list[str]:
    """Returns notes for the summary."""
    path, name = local_path(place), table_name(place)
    if path is not None:
        return _export_local(path, rows.stream(), source.places(), verify, check)
    from subcure_spark.engine.spark.arrow import frame_from_arrow
    from subcure_spark.io.write.tables import write_table

    frame = (
        rows.frame()
        if rows.frame
        else frame_from_arrow(source.session(), in_common_types(pa.concat_tables(rows.stream())))
    )
    if name is not None:
        write_table(frame, name, verify, check)
    else:
        _remote(place, source).write_own_rows(frame, verify, check)
    return []


def _remote(place: str, source: Source) -> "SparkFolder":
    from subcure_spark.io.spark_folder import spark_folder

    return spark_folder(source.session(), place)


def _export_local(
    path: Path, pieces: Iterable[pa.Table], inputs: Sequence[str], verify: Verify, check: Check
) -> list[str]:
    suffix = path.suffix.lower()
    notes: list[str] = []
    with staged(path, inputs) as staging:
        if path.is_dir() or suffix not in (".parquet", *SEPARATORS):
            staging.path.mkdir()
            (staging.path / MARK).touch()
            verify(write_parquet(staging.path / PART, pieces))
            with staging.turn(check):
                staging.put_in_place([MARK, PART])
            return notes
        if suffix == ".parquet":
            count = write_parquet(staging.path, pieces)
        else:
            count, notes = write_delimited(staging.path, pieces, SEPARATORS[suffix])
        verify(count)
        with staging.turn(check):
            # The receipt covers the old file too, so that a run killed here can be repeated.
            _receipt(path).write_text("\n".join(_digest(file) for file in (path, staging.path) if file.exists()))
            staging.move()
    return notes


def _receipt(path: Path) -> Path:
    return path.with_name(f".{path.name}.subcure")


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def write_delimited(file: Path, pieces: Iterable[pa.Table], separator: str) -> tuple[int, list[str]]:
    """Returns the number of rows, and notes for the summary."""
    count = escaped = 0
    with file.open("wb") as stream:
        for number, piece in enumerate(pieces):
            guarded = [_guarded(name, piece[name]) for name in piece.column_names]
            names, in_names = _guarded("", pa.chunked_array([piece.column_names]))
            texts = (column for column, _ in guarded if pa.types.is_string(column.type))
            needs_quotes = any(holds(column, f'"\r\n{separator}'.encode()) for column in texts)
            style = "needed" if needs_quotes else "none"  # the first would quote every text, even one that is a number
            options = pyarrow.csv.WriteOptions(include_header=number == 0, delimiter=separator, quoting_style=style)
            pyarrow.csv.write_csv(pa.table([column for column, _ in guarded], names.to_pylist()), stream, options)
            count += len(piece)
            escaped += sum(found for _, found in guarded) + (in_names if number == 0 else 0)
    note = (
        f"{escaped:,} texts that a spreadsheet would run as formulas now start with an apostrophe. "
        "Write Parquet to keep them as they are."
    )
    return count, [note] if escaped else []


def _guarded(name: str, column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    if pa.types.is_nested(column.type) or "binary" in str(column.type):
        raise InputError(f"Column {name!r} has the type {column.type}, which a text file cannot hold. Write Parquet.")
    if kind_of(column.type) != "text":
        return column, 0
    column = column.cast(pa.string())
    if not any_of(risky := pc.match_substring_regex(column, _FORMULA)):
        return column, 0
    risky = pc.and_not(risky, pc.match_substring_regex(column, _NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", column, ""), column), pc.sum(risky).as_py() or 0
