"""The paper's tuple search (Gabbay et al., section 5.1): one row per step, from the most promising cluster.

Influence is the effect before a deletion minus the effect after it. With d the direction of the target, a
deletion gains -d * influence, and that is what is maximised, for the cluster and for the row. A cluster's
score is the mean over its draws. A row that has not been scored since the last refresh borrows the score of
its nearest representative.
"""

from collections.abc import Iterator

import numpy as np

from subcure_spark.engine.ranking import rounded, top
from subcure_spark.engine.scan import log
from subcure_spark.paper.kmeans import Clusters, Points, cluster_count, cluster_points
from subcure_spark.paper.ranked import collect, conclude
from subcure_spark.paper.updates import Estimate
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.space import heading
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.target import Goal

MOST_REFUSALS = 50


def search_clusters(problem: Problem) -> Answer:
    first = collect(problem, LIMITS.clustered_rows)
    walker = ClusteredSearch(problem, first, problem.most_removed)

    def advance(estimate: Estimate) -> Estimate:
        walker.estimate = estimate
        for _ in walker.deletions(problem.goal):
            pass
        return walker.estimate

    return conclude(problem, first, advance, {"clusters": walker.clusters})


class ClusteredSearch:
    """The search's state: the current `estimate`, and `room` for that many more deletions."""

    def __init__(self, problem: Problem, estimate: Estimate, room: int) -> None:
        self.problem, self.options, self.estimate, self.room = problem, problem.options, estimate, room
        points, rows = Points.of(estimate.rows, problem.encoding), int(estimate.rows.copies.sum())
        clusters = cluster_points(points, cluster_count(self.options.clusters, rows, points), self.options.seed)
        self.clusters = len(clusters.centres)
        self.draws = ClusterDraws(points, clusters, self.options.representatives)
        self.random = np.random.default_rng(self.options.seed)
        self.shift_scale = problem.shift_scale * problem.rows / rows
        self._scored, self._age, self._known = estimate, 0, np.zeros(0)

    def deletions(self, goal: Goal) -> Iterator[int]:
        """Delete rows and yield their positions, until the goal is met or no row brings it closer."""
        self._refresh()
        refusals = 0
        while (gap := goal.gap(goal.statistic(self.estimate))) and self.room and not self.problem.out_of_time():
            if self._age >= self.options.refresh:
                self._refresh()
            position = self._choose(goal)
            if position is None or refusals >= MOST_REFUSALS:
                if not self._age:
                    return
                self._refresh()
                refusals = 0
                continue
            trial = self.estimate.without(np.array([position]))
            if trial is None or not abs(goal.gap(goal.statistic(trial))) < abs(gap):
                self._known[position] = 0
                refusals += 1
                continue
            self.estimate, self.room, self._age, refusals = trial, self.room - 1, self._age + 1, 0
            self.draws.remove(position)
            if self.room % 1_000 == 0:
                log.info("Clustered search: the estimate is at %.6g", trial.effect)
            yield position

    def _choose(self, goal: Goal) -> int | None:
        """The best row of the best cluster. A row that would jump over the range is the last resort."""
        direction, near, far = heading(goal, goal.statistic(self.estimate))
        drawn = self.draws.draw(self.options.draws, self.random)
        labels = self.draws.labels[drawn]
        counts, totals = np.bincount(labels), np.bincount(labels, direction * self._shifts(drawn, goal))
        jumps = []
        for cluster in top(np.where(counts > 0, totals / np.maximum(counts, 1), -np.inf), len(counts)):
            members = np.unique(self.draws.members(cluster))
            scored = np.where(np.isnan(self._known[members]), self.draws.stand_in[members], members)
            scores = direction * self._shifts(scored, goal)
            for candidates in (members[scores == scores.max()], members):
                gains = direction * self._shifts(candidates, goal)
                if (fitting := np.where(gains <= far, gains, 0)).max() > 0:
                    return int(candidates[fitting.argmax()])
            if (beyond := np.where(gains > far, gains, np.inf)).min() < far + near:
                jumps.append((beyond.min(), int(members[beyond.argmin()])))
        return min(jumps)[1] if jumps else None

    def _refresh(self) -> None:
        self._scored, self._age = self.estimate, 0
        self._known = np.full(len(self.estimate.rows), np.nan)

    def _shifts(self, positions: np.ndarray, goal: Goal) -> np.ndarray:
        """Minus the influence as of the last refresh, computed when it is first needed."""
        if len(new := np.unique(positions[np.isnan(self._known[positions])])):
            self._known[new] = rounded(self._scored.shifts(new, goal.error_factor), self.shift_scale)
        return self._known[positions]


class ClusterDraws:
    """The remaining rows of each cluster, as positions of their cells. A cell stands once for each copy.

    `stand_in[i]` is the representative that lies nearest to cell i within its cluster.
    """

    def __init__(self, points: Points, clusters: Clusters, representatives: int) -> None:
        self.points, self.metric = clusters.metric.standardised(points), clusters.metric
        self.labels, self.squares = clusters.nearest(points)
        self.representatives = representatives
        order = np.argsort(self.labels, kind="stable")
        self.slots = np.repeat(order, points.copies[order].astype(np.int64))
        self.sizes = np.bincount(self.labels[self.slots], minlength=len(clusters.centres))
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.stand_in = np.arange(len(points))
        for cluster in range(len(self.sizes)):
            self._elect(cluster)

    def members(self, cluster: int) -> np.ndarray:
        return self.slots[self.starts[cluster] : self.starts[cluster] + self.sizes[cluster]]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """`count` rows of every cluster without replacement, or all of a smaller one: a partial shuffle."""
        drawn = []
        for done in range(min(count, self.sizes.max())):
            open_ = self.sizes > done
            here = self.starts[open_] + done
            there = here + random.integers(self.sizes[open_] - done)
            self.slots[here], self.slots[there] = self.slots[there], self.slots[here]
            drawn.append(self.slots[here])
        return np.concatenate(drawn)

    def remove(self, position: int) -> None:
        cluster = self.labels[position]
        members = self.members(cluster)
        members[np.argmax(members == position)] = members[-1]
        self.sizes[cluster] -= 1
        if self.stand_in[position] == position and position not in self.members(cluster):
            self._elect(cluster)

    def _elect(self, cluster: int) -> None:
        """The row nearest to the centre, then rows at evenly spaced percentiles of that distance."""
        members = np.sort(self.members(cluster))
        cells = np.unique(members)
        if len(members) <= self.representatives:
            self.stand_in[cells] = cells
            return
        members = members[np.argsort(self.squares[members], kind="stable")]
        others = self.representatives - 1
        ranks = (2 * np.arange(others) + 1) * len(members) // max(2 * others, 1)
        chosen = np.unique(members[[0, *ranks]])
        squares = self.metric.squared_distances(self.points.take(cells), self.points.take(chosen))
        self.stand_in[cells] = chosen[squares.argmin(axis=1)]
