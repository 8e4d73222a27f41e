"""A proof's sums over all rows: in a pass, or from the sample where that is the whole table."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from subcure_spark.design.rows import Rows
from subcure_spark.engine.scan import Each
from subcure_spark.problem.full_fits import KeptSums
from subcure_spark.problem.statement import Problem

T = TypeVar("T")


def passes_are_free(problem: Problem) -> bool:
    return problem.profile.sample_is_whole


def measure_all(problem: Problem, summaries: Sequence[Callable[[Rows], T]], purpose: str) -> list[T]:
    if passes_are_free(problem) or not summaries:
        return [summary(problem.sample) for summary in summaries]
    kernel = Each([KeptSums(problem.encoding, summary, None) for summary in summaries])
    return [sums for sums, _ in problem.table.scan(kernel, purpose)]
