"""A fit as the searches see it, whatever the model, and the budget of a run's fits."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.fixed.levels import LevelCounts
from subcure_spark.design.linalg import safe_ratio
from subcure_spark.design.rows import Rows, View
from subcure_spark.estimators.residuals import Contributions, Residuals
from subcure_spark.estimators.support import Support
from subcure_spark.estimators.variance import ClusterScores, ScoreLookup, Variance

SETTLED = 1e-6
GRACE_STEPS = 15  # an ordinary fit needs fewer, so it is finished even after the time limit


class Sums(Protocol):
    """A NamedTuple of arrays that add up over rows. Only its estimator knows what they mean."""

    @property
    def magnitudes(self) -> np.ndarray:
        """Sums of squares, which show whether a subtraction has cancelled digits."""

    @property
    def loss(self) -> float:
        """It changes whenever the rows' working weights do."""

    @property
    def scores(self) -> ClusterScores: ...

    def _replace(self, *, scores: ClusterScores) -> "Sums": ...


class Caution(NamedTuple):
    text: str
    in_cross_check: str = ""
    kind: str = "model"  # of the finding


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    basis: Basis
    effect: float = 0.0
    error: float = np.nan  # the standard error, if it was asked for
    arms: tuple[float, float] | None = None  # the treated value and the control value that the effect compares
    count: int = 0  # the rows fitted, or 0 for a mere guess
    rank: int = 0  # the coefficients, without those of fixed effects
    gram: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # Z'WZ, with the fit's working weights
    sums: Any = None
    drift: float = np.inf  # how far it lies from where its sums were taken. Below `SETTLED`, all of it is exact
    precise: bool = True  # False if the anchor was so far off that it took digits from this fit
    rounding: float = 0.0  # about how far float64 may have moved the effect
    variance: Variance = Variance()
    ways: tuple[int, ...] = ()  # the clusters that have rows, in each way
    is_negative: bool = False  # whether a two-way variance came out so
    lookup: ScoreLookup = ScoreLookup()
    levels: LevelCounts | None = None
    view: View | None = None  # how rows look under its fixed effects
    support: Support | None = None  # only a fit over the full table has this, and the next three
    first_stage_f: float | None = None
    exact_p: float | None = None  # of Fisher's test
    binned: Residuals | None = None  # of rows, before any deletion
    is_total: bool = False  # whether a deleted row only takes its part away, where otherwise the rest count for more

    @property
    def is_close(self) -> bool:
        """Whether sums that are taken at this fit may already be settled."""
        return self.count > 0 and self.drift < 3e-3  # each of Newton's steps is about the square of the last

    @property
    def has_exact_effect(self) -> bool:
        return self.drift < SETTLED

    @property
    def clusters(self) -> int | None:
        return min(self.ways, default=None)

    @property
    def counted(self) -> int:
        """The rows that count in the small-sample factor."""
        return self.count - (self.levels.dropped_rows if self.levels else 0)

    @property
    def parameters(self) -> int:
        return self.rank + (self.levels.parameters if self.levels else 0)

    @property
    def freedom(self) -> int | None:
        return self.variance.freedom(self.counted, self.parameters, self.clusters)

    @property
    def coefficient(self) -> float:
        """Of the treatment, in a regression."""
        return self.effect

    @property
    def reported(self) -> "Fit":
        """With the error and the shifts of the effect itself, where a search follows those of its test."""
        return self

    def interval(self, reach: float) -> tuple[float, float]:
        """For a test with this critical value. An end may be infinite."""
        return self.effect - reach * self.error, self.effect + reach * self.error

    def viewed(self, rows: Rows) -> Rows:
        return rows if self.view is None else self.view(rows)

    def small_sample_factor(self, fewer_rows: float = 0.0, more_parameters: int = 0) -> float:
        return self.variance.factor(self.counted - fewer_rows, self.parameters + more_parameters, self.clusters)

    def with_clusters(self: "F", scores: ClusterScores, counts: np.ndarray, earlier: ScoreLookup) -> "F | None":
        """None if too few are left for a standard error. The scores are kept only where a search follows the error."""
        if not self.variance.clustered:
            return self
        dropped = self.levels.dropped_clusters if self.levels else (0, 0)
        if min(ways := tuple(int(count - fewer) for count, fewer in zip(counts, dropped, strict=False))) < 2:
            return None
        if self.variance.followed:
            return replace(self, ways=ways, lookup=earlier.updated(scores))
        return replace(self, ways=ways, sums=self.sums._replace(scores=self.sums.scores.open_for(None)))

    @abstractmethod
    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        """The change in effect + error_factor * error when this share of one copy is deleted. -1 puts one back."""

    @abstractmethod
    def leverage(self, rows: Rows) -> np.ndarray: ...

    @abstractmethod
    def contributions(self, rows: Rows) -> Contributions: ...

    def toward(self, threshold: float) -> "Fit":
        """With the scores of what is linear in the outcomes, and passes this threshold just when the effect does."""
        return self.reported

    def outcome_slopes(self, rows: Rows) -> np.ndarray:
        """How the effect moves with each row's outcome, and in a second line with any denominator."""
        return self.contributions(rows).loading[None]

    def cluster_scores(self, rows: Rows, unit: float = 1.0) -> np.ndarray:
        """The score of each row's cluster, or its own. The fit remembers those in this `unit`."""
        scores = self.contributions(rows).score
        return self.lookup(rows, scores / unit) * unit if self.variance.clustered else scores

    def inflation(self, rows: Rows) -> np.ndarray | float:
        """Of each row's squared score, for HC2 and HC3. A row that is fitted exactly has none."""
        if not (self.variance.leverage_power and self.count):
            return 1.0
        return safe_ratio(np.ones(len(rows)), 1 - self.leverage(rows)) ** self.variance.leverage_power

    def coefficient_scores(self, rows: Rows) -> np.ndarray | None:
        """Where the effect is a coefficient: its scores, and then those of each column of Z in the basis."""
        return None

    def gaps(self, rows: Rows) -> np.ndarray:
        """For staggered adoption: each row's outcome less what its comparison predicts, or NaN."""
        raise NotImplementedError

    def arm_weights(self, rows: Rows) -> np.ndarray | None:
        """For weighting: by which each row counts in its arm, before its own weight."""
        return None

    def jumps(self, rows: Rows, places: np.ndarray) -> np.ndarray:
        """With trimming: what deleting the row at each place adds to its shift, by carrying others over the limit."""
        raise NotImplementedError

    def first_stage_shares(self, rows: Rows) -> np.ndarray:
        """With instruments: each row's part of their covariance with the treatment."""
        raise NotImplementedError

    def first_stage_sums(self, rows: Rows) -> Any:
        """With instruments: sums whose `f_statistic` takes the fit that is one step from this one."""
        return 0.0


@dataclass
class Budget:
    """One run's time limit, on the monotonic clock, and what the run had to leave undone."""

    deadline: float = math.inf
    cut_short: bool = False
    given_up: int = 0  # trial fits
    undefined: list[tuple[int, str]] = field(default_factory=list)  # the rows of each fit without a finite effect
    undefined_units: list[tuple[int, str]] = field(default_factory=list)  # or the units deleted. Both have the cause

    def is_spent(self) -> bool:
        self.cut_short |= time.monotonic() >= self.deadline
        return self.cut_short

    def ends_fit(self, steps: int) -> bool:
        return steps >= GRACE_STEPS and self.is_spent()

    def give_up(self) -> None:
        self.given_up += 1

    def note_undefined(self, rows: int, cause: str) -> None:
        self.undefined.append((rows, cause))


F = TypeVar("F", bound=Fit)
