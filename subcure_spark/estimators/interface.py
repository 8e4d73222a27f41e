"""What an estimator must do, and what it may offer beyond that. Nothing outside this package asks which one runs."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.level_counts import LevelCounts
from subcure_spark.design.fixed.projection import Projection
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.estimators.clusters import ClusterScores, ScoreLookup
from subcure_spark.estimators.support import Contributions, Support
from subcure_spark.estimators.variance import Errors
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import BASIC_FIELDS
from subcure_spark.spec.target import Goal

T = TypeVar("T")
SETTLED = 1e-6
GRACE_STEPS = 15  # an ordinary fit needs fewer, so it is finished even after the time limit


class Sums(Protocol):
    """A NamedTuple of arrays that add up over rows. Only its estimator knows what they mean."""

    @property
    def magnitudes(self) -> np.ndarray:
        """Sums of squares, which show whether a subtraction has cancelled digits."""

    @property
    def scores(self) -> ClusterScores: ...

    def _replace(self, *, scores: ClusterScores) -> "Sums": ...


class Fit(Protocol):
    """A frozen dataclass."""

    @property
    def effect(self) -> float: ...

    @property
    def error(self) -> float:
        """The standard error, or NaN if it was not asked for."""

    @property
    def count(self) -> int:
        """The rows fitted, or 0 for a mere guess."""

    @property
    def clusters(self) -> int | None:
        """Those that have rows, where the error is clustered."""

    @property
    def freedom(self) -> int | None:
        """The degrees of freedom of its t test. None for a normal test."""

    @property
    def levels(self) -> LevelCounts | None:
        """Of the fixed effects."""

    @property
    def first_stage_f(self) -> float | None:
        """Only a fit over the full table has it, and only with instruments."""

    @property
    def drift(self) -> float:
        """How far the fit lies from where its sums were taken. Below `SETTLED`, all of it is exact."""

    @property
    def is_close(self) -> bool:
        """Whether sums that are taken at this fit may already be settled."""

    @property
    def precise(self) -> bool:
        """False if the anchor was so far off that it took digits from this fit."""

    @property
    def rounding(self) -> float:
        """About how far float64 may have moved the effect."""

    @property
    def basis(self) -> Basis: ...

    @property
    def sums(self) -> Sums | None: ...

    @property
    def gram(self) -> np.ndarray:
        """Z'WZ, with the weights of the fit's own system."""

    @property
    def support(self) -> Support | None:
        """Only a fit over the full table has it."""

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        """The change in effect + error_factor * error when this share of one copy is deleted. -1 puts one back."""

    @property
    def lookup(self) -> ScoreLookup: ...

    def first_stage_shares(self, rows: Rows) -> np.ndarray:
        """With instruments: each row's part of their covariance with the treatment."""

    def leverage(self, rows: Rows) -> np.ndarray: ...

    def contributions(self, rows: Rows) -> Contributions: ...


@dataclass
class Budget:
    """One run's time limit, on the monotonic clock, and what the run had to leave undone."""

    deadline: float = math.inf
    cut_short: bool = False
    given_up: int = 0  # trial fits

    def is_spent(self) -> bool:
        self.cut_short |= time.monotonic() >= self.deadline
        return self.cut_short

    def ends_fit(self, steps: int) -> bool:
        return steps >= GRACE_STEPS and self.is_spent()

    def give_up(self) -> None:
        self.given_up += 1


@dataclass(frozen=True)
class FirstLook:
    """What the first fit starts from. `whole` says that the sample is the whole table."""

    encoding: Encoding
    options: Options
    sample: Rows
    whole: bool
    measure: Measure
    budget: Budget
    errors: Errors


class Proof(Enum):
    """The facts about an estimate from which docs/bounds.md proves a bound."""

    TWO_MEANS = "it is the difference of the arms' plain means"
    LEAST_SQUARES = "it is a coefficient of a regression, with at most one instrument"
    WEIGHTING = "it is the difference of the arms' means under logistic propensity weights"


class GroupUpdate(Protocol):
    def statistics(self, members: list[np.ndarray]) -> np.ndarray:
        """effect + error_factor * error without each group of rows. NaN where only a refit can tell."""


