"""One audit's table, model and goal, which are all that a search needs, and the answer that it returns."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Profile
from subcure_spark.design.formula.expanding import Expansion
from subcure_spark.design.panel import Panel
from subcure_spark.design.rows import Rows
from subcure_spark.engine.identity import Digest, KeySelection, key_columns
from subcure_spark.engine.scan import Selection, Table
from subcure_spark.engine.values import sources_of
from subcure_spark.estimators.fit import SETTLED, Fit
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import settle
from subcure_spark.estimators.residuals import Residuals
from subcure_spark.problem.full_fits import identified, refusing, whole_table
from subcure_spark.results.record import PatternRecord, SearchRecord
from subcure_spark.results.wording import item_noun
from subcure_spark.spec.levels import Stored
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query
from subcure_spark.spec.target import Goal, Target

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


@dataclass(frozen=True)
class Problem:
    """`before` fits the full table. Its effect is exact, and so is its standard error where the goal needs that."""

    table: Table
    query: Query
    target: Target
    options: Options
    profile: Profile
    fingerprint: Digest
    encoding: Encoding
    sample: Rows  # some distinct rows chosen by hash, with all their copies
    estimator: Estimator
    before: Fit
    goal: Goal
    started: float
    expansion: Expansion | None = None  # of the formula, from which the query then comes
    labels: Mapping[str, Counter[str]] = field(default_factory=dict)  # of text columns without `profile.levels`
    panel: Panel | None = None
    stored: Mapping[str, Stored] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    units_lie_in_arms: bool = False  # whether the search has seen that no unit has rows in both
    true_fit: Callable[[Selection], Fit | None] | None = None  # without some rows, where the estimator only stands in
    is_approximate: bool = False  # whether the estimator's own fits then differ from those
    keys: tuple[str, ...] = ()  # by which a row is known, if not by its id or all its columns

    @property
    def missing(self) -> Counter[str]:
        """The rows that miss a value, by stored column."""
        return self.profile.missing if self.expansion is None else self.expansion.missing

    @property
    def rows(self) -> int:
        return self.profile.complete

    @property
    def most_removed(self) -> int:
        return min(self.options.most_removed(self.rows), self.rows - 2)

    @property
    def direction(self) -> float:
        """In which the goal lies from the full table's fit: 1, -1, or 0 if that meets it."""
        return float(np.sign(self.goal.gap(self.goal.statistic(self.before))))

    @property
    def shift_scale(self) -> float:
        """The order of magnitude of one row's influence."""
        return self.encoding.effect_scale / self.rows

    @property
    def key_columns(self) -> tuple[str, ...]:
        return self.keys or key_columns(self.options.id, self.table.schema.names)

    def saved_columns(self, needed: Iterable[str]) -> list[str]:
        """Those of the removed rows that are saved and reported, in the table's order."""
        names, listed = self.table.schema.names, self.options.save_columns
        kept = names if listed is None else {*listed, *self.key_columns, *sources_of([*self.encoding.columns, *needed])}
        return [name for name in names if name in kept]

    def settled(self) -> "Problem":
        """The same problem with an exact standard error before. That costs a pass, unless it has one."""
        if self.before.drift < SETTLED:
            return self
        with refusing(self.query, self.encoding):
            fit = settle(self.estimator, self.before, whole_table(self.table, self.encoding, "refitting"))
        return replace(self, before=identified(fit, self.query))

    def aiming(self, tolerance: float) -> "Problem":
        return replace(self, goal=Goal.of(self.target, self.before.effect, tolerance, self.before.freedom))

    def unchanged(self) -> Answer:
        return Answer(KeySelection.nothing(), Digest(0, 0), self.before)

    def most_items(self, answer: Answer) -> int:
        """The largest deletion that the search for this answer was allowed."""
        return (answer.details or {}).get("most_removed", self.most_removed)

    def noun(self, count: int = 2) -> str:
        return item_noun(self.options.unit, count)

    def miss(self, fit: Fit) -> float:
        return abs(self.goal.gap(self.goal.statistic(fit)))

    def out_of_time(self) -> bool:
        return self.estimator.budget.is_spent()
