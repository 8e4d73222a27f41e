"""Refit the full table without some rows. Every reported effect comes from here, or from the first fit."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.scan import Kernel, each_of, named
from subcure_spark.estimators.interface import Fit, Sums
from subcure_spark.estimators.newton import FAILURES, FreshSummary, Newton, Until, is_settled
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.deletions import Deletion
from subcure_spark.problem.statement import Problem

Gather = Callable[[Problem, Fit], Kernel[Any]]


class Refit(NamedTuple):
    """The last pass of a fit. The answer's fit is one step from `anchor`, at which `sums` and `gathered` were taken.

    `problem` and `deletion` show the rows as that pass saw them, which differs from before if there are fixed effects.
    """

    answer: Answer
    problem: Problem
    deletion: Any
    sizes: np.ndarray
    anchor: Fit
    sums: Sums
    gathered: Any


def confirm(problem: Problem, deletion: Deletion, guess: Fit) -> Answer | None:
    (found,) = refit(problem, [(deletion, guess)], "confirming the repair")
    return found and found.answer


def step_without(problem: Problem, deletion: Deletion, guess: Fit, purpose: str, gather: Gather) -> Refit | None:
    """One pass, unless wild rows have come or gone. Only a fit whose drift is below `SETTLED` may be reported."""
    return refit(problem, [(deletion, guess)], purpose, gather, lambda _, fit: fit.precise)[0]


def kept_sums(problem: Problem, deletion: Any, purpose: str, summary: Callable[[Rows], Any]) -> Any:
    kernel = deletion.kernel(problem, summary)
    return deletion.kept(kernel, problem.table.scan(kernel, purpose)).sums


def refit(
    problem: Problem,
    guesses: Sequence[tuple[Deletion, Fit]],
    purpose: str,
    gather: Gather | None = None,
    until: Until = is_settled,
) -> list[Refit | None]:
    """The fits share their passes. `gather` makes one more kernel for each pass that may be a fit's last.

    A deletion is no repair, and gets None, if the effect is then not identified or cannot be computed.
    """
    found: list[Refit | None] = [None] * len(guesses)
    running: dict[int, tuple[Problem, Any, Newton]] = {}

    @contextmanager
    def giving_up(place: int) -> Iterator[None]:
        try:
            yield
        except FAILURES:
            problem.estimator.budget.give_up()
            running.pop(place, None)

    def is_done(anchor: Fit, fit: Fit) -> bool:
        return anchor.is_close and until(anchor, fit)

    for place, (deletion, guess) in enumerate(guesses):
        with giving_up(place):
            if start := (problem, deletion, guess) if problem.estimator.additive else deletion.absorbed(problem, guess):
                seen, deletion, guess = start
                measure = partial(kept_sums, seen, deletion, purpose)
                running[place] = seen, deletion, Newton(seen.estimator, guess, measure, is_done)
    while running:
        summing, kernels = {}, []
        for place, (seen, deletion, newton) in running.items():
            summing[place] = deletion.kernel(seen, FreshSummary(seen.estimator, newton.anchor, deletion.is_empty))
            gathering = gather(seen, newton.anchor) if gather and newton.anchor.is_close else None
            kernels.append(named(summed=summing[place], gathered=gathering))
        for place, result in zip(summing, problem.table.scan(each_of(kernels), purpose), strict=True):
            seen, deletion, newton = running[place]
            kept = deletion.kept(summing[place], result.summed)
            with giving_up(place):
                newton.advance_by_pass(kept.sums)
            if newton.has_ended and running.pop(place) and newton.fit is not None:
                answer = Answer(kept.selection, kept.digest, newton.fit, encoding=seen.encoding)
                found[place] = Refit(answer, seen, deletion, kept.sizes, newton.anchor, kept.sums.sums, result.gathered)
    return found
