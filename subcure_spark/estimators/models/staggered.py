"""Estimators for staggered adoption.

Gardner's two stages fit the untreated rows, and average the treated rows' residuals. That is the limit of one weighted
regression as the treated rows' weights go to zero: they then set the treatment's coefficient and nothing else. Its
sandwich accounts for the first stage.

Callaway and Sant'Anna's simple average is a function of the means of cohort by period, so sums give it exactly. A
cohort's effect in a period is its change since the period before it adopted, less that of the control group.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.basis import EPSILON, Basis
from subcure_spark.design.panel import Cohorts, Panel
from subcure_spark.design.panel_survey import cohort_panel, imputation_panel
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.scan import Table, add
from subcure_spark.errors import InputError, refuse
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.linear.ols import Ols
from subcure_spark.estimators.linear.partialling import OlsFit, OlsSums
from subcure_spark.estimators.model import EstimatorOf, Model, Shortcuts
from subcure_spark.estimators.newton import first_linear_fit
from subcure_spark.estimators.residuals import Contributions
from subcure_spark.estimators.variance import NO_CLUSTERS, ClusterScores, meat_change
from subcure_spark.spec.levels import NOTHING_DECLARED, Declarations
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query

SLIGHT = 2.0**-30  # the treated rows' weight, and about the relative error that it leaves
UNCOMPARED = "the untreated rows cannot predict some treated rows: a level or a confounder's value has no untreated row"


@dataclass(frozen=True)
class TwoStages(Ols):
    def tuned(self, sample: Rows, penalty: float | None) -> "TwoStages":
        assert sample.weight is not None
        return replace(self, lightest=SLIGHT * float(np.min(sample.weight / np.where(sample.arm, SLIGHT, 1))))

    def _step(self, sums: OlsSums, anchor: OlsFit) -> tuple[OlsFit, np.ndarray] | None:
        """Where the other columns take up a part of the treatment, they were fitted to treated rows."""
        found, treated_mass = super()._step(sums, anchor), sums.counts[2]
        if found is None or treated_mass - found[0].spread > 0.01 * self.lightest + 1e3 * SLIGHT * treated_mass:
            self.budget.note_undefined(round(sums.counts[0]), UNCOMPARED)
            return None
        return replace(found[0], least_room=1e3 * SLIGHT), found[1]


class Did2s(Model):
    roles = (Model.roles | {"fixed_effects", "period"}) - {"control"}
    in_outcome_units, treated_weight = True, SLIGHT
    subject, solver = "The first stage", TwoStages

    @classmethod
    def of(cls, query: Query, options: Options, interacts: bool) -> Model:
        if not query.fixed_effects and query.formula is None:
            raise InputError("--estimator did2s needs --fixed-effects, such as the unit and the period.")
        return cls()

    def survey(self, table: Table, schema: pa.Schema, query: Query, declared: Declarations) -> Panel:
        return imputation_panel(table, schema, query, declared.get(query.treatment, NOTHING_DECLARED))


class CohortSums(NamedTuple):
    cells: np.ndarray  # by weighting and cell: rows, mass, and the weighted sums of the outcome and of its square
    scores: ClusterScores = NO_CLUSTERS

    @property
    def loss(self) -> float:
        return 0.0

    @property
    def magnitudes(self) -> np.ndarray:
        return self.cells[3].sum(axis=1)


def _of_rows(table: np.ndarray, rows: Rows) -> np.ndarray:
    values = table[:, rows.panel_cell]
    return values[0] if rows.reweighting is None else np.sum(values * rows.reweighting, axis=0)


@dataclass(frozen=True, kw_only=True)
class CohortFit(Fit):
    """By weighting and cell, a row's score is its weight times `loadings` * outcome + `constants`."""

    loadings: np.ndarray
    constants: np.ndarray
    effects: np.ndarray  # also before adoption. NaN where there is no comparison

    @property
    def is_close(self) -> bool:
        return self.count > 0

    @property
    def has_exact_effect(self) -> bool:
        return True

    def scores(self, rows: Rows) -> np.ndarray:
        return rows.weighted(_of_rows(self.loadings, rows) * rows.outcome + _of_rows(self.constants, rows))

    def gaps(self, rows: Rows) -> np.ndarray:
        return self.effects[rows.panel_cell]

    def leverage(self, rows: Rows) -> np.ndarray:
        return np.minimum(rows.weighted(1 / np.maximum(self.sums.cells[1, -1], 1e-300)[rows.panel_cell]), 1)

    def _shares(self, rows: Rows) -> np.ndarray:
        squares = self.loadings.sum(axis=0) ** 2
        return rows.weighted((squares / (squares @ self.sums.cells[1, -1]))[rows.panel_cell])

    def contributions(self, rows: Rows) -> Contributions:
        loading = rows.weighted(_of_rows(self.loadings, rows))
        return Contributions(loading, self.scores(rows), self.leverage(rows), self._shares(rows))

    def shifts(self, rows: Rows, error_factor: float = 0.0, share: float = 1.0) -> np.ndarray:
        scores = self.scores(rows)
        if not error_factor:
            return -share * scores
        change = 2 * share * self._shares(rows) * self.error**2 + meat_change(scores, self.lookup(rows, scores), share)
        return error_factor * (np.sqrt(np.maximum(self.error**2 + change, 0)) - self.error) - share * scores


