"""The file formats that can be read. A new one needs an entry here, and a module with a `read` function."""

from collections.abc import Sequence
from dataclasses import dataclass

_CELL_OPTIONS = ("decimal", "date_order", "skip_lines", "missing", "not_missing", "keep_totals")


@dataclass(frozen=True)
class Format:
    """`reader` names a module of this package that has `read(files, fetch, options, needs) -> Loaded`.

    It is imported on first use, as some readers are slow to load.
    """

    reader: str
    description: str  # in messages
    suffixes: Sequence[str]
    magic: bytes | None  # a file's first bytes
    options: Sequence[str]  # the fields of `ReadOptions` that it honours
    on_executors: bool = False  # otherwise Spark gets it through the driver


FORMATS = {
    "text": Format(
        "text", "a text file", (".csv", ".tsv", ".tab", ".psv"), None, (*_CELL_OPTIONS, "encoding", "separator"), True
    ),
    "parquet": Format("parquet", "Parquet, which is taken as stored", (".parquet", ".parq", ".pq"), b"PAR1", (), True),
    "workbook": Format("workbook", "a workbook", (".xlsx", ".xlsm"), b"PK\x03\x04", (*_CELL_OPTIONS, "sheet")),
    "stata": Format("stata", "a Stata file, which is taken as stored", (".dta",), b"<stata_dta>", ("stata_codes",)),
}
FORMAT_OF_SUFFIX = {suffix: name for name, known in FORMATS.items() for suffix in known.suffixes}
FORMAT_OF_MAGIC = {known.magic: name for name, known in FORMATS.items() if known.magic}
