"""The ranking of Broderick, Giordano and Meager: by the estimate's derivative in each row's weight."""

from dataclasses import replace

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import top_copies
from subcure_spark.errors import InputError
from subcure_spark.estimators.interface import Estimator
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.search.paper.in_memory import collect
from subcure_spark.search.paper.ranked import MOST_ROWS, search_ranked
from subcure_spark.search.rows.search_space import heading

SPLIT = 2.0**20


def search(problem: Problem) -> Answer:
    first = collect(replace(problem, options=replace(problem.options, update="refit")), MOST_ROWS)
    shifts = linear_shifts(problem.estimator, first.rows, problem.goal.error_factor)
    direction, near, _ = heading(problem.goal, problem.goal.statistic(first))
    gains = direction * shifts
    reach = np.cumsum(gains[top_copies(np.where(gains > 0, gains, -np.inf), first.rows.copies, problem.rows)])
    predicted = int(np.searchsorted(reach, near)) + 1
    return search_ranked(problem, first, shifts, {"linear_prediction": predicted if predicted <= len(reach) else None})


def linear_shifts(estimator: Estimator, rows: Rows, error_factor: float) -> np.ndarray:
    """Minus the derivative of effect + error_factor * error in each row's weight.

    With every row split into `SPLIT` equal parts, deleting one part is an infinitesimal step. The split leaves
    the effect as it is, and divides the standard error by its square root.
    """
    fit = fit_rows(estimator.scaled(SPLIT), rows.with_copies(rows.copies * SPLIT))
    if fit is None:
        raise InputError("The effect is too weakly identified for its derivative to be taken. Use --method auto.")
    return SPLIT * fit.shifts(rows, error_factor * SPLIT**0.5)
