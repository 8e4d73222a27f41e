"""The paper's OPT-tuple: try every deletion of one row, then of two, and so on. The first hit is optimal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.errors import InputError
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.estimators.shortcuts import SubsetScreen
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import confirm
from subcure_spark.problem.deletions import Copies
from subcure_spark.problem.statement import Problem
from subcure_spark.search.paper.in_memory import collect
from subcure_spark.search.paper.subsets import count_subsets, subsets

MOST_ROWS = 20_000
MOST_SUBSETS = 10_000_000  # where the estimator can screen them, with up to three encoded confounders
MOST_FITS = 50_000  # where each deletion needs a fit of its own


def search(problem: Problem) -> Answer:
    cells, goal = collect(problem, MOST_ROWS).rows, problem.goal
    screen = None if goal.error_factor else problem.estimator.model.shortcuts.subset_screen(problem.before, cells)
    copies, allowed = (
        cells.copies.astype(np.int64),
        _most_subsets(cells, screen is not None, problem.estimator.absorber.work(cells)),
    )
    closest: tuple[float, np.ndarray, Fit] = (abs(goal.gap(goal.statistic(problem.before))), 0 * copies, problem.before)
    size, tried, fits = 1, 0, 0
    while size <= problem.most_removed and closest[0]:
        tried += int(count_subsets(copies, size))
        if tried > allowed:
            known = f"No deletion of fewer than {size} rows meets the target. " if size > 1 else ""
            raise InputError(
                f"{known}--method exhaustive would have to try {tried:,} deletions to cover those of size {size}, and "
                f"its limit for this table and model is {allowed:,}. Use --method auto, which also proves a bound."
            )
        for deletion in _candidates(problem, copies, size, screen):
            if (fits := fits + 1) > MOST_FITS:
                raise InputError(
                    "The confounders are so nearly collinear that --method exhaustive needs a full fit for most "
                    f"deletions, and its limit is {MOST_FITS:,}. Leave one out, or use --method auto."
                )
            deleted = np.bincount(deletion, minlength=len(cells))
            fit = fit_rows(problem.estimator, cells.with_copies(copies - deleted))
            if fit is not None and (gap := abs(goal.gap(goal.statistic(fit)))) < closest[0]:
                closest = gap, deleted, fit
            if not closest[0] or problem.out_of_time():
                break
        if not closest[0] or problem.out_of_time():
            break
        size += 1
    answer = confirm(problem, Copies.of(cells.with_copies(closest[1])), closest[2]) or problem.unchanged()
    return replace(answer, lower_bound=size, details={"subsets": tried})


def _most_subsets(cells: Rows, screened: bool, absorbing: float) -> int:
    """The limit falls as each deletion gets dearer to evaluate."""
    if screened:
        return int(MOST_SUBSETS / max(1, ((cells.width + 2) / 6) ** 2.5))
    return int(MOST_FITS / max(1, len(cells) / 500 + (cells.width / 30) ** 2 + absorbing / 500))


def _candidates(problem: Problem, copies: np.ndarray, size: int, screen: SubsetScreen | None) -> Iterator[np.ndarray]:
    """The deletions that deserve a fit: all of them, or those that the screen cannot rule out and its closest."""
    least = np.inf
    for batch in subsets(copies, size, screen.batch if screen else 1_024):
        if screen is not None:
            effects, doubt = screen.effects(batch)
            gaps = np.abs(np.clip(effects, problem.goal.low, problem.goal.high) - effects)
            gaps = np.where(np.isnan(gaps) | np.isinf(doubt), np.inf, gaps)
            wanted = gaps <= doubt
            wanted[gaps.argmin()] |= gaps.min() < least
            least, batch = min(least, gaps.min()), batch[wanted]
        yield from batch
        if problem.out_of_time():
            return
