"""Callaway and Sant'Anna's averages, and their estimator without confounders.

A cohort's effect in a period is its change since the period before it adopted, less that of the control group. That is
a function of the means of cohort by period, so sums give it exactly.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis
from subcure_spark.design.panel import Cohorts
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.scan import add, total
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.model import EstimatorOf
from subcure_spark.estimators.newton import first_linear_fit
from subcure_spark.estimators.residuals import Contributions
from subcure_spark.estimators.variance import NO_CLUSTERS, ClusterScores, meat_change


class Average(NamedTuple):
    """Each cohort's and period's share in it, and its slope in each cohort's size."""

    effect: float
    shares: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, timing: Cohorts, sizes: np.ndarray, effects: np.ndarray) -> "Average | None":
        """None if it needs an effect that is NaN, or if no cohort has a part in it."""
        parts = timing.parts * (sizes > 0)[:, None]
        if not parts.any() or np.isnan(effects[parts > 0]).any():
            return None
        groups = np.where((parts > 0) & (timing.average == "dynamic"), timing.since, 0).astype(np.intp)
        effects, masses = np.nan_to_num(effects), parts * sizes[:, None]
        totals, sums = (np.bincount(groups.ravel(), line.ravel()) for line in (masses, masses * effects))
        totals, count = np.where(totals > 0, totals, np.inf), np.count_nonzero(totals)
        parts = parts / (count * totals[groups])  # each group has a mean, and those count alike
        slopes = np.sum(parts * (effects - (sums / totals)[groups]), axis=1)
        return cls(float(np.sum(sums / totals) / count), parts * sizes[:, None], slopes)


@dataclass(frozen=True, kw_only=True)
class CohortFit(Fit):
    timing: Cohorts
    sizes: np.ndarray  # of the cohorts

    @abstractmethod
    def averaged(self, timing: Cohorts) -> "CohortFit | None":
        """The effect and the scores of another average of the same comparisons."""

    def scores(self, rows: Rows) -> np.ndarray:
        return self.contributions(rows).score

    def leverage(self, rows: Rows) -> np.ndarray:
        sizes = np.repeat(np.maximum(self.sizes, 1e-300), len(self.timing.times))
        return np.minimum(rows.weighted(1 / sizes[rows.panel_cell]), 1)

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        if not error_factor:
            return -share * self.scores(rows)
        _, scores, _, shares, *_ = self.contributions(rows)
        change = 2 * share * shares * self.error**2 + meat_change(scores, self.lookup(rows, scores), share)
        return error_factor * (np.sqrt(np.maximum(self.error**2 + change, 0)) - self.error) - share * scores


C = TypeVar("C", bound=CohortFit)


@dataclass(frozen=True)
class CohortSolver(EstimatorOf[C, Any]):
    @property
    def timing(self) -> Cohorts:
        assert self.encoding.cohorts is not None
        return self.encoding.cohorts

    @abstractmethod
    def of_all_comparisons(self, fit: C, measure: Measure) -> C | None:
        """A fit of the measured rows that can be `averaged` in any way."""

    def solve_held(self, rows: Rows, anchor: C, rest: tuple[Any, C] | None, with_error: bool) -> tuple[Any, C | None]:
        """The held rows' scores are taken at the new fit."""
        sums = add([self.summarise(rows, anchor, False), rest and self._moved(*rest, anchor)])
        if (fit := self.solve(sums, anchor, False)) is None or not with_error:
            return sums, fit
        scores = total([self.variance.cluster_sums(rows, fit.scores(rows)[None]), sums.scores])
        return sums, self._with_error(replace(fit, sums=fit.sums._replace(scores=scores)), anchor)

    def _moved(self, sums: Any, start: C, end: C) -> Any:
        return sums

    def _scores(self, rows: Rows, anchor: C, with_error: bool) -> ClusterScores:
        is_wanted = with_error and anchor.is_close
        return self.variance.cluster_sums(rows, anchor.scores(rows)[None]) if is_wanted else NO_CLUSTERS

    def _with_error(self, fit: C, anchor: C) -> C | None:
        ways, _, products = fit.sums.scores.moments()
        counted = fit.with_clusters(fit.sums.scores, ways, anchor.lookup)
        return counted and replace(counted, error=max(float(products[0, 0]), 0) ** 0.5, is_negative=products[0, 0] < 0)


