"""The ranking of Broderick, Giordano and Meager: by the estimate's derivative in each row's weight."""

from dataclasses import replace

import numpy as np

from subcure_spark.errors import InputError
from subcure_spark.estimators.base import Estimator
from subcure_spark.estimators.fresh import fit_rows
from subcure_spark.estimators.ipw import Ipw
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.rows.in_memory import collect
from subcure_spark.rows.landscape import heading
from subcure_spark.rows.ranked import MOST_ROWS, search_ranked
from subcure_spark.tables.ranking import top_copies
from subcure_spark.tables.rows import Rows

SPLIT = 2.0**20


def search(problem: Problem) -> Answer:
    first = collect(problem, MOST_ROWS)
    first = replace(first, options=replace(first.options, update="refit"), model=first.fit or first.model)
    shifts = linear_shifts(problem.estimator, first.rows, problem.goal.error_weight)
    direction, near, _ = heading(problem.goal, problem.goal.statistic(first))
    gains = direction * shifts
    reach = np.cumsum(gains[top_copies(np.where(gains > 0, gains, -np.inf), first.rows.weight, problem.rows)])
    predicted = int(np.searchsorted(reach, near)) + 1
    return search_ranked(problem, first, shifts, {"linear_prediction": predicted if predicted <= len(reach) else None})


def linear_shifts(estimator: Estimator, rows: Rows, error_weight: float) -> np.ndarray:
    """Minus the derivative of effect + error_weight * error in each row's weight.

    With every row split into `SPLIT` equal parts, deleting one part is an infinitesimal step. The split leaves
    the effect as it is, and divides the standard error by its square root.
    """
    if isinstance(estimator, Ipw):
        estimator = estimator.scaled(SPLIT)
    fit = fit_rows(estimator, rows.weighted(rows.weight * SPLIT))
    if fit is None:
        raise InputError("The effect is too weakly identified for its derivative to be taken. Use --method auto.")
    return SPLIT * fit.shifts(rows, error_weight * SPLIT**0.5)
