"""Estimators for staggered adoption.

Gardner's two stages fit the untreated rows, and average the treated rows' residuals. That is the limit of one weighted
regression as the treated rows' weights go to zero: they then set the treatment's coefficient and nothing else. Its
sandwich accounts for the first stage.

Callaway and Sant'Anna's has two solvers: `cohort_means.py`, and `doubly_robust.py` for confounders or changing
weights.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.panel import Panel
from subcure_spark.design.panel_survey import cohort_panel, imputation_panel
from subcure_spark.design.rows import Rows
from subcure_spark.engine.scan import Table
from subcure_spark.errors import InputError, refuse
from subcure_spark.estimators.cohort_means import MeanSolver
from subcure_spark.estimators.doubly_robust import RobustSolver
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.linear.ols import Ols
from subcure_spark.estimators.linear.partialling import OlsFit, OlsSums
from subcure_spark.estimators.model import Estimator, Model, Shortcuts
from subcure_spark.spec.levels import NOTHING_DECLARED, Declarations
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query

SLIGHT = 2.0**-30  # the treated rows' weight, and about the relative error that it leaves
WIDEST, MOST_SUMS = 101, 1_000_000  # of Callaway and Sant'Anna's logits: columns, and their products in all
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


class _CohortShortcuts(Shortcuts):
    def kept_digits(self, fit: Fit, anchor: Fit) -> bool:
        return True


class CallawaySantanna(Model):
    roles = frozenset({"treatment", "outcome", "confounders", "categorical", "weights", "cluster_by", "period"})
    in_outcome_units = clusters_by_unit = True
    solver: type[Estimator] | None = MeanSolver
    shortcuts = _CohortShortcuts()

    def __init__(self, options: Options) -> None:
        self.options = options

    @classmethod
    def of(cls, query: Query, options: Options, interacts: bool) -> Model:
        faults = {
            "needs --period": query.period is None,
            "needs --unit, because one missing row unbalances its panel": options.unit is None,
            "cannot take --formula. Name --treatment and --outcome": query.formula,
            "cannot take --treated. The treatment holds each unit's first treated period": query.treated is not None,
        }
        refuse([f"--estimator callaway-santanna {fault}." for fault, holds in faults.items() if holds])
        return cls(options)

    def survey(self, table: Table, schema: pa.Schema, query: Query, declared: Declarations) -> Panel:
        return cohort_panel(table, schema, query, self.options)

    def tuned(self, encoding: Encoding, sample: Rows) -> Model:
        assert encoding.cohorts is not None
        if encoding.cohorts.needs_whole_units:
            self.solver, self.regressions = RobustSolver, len(encoding.cohorts.designs.members)
            if encoding.width > WIDEST or self.regressions * encoding.width**2 > MOST_SUMS:
                raise InputError(
                    f"The confounders make {encoding.width - 1:,} columns in each of {self.regressions:,} logits, "
                    "which is too many. Use fewer categories, or longer periods."
                )
        return self
