"""A model states its estimating equations and its effect, and an estimator solves them on one table.

docs/extending.md has an example. Nothing outside this package and the proofs asks which model runs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import pyarrow as pa

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.panel import Panel
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.scan import Table
from subcure_spark.estimators.absorber import Absorber
from subcure_spark.estimators.families import Family
from subcure_spark.estimators.fit import Budget, Caution, Fit, Sums
from subcure_spark.estimators.variance import Variance
from subcure_spark.spec.levels import Declarations
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import BASIC_FIELDS, Query
from subcure_spark.spec.target import Goal

Values = np.ndarray | float  # one for each row, or the same for all


class GroupUpdate(Protocol):
    def statistics(self, members: list[np.ndarray]) -> np.ndarray:
        """The goal's statistic without each group of rows. NaN where only a refit can tell."""


class SubsetScreen(Protocol):
    batch: int

    def effects(self, deletions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effect after each deletion, and how far rounding may have moved it."""


class Shortcuts:
    """This one offers none. Each takes a fit of the model's own kind."""

    def group_update(self, fit: Any, rows: Rows, whole: bool, goal: Goal) -> GroupUpdate | None:
        return None

    def subset_screen(self, fit: Any, cells: Rows) -> SubsetScreen | None:
        return None

    def part_screen(self, fit: Any, parts: Sequence[Any]) -> SubsetScreen | None:
        """The same for deletions of whole parts of the table, from each part's sums at the fit."""
        return None

    def update_formula(self, fit: Any) -> Literal["woodbury", "fisher"] | None:
        """Which of the SubCure paper's updates holds for this fit. Without one, each fit starts from the last."""
        return None

    def kept_digits(self, fit: Any, anchor: Any) -> bool:
        """Whether a fit from added or subtracted sums is as good as a refit."""
        return False


class Mean(NamedTuple):
    """A quantity whose weighted mean over the rows enters the effect. The error holds the confounders fixed."""

    values: np.ndarray
    slopes: Mapping[int, Values]  # in each predictor


class Equations(NamedTuple):
    """What one copy of each row adds to each equation, before its weight. The solution makes all totals zero.

    There is one equation for each regression, which the solver multiplies by every confounder, and then one for each
    scalar. `slopes[i, j]` is the derivative of `values[i]` in predictor j, and is left out where that is zero. A
    regression's equation may depend on its own predictor and on the scalars, but on no other regression.
    """

    values: Sequence[np.ndarray]
    slopes: Mapping[tuple[int, int], Values]
    outcome_slopes: Mapping[
        int, Values
    ]  # the derivative of `values[i]` in the outcome, times any unequal spread of that
    loss: np.ndarray | None = None  # which the regressions minimise. With it, a step that overshoots is shortened
    curvatures: Mapping[tuple[int, int], Values] = {}  # of a scalar's `slopes[i, i]` in regression k: for long steps
    tallies: Sequence[np.ndarray] = ()  # further sums, for the model's own `check`, `is_separated` and `cautions`
    means: Sequence[Mean] = ()


class Effect(NamedTuple):
    value: float
    gradient: Sequence[float] | np.ndarray  # in each scalar and mean
    arms: tuple[float, float] | None = None  # the treated value and the control value that it compares
    base: np.ndarray | None = None  # for a lift: the gradient of the control value's logarithm

    def in_terms(self, slopes: np.ndarray) -> "Effect":
        """In other quantities, given the slopes of its own in those."""
        return self._replace(gradient=self.gradient @ slopes, base=None if self.base is None else self.base @ slopes)


def lift_error(lift: float, covariances: np.ndarray) -> float:
    """By the delta method. The covariances are of the difference and the control value, in units of that value."""
    return max(float(np.array([1, -lift]) @ covariances @ [1, -lift]), 0.0) ** 0.5


F = TypeVar("F", bound=Fit)
S = TypeVar("S", bound=Sums)


@dataclass(frozen=True)
class EstimatorOf(ABC, Generic[F, S]):
    """Sums S are taken at an anchor, an earlier fit. A fit F is one Newton step from it."""

    model: "Model"
    encoding: Encoding
    basis: Basis  # where fits start
    variance: Variance = Variance()
    budget: Budget = field(default_factory=Budget)
    absorber: Absorber = Absorber()

    steps: ClassVar[int]  # that a trial fit usually takes, by which searches estimate their work
    most_steps: ClassVar[int]  # in passes

    @property
    def additive(self) -> bool:
        """Whether a row's part in the sums stays the same when other rows go. With fixed effects it does not."""
        return self.absorber.index is None

    @property
    def exact_from_sums(self) -> bool:
        """Whether sums that are added and subtracted give the exact effect, however far the anchor is."""
        return self.additive and self.steps == 1

    def tuned(self, sample: Rows, penalty: float | None) -> "EstimatorOf[F, S]":
        """For the table that has this sample."""
        return self

    @property
    def has_exact_shifts(self) -> bool:
        return False

    @abstractmethod
    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[EstimatorOf[F, S], F] | None":
        """The estimator for later fits, and a fit with the exact effect. None if that is not identified."""

    @abstractmethod
    def origin(self, basis: Basis | None = None) -> F:
        """An anchor that knows nothing."""

    @abstractmethod
    def summarise(self, rows: Rows, anchor: F, with_error: bool = True) -> S: ...

    @abstractmethod
    def solve(self, sums: S, anchor: F, with_error: bool = True) -> F | None:
        """One step. None if the effect is not identified."""

    @abstractmethod
    def solve_held(self, rows: Rows, anchor: F, rest: tuple[S, F] | None, with_error: bool) -> tuple[S, F | None]:
        """The sums and the step for rows in memory, beside the `rest`: other rows' sums, and where they were taken."""

    @abstractmethod
    def retreat(self, anchor: F, sums: S, good: tuple[F, S] | None) -> F | None:
        """Where to go instead, if the step from the last `good` anchor made the fit worse."""

    @abstractmethod
    def suits(self, basis: Basis, sums: S, roughly: bool = False) -> bool:
        """Whether the basis gives an exact fit, or `roughly` a useful step. Sums without errors may wrongly deny it."""

    @abstractmethod
    def rebased(self, anchor: F, measure: Measure) -> F:
        """An anchor in a basis that suits the measured rows."""

    def closed(self, sums: S, block: Rows) -> S:
        """Sums over some of a block's rows, to which no others of that block will be added."""
        return cast(S, sums._replace(scores=self.variance.closed(sums.scores, block)))

    def verify(self, fit: F) -> None:  # noqa: B027
        """Raise one of the `FAILURES` if this fit of a full table may not be reported."""

    def scaled(self, factor: float) -> "EstimatorOf[F, S]":
        """The same model for a table with `factor` times the rows."""
        return self


Estimator = EstimatorOf[Any, Any]


class Model:
    """Its parameters are some `regressions` on the confounders, and some `scalars`. All start at zero."""

    regressions = 1
    scalars = 1
    outcomes = 1  # each has regressions and scalars of its own
    roles = BASIC_FIELDS | {"weights", "cluster_by", "control"}  # other fields of `Query` are refused
    in_outcome_units = False  # of the scalars. Only then is the outcome centred, which keeps digits
    takes_interactions = False  # whether a formula's treatment may share a column with another term
    takes_penalty = needs_overlap = False
    is_lift = False  # its effect then has a `base`
    is_least_squares = False
    compares_arms = False  # whether its effect is a difference of the arms' means, even where none is asked for
    clusters_by_unit = False  # unless the query names other clusters
    treated_weight = 1.0  # a factor in the treated rows' weights
    is_linear = False  # whether one step solves its equations. It then needs the `LinearSolver`
    linear_regressions: Sequence[int] = ()  # of a model that is not linear as a whole. They need no safeguards
    extrapolates = False  # whether the scalars need a regression's predictions for rows that it does not fit
    family: Family = Family()  # of the outcome
    dispersion: float | None = None  # times the Hessian's inverse, the classical variance. Otherwise it is estimated
    trimming_limit = np.inf  # of the first regression's predictor, on either side
    strictness = 1.0  # by which a step must be smaller than usual before the fit counts as settled
    longest_step = 3.0  # of a linear predictor, as suits log odds and logarithms
    worst_loss = np.inf  # of a typical row. Zero is a better start than one with a higher loss
    subject, remedies = "The model", ""  # of a failure to converge, and what else to try then

    # Offers. The defaults are slower, but never wrong.
    solver: type[Estimator] | None = None  # in place of the general one. It absorbs fixed effects
    shortcuts = Shortcuts()

    @classmethod
    def of(cls, query: Query, options: Options, interacts: bool) -> "Model":
        """The model for a question, or its refusal. `interacts` says that confounders change with the treatment."""
        return cls()

    def survey(self, table: Table, schema: pa.Schema, query: Query, declared: Declarations) -> Panel | None:
        """For staggered adoption: which rows can be compared."""
        return None

    def tuned(self, encoding: Encoding, sample: Rows) -> "Model":
        """For the table that has this sample."""
        return self

    def effect_scale(self, encoding: Encoding, sample: Rows) -> float:
        """The size of an effect that moves the outcome by its typical spread."""
        return (encoding.outcome.scale if self.in_outcome_units else 1.0) / encoding.dose_scale

    def equations(self, rows: Rows, *predictors: Values) -> Equations:
        """The predictors are each regression's fitted value for each row, and then the scalars.

        Where the rows have `changes`, two more follow for each regression: what those do to its fitted value.
        """
        raise NotImplementedError

    def effect(self, *quantities: float) -> Effect:
        """From the scalars and then the means. It may raise `UndefinedError`."""
        return Effect(quantities[0], np.eye(len(quantities))[0])

    def lift_interval(self, lift: float, covariances: np.ndarray, reach: float) -> tuple[float, float]:
        """Fieller's: the lifts that a test would not reject. Of two rays, the one that has the estimate."""
        (of_difference, of_both), (_, of_control) = reach**2 * covariances
        a, b, c = 1 - of_control, lift - of_both, lift**2 - of_difference  # a x² - 2 b x + c is not positive
        root = b + math.copysign(math.sqrt(max(b * b - a * c, 0)), b)
        ends = sorted((root / (a or 1e-300), c / root if root else 0.0))
        if a > 0:
            return ends[0], ends[1]
        if c <= 0 or b * b <= a * c:
            return -math.inf, math.inf
        return (ends[1], math.inf) if lift > 0 else (-math.inf, ends[0])

    def check(self, tallies: np.ndarray) -> None:
        """Raise `UndefinedError` if the rows alone show that there is no finite effect."""

    def is_separated(self, tallies: np.ndarray) -> bool:
        """Whether the regressions predict every row with certainty. A deletion that leads to this is no repair."""
        return False

    def arm_weights(self, rows: Rows, *predictors: Values) -> np.ndarray | None:
        """For weighting: by which each row counts in its arm, before its own weight."""
        return None

    def trimmed(self, fit: Fit) -> int | None:
        return None

    def cautions(self, fit: Fit) -> list[Caution]:
        return []