class SubsetScreen(Protocol):
    batch: int

    def effects(self, deletions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effect after each deletion, and how far rounding may have moved it."""


class Update(Protocol):
    """A model that follows deletions without a fit from nothing, for the paper's searches."""

    @property
    def effect(self) -> float: ...

    @property
    def near(self) -> Fit | None:
        """A fit from which an exact one can start."""

    @property
    def condition(self) -> str:
        """What an approximation needs, in words."""

    def without(self, rows: Rows, positions: np.ndarray, copies: np.ndarray) -> "Update | None":
        """None where the update cannot follow, so that a refit is due."""

    def shifts(self, rows: Rows) -> np.ndarray: ...


View = Callable[[Rows], Rows]  # the same rows with other numbers
F = TypeVar("F", bound=Fit)
S = TypeVar("S", bound=Sums)


class EstimatorOf(ABC, Generic[F, S]):
    """An estimator with fits F and sums S. Sums are taken at an anchor, an earlier fit. A fit is one step from it."""

    roles: ClassVar[frozenset[str]] = BASIC_FIELDS  # the fields of `Query` that it honours; others are refused
    one_step: ClassVar[bool] = False  # whether sums give the exact effect however far the anchor is
    additive: ClassVar[bool] = True  # whether a row's part in the sums stays the same when other rows go
    exact_from_sums: ClassVar[bool] = False  # both: sums that are added and subtracted give the exact effect
    iterated: ClassVar[str] = "The model"  # and what else to try if that does not converge
    remedies: ClassVar[str] = ""
    budget: Budget

    @classmethod
    @abstractmethod
    def first_fit(cls, look: FirstLook) -> "tuple[EstimatorOf[F, S], F] | None":
        """The estimator for this table, and a fit with the exact effect. None if that is not identified."""

    @classmethod
    @abstractmethod
    def plain(cls, encoding: Encoding) -> "EstimatorOf[F, S]":
        """With default settings, for fits in memory."""

    @abstractmethod
    def origin(self, basis: Basis | None = None) -> F:
        """An anchor that knows nothing."""

    @abstractmethod
    def summarise(self, rows: Rows, anchor: F, with_error: bool = True) -> S: ...

    @abstractmethod
    def solve(
        self, sums: S | None, anchor: F, rows: Rows | None = None, near: F | None = None, with_error: bool = True
    ) -> F | None:
        """Fit the rows behind `sums` together with `rows`, which are held exactly. None if not identified."""

    @abstractmethod
    def suits(self, basis: Basis, sums: S, roughly: bool = False) -> bool:
        """Whether the basis gives an exact fit, or `roughly` a useful step. Sums without errors may wrongly deny it."""

    @abstractmethod
    def rebased(self, anchor: F, measure: Measure) -> F:
        """An anchor in a basis that suits the measured rows."""

    # What follows is optional. The defaults are slow or silent, but never wrong.

    def proof(self, fit: F) -> Proof | None:
        return None

    def group_update(self, fit: F, rows: Rows, whole: bool, goal: Goal) -> GroupUpdate | None:
        return None

    def subset_screen(self, fit: F, cells: Rows) -> SubsetScreen | None:
        return None

    def part_screen(self, fit: F, parts: Sequence[S]) -> SubsetScreen | None:
        """The same for deletions of whole parts of the table, from each part's sums at the fit."""
        return None

    def update(self, fit: F, rows: Rows, options: Options) -> Update | None:
        """The update that `options.update` names. Without one, each fit starts from the last."""
        return None

    def checks(self, rows: Rows, anchor: F) -> Any:
        """Further sums, which only a fit over the full table needs."""
        return 0.0

    def checked(self, fit: F, checks: Any) -> F:
        return fit

    def scaled(self, factor: float) -> "EstimatorOf[F, S]":
        """The same model for a table with `factor` times the rows."""
        return self

    def retreat(self, anchor: F, sums: S, good: tuple[F, S] | None) -> F | None:
        """Where to go instead, if the step from the last `good` anchor made the fit worse."""
        return None

    def reweighs(self, earlier: S, later: S) -> bool:
        """Whether rows count differently in these two sums, so that another basis may suit them."""
        return False

    def kept_digits(self, fit: F, anchor: F) -> bool:
        """Whether a fit from added or subtracted sums is as good as a refit."""
        return False

    def cautions(self, fit: F) -> list[str]:
        return []

    def lacks_overlap(self, fit: F) -> bool:
        return False

    # With fixed effects, rows reach the estimator with the effects partialled out. It is then not `additive`.

    def absorbing(self, anchor: F, measure: Measure) -> "tuple[EstimatorOf[F, S], F, Projection]":
        """Fit the effects to the measured rows. Returns the estimator and the anchor for the projected rows."""
        raise NotImplementedError

    def absorbing_rows(self, rows: Rows) -> "tuple[EstimatorOf[F, S], View] | None":
        """The same in memory, with an additive estimator. None where there is nothing to absorb."""
        return None

    def changed(self, change: Rows, in_block: bool = False) -> tuple[Rows, View | None]:
        """Rows whose sums are what the table's sums gain with these copies, and how other rows then look.

        `in_block` says that the change is one block's share of a larger one.
        """
        return change, None

    def viewing(self, fit: F, view: View | None) -> F:
        """A fit that scores rows as the view shows them."""
        return fit

    def returning(self, fit: F, rows: Rows) -> tuple[F, Rows]:
        """A fit and rows that score the joint return of deleted rows, which may bring back whole levels."""
        return fit, rows

    def means_by_level(self, rows: Rows) -> Rows:
        """Few rows that move the levels' means as these would, where `changed` cannot follow that in a block."""
        return rows.take(np.zeros(0, np.intp))

    def refit_work(self, rows: Rows) -> float:
        """About the microseconds that `absorbing_rows` takes."""
        return 0.0


Estimator = EstimatorOf[Fit, Sums]  # as others see it: they hand back only the fits and sums that it gave them
