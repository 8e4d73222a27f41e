"""Read a sheet of an Excel workbook as text cells, so that the rules for CSV apply to it."""

import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.io.read import account
from subcure_spark.io.read.account import Loaded
from subcure_spark.io.read.cells import numbers
from subcure_spark.io.read.cells.cell_counts import profile_of
from subcure_spark.io.read.cells.column_types import habits_of
from subcure_spark.io.read.cells.inspection import Cells
from subcure_spark.io.read.cells.labels import gap_pattern
from subcure_spark.io.read.cells.plan import Cell, typed_table
from subcure_spark.io.read.cells.strings import SPACES, text_array
from subcure_spark.io.read.csv.layout import (
    HEAD_LINES,
    check_header,
    clean_name,
    header_index,
    subheading_facts,
    subheadings,
)
from subcure_spark.io.read.csv.splitting import without_filler
from subcure_spark.io.read.formats.sheet_markup import Markup
from subcure_spark.io.read.listing import Fetch, File, content
from subcure_spark.spec.names import listing, matching_columns, suggestion
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions

MOST_UNPACKED_BYTES = 512 << 20
_LOOKS_GROUPED = re.compile(numbers.PLAIN_SHAPES["point or group"])


class _Stored(str):
    """A cell that the workbook stores as a number."""


@dataclass(frozen=True)
class _Sheet:
    """`rows` are all of them. The header is row `skipped`, and the data begins at `start`."""

    title: str
    rows: list[list[str]]
    skipped: int
    start: int
    markup: Markup
    percentages: set[int]  # columns
    durations: set[int]


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: Needs) -> Loaded:
    sheets = [_read(file, content(file, fetch), options, needs) for file in files]
    guesses: dict[str, Any] = {}
    cells = [_cells(file, sheet, options, needs, guesses) for file, sheet in zip(files, sheets, strict=True)]
    loaded = typed_table(cells, options, needs, partial(locate_cells, files, sheets))
    if not any(any(sheet.markup) or sheet.percentages or sheet.durations for sheet in sheets):
        return loaded
    notes = [*loaded.notes, *account.notes(guesses)]
    return replace(loaded, guesses=loaded.guesses | guesses, notes=notes, for_needs=lambda _: None)


def _cells(file: File, sheet: _Sheet, options: ReadOptions, needs: Needs, guesses: dict[str, Any]) -> Cells:
    """What the markup says about columns with a role is added to `guesses`."""
    names, rows = sheet.rows[sheet.skipped], sheet.rows[sheet.start :]
    width = max(map(len, [names, *rows]))
    header = tuple(clean_name(name) for name in names) + ("",) * (width - len(names))
    check_header(header, needs, file.name)
    roles = needs.roles(header)
    used = {position: name for position, name in enumerate(header) if name in roles}
    columns = [[row[p] if p < len(row) else "" for row in rows] for p in range(width)]

    mark = _typed_decimal(columns) if needs.rules > 1 and options.decimal is None else None
    if mark == ",":
        columns = [[cell.replace(".", ",") if type(cell) is _Stored else cell for cell in cells] for cells in columns]
    for position, row in sheet.markup.uncomputed:
        if position in used and row >= sheet.start:
            raise InputError(
                f"Cell {_cell_name(position, row)} of {file.name!r}, in {used[position]!r}, holds a formula whose "
                "value was never stored. Open the workbook in a spreadsheet program and save it."
            )
    for position, top, bottom in sheet.markup.merged:
        if position in used and sheet.start <= top < len(sheet.rows):
            span = range(top - sheet.start, min(bottom + 1, len(sheet.rows)) - sheet.start)
            columns[position][span.start : span.stop] = [columns[position][span.start]] * len(span)
            kind = "merged_outcome" if roles[used[position]] == "outcome" else "merged_cells"
            guesses.setdefault(kind, {})[used[position]] = True
    for position, name in used.items():
        if position in sheet.durations:
            guesses.setdefault("workbook_durations", {})[name] = True
        if position in sheet.percentages and roles[name] == "outcome":
            guesses.setdefault("percent_format", {})[name] = True
    if hidden := sum(sheet.start <= row < len(sheet.rows) and any(sheet.rows[row]) for row in sheet.markup.hidden):
        guesses["hidden_rows"] = guesses.get("hidden_rows", 0) + hidden

    dropped: Counter[str] = Counter()
    table = pa.Table.from_arrays(list(map(text_array, columns)), [f"c{p}" for p in range(width)])
    facts = {"sheet": sheet.title, "skipped_lines": sheet.skipped} | subheading_facts(sheet.start - sheet.skipped - 1)
    facts |= {"typed_decimal": mark} if mark else {}
    return Cells(file.name, header, without_filler(table, header, dropped), facts, dropped)


def _typed_decimal(columns: Sequence[Sequence[str]]) -> str | None:
    """The decimal mark that the cells of text show, by the rules for a text file."""
    typed = ([cell for cell in cells if type(cell) is not _Stored] for cells in columns)
    return habits_of([profile_of(text_array(cells), gap_pattern(()), ()) for cells in typed], {}).decimal


def _cell_name(position: int, row: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(position + 1)}{row + 1}"


def locate_cells(files: Sequence[File], sheets: Sequence[_Sheet], wanted: set[Cell]) -> dict[Cell, str]:
    places: dict[Cell, str] = {}
    for file, sheet in zip(files, sheets, strict=True):
        for number, row in enumerate(sheet.rows[sheet.start :], sheet.start):
            for cell in wanted.intersection(enumerate(value.strip(SPACES) for value in row)):
                places.setdefault(cell, f"cell {_cell_name(cell[0], number)}" + f" of {file.name}" * (len(files) > 1))
    return places


def _read(file: File, data: bytes, options: ReadOptions, needs: Needs) -> _Sheet:
    with _opened(file, data) as book:
        sheet = _chosen_sheet(book, file, options, needs)
        rows = list(_rows(sheet, options))
        while rows and not rows[-1]:
            rows.pop()
        skipped = _skipped(rows[: HEAD_LINES + (options.skip_lines or 0)], options, needs)
        if skipped >= len(rows):
            raise InputError(
                f"The sheet {sheet.title!r} of {file.name!r} has no table. Check --sheet and --skip-lines."
            )
        start = skipped + 1 + subheadings(rows[skipped], rows[skipped + 1 : skipped + HEAD_LINES])
        head = [
            cell for row in sheet.iter_rows(start + 1, start + HEAD_LINES) for cell in row if cell.value is not None
        ]
        percentages = {cell.column - 1 for cell in head if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)}
        durations = {cell.column - 1 for cell in head if isinstance(cell.value, timedelta)}
        markup = Markup.of(zipfile.ZipFile(io.BytesIO(data)).read(sheet._worksheet_path))
    return _Sheet(sheet.title, rows, skipped, start, markup, percentages, durations)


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
        return _Stored((text + "0" if _LOOKS_GROUPED.fullmatch(text) else text).replace(".", decimal))
    if type(value) is int:
        return _Stored(value)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, date) else str(value)
