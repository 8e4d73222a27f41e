"""Run the chosen search, then prove what can be proven about its answer."""

from dataclasses import replace
from importlib import import_module

from subcure_spark.bounds.choose import lower_bound
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.target import Goal, last_tolerance

MOST_TIGHTENINGS = 3

# Each module has `search(problem) -> Answer`.
SEARCHES = {
    ("rows", "auto"): "rows.auto",
    ("rows", "clustered"): "rows.clustered",
    ("rows", "amplified"): "rows.amplified",
    ("rows", "single-update"): "rows.single_update",
    ("rows", "first-order"): "rows.first_order",
    ("rows", "exhaustive"): "rows.exhaustive",
    ("pattern", "auto"): "patterns.auto",
    ("pattern", "walk"): "patterns.walk",
    ("pattern", "exhaustive"): "patterns.exhaustive",
}


def solve(problem: Problem) -> Answer:
    answer = _search(problem)
    for _ in range(MOST_TIGHTENINGS):
        strict = Goal.of(problem.target, problem.start.effect, last_tolerance(answer.fit.error, answer.fit.rounding))
        if strict.evidence or strict.met(answer.fit) or not problem.goal.met(answer.fit):
            break
        problem.goal = strict  # the deleted rows had inflated the tolerance
        answer = _search(problem)
    else:
        problem.goal = Goal.of(problem.target, problem.start.effect)
    if problem.estimator.stalls.count:
        answer = _without_claims(problem, answer)
    if problem.options.bound == "none":
        return replace(answer, lower_bound=None)
    return answer if answer.lower_bound == 0 else replace(answer, lower_bound=lower_bound(problem, answer))


def _search(problem: Problem) -> Answer:
    goal, options = problem.goal, problem.options
    if goal.met(problem.before if goal.error_weight else problem.start):
        return replace(problem.unchanged(), lower_bound=0)
    return import_module(f"subcure_spark.{SEARCHES[options.mode, options.method]}").search(problem)


def _without_claims(problem: Problem, answer: Answer) -> Answer:
    """A search that passed over some deletions has not tried them all."""
    problem.warn(
        "The fit did not converge, or was too ill-conditioned, after some of the deletions that were tried. "
        "The search passed over those, so it may have missed a smaller repair."
    )
    return replace(answer, lower_bound=None) if problem.options.method == "exhaustive" else answer
