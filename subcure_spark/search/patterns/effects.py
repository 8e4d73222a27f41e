"""What deleting a group does to the goal's statistic, at three prices: a score, an update and a refit.

Costs are counted in units of roughly a microsecond. They come from sizes alone, so budgets never depend on a clock.
"""

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import mix
from subcure_spark.engine.sums import subtract
from subcure_spark.estimators.interface import Estimator, Fit, Sums
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.problem.statement import Problem
from subcure_spark.search.patterns.pattern_sample import PatternSample


def lost(estimator: Estimator, group: Rows, in_block: bool = False) -> Rows:
    """Rows whose sums are what the table's sums lose with this group."""
    if estimator.additive:
        return group
    change = estimator.absorber.changed(group.with_copies(-group.copies), in_block)[0]
    return change.with_copies(-change.copies)


class Effects:
    """`score` is each sampled row's influence as a share of the change that is needed."""

    def __init__(self, problem: Problem, sample: PatternSample) -> None:
        self.sample, self.rows, self.estimator, self.goal = sample, sample.rows, problem.estimator, problem.goal
        self.before = before = problem.before
        self.start = self.goal.statistic(before)
        self.needed = self.goal.gap(self.start) or problem.shift_scale
        self.farthest = max((edge - self.start) / self.needed for edge in (self.goal.low, self.goal.high))
        self.score = self.tagged(before.shifts(self.rows, self.goal.error_factor) * self.rows.copies / self.needed)
        self.group_update = self.estimator.model.shortcuts.group_update(before, self.rows, sample.whole, self.goal)

    def tagged(self, scores: np.ndarray) -> np.ndarray:
        """Scores without their rounding noise, and with a trace of each row's hash that tells groups apart."""
        trace = (mix(self.sample.hashes) >> np.uint64(44)).astype(float) - 2.0**19
        return np.rint(scores.clip(-64, 64) * 2.0**24) / 2.0**24 + trace / 2.0**42

    def reach(self, size: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The share of the needed change that a score predicts. The fewer rows remain, the more each counts."""
        return score / np.maximum(1 - size / self.before.count, 0.05)

    def shortfall(self, reach: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(1 - reach, reach - self.farthest), 0)

    def miss(self, statistics: np.ndarray) -> np.ndarray:
        """The distance from the goal, as a share of the needed change. It is 0 only where the goal is met."""
        gap = np.maximum(np.maximum(self.goal.low - statistics, statistics - self.goal.high), 0) / abs(self.needed)
        return np.where(np.isnan(gap), np.inf, np.where(gap > 0, np.maximum(gap.round(9), 1e-12), 0))

    def updated(self, members: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The statistic without each group, and the `miss` within which only a refit can settle the matter."""
        if self.group_update is not None:
            statistics = self.group_update.statistics(members)
            return statistics, np.where(np.isnan(statistics), np.inf, np.where(self.miss(statistics), 1e-6, -1))
        statistics = np.array([self._stepped(rows) for rows in members])
        scores = np.array([self.score[rows].sum() for rows in members])
        bend = np.abs((statistics - self.start) / self.needed - scores)
        exact = self.estimator.exact_from_sums and not self.goal.error_factor
        return statistics, np.where(np.isnan(bend), np.inf, 1e-6 if exact else 0.005 + bend / 2)

    def _stepped(self, members: np.ndarray) -> float:
        if self.sample.whole or self.before.clusters is None or not self.goal.error_factor:
            return self.statistic(self.step(self.sums_of(members)))
        # A sample of rows says little about the scores of whole clusters, so only their number counts here.
        left = subtract(self.sample.sums, self.estimator.summarise(self.rows.take(members), self.sample.anchor, False))
        if (fit := self.estimator.solve(left, self.sample.anchor, with_error=False)) is None:
            return np.nan
        return fit.effect + self.goal.error_factor * self.before.error * (self.before.count / fit.count) ** 0.5

    def sums_of(self, members: np.ndarray) -> Sums:
        group, with_error = self.rows.take(members), bool(self.goal.error_factor)
        return self.estimator.summarise(
            lost(self.estimator, group) if self.sample.whole else group, self.sample.anchor, with_error
        )

    def step(self, group: Sums) -> Fit | None:
        """One Newton step from the full table's sums less a group's."""
        left = subtract(self.sample.sums, group)
        return self.estimator.solve(left, self.sample.anchor, with_error=bool(self.goal.error_factor))

    def refit(self, members: np.ndarray, group: Sums | None = None) -> Fit | None:
        """Exact if the sample is whole. Otherwise the sample adds the curvature that `step` leaves out."""
        anchor, with_error = self.sample.anchor, bool(self.goal.error_factor)
        kept = self.rows.take(np.delete(np.arange(len(self.rows)), members))
        if not len(kept):
            return None
        if self.sample.whole:
            return fit_rows(self.estimator, kept, anchor, with_error)
        if not self.estimator.additive or self.before.clusters is not None and with_error:
            return self.step(self.sums_of(members) if group is None else group)
        rest = subtract(self.sample.sums, self.sums_of(members) if group is None else group)
        rest = subtract(rest, self.estimator.summarise(kept, anchor, with_error))
        return fit_rows(self.estimator, kept, anchor, with_error, (rest, anchor))

    def statistic(self, fit: Fit | None) -> float:
        return np.nan if fit is None else self.goal.statistic(fit)

    def update_cost(self, size: np.ndarray | float) -> np.ndarray | float:
        """For a group that stands for `size` of the table's rows."""
        held, width = len(self.rows), self.rows.width
        members = size * held / self.before.count
        if self.group_update is None:
            return (
                (300 if self.estimator.additive else 900) + held / 2000 + members * self._row_cost() + width**3 / 3000
            )
        error = 15 + held * (width + 8) / 1500 if self.goal.error_factor else 0
        return 6 + held / 2000 + members * (width + 4) / 500 + width**2 / 20 + error

    def refit_cost(self) -> float:
        steps, absorbing = self.estimator.steps + 1, self.estimator.absorber.work(self.rows)
        return absorbing + steps * (200 + len(self.rows) * self._row_cost() + self.rows.width**3 / 3000)

    def _row_cost(self) -> float:
        return 0.05 + (len(self.rows.dense) + 3 * len(self.rows.codes)) / 100