def _compared(timing: Cohorts, mass: np.ndarray, totals: np.ndarray) -> tuple[float, np.ndarray, np.ndarray] | None:
    """The effect, the cells' loadings and constants, and their effects. Arrays are by weighting, cohort and period."""
    is_treated = np.array(timing.periods) >= np.array(timing.cohorts)[:, None]
    if not (treated_mass := (sizes := mass[-1] * is_treated).sum()):
        return None
    lines, changes, shares = np.zeros((2, *mass.shape)), np.full(sizes.shape, np.nan), sizes / treated_mass
    for k, own in enumerate(np.eye(len(mass), dtype=bool)[:-1] if len(mass) > 1 else [np.ones(len(sizes), bool)]):
        if (found := _differences(timing, mass[k], totals[k], shares * own[:, None])) is None:
            return None
        lines[:, k], changes[own] = found[:2], found[2, own]
    effect = float(np.sum(shares * np.nan_to_num(changes)))
    lines[1, -1] += is_treated * np.nan_to_num(changes - effect) / treated_mass  # the cohorts' sizes vary too
    return effect, lines.reshape(2, len(mass), -1), changes.ravel()


def _differences(timing: Cohorts, mass: np.ndarray, totals: np.ndarray, shares: np.ndarray) -> np.ndarray | None:
    """For one weighting: each cell's loading and constant in the effects' sum with these shares, and its effect."""
    cohorts, periods = np.array(timing.cohorts)[:, None], np.array(timing.periods)
    base, now = np.searchsorted(periods, cohorts) - 1 + 0 * periods, np.indices(mass.shape)[1]
    # The controls are the cohorts from some place on, so their totals are running sums from the last cohort.
    later = np.searchsorted(timing.cohorts, np.maximum(periods, cohorts), "right")
    first = np.minimum(later if timing.not_yet else mass.shape[0] + 0 * later, len(mass) - 1)
    pooled, pooled_totals = (np.cumsum(values[::-1], axis=0)[::-1] for values in (mass, totals))
    if not pooled[first, now][shares > 0].all():
        return None
    with np.errstate(invalid="ignore"):
        means, control_means = totals / mass, pooled_totals / pooled
    changes = means - np.take_along_axis(means, base, 1) - control_means[first, now] + control_means[first, base]
    own, on_controls = shares.copy(), np.zeros(mass.shape)
    np.subtract.at(own, (np.indices(mass.shape)[0], base), shares)
    np.subtract.at(on_controls, (first, now), shares)
    np.add.at(on_controls, (first, base), shares)
    own, on_controls = own / np.where(mass, mass, 1), on_controls / np.where(pooled, pooled, 1)
    constants = -own * np.nan_to_num(means) - np.cumsum(on_controls * np.nan_to_num(control_means), axis=0)
    return np.array([own + np.cumsum(on_controls, axis=0), constants, changes])


