"""What a reader reports back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from subcure_spark.spec.levels import Declarations
from subcure_spark.spec.needs import Needs

Account = tuple[dict[str, object], Sequence[str]]  # guesses and notes
Rereading = Callable[[Needs], Account | None]


@dataclass(frozen=True)
class Loaded:
    """A table that was read: an Arrow table or a Spark DataFrame.

    `guesses` goes into `result.json`, `notes` into the summary, and `passes` counts the scans spent.
    `stored_bytes` is the size of its files, if it has any. Where the needs shape the table, `for_needs` gives the
    account of reading it for other needs, or None if they would give another table.
    """

    frame: Any
    guesses: dict[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    passes: int = 0
    stored_bytes: int | None = None
    for_needs: Rereading | None = None
    declared: Declarations = field(default_factory=dict)
