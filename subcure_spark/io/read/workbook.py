"""Read a sheet of an Excel workbook as text cells, so that the rules for CSV apply to it."""

import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.io.read import numbers
from subcure_spark.io.read.files import Fetch, File, content
from subcure_spark.io.read.inspection import Cells
from subcure_spark.io.read.layout import HEAD_LINES, check_header, clean_name, header_index
from subcure_spark.io.read.loaded import Loaded
from subcure_spark.io.read.plan import Cell
from subcure_spark.io.read.splitting import without_filler
from subcure_spark.io.read.strings import SPACES, text_array
from subcure_spark.io.read.typing_cells import typed_table
from subcure_spark.spec.names import listing, matching_columns, suggestion
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

MOST_UNPACKED_BYTES = 512 << 20
_LOOKS_GROUPED = re.compile(numbers.PLAIN_SHAPES["point or group"])


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: Needs) -> Loaded:
    cells = [workbook_cells(file, content(file, fetch), options, needs) for file in files]
    return typed_table(cells, options, needs, partial(locate_cells, files, fetch, options, needs))


def workbook_cells(file: File, data: bytes, options: ReadOptions, needs: Needs) -> Cells:
    sheet, skipped, rows = _read(file, data, options, needs)
    width = max(map(len, rows))
    header = tuple(clean_name(name) for name in rows[0]) + ("",) * (width - len(rows[0]))
    check_header(header, needs, file.name)
    columns = [text_array(row[p] if p < len(row) else "" for row in rows[1:]) for p in range(width)]
    dropped: Counter[str] = Counter()
    table = without_filler(pa.Table.from_arrays(columns, [f"c{p}" for p in range(width)]), header, dropped)
    return Cells(file.name, header, table, {"sheet": sheet, "skipped_lines": skipped}, dropped)


def locate_cells(
    files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: Needs, wanted: set[Cell]
) -> dict[Cell, str]:
    from openpyxl.utils import get_column_letter

    places: dict[Cell, str] = {}
    for file in files:
        _, skipped, rows = _read(file, content(file, fetch), options, needs)
        for number, row in enumerate(rows[1:], skipped + 2):
            for cell in wanted.intersection(enumerate(value.strip(SPACES) for value in row)):
                place = f"cell {get_column_letter(cell[0] + 1)}{number}"
                places.setdefault(cell, place + (f" of {file.name}" if len(files) > 1 else ""))
    return places


def _read(file: File, data: bytes, options: ReadOptions, needs: Needs) -> tuple[str, int, list[list[str]]]:
    """The sheet's name, the number of rows above the header, and the rows from the header on."""
    with _opened(file, data) as book:
        sheet = _chosen_sheet(book, file, options, needs)
        rows = list(_rows(sheet, options))
    while rows and not rows[-1]:
        rows.pop()
    skipped = _skipped(rows[: HEAD_LINES + (options.skip_lines or 0)], options, needs)
    if skipped >= len(rows):
        raise InputError(f"The sheet {sheet.title!r} of {file.name!r} has no table. Check --sheet and --skip-lines.")
    return sheet.title, skipped, rows[skipped:]


@contextmanager
def _opened(file: File, data: bytes) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"Reading {file.name!r} needs openpyxl. Install it, or save the sheet as CSV.") from None
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(member.filename == "xl/workbook.xml" for member in members):
            raise InputError(
                f"{file.name!r} is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV."
            )
        if sum(member.file_size for member in members) > MOST_UNPACKED_BYTES:
            raise InputError(
                f"The workbook {file.name!r} unpacks to more than {MOST_UNPACKED_BYTES >> 20} MB. "
                "Save the sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (InputError, MemoryError):
        raise
    except Exception as problem:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"The workbook {file.name!r} is damaged ({problem}). Save it again.") from None


def _skipped(head: Sequence[Sequence[str]], options: ReadOptions, needs: Needs) -> int:
    if options.skip_lines is None:
        return header_index(head, needs)
    return next((i for i in range(options.skip_lines, len(head)) if head[i]), len(head))


def _chosen_sheet(book: Any, file: File, options: ReadOptions, needs: Needs) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is not None:
        if named := matching_columns(options.sheet, list(sheets)):
            return sheets[named[0]]
        if options.sheet.isdecimal() and 1 <= int(options.sheet) <= len(sheets):
            return book.worksheets[int(options.sheet) - 1]
        raise InputError(f"{file.name!r} has no sheet {options.sheet!r}. {suggestion(options.sheet, list(sheets))}")
    found = {}
    for title, sheet in sheets.items():
        head = list(islice(_rows(sheet, options), HEAD_LINES + (options.skip_lines or 0)))
        skipped = _skipped(head, options, needs)
        if sheet.sheet_state == "visible" and any(head[skipped + 1 :]):
            found[title] = needs.found_in(head[skipped])
    best = [title for title, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise InputError(f"The table could be on any of the sheets {listing(best)} of {file.name!r}. Pass --sheet.")
    return sheets[best[0]] if best else book.worksheets[0]


def _rows(sheet: Any, options: ReadOptions) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    for values in sheet.iter_rows(values_only=True):
        row = [_spelled(value, options.decimal or ".") for value in values]
        while row and not row[-1]:
            row.pop()
        yield row


def _spelled(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        value = value / timedelta(days=1)
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A stored number is never in doubt, so 1.234 is spelled 1.2340.
        return (text + "0" if _LOOKS_GROUPED.fullmatch(text) else text).replace(".", decimal)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, date) else str(value)
