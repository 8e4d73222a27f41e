"""Read CSV and TSV on Spark. Spark only splits files into lines; the parser is the local engine's."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from subcure_spark.engine.scan import Kernel
from subcure_spark.engine.spark import SparkTable
from subcure_spark.engine.spark_arrow import mapped
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.inspection import Inspection
from subcure_spark.io.read.cells.plan import Cell, planned
from subcure_spark.io.read.csv.charsets import encoding_of
from subcure_spark.io.read.csv.layout import HEAD_LINES, layout_of
from subcure_spark.io.read.listing import GZIP, File
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.spark.file_per_task import Merging, assembled, whole_files
from subcure_spark.io.read.spark.spark_files import first_lines, lines_of, root_of, table_of
from subcure_spark.io.read.spark.text_tasks import Inspecting, Lines, Locating, WholeFiles, decoded
from subcure_spark.spec.needs import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions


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
