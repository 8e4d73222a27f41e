"""What a search returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.engine.fingerprint import Digest
from subcure_spark.engine.scan import Selection
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.residuals import Residuals
from subcure_spark.results.schema import PatternRecord, SearchRecord

CHANGED = "The table changed after the repair was found. Audit a snapshot of it."


@dataclass(frozen=True)
class LeaveOneOut:
    """The two units whose deletion gives the lowest and the highest effect, and those effects from fresh fits."""

    units: pa.Array
    effects: tuple[float, float]
    exact: bool  # that no other unit goes further
    unidentified: int  # units without which there is no effect


@dataclass(frozen=True)
class RemovedUnits:
    """`removed` has the columns unit, rows, shift and exact, with the most influential unit first.

    `steps` has the exact fits without the first few of them, by their number, where those are cheap. `binned`
    covers all units.
    """

    count: int
    removed: pa.Table
    binned: Residuals | None
    steps: Mapping[int, Fit] | None = None
    leave_one_out: LeaveOneOut | None = None
    by_arm: np.ndarray | None = None  # the treated and the control units, before and after, if none is in both arms
    in_both_arms: int = 0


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
    units: RemovedUnits | None = None  # with these, the bound counts units
    encoding: Encoding | None = None  # as the fit saw the rows. With fixed effects they have the kept copies
    unproven: str | None = None  # why there is no bound beyond 1

    @property
    def size(self) -> int:
        """In the items that the search counts."""
        return self.removed.rows if self.units is None else len(self.units.removed)
