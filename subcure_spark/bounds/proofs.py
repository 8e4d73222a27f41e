"""Which proofs apply to a problem, and why none does."""

import math
from dataclasses import replace

from subcure_spark.bounds import linear, propensity, two_arms
from subcure_spark.bounds.error_range import ErrorRange
from subcure_spark.bounds.measuring import passes_are_free
from subcure_spark.bounds.top_sums import first_size
from subcure_spark.design.fixed.level_solver import MOST_DENSE
from subcure_spark.estimators.interface import Proof
from subcure_spark.problem.absorbed import projection_of
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.target import Goal

THRESHOLDS = {"auto": 1, "tight": 3}  # that are tried for a significance goal
THRESHOLDS_IN_MEMORY = 3
TOO_LEVERED = "a few {} could move the model too far for the proofs to follow"


def with_lower_bound(problem: Problem, answer: Answer) -> Answer:
    """The answer with the best bound that the search or a proof gives, or else with the reason for having none."""
    goal, known = problem.goal, answer.lower_bound
    if problem.options.bound == "none":
        return replace(answer, lower_bound=None, unproven="--bound is none")
    size, most = answer.removed.rows, problem.most_removed
    if answer.units is not None:
        size, most = len(answer.units.removed), (answer.details or {})["most_removed"]
    high = size if goal.met(answer.fit) else most + 1
    if known is not None and (known >= high or (problem.proof is Proof.TWO_MEANS and not goal.error_factor)):
        return answer
    if obstacle := _obstacle(problem):
        return answer if known is not None else replace(answer, unproven=obstacle)
    bound = max(known or 1, _proven(problem, answer, high) if high > 1 else 1)
    cause = TOO_LEVERED.format("units" if answer.units else "rows") if bound == 1 < high else None
    return replace(answer, lower_bound=bound, unproven=cause)


def _loses_significance(problem: Problem) -> bool:
    goal = problem.goal
    return goal.gap(goal.statistic(problem.before)) * goal.error_factor > 0


def _obstacle(problem: Problem) -> str | None:
    """Completes "... because"."""
    query, proof = problem.query, problem.proof
    if proof is None:
        return "no proof covers several instruments" if query.instruments else "no proof covers this model"
    if proof is Proof.WEIGHTING and problem.options.unit is not None:
        return "no proof covers IPW with units"
    if _loses_significance(problem) and (feature := _moves_the_error(problem)):
        return f"no proof covers losing significance with {feature}"
    if query.fixed_effects and projection_of(problem.encoding).normal is None:
        return f"the fixed effects have over {MOST_DENSE} levels beside those of the largest"
    return "the time limit was over" if problem.out_of_time() else None


def _moves_the_error(problem: Problem) -> str | None:
    """What keeps the standard error from being bounded."""
    query, options = problem.query, problem.options
    features = {
        "IPW": not problem.estimator.one_step,
        "clustered errors": query.cluster_by,
        "fixed effects": query.fixed_effects,
        "an instrument": query.instruments,
        "units": options.unit,
    }
    return next((name for name, used in features.items() if used), None)


def _proven(problem: Problem, answer: Answer, high: int) -> int:
    """Every proof is about the effect reaching a threshold. For a range, that is its near edge."""
    goal, fit = problem.goal, problem.before
    edge = goal.low if goal.gap(goal.statistic(fit)) > 0 else goal.high
    if not goal.error_factor or _moves_the_error(problem):  # a reversal needs the effect to reach zero
        return _to_reach(problem, answer, edge, 1, high)
    low = 1 if _loses_significance(problem) else _to_reach(problem, answer, edge, 1, high)
    return _with_bounded_error(problem, answer, edge, low, high)


def _with_bounded_error(problem: Problem, answer: Answer, edge: float, low: int, high: int) -> int:
    """The range of the error after any k deletions gives a threshold that the effect must reach."""
    if low >= high or (errors := ErrorRange.of(problem)) is None:
        return low
    effect, goal, losing = problem.before.effect, problem.goal, _loses_significance(problem)

    def threshold(k: int) -> float:
        """A t test loses at most k degrees of freedom, and gains none."""
        return edge - goal.factor_at(goal.freedom and max(goal.freedom - k * losing, 1)) * errors(k)[losing]

    def gap(k: int) -> float:
        return math.copysign(1, effect) * (effect - threshold(k))

    top, size = high, min(first_size(lambda k: not errors.tops.shifts(k) < gap(k), high), high - 1)
    for _ in range(THRESHOLDS_IN_MEMORY if passes_are_free(problem) else THRESHOLDS[problem.options.bound]):
        size = min(size, first_size(lambda k: not gap(k) > 0, high) - 1)
        if size < low or problem.out_of_time():
            break
        low = _to_reach(problem, answer, threshold(size), low, size + 1)
        top = size if low <= size else top
        size = (low + top) // 2 if low < top else 0
        size = min(size, high - 1)
    return low


def _to_reach(problem: Problem, answer: Answer, threshold: float, low: int, high: int) -> int:
    """Between `low`, which is known, and `high`."""
    fit, proof = problem.before, problem.proof
    if (fit.effect - threshold) * problem.goal.gap(problem.goal.statistic(fit)) >= 0:
        return low
    if proof is Proof.TWO_MEANS:
        edges = (-math.inf, threshold) if threshold < fit.effect else (threshold, math.inf)
        return max(low, two_arms.optimum(replace(problem, goal=Goal(*edges)), high - 1).size)
    if proof is Proof.WEIGHTING:
        return max(low, propensity.lower_bound(problem, threshold, high))
    return linear.lower_bound(problem, answer.fit, threshold, low, high)
