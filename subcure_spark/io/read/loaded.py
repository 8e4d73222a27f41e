"""What a reader reports back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Loaded:
    """A table that was read: an Arrow table or a Spark DataFrame.

    `guesses` goes into `result.json`, `notes` into the summary, and `passes` counts the scans spent.
    `stored_bytes` is the size of its files, if it has any.
    """

    frame: Any
    guesses: dict[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    passes: int = 0
    stored_bytes: int | None = None
