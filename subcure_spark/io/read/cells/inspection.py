"""Text cells, and one pass over them that learns all that is needed to choose the columns' types."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.cell_counts import CellCounts, profile_of
from subcure_spark.io.read.cells.spellings import gap_pattern
from subcure_spark.io.read.cells.strings import any_of, matches
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import fold, listing
from subcure_spark.spec.read_options import ReadOptions

_TOTAL = r"(?i)\s*((grand|overall) )?(totals?|sum|summe|gesamt|totaal|totale)\s*:?\s*"
LIKE_A_TOTAL = _TOTAL + r"|\s*((.* )?(sub-?|zwischen)?(totals?|summe|totaal|totale)|total [(a-z].*)\s*:?\s*"


@dataclass(frozen=True)
class Cells:
    """Rows of one file as text, with what was found out about the file and how many rows were dropped."""

    file: str
    header: tuple[str, ...]
    table: pa.Table
    facts: dict[str, Any] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)

    def slices(self) -> list["Cells"]:
        """The rows in parts that can be worked on side by side."""
        starts = range(LIMITS.text_piece_rows, len(self.table), LIMITS.text_piece_rows)
        rest = [Cells(self.file, self.header, self.table.slice(start, LIMITS.text_piece_rows)) for start in starts]
        return [replace(self, table=self.table.slice(0, LIMITS.text_piece_rows)), *rest]

    def pieces(self) -> Iterator[list[pa.Array]]:
        for start in range(0, len(self.table), LIMITS.text_piece_rows):
            yield [column.combine_chunks() for column in self.table.slice(start, LIMITS.text_piece_rows).columns]


def total_pattern(options: ReadOptions) -> str:
    return LIKE_A_TOTAL if options.drop_totals else _TOTAL


def split_totals(piece: list[pa.Array], pattern: str) -> tuple[list[pa.Array], list[pa.Array]]:
    """The ordinary rows, and those whose first cell matches."""
    is_total = matches(piece[0], pattern)
    if not any_of(is_total):
        return piece, []
    return [cells.filter(pc.invert(is_total)) for cells in piece], [cells.filter(is_total) for cells in piece]


@dataclass
class Inspection:
    file: str
    header: tuple[str, ...]
    profiles: list[CellCounts]
    totals: list[CellCounts]  # of the rows that may be totals
    facts: dict[str, set[Any]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Inspection") -> None:
        if list(map(fold, self.header)) != list(map(fold, other.header)):
            first, second = sorted((self, other), key=lambda inspection: inspection.file)
            raise InputError(
                f"The files {first.file!r} and {second.file!r} have different columns: "
                f"{listing(first.header, 30)} and {listing(second.header, 30)}. "
                "The files of one folder must have the same columns in the same order."
            )
        self.file, self.header = min((self.file, self.header), (other.file, other.header))
        for mine, theirs in zip(self.profiles + self.totals, other.profiles + other.totals, strict=True):
            mine.add(theirs)
        for name, values in other.facts.items():
            self.facts.setdefault(name, set()).update(values)
        self.counts += other.counts


def merged(surveys: Sequence[Inspection]) -> Inspection:
    for inspection in surveys[1:]:
        surveys[0].add(inspection)
    return surveys[0]


def inspect_cells(cells: Cells, options: ReadOptions, needs: ColumnRoles) -> Inspection:
    header, roles = cells.header, needs.roles(cells.header)
    facts = {name: {value} for name, value in cells.facts.items()}
    inspection = Inspection(cells.file, header, [CellCounts() for _ in header], [CellCounts() for _ in header], facts)
    inspection.counts += cells.dropped + Counter(rows=len(cells.table))
    # A code such as 999 in --missing is not meant for the id.
    gaps = [gap_pattern(() if roles.get(name) == "id" else options.missing or ()) for name in header]
    for piece in cells.pieces():
        ordinary, totals = split_totals(piece, total_pattern(options))
        inspection.counts["totals_rows"] += len(totals[0]) if totals else 0
        inspection.counts["kept_totals"] += pc.sum(matches(ordinary[0], LIKE_A_TOTAL)).as_py() or 0
        for profiles, columns in ((inspection.profiles, ordinary), (inspection.totals, totals)):
            for position, column in enumerate(columns):
                profiles[position].add(profile_of(column, gaps[position], options.not_missing or (), needs.rules))
    return inspection
