"""The file formats that can be read. A new one needs an entry here, and a function that reads it."""

from collections.abc import Sequence
from dataclasses import dataclass

MEANING_OPTIONS = ("missing", "not_missing", "keep_totals", "spellings", "numeric", "missing_outcome")  # in any format
TYPED_OPTIONS = (*MEANING_OPTIONS, "decimal", "date_order")
DELTA_OPTIONS = (*TYPED_OPTIONS, "table_version")  # a folder with a log, and no format of a file
_CELL_OPTIONS = (*TYPED_OPTIONS, "skip_lines", "drop_totals")


@dataclass(frozen=True)
class Format:
    """`reader` names a function `(files, fetch, options, needs) -> Source` in this package.

    It is imported on first use, as some readers are slow to load.
    """

    reader: str
    description: str  # in messages
    suffixes: Sequence[str]
    magic: Sequence[bytes]  # a file's first bytes
    options: Sequence[str]  # the fields of `ReadOptions` that it honours
    on_executors: bool = False  # otherwise Spark gets it through the driver

    @property
    def has_cells(self) -> bool:
        """Whether its reader chooses the columns' types."""
        return "skip_lines" in self.options


_LABELLED = (*TYPED_OPTIONS, "stata_codes")
FORMATS = {
    "text": Format(
        "text.read_delimited",
        "a text file",
        (".csv", ".tsv", ".tab", ".psv"),
        (),
        (*_CELL_OPTIONS, "encoding", "separator"),
        True,
    ),
    "parquet": Format(
        "parquet.read_parquet_files", "Parquet", (".parquet", ".parq", ".pq"), (b"PAR1",), TYPED_OPTIONS, True
    ),
    "workbook": Format(
        "workbook.read_workbook",
        "a workbook",
        (".xlsx", ".xlsm"),
        (b"PK\x03\x04",),
        (*_CELL_OPTIONS, "sheet", "filtered_rows"),
    ),
    "stata": Format("labelled.read_stata", "a Stata file", (".dta",), (b"<stata_dta>",), _LABELLED),
    "spss": Format(
        "labelled.read_spss_or_sas", "an SPSS file", (".sav", ".zsav"), (b"$FL2", b"$FL3"), (*_LABELLED, "encoding")
    ),
    "sas": Format(
        "labelled.read_spss_or_sas",
        "a SAS file",
        (".sas7bdat", ".xpt"),
        (b"HEADER RECORD*******LIB", bytes(12) + b"\xc2\xea\x81\x60"),
        (*TYPED_OPTIONS, "encoding"),
    ),
}
FORMAT_OF_SUFFIX = {suffix: name for name, known in FORMATS.items() for suffix in known.suffixes}
FORMAT_OF_MAGIC = {magic: name for name, known in FORMATS.items() for magic in known.magic}