@dataclass(frozen=True)
class CohortSolver(EstimatorOf[CohortFit, CohortSums]):
    steps, most_steps = 1, 4

    @property
    def timing(self) -> Cohorts:
        assert self.encoding.cohorts is not None
        return self.encoding.cohorts

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[CohortSolver, CohortFit] | None":
        fit = first_linear_fit(self, sample, whole, measure)
        return None if fit is None else (self, fit)

    def origin(self, basis: Basis | None = None) -> CohortFit:
        cohorts = len(self.timing.cohorts)
        zeros = np.zeros((cohorts if self.timing.weights else 1, cohorts * len(self.timing.periods)))
        return CohortFit(basis=self.basis, loadings=zeros, constants=zeros, effects=zeros[0])

    def summarise(self, rows: Rows, anchor: CohortFit, with_error: bool = True) -> CohortSums:
        assert rows.panel_cell is not None
        mass = rows.mass[None] if rows.reweighting is None else rows.mass * rows.reweighting
        lines = (
            np.broadcast_to(rows.copies, mass.shape),
            mass,
            (weighted := mass * rows.outcome),
            weighted * rows.outcome,
        )
        cells = np.array(
            [[np.bincount(rows.panel_cell, own, len(anchor.effects)) for own in line] for line in lines], float
        )
        return CohortSums(
            cells, self.variance.cluster_sums(rows, anchor.scores(rows)[None]) if with_error else NO_CLUSTERS
        )

    def solve(self, sums: CohortSums, anchor: CohortFit, with_error: bool = True) -> CohortFit | None:
        counts, mass, totals, squares = cells = sums.cells * (sums.cells[0] > 0.5)
        if (found := _compared(self.timing, *cells[1:3].reshape(2, len(mass), len(self.timing.cohorts), -1))) is None:
            return None
        effect, (loadings, constants), effects = found
        turned, moved = loadings - anchor.loadings, constants - anchor.constants
        size = abs(np.vdot(loadings**2, squares))
        stale = abs(np.sum(turned**2 * squares + 2 * turned * moved * totals + moved**2 * mass))
        fit = CohortFit(
            basis=self.basis,
            loadings=loadings,
            constants=constants,
            effects=effects,
            effect=effect,
            count=round(counts[0].sum()),
            gram=np.full((1, 1), mass[-1].sum()),
            sums=sums._replace(cells=cells),
            drift=1e3 * float(np.sqrt(stale / max(size, 1e-300))),  # the error may be far below the outcomes' spread
            rounding=EPSILON * float(np.sqrt(size * counts[0].sum())) / 16,
            variance=self.variance,
        )
        if not with_error:
            return fit
        ways, _, products = sums.scores.moments()
        counted = fit.with_clusters(sums.scores, ways, anchor.lookup)
        return counted and replace(counted, error=max(float(products[0, 0]), 0) ** 0.5, is_negative=products[0, 0] < 0)

    def solve_held(
        self, rows: Rows, anchor: CohortFit, rest: tuple[CohortSums, CohortFit] | None, with_error: bool
    ) -> tuple[CohortSums, CohortFit | None]:
        """The held rows' scores are taken at the new fit."""
        fit = self.solve(sums := add([self.summarise(rows, anchor, False), rest and rest[0]]), anchor, False)
        if fit is None or not with_error:
            return sums, fit
        return sums, self.solve(add([self.summarise(rows, fit), rest and rest[0]]), replace(fit, lookup=anchor.lookup))

    def retreat(self, anchor: CohortFit, sums: CohortSums, good: object) -> None:
        return None

    def suits(self, basis: Basis, sums: CohortSums, roughly: bool = False) -> bool:
        return True

    def rebased(self, anchor: CohortFit, measure: Measure) -> CohortFit:
        return anchor


class _CohortShortcuts(Shortcuts):
    def kept_digits(self, fit: Fit, anchor: Fit) -> bool:
        return True


class CallawaySantanna(Model):
    roles = frozenset({"treatment", "outcome", "categorical", "weights", "cluster_by", "period"})
    in_outcome_units, solver, shortcuts = True, CohortSolver, _CohortShortcuts()
    clusters_by_unit = True

    def __init__(self, options: Options) -> None:
        self.options = options

    @classmethod
    def of(cls, query: Query, options: Options, interacts: bool) -> Model:
        faults = {
            "needs --period": query.period is None,
            "needs --unit, because one missing row unbalances its panel": options.unit is None,
            "cannot take --confounders. Use --estimator did2s": query.confounders,
            "cannot take --formula. Name --treatment and --outcome": query.formula,
            "cannot take --treated. The treatment holds each unit's first treated period": query.treated is not None,
        }
        refuse([f"--estimator callaway-santanna {fault}." for fault, holds in faults.items() if holds])
        return cls(options)

    def survey(self, table: Table, schema: pa.Schema, query: Query, declared: Declarations) -> Panel:
        return cohort_panel(table, schema, query, self.options)
