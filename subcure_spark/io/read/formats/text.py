"""Read CSV and TSV by splitting their text into cells. Both engines use this one parser."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.inspection import Cells
from subcure_spark.io.read.cells.plan import Cell, typed_table
from subcure_spark.io.read.cells.strings import SPACES, any_of, holds, text_array, trimmed
from subcure_spark.io.read.formats.text_layout import HEAD_LINES, TextLayout, layout_of, to_utf8, unpadded
from subcure_spark.io.read.listing import Fetch, File, content, unzipped
from subcure_spark.io.read.source import Source
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions

BLOCK_BYTES = 4 << 20


class RaggedRow(InputError):
    """A row that does not have one field for each column name."""

    def __init__(self, text: str, fields: int, layout: TextLayout, place: str = "A row") -> None:
        self.text, self.fields = text, fields
        super().__init__(
            f"{place} has {fields} field{'s' * (fields != 1)} where the header has {len(layout.header)}. "
            f"A value that contains {layout.separator!r} or a line break needs quotes around it. "
            "Correct the row, or check --separator and --skip-lines."
            + " If each row begins with row names, give their column a name too."
            * (fields == len(layout.header) + 1)
        )


def head_lines(text: bytes, options: ReadOptions) -> list[bytes]:
    wanted, size = HEAD_LINES + (options.skip_lines or 0), 1 << 16
    while len(lines := text[:size].splitlines(keepends=True)) <= wanted and size < len(text):
        size *= 4
    return lines[:wanted]


def read_text(
    text: bytes, options: ReadOptions, needs: ColumnRoles, file: str
) -> tuple[TextLayout, pa.Table, Counter[str]]:
    """A whole file in UTF-8 as its layout, its cells and the counts of dropped rows."""
    head = head_lines(text, options)
    layout = layout_of([line.decode() for line in head], options, needs, file)
    offset = sum(map(len, head[: layout.start]))
    try:
        table, dropped = parse(text, layout, offset)
    except RaggedRow as row:
        _check_quotes(text, layout, file)
        found = re.search(rb"(?<![^\r\n])%s(?![^\r\n])" % re.escape(row.text.encode()), text)
        place = f"Line {len(text[: found.start()].splitlines()) + 1:,}" if found else "A row"
        raise RaggedRow(row.text, row.fields, layout, f"{place} of {file!r}") from None
    if b'"' in text and has_line_breaks(table):
        if layout.escaped or not _quotes_pair_up(np.frombuffer(text, np.uint8)[offset:], layout.separator):
            _check_quotes(text, layout, file)
        columns = [_with_line_feeds(column) if holds(column, b"\r") else column for column in table.columns]
        table = pa.Table.from_arrays(columns, table.column_names)
    return layout, table, dropped


def _with_line_feeds(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring(pc.replace_substring(column, "\r\n", "\n"), "\r", "\n")


def has_line_breaks(table: pa.Table) -> bool:
    return any(holds(column, b"\n\r") for column in table.columns)


def _quotes_pair_up(text: np.ndarray, separator: str) -> bool:
    """Whether each quote opens a cell, closes one or is doubled. That is far quicker to see than where one does not."""
    quotes, may_touch = np.flatnonzero(text == ord('"')), np.isin(np.arange(256), list(f'"\r\n{separator}'.encode()))
    beside = text.take(quotes[::2] - 1, mode="clip"), text.take(quotes[1::2] + 1, mode="clip")
    return not len(quotes) % 2 and all(may_touch.take(each).all() for each in beside)


def parse(text: bytes, layout: TextLayout, offset: int = 0) -> tuple[pa.Table, Counter[str]]:
    """The rows from `offset` on."""
    if layout.padded:
        text = unpadded(text[offset:], layout.separator, layout.escaped)
        offset = 0
    names = [f"c{position}" for position in range(len(layout.header))]
    dropped: Counter[str] = Counter()
    ragged: list[Any] = []

    def judge(row: Any) -> str:
        if not row.text.strip(SPACES + layout.separator):
            dropped["empty_rows"] += 1
        elif _is_note(row.text, row.actual_columns, len(names)):
            dropped["note_lines"] += 1
        else:
            ragged.append(row)
            return "error"
        return "skip"

    def read(careful: bool) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[offset:]),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=not careful, block_size=BLOCK_BYTES * (16 if careful else 1)
            ),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator,
                escape_char="\\" if layout.escaped else False,
                newlines_in_values=b'"' in text,
                invalid_row_handler=judge if careful else None,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    if not re.compile(rb"[^\r\n]").search(text, offset):
        return pa.Table.from_arrays([text_array([]) for _ in names], names), dropped
    try:
        table = read(careful=False)
    except pa.ArrowInvalid:
        try:
            table = read(careful=True)
        except pa.ArrowInvalid:
            row_text, fields = (ragged[0].text, ragged[0].actual_columns) if ragged else ("", 1)
            raise RaggedRow(row_text, fields, layout) from None
    return without_filler(table, layout.header, dropped), dropped


def _is_note(text: str, fields: int, width: int) -> bool:
    """A comment, or a line without a separator, such as "Source: ..." or "(40 rows)"."""
    is_one_line = text.count('"') % 2 == 0 and "\n" not in text and "\r" not in text
    may_be_row = any(text.count(separator) >= width - 1 for separator in ",;\t|")
    return is_one_line and (text.startswith("# ") or (fields == 1 and not may_be_row))


def without_filler(table: pa.Table, header: Sequence[str], dropped: Counter[str]) -> pa.Table:
    """The table without empty rows and repeats of the header, which are counted in `dropped`."""
    for kind, row in (("empty_rows", [""] * len(header)), ("repeated_headers", header)):
        same = None
        for column, value in zip(table.columns, row, strict=True):
            equal = pc.is_in(trimmed(column), text_array([value]))
            same = equal if same is None else pc.and_(same, equal)
            if not any_of(same):
                break
        else:
            dropped[kind] += pc.sum(same).as_py()
            table = table.filter(pc.invert(same))
    return table


def numbered_rows(text: bytes, layout: TextLayout, strict: bool = False) -> Iterator[tuple[int, list[str] | None]]:
    """Each row with the line on which it starts. A row is None if its quotes run over lines and fail."""
    lines = io.TextIOWrapper(io.BytesIO(text.replace(b"\0", b"")), encoding="utf-8", newline="")
    for _ in range(layout.start):
        lines.readline()
    escape = "\\" if layout.escaped else None
    reader = csv.reader(
        lines, delimiter=layout.separator, skipinitialspace=layout.padded, escapechar=escape, strict=strict
    )
    while True:
        before = reader.line_num
        try:
            yield layout.start + before + 1, next(reader)
        except StopIteration:
            return
        except csv.Error:
            if reader.line_num > before + 1:
                yield layout.start + before + 1, None


def _check_quotes(text: bytes, layout: TextLayout, file: str) -> None:
    """A quote that is never closed would swallow the rows below it."""
    for line, row in numbered_rows(text, layout, strict=True):
        if row is None:
            raise InputError(
                f"Line {line:,} of {file!r} opens a quote that is not closed properly, so the rows below it "
                'would be lost. Close the quote, and write a quote inside a value as "".'
            )


def _decoded(file: File, data: bytes, options: ReadOptions) -> tuple[bytes, str]:
    return to_utf8(unzipped(file, data), options.encoding, file.name)


def read_delimited(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    cells = [text_cells(file, content(file, fetch), options, needs) for file in files]
    return typed_table(cells, options, needs, partial(locate_lines, files, fetch, options, needs))


def text_cells(file: File, data: bytes, options: ReadOptions, needs: ColumnRoles) -> Cells:
    text, encoding = _decoded(file, data, options)
    layout, table, dropped = read_text(text, options, needs, file.name)
    keys = {key: value for key, value in file.partition.items() if key not in layout.header}
    for value in keys.values():
        table = table.append_column(f"c{table.num_columns}", pa.repeat(text_array([value or ""])[0], len(table)))
    facts = {"encoding": encoding, **layout.facts}
    return Cells(file.name, (*layout.header, *keys), table, facts, dropped)


def locate_lines(
    files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles, wanted: set[Cell]
) -> dict[Cell, str]:
    """The first line on which each of these cells occurs."""
    places: dict[Cell, str] = {}
    positions = {position for position, _ in wanted}
    for file in files:
        text = _decoded(file, content(file, fetch), options)[0]
        layout = read_text(text, options, needs, file.name)[0]
        for line, row in numbered_rows(text, layout):
            if row is None or len(row) != len(layout.header):
                continue
            for cell in wanted.intersection((p, row[p].strip(SPACES)) for p in positions if p < len(row)):
                places.setdefault(cell, f"line {line:,}" + (f" of {file.name}" if len(files) > 1 else ""))
            if len(places) == len(wanted):
                return places
    return places
