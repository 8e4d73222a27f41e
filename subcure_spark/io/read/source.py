"""An input that is open: its table, and what was guessed in reading it, also in the summary's words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import spark_session
from subcure_spark.io.places import dataset_folder, table_name
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.levels import Declarations, Stored
from subcure_spark.spec.names import listing
from subcure_spark.spec.read_options import SEPARATOR_NAMES

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Guesses = dict[str, Any]
Rereading = Callable[[ColumnRoles], Guesses | None]  # None if these roles would give another table
_COUNTED = {
    "empty_rows": "Skipped {count} empty {rows}.",
    "subheadings": "Skipped {count} {rows} of questions or units below the column names.",
    "note_lines": "Skipped {count} {rows} of notes between or below the data.",
    "repeated_headers": "Skipped {count} {rows} repeating the column names.",
    "hidden_rows": "Skipped {count} hidden {rows}.",
    "totals_rows": "Skipped {count} {rows} of totals. --keep-totals keeps such rows.",
}
_BY_COLUMN = {
    "named_columns": "Gave columns without a name of their own the names {columns}.",
    "decimal_comma": "Read a decimal comma in {columns}.",
    "assumed_decimal_point": (
        "Took the point as the decimal mark of values like {first!r} in {columns}. --decimal overrides this."
    ),
    "assumed_decimal_comma": (
        "Took the comma as the decimal mark of values like {first!r} in {columns}. --decimal overrides this."
    ),
    "units_dropped": "Dropped the sign, such as {first!r}, from the numbers in {columns}, without rescaling.",
    "dates_as_numbers": (
        "Read values like {first!r} in {columns} as numbers. If they are dates, write them like 2024-01-31."
    ),
    "date_order": "Read the dates in {columns} in the order {every}.",
    "missing": "Read {every} as missing in {columns}.",
    "kept_as_label": "Kept {first!r} as a place code in {columns}. --missing NA overrides this.",
    "kept_as_text": "Kept {columns} as text; {first_column!r} {first}.",
    "value_labels": "Read the value labels of {columns} as categories. --stata-codes reads the numbers.",
    "value_codes": "Read {columns} as numbers, not value labels; in {first_column!r}, {first}.",
    "kinds_of_missing": "The file marks kinds of missing value in {columns}; in {first_column!r}, {first}.",
    "text_as_numbers": "Read the text in {columns} as numbers or dates, with yes or true as 1.",
    "merged_cells": "Gave each row of a merged cell its value in {columns}.",
    "workbook_durations": "Read the durations in {columns} as numbers of days.",
    "seconds": "Read the durations in {columns} as numbers of seconds, since they are no times of day.",
    "cut_durations": "The durations in {columns} lose their whole days, as they did in this result. Audit again.",
    "trailing_minus": "Read values like {first!r} in {columns} as negative numbers.",
    "durations": "Read the durations in {columns} as whole numbers of {every}.",
}


_WARNINGS = {
    "percent_format": "{columns} is formatted as a percentage, and is read as stored: 5% is 0.05. So is any target.",
    "unpinned": "Could not hold the table to one version, so a change during the run may end it. {every}",
    "undeclared": (
        "The first file has over {every}, so the categories and time zones that pandas or Polars may have declared in "
        "it were not read. Name such columns in --categorical, and give each reference level and zone in the formula."
    ),
}


@dataclass(frozen=True)
class Source:
    """Every reader returns one, and each later step of reading returns a changed one.

    `table` is scanned. The rows of `origin`, once `restore`d, are frames of the user's own kind and values.
    """

    table: Table
    declared: Declarations = field(default_factory=dict)
    cells: Sequence[Column] = ()  # how the cells of a text file became values
    remarks: Sequence[str] = ()  # notes that come from no guess
    guesses: Guesses = field(default_factory=dict)
    steps: tuple[Rereading, ...] = ()
    stored: Mapping[str, Stored] = field(default_factory=dict)
    place: str | None = None
    aliases: Sequence[str] = ()  # other places that stand for the input
    original: Table | None = None  # where that is not `table`
    restore: Callable[[Any], Any] | None = None

    def guessing(self, guesses: Guesses, again: Rereading | None = None) -> "Source":
        """After one more step. If that depends on the columns' roles, it can guess `again` for other ones."""
        return replace(self, guesses=self.guesses | guesses, steps=(*self.steps, again or (lambda _: guesses)))

    def for_roles(self, roles: ColumnRoles) -> "Source | None":
        """The same table for another question, unless that would read the input otherwise."""
        guesses: Guesses = {}
        for step in self.steps:
            if (found := step(roles)) is None:
                return None
            guesses |= found
        return replace(self, guesses=guesses)

    @property
    def notes(self) -> list[str]:
        return [*self.remarks, *guess_notes(self.guesses)]

    @property
    def origin(self) -> Table:
        return self.original or self.table

    def filtered(self, where: str | None) -> "Source":
        return replace(self, table=self.table.filtered(where), original=self.original and self.original.filtered(where))

    def restored(self, frame: Any) -> Any:
        return frame if self.restore is None else self.restore(frame)

    def places(self) -> list[str]:
        """Where the data lies, as far as that is known. The place that was named comes first."""
        named, files = [] if self.place is None else [self.place], self.origin.files()
        is_path = self.place is not None and table_name(self.place) is None
        return [*named, *self.aliases, *(files if is_path else dict.fromkeys(map(dataset_folder, files)))]

    def session(self, catalog: bool = False) -> "SparkSession":
        return self.table.session() or self.origin.session() or spark_session(catalog)


