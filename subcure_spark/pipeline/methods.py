"""Run the chosen search, then prove what can be proven about its answer."""

from dataclasses import replace
from importlib import import_module

from subcure_spark.bounds.proofs import with_lower_bound
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.target import last_tolerance

MOST_TIGHTENINGS = 3

# Each module has `search(problem) -> Answer`.
SEARCHES = {
    ("rows", "auto"): "rows.pooled",
    ("rows", "clustered"): "paper.clustered",
    ("rows", "amplified"): "paper.amplified",
    ("rows", "single-update"): "paper.single_update",
    ("rows", "first-order"): "paper.first_order",
    ("rows", "exhaustive"): "paper.all_subsets",
    ("pattern", "auto"): "patterns.screened",
    ("pattern", "walk"): "paper.walk",
    ("pattern", "exhaustive"): "patterns.all_groups",
}


def solve(problem: Problem) -> tuple[Problem, Answer]:
    """The answer, and the problem as it was solved: with a settled fit before, and its final tolerance."""
    problem, answer = _search(problem)
    for _ in range(MOST_TIGHTENINGS):
        strict = problem.aiming(last_tolerance(answer.fit.error, answer.fit.rounding))
        if strict.goal.evidence or strict.goal.met(answer.fit) or not problem.goal.met(answer.fit):
            break
        problem, answer = _search(strict)  # the deleted rows had inflated the tolerance
    else:
        problem = problem.aiming(0.0)
    options = problem.options
    if options.method == "exhaustive" and problem.estimator.budget.given_up:  # it has not tried every deletion
        answer = replace(answer, lower_bound=None)
    return problem, with_lower_bound(problem, answer)


def _search(problem: Problem) -> tuple[Problem, Answer]:
    answer = replace(problem.unchanged(), lower_bound=0)
    if problem.options.unit is not None:  # even a target that is met needs the units counted
        answer = import_module("subcure_spark.search.units.unit_search").search(problem)
    elif not problem.goal.met(problem.before):
        name = SEARCHES[problem.options.mode, problem.options.method]
        answer = import_module(f"subcure_spark.search.{name}").search(problem)
    in_arms = answer.units is not None and answer.units.by_arm is not None
    problem = replace(problem, before=answer.before or problem.before, units_lie_in_arms=in_arms).settled()
    return problem, answer if answer.removed.rows else replace(answer, fit=problem.before)
