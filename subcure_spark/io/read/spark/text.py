"""Read CSV and TSV on Spark. Spark only splits files into lines; the parser is the local engine's."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.scan import Block, Kernel
from subcure_spark.engine.spark.arrow import mapped
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.inspection import Cells, Inspection, inspect_cells, merged
from subcure_spark.io.read.cells.plan import Cell, planned
from subcure_spark.io.read.cells.strings import binary_array, joined_lines, text_array, trimmed
from subcure_spark.io.read.formats.text import has_line_breaks, parse, text_cells
from subcure_spark.io.read.formats.text_layout import HEAD_LINES, TextLayout, encoding_of, layout_of
from subcure_spark.io.read.listing import GZIP, File
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.spark.files import Merging, assembled, first_lines, lines_of, root_of, table_of, whole_files
from subcure_spark.spec.claim import ColumnRoles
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
        table, dropped = parse(text, self.layout)
        if b'"' in text and has_line_breaks(table):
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


class TextReading:
    """Reads by lines, in parallel. Files for which that fails are read whole, one to a task."""

    def __init__(self, spark: SparkSession, files: Sequence[File], options: ReadOptions, needs: ColumnRoles) -> None:
        self.spark, self.files, self.options, self.needs = spark, files, options, needs
        self.passes = 0

    def load(self) -> Source:
        reader: Lines | WholeFiles
        frame, root = lines_of(self.spark, self.files), root_of(self.files[0])
        try:
            reader, inspection = self._by_lines(frame)
        except InputError as obstacle:
            frame = whole_files(self.spark, self.files, f"{obstacle} Save it as Parquet.")
            reader = WholeFiles(self.options, self.needs)
            inspection = self._survey(frame, reader)

        def locate(wanted: set[Cell]) -> dict[Cell, str]:
            return self._scan(frame, Locating(reader, wanted, self.needs), "finding the faulty cells")

        plan, again = planned(inspection, len(self.files), self.options, self.needs, locate)

        def convert(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for rows in batches if isinstance(reader, Lines) else assembled(batches, root):
                for cells in reader(rows):
                    yield from plan.batches(cells)

        table = table_of(mapped(frame, convert, plan.schema), self.files, self.passes)
        return Source(table, cells=plan.columns).guessing(plan.guesses, again)

    def _scan(self, frame: DataFrame, kernel: Kernel[Any], purpose: str) -> Any:
        if "line" not in frame.columns:  # a frame of whole files
            kernel = Merging(kernel)
            frame = kernel.parts(frame, root_of(self.files[0]))
        table = SparkTable(frame)
        table.passes, self.passes = self.passes, self.passes + 1
        return table.scan(kernel, purpose)

    def _survey(self, frame: DataFrame, reader: Lines | WholeFiles) -> Inspection:
        inspection = self._scan(frame, Inspecting(reader, self.options, self.needs), "finding the columns' types")
        if isinstance(inspection, InputError):
            raise inspection
        if inspection is None:
            raise InputError(f"{self.files[0].name!r} is empty. Export the table again.")
        return inspection

    def _by_lines(self, frame: DataFrame) -> tuple[Lines, Inspection]:
        if self.files[0].partition:
            raise InputError("It is in a partitioned folder.")
        head = first_lines(self.spark, self.files[0], HEAD_LINES + (self.options.skip_lines or 0))
        start, given = b"\n".join(head), self.options.encoding
        if start.startswith(GZIP):
            raise InputError("It is compressed, but its name does not end in .gz.")
        name = encoding_of(start, given)
        if name is not None and (name.startswith(("utf-7", "iso2022")) or "\n".encode(name) != b"\n"):
            raise InputError(f"It is in {name}, not in UTF-8.")
        if name is None or (name != "utf-8" and not given):  # only the whole file tells which code page it has
            raise InputError("It is not in UTF-8. If it is in a code page, name that in --encoding.")
        lines = [decoded(line, name) + "\n" for line in head]
        layout = layout_of(lines, self.options, self.needs, self.files[0].name)
        filler = (" " + layout.separator).encode()
        above = [line for line in head[: layout.start] if line.strip(filler)]
        preamble = list(dict.fromkeys(above))
        reader = Lines(self.files[0].name, name, layout, preamble)
        inspection = self._survey(frame, reader)
        # Each file must have had the first one's lines above its rows, and no row may look like a title.
        extra = [
            inspection.counts.pop(f"preamble {number}", 0) - above.count(line) * len(self.files)
            for number, line in enumerate(preamble)
        ]
        if any(extra[:-1]) or extra[-1] < 0 or (extra[-1] and len(self.files) > 1):
            raise InputError("The files do not all start with the same lines.")
        inspection.counts["repeated_headers"] += extra[-1]
        inspection.counts["empty_rows"] -= sum(bool(line) for line in head[: layout.start] if line not in above) * len(
            self.files
        )
        return reader, inspection