def _sentences(templates: Mapping[str, str], guesses: Mapping[str, Any]) -> list[str]:
    sentences = []
    for name, sentence in templates.items():
        if isinstance(details := guesses.get(name), dict):
            first_column, first = next(iter(details.items()))
            every = listing(sorted({item for detail in details.values() for item in _each(detail)}))
            columns = listing(details, 5)
            sentences.append(sentence.format(columns=columns, first_column=first_column, first=first, every=every))
        elif details:
            every = " or ".join(f"{item:,}" if isinstance(item, int) else item for item in _each(details))
            sentences.append(sentence.format(count=every, every=every, rows="row" if details == 1 else "rows"))
    return sentences


def guess_warnings(guesses: Mapping[str, Any]) -> list[str]:
    return _sentences(_WARNINGS, guesses)


def guess_notes(guesses: Mapping[str, Any]) -> list[str]:
    sentences = _about_file(guesses) + _sentences(_COUNTED | _BY_COLUMN, guesses)
    if merged := guesses.get("merged_labels"):
        pairs = (f", such as {old[:40]!r} into {new[:40]!r}" for own in merged.values() for old, new in own.items())
        sentences.append(
            f"Merged spellings of one label in {listing(merged, 5)}{next(pairs, '')}. --spellings keep ends this."
        )
    return sentences


def _each(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _about_file(guesses: Mapping[str, Any]) -> list[str]:
    sentences = []
    if "table_version" in guesses:
        sentences.append(f"Read version {guesses['table_version']} of the table. --table-version chooses another.")
    if "sheet" in guesses:
        sentences.append(f"Read the sheet {listing(_each(guesses['sheet']))}.")
    if guesses.get("encoding", "utf-8") != "utf-8":
        sentences.append(f"Read the text as {' and '.join(_each(guesses['encoding']))}. --encoding overrides this.")
    if guesses.get("separator", ",") != ",":
        words = {mark: f"{name}s" for name, mark in SEPARATOR_NAMES.items()}
        marks = " and ".join(words.get(mark, repr(mark)) for mark in _each(guesses["separator"]))
        sentences.append(f"Read the fields as separated by {marks}.")
    if skipped := guesses.get("skipped_lines"):
        count = " or ".join(map(str, _each(skipped)))
        sentences.append(f"Skipped {count} {'line' if skipped == 1 else 'lines'} above the column names.")
    return sentences
