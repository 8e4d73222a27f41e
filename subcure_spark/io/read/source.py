"""An input that is open: its table, and what was guessed in reading it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import spark_session
from subcure_spark.io.places import dataset_folder, table_name
from subcure_spark.io.read.account import guess_notes
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.spec.levels import Declarations, Stored
from subcure_spark.spec.needs import ColumnRoles

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Guesses = dict[str, Any]
Rereading = Callable[[ColumnRoles], Guesses | None]  # None if these roles would give another table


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
