"""The yardstick's part of a record."""

import math
from typing import NamedTuple

import numpy as np

from subcure_spark.pipeline.yardstick.dealing import deal
from subcure_spark.pipeline.yardstick.fewest import fewest_deletions
from subcure_spark.pipeline.yardstick.tails import lopsided_tail
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.schema import YardstickRecord
from subcure_spark.spec.query import compares_means

METHOD = "dealt residuals"
DEALS = 39  # the range leaves out the lowest and the highest, so one clean table in 20 lies below it


class Typical(NamedTuple):
    removed: int | None
    range: list[int] | None = None
    details: YardstickRecord | None = None


def typical_size(problem: Problem, answer: Answer) -> Typical:
    """In rows or units. There is none for a pattern, or where the standard error is zero."""
    fit, goal, units = problem.before, problem.goal, answer.units
    if problem.options.mode == "pattern":
        return Typical(None)
    if not (gap := goal.gap(goal.statistic(fit))):
        return Typical(0, [0, 0], {"method": METHOD, "deals": 0, "tail": None})
    binned = fit.binned if units is None else units.binned
    assert binned is not None
    if not min(binned.variance**0.5, fit.error) > 2_000 * fit.rounding:
        return Typical(None)
    members, removed = problem.rows if units is None else units.count, answer.size
    direction, random = math.copysign(1, gap), np.random.default_rng(problem.options.seed)
    sides = [
        side._replace(score=-direction * side.score, bend=direction * side.sign * _curvature(problem, side.sign > 0))
        for side in deal(binned, problem.encoding.step, DEALS, random)
    ]
    sizes = np.sort(fewest_deletions(sides, members, abs(gap), direction * goal.error_factor * fit.error)).tolist()
    middle, is_below = sizes[DEALS // 2], goal.met(answer.fit) and removed < sizes[1]
    tail = lopsided_tail(binned.residuals, gap < 0, max(10, 4 * removed)) if is_below else None
    return Typical(middle, [sizes[1], sizes[-2]], {"method": METHOD, "deals": DEALS, "tail": tail})


def _curvature(problem: Problem, treated: bool) -> float:
    """A coefficient such as a log odds ratio is no straight function of an arm's mean."""
    sample, query = problem.sample, problem.query
    if compares_means(query) or query.continuous or problem.estimator.model.compares_arms:
        return 0.0
    outcome, copies = (
        sample.outcome if sample.measured is None else sample.measured[0],
        sample.copies * (sample.arm == treated),
    )
    return problem.estimator.model.family.curvature(float(copies @ outcome / max(copies.sum(), 1)))
