"""Try every deletion of one item, then of two, and so on. The first that meets the goal is optimal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.model import SubsetScreen
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.removal import Removal
from subcure_spark.search.space import SearchSpace

MOST_FAILED_PASSES = 8


@dataclass
class Tried:
    """No deletion of fewer than `bound` items meets the goal. `found` is the fresh fit without one that does.

    `sets` counts the deletions up to the last size that was considered, and `fits` the trial fits.
    """

    closest: np.ndarray
    closest_fit: Fit
    bound: int = 1
    sets: int = 0
    fits: int = 0
    found: Answer | None = None


def try_every_set(
    removal: Removal, space: SearchSpace, screen: SubsetScreen | None, most: int, most_sets: float, most_fits: float
) -> Tried:
    """Of up to `most` items. `space` has all items and nothing deleted. Its fits are exact, or else the screen is."""
    problem, goal, budget = removal.problem, removal.problem.goal, removal.problem.estimator.budget
    tried, given_up, failures = Tried(0 * space.copies, problem.before), budget.given_up, 0
    for size in range(1, most + 1):
        tried.sets += int(count_subsets(space.copies, size))
        if tried.sets > most_sets:
            break
        for places, is_in_doubt in _candidates(problem, space.copies, size, screen):
            removed, tried.fits = np.bincount(places, minlength=len(space.copies)), tried.fits + 1
            fit = space.fit(removed, space.tracker.anchor, bool(goal.error_factor))
            if fit is not None and problem.miss(fit) < problem.miss(tried.closest_fit):
                tried.closest, tried.closest_fit = removed, fit
            if (fit is not None and goal.met(fit)) or (is_in_doubt and not space.tracker.whole):
                answer = removal.refit(space, removed, fit or space.tracker.anchor)
                if answer is not None and goal.met(answer.fit):
                    return replace(tried, found=answer)
                failures += 1
            if failures > MOST_FAILED_PASSES or tried.fits > most_fits or problem.out_of_time():
                return tried
        if problem.out_of_time():
            break
        tried.bound += budget.given_up == given_up  # a fit that was given up may have met the goal
    return tried


def _candidates(
    problem: Problem, copies: np.ndarray, size: int, screen: SubsetScreen | None
) -> Iterator[tuple[np.ndarray, bool]]:
    """The deletions that deserve a fit, and whether each may meet the goal. Of the others, the closest get one."""
    least = np.inf
    for batch in subsets(copies, size, screen.batch if screen else 1_024):
        wanted = in_doubt = np.ones(len(batch), bool)
        if screen is not None:
            effects, doubt = screen.effects(batch)
            gaps = np.abs(np.clip(effects, problem.goal.low, problem.goal.high) - effects)
            gaps = np.where(np.isnan(gaps) | np.isinf(doubt), np.inf, gaps)
            in_doubt, wanted = gaps <= doubt, gaps <= doubt
            wanted[gaps.argmin()] |= gaps.min() < least
            least = min(least, gaps.min())
        yield from zip(batch[wanted], in_doubt[wanted], strict=True)
        if problem.out_of_time():
            return


def count_subsets(copies: np.ndarray, size: int) -> float:
    """Deletions of `size` rows, where copies of a cell are not told apart: a coefficient of prod(1 + ... + x^c)."""
    counts = np.zeros(size + 1)
    counts[0] = 1
    for available in np.minimum(copies, size):
        counts = np.convolve(counts, np.ones(available + 1))[: size + 1]
    return float(counts[size])


def subsets(copies: np.ndarray, size: int, batch: int) -> Iterator[np.ndarray]:
    """Those deletions in batches. Each is a row of ascending cell positions, in which a cell may repeat."""
    after = np.cumsum(copies[::-1])[::-1]  # rows in this cell and the later ones

    def grown(prefixes: np.ndarray) -> Iterator[np.ndarray]:
        missing = size - prefixes.shape[1]
        if not missing:
            yield prefixes
            return
        last = prefixes[:, -1]
        taken = (prefixes == last[:, None]).sum(axis=1)
        first = last + ((taken == copies[last]) | (after[last] - taken < missing))
        counts = np.maximum(np.count_nonzero(after >= missing) - first, 0)
        ends = np.cumsum(counts)
        for start in range(0, int(counts.sum()), batch):
            children = np.arange(start, min(start + batch, ends[-1]))
            parents = np.searchsorted(ends, children, side="right")
            added = first[parents] + children - (ends - counts)[parents]
            yield from grown(np.column_stack([prefixes[parents], added]))

    firsts = np.flatnonzero(after >= size)[:, None]
    for start in range(0, len(firsts), batch):
        yield from grown(firsts[start : start + batch])
