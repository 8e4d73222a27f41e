"""What a search returns."""

from dataclasses import dataclass

from subcure_spark.engine.fingerprint import Digest
from subcure_spark.engine.scan import Selection
from subcure_spark.estimators.interface import Fit
from subcure_spark.results.schema import PatternRecord, SearchRecord

CHANGED = "The table changed after the repair was found. Audit a snapshot of it."


@dataclass(frozen=True)
class Answer:
    """A deletion and the fresh fit without it. `removed` is the digest of the deleted rows' cells.

    `pattern` and `details` go into result.json, and `notes` and `warnings` into the summary. `before` is a better
    fit of the full table, if the search made one on its way.
    """

    selection: Selection
    removed: Digest
    fit: Fit
    pattern: PatternRecord | None = None
    details: SearchRecord | None = None
    notes: tuple[str, ...] = ()
    lower_bound: int | None = None  # where the search itself is a proof
    warnings: tuple[str, ...] = ()
    before: Fit | None = None