class MeanSums(NamedTuple):
    cells: np.ndarray  # rows, mass, and the weighted sums of the outcome and of its square
    scores: ClusterScores = NO_CLUSTERS
    loss: float = 0.0

    @property
    def magnitudes(self) -> np.ndarray:
        return self.cells[3:].sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class MeanFit(CohortFit):
    """By cell, a row's score is its weight times `loadings` * outcome + `constants`."""

    loadings: np.ndarray
    constants: np.ndarray

    @property
    def is_close(self) -> bool:
        return self.count > 0

    @property
    def has_exact_effect(self) -> bool:
        return True

    def scores(self, rows: Rows) -> np.ndarray:
        return rows.weighted(self.loadings[rows.panel_cell] * rows.outcome + self.constants[rows.panel_cell])

    def contributions(self, rows: Rows) -> Contributions:
        shares = self.loadings**2 / (self.loadings**2 @ self.sums.cells[1])
        loading, share = (rows.weighted(line[rows.panel_cell]) for line in (self.loadings, shares))
        return Contributions(loading, self.scores(rows), self.leverage(rows), share)

    def averaged(self, timing: Cohorts) -> "MeanFit | None":
        mass, totals = self.sums.cells[1:3].reshape(2, len(timing.cohorts), -1)
        (cohort, now), base, first = np.indices(mass.shape), timing.bases, timing.first_controls
        # The controls are the cohorts from some place on, so their totals are running sums from the last cohort.
        pooled, pooled_totals = (np.cumsum(values[::-1], axis=0)[::-1] for values in (mass, totals))
        with np.errstate(invalid="ignore"):
            means, control_means = totals / mass, pooled_totals / pooled
        effects = means - means[cohort, base] - control_means[first, now] + control_means[first, base]
        if (found := Average.of(timing, sizes := mass.mean(axis=1), effects)) is None:
            return None
        own, on_controls = found.shares.copy(), np.zeros(mass.shape)
        np.subtract.at(own, (cohort, base), found.shares)
        np.subtract.at(on_controls, (first, now), found.shares)
        np.add.at(on_controls, (first, base), found.shares)
        own, on_controls = own / np.where(mass, mass, 1), on_controls / np.where(pooled, pooled, 1)
        constants = -own * np.nan_to_num(means) - np.cumsum(on_controls * np.nan_to_num(control_means), axis=0)
        constants += found.slopes[:, None] / len(timing.times)
        loadings = own + np.cumsum(on_controls, axis=0)
        return replace(self, effect=found.effect, sizes=sizes, loadings=loadings.ravel(), constants=constants.ravel())


@dataclass(frozen=True)
class MeanSolver(CohortSolver[MeanFit]):
    steps, most_steps = 1, 4

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[MeanSolver, MeanFit] | None":
        fit = first_linear_fit(self, sample, whole, measure)
        return None if fit is None else (self, fit)

    def origin(self, basis: Basis | None = None) -> MeanFit:
        zeros = np.zeros(self.timing.since.shape)
        return MeanFit(
            basis=self.basis, timing=self.timing, sizes=zeros[:, 0], loadings=zeros.ravel(), constants=zeros.ravel()
        )

    def of_all_comparisons(self, fit: MeanFit, measure: Measure) -> MeanFit:
        return fit

    def summarise(self, rows: Rows, anchor: MeanFit, with_error: bool = True) -> MeanSums:
        assert rows.panel_cell is not None
        lines = rows.copies, rows.mass, (weighted := rows.mass * rows.outcome), weighted * rows.outcome
        cells = np.array([np.bincount(rows.panel_cell, line, len(anchor.loadings)) for line in lines], float)
        return MeanSums(cells, self._scores(rows, anchor, with_error))

    def solve(self, sums: MeanSums, anchor: MeanFit, with_error: bool = True) -> MeanFit | None:
        counts, mass, totals, squares = cells = sums.cells * (sums.cells[0] > 0.5)
        if (fit := replace(self.origin(), sums=sums._replace(cells=cells)).averaged(self.timing)) is None:
            return None
        turned, moved = fit.loadings - anchor.loadings, fit.constants - anchor.constants
        size = abs(fit.loadings**2 @ squares)
        stale = abs(np.sum(turned**2 * squares + 2 * turned * moved * totals + moved**2 * mass))
        fit = replace(
            fit,
            count=round(counts.sum()),
            gram=np.full((1, 1), mass.sum()),
            drift=1e3 * float(np.sqrt(stale / max(size, 1e-300))),  # the error may be far below the outcomes' spread
            rounding=EPSILON * float(np.sqrt(size * counts.sum())) / 16,
            variance=self.variance,
        )
        return self._with_error(fit, anchor) if with_error and anchor.is_close else fit

    def retreat(self, anchor: MeanFit, sums: MeanSums, good: object) -> None:
        return None

    def suits(self, basis: Basis, sums: MeanSums, roughly: bool = False) -> bool:
        return True

    def rebased(self, anchor: MeanFit, measure: Measure) -> MeanFit:
        return anchor
