"""Which proof applies to a problem."""

from subcure_spark.bounds import least_squares, two_arms
from subcure_spark.estimators.interface import Proof
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem


def lower_bound(problem: Problem, answer: Answer) -> int | None:
    """Every proof is about the effect reaching the goal's near edge, which `reverse` needs too."""
    goal, fit, proof = problem.goal, problem.before, problem.proof
    direction = goal.gap(goal.statistic(fit))
    if direction * goal.error_factor > 0 or proof is None:
        return answer.lower_bound
    if answer.lower_bound is not None and proof is Proof.TWO_MEANS:
        return answer.lower_bound
    high = answer.removed.rows if goal.met(answer.fit) else problem.most_removed + 1
    known = answer.lower_bound or 1
    if known >= high or not goal.gap(fit.effect):
        return known
    if problem.out_of_time():
        return answer.lower_bound
    if proof is Proof.TWO_MEANS:
        return two_arms.optimum(problem, high - 1).size
    return max(known, least_squares.lower_bound(problem, goal.low if direction > 0 else goal.high, high))
