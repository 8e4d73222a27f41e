"""Read whole CSV and TSV files."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from subcure_spark.io.read.cells.inspection import Cells
from subcure_spark.io.read.cells.plan import Cell, typed_table
from subcure_spark.io.read.cells.strings import SPACES, text_array
from subcure_spark.io.read.csv import splitting as delimited
from subcure_spark.io.read.csv.charsets import to_utf8
from subcure_spark.io.read.listing import Fetch, File, content, unzipped
from subcure_spark.io.read.source import Source
from subcure_spark.spec.needs import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions


def _decoded(file: File, data: bytes, options: ReadOptions) -> tuple[bytes, str]:
    return to_utf8(unzipped(file, data), options.encoding, file.name)


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    cells = [text_cells(file, content(file, fetch), options, needs) for file in files]
    return typed_table(cells, options, needs, partial(locate_lines, files, fetch, options, needs))


def text_cells(file: File, data: bytes, options: ReadOptions, needs: ColumnRoles) -> Cells:
    text, encoding = _decoded(file, data, options)
    layout, table, dropped = delimited.read_text(text, options, needs, file.name)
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
        layout = delimited.read_text(text, options, needs, file.name)[0]
        for line, row in delimited.numbered_rows(text, layout):
            if row is None or len(row) != len(layout.header):
                continue
            for cell in wanted.intersection((p, row[p].strip(SPACES)) for p in positions if p < len(row)):
                places.setdefault(cell, f"line {line:,}" + (f" of {file.name}" if len(files) > 1 else ""))
            if len(places) == len(wanted):
                return places
    return places
