"""Choose what is removed and how it is searched for, and run that search."""

from dataclasses import replace

from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.removal import Removal
from subcure_spark.search.rows import RowRemoval
from subcure_spark.spec.names import imported
from subcure_spark.spec.options import METHODS
from subcure_spark.spec.target import last_tolerance

MOST_TIGHTENINGS = 3


def removal_for(problem: Problem, claims: int = 1) -> Removal:
    """For one of so many claims that are repaired jointly."""
    if problem.options.unit is None:
        return RowRemoval(problem, claims)
    from subcure_spark.search.units.removal import UnitRemoval

    return UnitRemoval(problem, claims)


def search_items(problem: Problem) -> Answer:
    return removal_for(problem).search()


def search(problem: Problem) -> tuple[Problem, Answer]:
    """The answer, and the problem as it was solved: with a settled fit before, and its final tolerance."""
    problem, answer = _searched(problem)
    for _ in range(MOST_TIGHTENINGS):
        strict = problem.aiming(last_tolerance(answer.fit.error, answer.fit.rounding))
        if strict.goal.evidence or strict.goal.met(answer.fit) or not problem.goal.met(answer.fit):
            return problem, answer
        problem, answer = _searched(strict)  # the deleted rows had inflated the tolerance
    return problem.aiming(0.0), answer


def _searched(problem: Problem) -> tuple[Problem, Answer]:
    answer, options = replace(problem.unchanged(), lower_bound=0), problem.options
    if options.unit is not None or not problem.goal.met(problem.before):  # units are counted in any case
        answer = imported(f"subcure_spark.{METHODS[options.mode][options.method]}")(problem)
    in_arms = answer.units is not None and answer.units.by_arm is not None
    problem = replace(problem, before=answer.before or problem.before, units_lie_in_arms=in_arms).settled()
    return problem, answer if answer.removed.rows else replace(answer, fit=problem.before)
