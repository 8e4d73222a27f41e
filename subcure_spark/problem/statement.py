"""One audit's table, model and goal: all that a search needs."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from subcure_spark.design.conditioning import ImpreciseError
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Profile
from subcure_spark.design.fixed.level_solver import UnconvergedError
from subcure_spark.design.formula.expanding import Expansion
from subcure_spark.design.rows import Rows
from subcure_spark.engine.fingerprint import Digest
from subcure_spark.engine.identity import KeySelection, key_columns
from subcure_spark.engine.scan import Both, Each, Kernel, Selection, Table
from subcure_spark.estimators.fresh import FreshSummary, UnsettledError, settle
from subcure_spark.estimators.interface import SETTLED, Estimator, Fit, Measure, Proof
from subcure_spark.problem.absorbed import Absorbed, Kept, WithoutSelected, absorb
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.full_fits import KeptSums, identified, refusing, whole_table
from subcure_spark.spec.fits.facts import FitFacts
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import BASIC_FIELDS, Query, fields_in_use
from subcure_spark.spec.target import Goal, Target

T = TypeVar("T")
X = TypeVar("X")
KNOWN_TO_PROOFS = BASIC_FIELDS | {
    "weights",
    "cluster_by",
    "errors",
    "fixed_effects",
    "instruments",
    "continuous",
    "unit",
    "test",
    "singletons",
}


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
    facts: FitFacts | None = None
    labels: Mapping[str, Counter[str]] = field(default_factory=dict)  # of text columns without `profile.levels`

    @property
    def rows(self) -> int:
        return self.profile.complete

    @property
    def most_removed(self) -> int:
        return min(self.options.most_removed(self.rows), self.rows - 2)

    @property
    def shift_scale(self) -> float:
        """The order of magnitude of one row's influence."""
        return self.encoding.effect_scale / self.rows

    @property
    def key_columns(self) -> tuple[str, ...]:
        return key_columns(self.options.id, self.table.schema.names)

    @property
    def proof(self) -> Proof | None:
        """What the estimator vouches for. A role that the proofs do not know voids them."""
        proof = self.estimator.proof(self.before) if KNOWN_TO_PROOFS.issuperset(fields_in_use(self.query)) else None
        if proof is Proof.TWO_MEANS and self.options.unit is not None:  # its optimum is one of single rows
            return Proof.LEAST_SQUARES if self.estimator.one_step else Proof.WEIGHTING
        return proof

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

    def confirm(self, selection: Selection, guess: Fit) -> Answer | None:
        """Refit the full table without the selected rows. None if the effect is then not identified."""
        found = self.confirm_and_scan(selection, guess, lambda *_: Each([]))
        return None if found is None else found[0]

    def confirm_and_scan(
        self, selection: Selection | None, guess: Fit, gather: Callable[[Encoding, Fit], Kernel[X]]
    ) -> "tuple[Answer, Problem, X] | None":
        """`confirm`, whose last pass runs one more kernel at the fit. The problem shows the rows as that pass did."""
        removed, problem = [], self
        gathered: list[X] = []
        if selection is not None and not self.estimator.additive:
            if (absorbed := self.absorbed(WithoutSelected(selection, self.encoding.raw), guess, selection)) is None:
                return None
            problem, guess = self.seen_as(absorbed), absorbed.anchor

        def measure(summary: Callable[[Rows], T]) -> T:
            anchors = [summary.anchor] if isinstance(summary, FreshSummary) and summary.anchor.is_close else []
            further = Each([gather(problem.encoding, anchor) for anchor in anchors])
            kernel = Both(KeptSums(problem.encoding, summary, selection), further)
            (sums, digest), gathered[:] = self.table.scan(kernel, "refitting")
            removed.append(digest)
            return sums

        if (fit := problem.refit(guess, measure)) is None:
            return None
        return Answer(selection or KeySelection.nothing(), removed[-1], fit), problem, gathered[0]

    def absorbed(self, kept: Kept, guess: Fit, selection: Selection | None = None) -> Absorbed | None:
        """The fixed effects after a deletion. One for which they cannot be computed is no repair."""
        try:
            return absorb(self.table, self.encoding, self.estimator, guess, kept, selection)
        except UnconvergedError:
            self.estimator.budget.give_up()
            return None

    def seen_as(self, absorbed: Absorbed) -> "Problem":
        return replace(self, encoding=absorbed.encoding, estimator=absorbed.estimator)

    def refit(self, guess: Fit, measure: Measure) -> Fit | None:
        """The settled fit after a deletion. One that cannot be computed is no repair."""
        try:
            return settle(self.estimator, guess, measure)
        except (ImpreciseError, UnsettledError):
            self.estimator.budget.give_up()
            return None

    def better(self, best: Answer | None, other: Answer | None) -> Answer | None:
        """Meeting the goal comes first, then fewer rows. Among misses, the closer one wins."""
        if best is None or other is None:
            return best or other
        return min(best, other, key=lambda a: (abs(self.goal.gap(self.goal.statistic(a.fit))), a.removed.rows))

    def out_of_time(self) -> bool:
        return self.estimator.budget.is_spent()
