"""How many deletions would meet the target if the residuals were normal. docs/yardstick.md has the method."""

import math

import numpy as np

from subcure_spark.estimators.spreads import Spreads
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem

FARTHEST = 40.0  # standard deviations, beyond which a normal tail is empty
HALVINGS = 60


def typical_removed(problem: Problem, answer: Answer) -> int | None:
    """In rows or units. None for a pattern, and where the standard error is zero."""
    fit, goal, query = problem.before, problem.goal, problem.query
    assert fit.support is not None
    if problem.options.mode == "pattern":
        return None
    if not (gap := goal.gap(goal.statistic(fit))):
        return 0
    spreads, variance = fit.support.spreads, fit.support.scores[1]
    if answer.units is not None:
        spreads, variance = answer.units.spreads, answer.units.variance
    # Otherwise the model's error is not the spread of the influences of what is deleted.
    error = fit.error if query.cluster_by == problem.options.unit and query.errors != "classical" else variance**0.5
    if not min(error, fit.error) > 2_000 * fit.rounding:
        return None
    return expected_deletions(spreads, abs(gap) / error, math.copysign(1, gap) * goal.error_factor * fit.error / error)


def expected_deletions(spreads: Spreads, gap: float, error_factor: float) -> int:
    """To raise effect + error_factor * error by `gap` errors, when all with an influence above some cut go."""
    counts, variances, shares = spreads.totals[:, spreads.totals[1] > 0]
    variances, shares = variances / variances.sum(), shares / shares.sum()
    deviations = np.sqrt(variances / counts)

    def deleting(cut: float) -> tuple[float, float]:
        """The number deleted, and how far the statistic moves."""
        z = np.clip(cut / deviations, -FARTHEST, FARTHEST)
        tail = np.array([math.erfc(value) / 2 for value in z / math.sqrt(2)])
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        kept = max(1 - shares @ tail, 1e-12)
        error = math.sqrt(max(1 - variances @ (tail + z * density), 0)) / kept
        return counts @ tail, (counts * deviations) @ density / kept + error_factor * (error - 1)

    low, high = 0.0, FARTHEST * deviations.max()
    if deleting(low)[1] < gap:  # half of them are not enough
        low, high = -high, low
    for _ in range(HALVINGS):
        cut = (low + high) / 2
        low, high = (cut, high) if deleting(cut)[1] >= gap else (low, cut)
    return max(1, math.ceil(deleting(low)[0] - 1e-6))
