"""Write CSV and TSV in which text stays text when a spreadsheet opens it."""

from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError

_FORMULA = r"^\s*([=@].|[+-][^\d.\s]|[+-].*[(|!*])"
_NUMBER = r"^\s*[+-]([$€£¥₹,][\d.,]+|(?i:inf|infinity|nan))\s*$"


def write_delimited(file: Path, pieces: Iterable[pa.Table], separator: str) -> tuple[int, list[str]]:
    """Returns the number of rows, and notes for the summary."""
    count = escaped = 0
    with file.open("wb") as stream:
        for number, piece in enumerate(pieces):
            guarded = [_guarded(name, piece[name]) for name in piece.column_names]
            names, in_names = _guarded("", pa.chunked_array([piece.column_names]))
            texts = (column for column, _ in guarded if pa.types.is_string(column.type))
            needs_quotes = any(
                pc.any(pc.match_substring_regex(column, f'["\r\n{separator}]')).as_py() for column in texts
            )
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
    risky = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", column, ""), column), pc.sum(risky).as_py() or 0
