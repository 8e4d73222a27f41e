"""Read a sheet of an Excel workbook as text cells, so that the rules for CSV apply to it."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.cell_counts import profile_of
from subcure_spark.io.read.cells.column_types import habits_of
from subcure_spark.io.read.cells.inspection import Cells
from subcure_spark.io.read.cells.plan import Cell, typed_table
from subcure_spark.io.read.cells.spellings import PLAIN_SHAPES, gap_pattern
from subcure_spark.io.read.cells.strings import SPACES, text_array
from subcure_spark.io.read.formats.text import without_filler
from subcure_spark.io.read.formats.text_layout import (
    HEAD_LINES,
    check_header,
    clean_name,
    header_index,
    subheading_facts,
    subheadings,
)
from subcure_spark.io.read.listing import Fetch, File, content
from subcure_spark.io.read.source import Source
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import listing, matching_columns, suggestion
from subcure_spark.spec.read_options import ReadOptions

_TAG = rb"<(?:\w+:)?"
_MERGED = re.compile(_TAG + rb"mergeCell\s[^>]*?ref=[\"']([A-Z]+)(\d+):([A-Z]+)(\d+)")
_HIDDEN = re.compile(_TAG + rb"row\s(?=[^>]*\bhidden=[\"'](?:1|true))[^>]*?\br=[\"'](\d+)")
_FORMULA_ONLY = re.compile(  # a formula whose result is empty text has the type "str"
    _TAG + rb"c\s(?![^>]*\bt=[\"']str)[^>]*?\br=[\"']([A-Z]+)(\d+)[^>]*>\s*"
    + _TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*</[^>]*>)\s*(?:" + _TAG + rb"v\s*(?:/>|></[^>]*>))?\s*</"
)  # fmt: skip
MOST_CELLS = 100_000_000  # the rows that are not empty, times such columns
_LOOKS_GROUPED = re.compile(PLAIN_SHAPES["point or group"])


class Markup(NamedTuple):
    """Rows and columns count from 0."""

    merged: list[tuple[int, int, int]]  # the column, and its first and last row
    hidden: list[int]
    uncomputed: list[tuple[int, int]]  # the column and the row of each formula without a stored value

    @classmethod
    def of(cls, xml: bytes) -> "Markup":
        return cls(
            [(_column(left), int(top) - 1, int(end) - 1) for left, top, _, end in _MERGED.findall(xml) if top != end],
            [int(row) - 1 for row in _HIDDEN.findall(xml)] if b"hidden" in xml else [],
            [(_column(letters), int(row) - 1) for letters, row in _FORMULA_ONLY.findall(xml)],
        )


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1


class _Stored(str):
    """A cell that the workbook stores as a number."""


@dataclass(frozen=True)
class _Sheet:
    """`rows` are all of them. The header is row `skipped`, and the data begins at `start`."""

    title: str
    rows: list[dict[int, str]]  # the cells that are not empty
    skipped: int
    start: int
    markup: Markup
    percentages: set[int]  # columns
    durations: set[int]

    @cached_property
    def positions(self) -> list[int]:
        """Of the columns: those under the header, and any beyond it that are not empty."""
        width = max(self.rows[self.skipped], default=-1) + 1
        return [*range(width), *sorted({p for row in self.rows[self.start :] for p in row if p >= width})]


def read_workbook(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    sheets = [_read(file, content(file, fetch), options, needs) for file in files]
    guesses: dict[str, Any] = {}
    cells = [_cells(file, sheet, options, needs, guesses) for file, sheet in zip(files, sheets, strict=True)]
    found = typed_table(cells, options, needs, partial(locate_cells, files, sheets))
    if not any(any(sheet.markup) or sheet.percentages or sheet.durations for sheet in sheets):
        return found
    return found.guessing(guesses, lambda _: None)


def _cells(file: File, sheet: _Sheet, options: ReadOptions, needs: ColumnRoles, guesses: dict[str, Any]) -> Cells:
    """What the markup says about columns with a role is added to `guesses`."""
    names = sheet.rows[sheet.skipped]
    header = tuple(clean_name(names.get(position, "")) for position in sheet.positions)
    check_header(header, needs, file.name)
    roles = needs.roles(header)
    used = {position: name for position, name in enumerate(header) if name in roles}
    kept = _data_rows(file, sheet, options, needs, guesses)
    if len(kept) * len(header) > MOST_CELLS:
        raise InputError(
            f"The sheet {sheet.title!r} of {file.name!r} has cells in {len(kept):,} rows and {len(header):,} "
            f"columns. Their product is limited to {MOST_CELLS:,}. Clear the cells outside the table."
        )
    rows = [sheet.rows[number] for number in kept]
    columns = [[row.get(position, "") for row in rows] for position in sheet.positions]
    mark = _typed_decimal(columns, needs.rules) if needs.rules > 1 and options.decimal is None else None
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
            if roles[used[position]] == "outcome" and needs.rules > 2:
                raise InputError(
                    f"Cell {_cell_name(position, top)} of {file.name!r}, in {used[position]!r}, is merged over several "
                    "rows, so its value could be that of each or their sum. Unmerge it, and give each row its own."
                )
            value = sheet.rows[top].get(position, "")
            value = value.replace(".", ",") if mark == "," and type(value) is _Stored else value
            for place in range(bisect_left(kept, top), bisect_right(kept, bottom)):
                columns[position][place] = value
            guesses.setdefault("merged_cells", {})[used[position]] = True
    for position, name in used.items():
        if position in sheet.durations:
            guesses.setdefault("workbook_durations", {})[name] = True
        if position in sheet.percentages and roles[name] == "outcome":
            guesses.setdefault("percent_format", {})[name] = True
    dropped = Counter(empty_rows=sum(not row for row in sheet.rows[sheet.start :]) - sum(not row for row in rows))
    table = pa.Table.from_arrays(list(map(text_array, columns)), [f"c{p}" for p in range(len(header))])
    facts = {"sheet": sheet.title, "skipped_lines": sheet.skipped} | subheading_facts(sheet.start - sheet.skipped - 1)
    facts |= {"typed_decimal": mark} if mark else {}
    return Cells(file.name, header, without_filler(table, header, dropped), facts, dropped)


def _data_rows(
    file: File, sheet: _Sheet, options: ReadOptions, needs: ColumnRoles, guesses: dict[str, Any]
) -> list[int]:
    """The numbers of the rows that are read. An empty one counts if a merged cell runs through it."""
    end = len(sheet.rows)
    kept = {number for number in range(sheet.start, end) if sheet.rows[number]}
    kept.update(*(range(top, min(bottom + 1, end)) for _, top, bottom in sheet.markup.merged if top >= sheet.start))
    hidden = kept.intersection(sheet.markup.hidden)
    if hidden and options.filtered_rows is None and needs.rules > 2:
        raise InputError(
            f"The sheet {sheet.title!r} of {file.name!r} has {len(hidden):,} of its rows hidden, as a filter leaves "
            "them. Pass --filtered-rows keep to analyse them too, or --filtered-rows drop to leave them out."
        )
    if hidden and options.filtered_rows == "drop":
        kept, guesses["hidden_rows"] = kept - hidden, guesses.get("hidden_rows", 0) + len(hidden)
    return sorted(kept)


def _typed_decimal(columns: Sequence[Sequence[str]], rules: int) -> str | None:
    """The decimal mark that the cells of text show, by the rules for a text file."""
    typed = ([cell for cell in cells if type(cell) is not _Stored] for cells in columns)
    return habits_of([profile_of(text_array(cells), gap_pattern(()), (), rules) for cells in typed], {}).decimal


def _cell_name(position: int, row: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(position + 1)}{row + 1}"


def locate_cells(files: Sequence[File], sheets: Sequence[_Sheet], wanted: set[Cell]) -> dict[Cell, str]:
    places: dict[Cell, str] = {}
    for file, sheet in zip(files, sheets, strict=True):
        columns = {position: place for place, position in enumerate(sheet.positions)}
        for number, row in enumerate(sheet.rows[sheet.start :], sheet.start):
            for position, value in row.items():
                if (cell := (columns[position], value.strip(SPACES))) in wanted:
                    places.setdefault(
                        cell, f"cell {_cell_name(position, number)}" + f" of {file.name}" * (len(files) > 1)
                    )
    return places


def _read(file: File, data: bytes, options: ReadOptions, needs: ColumnRoles) -> _Sheet:
    with _opened(file, data) as book:
        sheet = _chosen_sheet(book, file, options, needs)
        rows = list(_rows(sheet, options))
        while rows and not rows[-1]:
            rows.pop()
        lines = _as_lines(rows[: 2 * HEAD_LINES + (options.skip_lines or 0)])
        skipped = _skipped(lines[: HEAD_LINES + (options.skip_lines or 0)], options, needs)
        if skipped >= len(rows):
            raise InputError(
                f"The sheet {sheet.title!r} of {file.name!r} has no table. Check --sheet and --skip-lines."
            )
        start = skipped + 1 + subheadings(lines[skipped], lines[skipped + 1 : skipped + HEAD_LINES])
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
        if sum(member.file_size for member in members) > LIMITS.workbook_bytes:
            raise InputError(
                f"The workbook {file.name!r} unpacks to more than {LIMITS.workbook_bytes >> 20} MB. "
                "Save the sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (InputError, MemoryError):
        raise
    except Exception as problem:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"The workbook {file.name!r} is damaged ({problem}). Save it again.") from None


def _skipped(head: Sequence[Sequence[str]], options: ReadOptions, needs: ColumnRoles) -> int:
    if options.skip_lines is None:
        return header_index(head, needs)
    return next((i for i in range(options.skip_lines, len(head)) if head[i]), len(head))


def _chosen_sheet(book: Any, file: File, options: ReadOptions, needs: ColumnRoles) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is not None:
        if named := matching_columns(options.sheet, list(sheets)):
            return sheets[named[0]]
        if options.sheet.isdecimal() and 1 <= int(options.sheet) <= len(sheets):
            return book.worksheets[int(options.sheet) - 1]
        raise InputError(f"{file.name!r} has no sheet {options.sheet!r}. {suggestion(options.sheet, list(sheets))}")
    found = {}
    for title, sheet in sheets.items():
        head = _as_lines(islice(_rows(sheet, options), HEAD_LINES + (options.skip_lines or 0)))
        skipped = _skipped(head, options, needs)
        if sheet.sheet_state == "visible" and any(head[skipped + 1 :]):
            found[title] = needs.found_in(head[skipped])
    best = [title for title, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise InputError(f"The table could be on any of the sheets {listing(best)} of {file.name!r}. Pass --sheet.")
    return sheets[best[0]] if best else book.worksheets[0]


def _rows(sheet: Any, options: ReadOptions) -> Iterator[dict[int, str]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    for values in sheet.iter_rows(values_only=True):
        cells = ((position, value) for position, value in enumerate(values) if value is not None and value != "")
        yield {position: _spelled(value, options.decimal or ".") for position, value in cells}


def _as_lines(rows: Iterable[dict[int, str]]) -> list[list[str]]:
    return [[row.get(position, "") for position in range(max(row, default=-1) + 1)] for row in rows]


def _spelled(value: Any, decimal: str) -> str:
    if isinstance(value, timedelta):
        value = value / timedelta(days=1)
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A stored number is never in doubt, so 1.234 is spelled 1.2340.
        return _Stored((text + "0" if _LOOKS_GROUPED.fullmatch(text) else text).replace(".", decimal))
    if type(value) is int:
        return _Stored(value)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, date) else str(value)
