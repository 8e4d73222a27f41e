"""What executors run to read text: ways to turn a block into cells, and kernels over those cells."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.scan import Block
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.inspection import Cells, Inspection, inspect_cells, merged
from subcure_spark.io.read.cells.plan import Cell
from subcure_spark.io.read.cells.strings import binary_array, joined_lines, text_array, trimmed
from subcure_spark.io.read.csv import splitting as delimited
from subcure_spark.io.read.csv.layout import TextLayout
from subcure_spark.io.read.csv.text import text_cells
from subcure_spark.io.read.listing import File
from subcure_spark.spec.needs import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions


def decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"It is not all in {encoding}. Name its encoding in --encoding.") from None


@dataclass(frozen=True)
class Lines:
    """Rows that are one line each, from any part of a file. The `preamble` is known by its content."""

    file: str
    encoding: str
    layout: TextLayout
    preamble: Sequence[bytes]

    def __call__(self, rows: Any) -> Iterator[Cells]:
        lines = rows["line"].cast(pa.binary())
        above = pc.is_in(lines, binary_array(self.preamble))
        seen = Counter(f"preamble {self.preamble.index(line)}" for line in lines.filter(above).to_pylist())
        text = decoded(joined_lines(lines.filter(pc.invert(above))) + b"\n", self.encoding).encode()
        table, dropped = delimited.parse(text, self.layout)
        if b'"' in text and delimited.has_line_breaks(table):
            raise InputError("It has line breaks inside quotes.")
        facts = {"encoding": self.encoding, **self.layout.facts}
        yield Cells(self.file, self.layout.header, table, facts, dropped + seen)


@dataclass(frozen=True)
class WholeFiles:
    """Files that are each read in one piece, exactly as the local engine reads them."""

    options: ReadOptions
    needs: ColumnRoles

    def __call__(self, rows: Any) -> Iterator[Cells]:
        file, data = rows
        yield text_cells(file, data, self.options, self.needs)


@dataclass(frozen=True)
class Inspecting:
    """The result is an inspection, or the fault that was met: Spark would wrap a raised one in a stack trace."""

    reader: Lines | WholeFiles
    options: ReadOptions
    needs: ColumnRoles
    columns = ("line",)

    def __call__(self, block: Block | tuple[File, bytes]) -> Inspection | InputError | None:
        try:
            return self.merge([inspect_cells(cells, self.options, self.needs) for cells in self.reader(block)])
        except InputError as fault:
            return InputError(str(fault))

    def merge(self, parts: list[Inspection | InputError | None]) -> Inspection | InputError | None:
        if faults := [part for part in parts if isinstance(part, InputError)]:
            return min(faults, key=str)
        surveys = [part for part in parts if isinstance(part, Inspection)]
        try:
            return merged(surveys) if surveys else None
        except InputError as fault:
            return fault


@dataclass(frozen=True)
class Locating:
    """For each wanted cell, some of the model's values in a row that has it. A part of a file has no line numbers."""

    reader: Lines | WholeFiles
    wanted: set[Cell]
    needs: ColumnRoles
    columns = ("line",)

    def __call__(self, block: Block | tuple[File, bytes]) -> dict[Cell, str]:
        found = []
        for cells in self.reader(block):
            for position, value in self.wanted:
                rows = cells.table.filter(pc.is_in(trimmed(cells.table[position]), text_array([value])))
                if len(rows):
                    roles = self.needs.roles(cells.header)
                    named = [
                        (name, own[0].as_py()[:20])
                        for name, own in zip(cells.header, rows.columns, strict=True)
                        if name in roles
                    ]
                    found.append({(position, value): "in the row with " + ", ".join(map(" = ".join, named[:4]))})
        return self.merge(found)

    def merge(self, parts: list[dict[Cell, str]]) -> dict[Cell, str]:
        return dict(sorted((item for part in parts for item in part.items()), reverse=True))
