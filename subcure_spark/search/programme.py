"""The cheapest moves that meet some linear inequalities, by HiGHS. A miss is allowed, at a high cost."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from subcure_spark.engine.ranking import single, top

PENALTY = 1e4  # for a miss of 1, which is about what one good move gives
SINGLES = 80  # moves on each side of the margin, for each inequality. The others are solved for in bundles
BUNDLE_GROWTH = 1.1
MOST_SOLVES = 12
WHOLE_MOVES, MOST_NODES = 60, 60


class Relaxed(NamedTuple):
    amounts: np.ndarray
    profits: np.ndarray  # of each move, at the inequalities' prices
    cost: float
    misses: np.ndarray


@dataclass(frozen=True)
class Programme:
    """Minimise costs @ x, with gains @ x >= needs and x from 0 to its limits."""

    gains: np.ndarray
    needs: np.ndarray
    costs: np.ndarray
    limits: np.ndarray

    @property
    def singles(self) -> int:
        return SINGLES * len(self.needs)

    def only(self, inequalities: np.ndarray) -> "Programme":
        return replace(self, gains=self.gains[inequalities], needs=self.needs[inequalities])

    def relaxed(self) -> Relaxed:
        """With fractions of moves."""
        count = len(self.costs)
        if count <= 3 * self.singles:
            return self._bundled(np.arange(count))
        profits = (self.needs > 0) @ self.gains - self.costs
        found = Relaxed(np.zeros(count), profits - profits.max(), np.inf, self.needs)
        best = np.argpartition(-self.gains, self.singles // 4, axis=1)[:, : self.singles // 4].ravel()
        for _ in range(MOST_SOLVES):
            last, found = found, self._bundled(self._bundles(found, best))
            if abs(last.cost - found.cost) < 0.05 + 2e-4 * abs(found.cost) and not found.misses.any():
                break
        return found

    def _bundles(self, found: Relaxed, singles: np.ndarray) -> np.ndarray:
        """They grow with the distance from the margin, and can still make up the last solution."""
        order = np.argsort(single(found.profits), kind="stable")
        ranks = np.empty(len(order))
        ranks[order] = np.arange(len(order)) - np.count_nonzero(found.profits < 0)
        steps = np.sign(ranks) * np.ceil(
            np.log(np.maximum(np.abs(ranks), self.singles) / self.singles) / np.log(BUNDLE_GROWTH)
        )
        labels = 6 * steps + 3 * (self.costs > 0) + (found.amounts > 0) + (found.amounts >= self.limits)
        singles = np.concatenate([singles, np.flatnonzero(steps == 0)])
        labels[singles] = 1e4 + singles
        return np.unique(labels, return_inverse=True)[1]

    def _bundled(self, bundles: np.ndarray) -> Relaxed:
        sizes, count = np.bincount(bundles, self.limits), len(self.needs)
        *gains, costs = (np.bincount(bundles, line * self.limits) / sizes for line in (*self.gains, self.costs))
        bounds = np.column_stack([np.zeros(len(sizes) + count), np.append(sizes, np.full(count, np.inf))])
        matrix, costs = np.hstack([gains, np.eye(count)]), np.append(costs, np.full(count, PENALTY))
        found = linprog(
            costs, A_ub=-matrix, b_ub=-self.needs, bounds=bounds, method="highs-ds", options={"presolve": False}
        )
        if found.x is None:
            return Relaxed(0 * self.limits, -self.costs, np.inf, np.maximum(self.needs, 0))
        amounts = (found.x[: len(sizes)] / sizes)[bundles] * self.limits
        misses = found.x[len(sizes) :] * (found.x[len(sizes) :] > 1e-6)
        return Relaxed(amounts, -found.ineqlin.marginals @ self.gains - self.costs, float(self.costs @ amounts), misses)

    def whole(self, relaxed: Relaxed, slack: float) -> np.ndarray:
        """Whole moves. Those far from the margin stay as they are, and so do all but one of those that are alike.

        Rounding will do where it costs less than `slack` more than the best could.
        """
        quick = self._topped_up(np.rint(relaxed.amounts), relaxed.profits)
        if quick is not None and self.costs @ quick < np.ceil(relaxed.cost - 1e-6) + slack:
            return quick
        amounts, count = np.floor(relaxed.amounts + 1e-7), len(self.needs)
        order = np.argsort(single(np.abs(relaxed.profits)) - (relaxed.amounts > amounts + 1e-7), kind="stable")
        order = order[: 100 * WHOLE_MOVES]
        alike = np.vstack([single(self.gains[:, order]), amounts[order] > 0])
        kinds = np.unique(alike, axis=1, return_inverse=True)[1].ravel()
        by_kind = np.argsort(kinds, kind="stable")
        turns = np.empty(len(kinds))
        turns[by_kind] = np.arange(len(kinds)) - np.searchsorted(kinds[by_kind], kinds[by_kind])
        free = order[turns < 2][:WHOLE_MOVES]
        rounded = amounts.copy()
        amounts[free] = 0
        found = milp(
            np.append(self.costs[free], np.full(count, PENALTY)),
            constraints=LinearConstraint(
                np.hstack([self.gains[:, free], np.eye(count)]), self.needs - self.gains @ amounts
            ),
            integrality=np.arange(len(free) + count) < len(free),
            bounds=Bounds(0, np.append(self.limits[free], np.full(count, np.inf))),
            options={"node_limit": MOST_NODES, "presolve": False},
        )
        if found.x is None:
            return rounded
        amounts[free] = np.rint(found.x[: len(free)])
        return amounts

    def _topped_up(self, amounts: np.ndarray, profits: np.ndarray) -> np.ndarray | None:
        """With the deletions near the margin that most reduce what is missing, until nothing is."""
        spare = top(np.where((self.costs > 0) & (amounts < self.limits), single(profits), -np.inf), self.singles)
        missing = self.needs - self.gains @ amounts
        while missing.max() > 0 and len(spare):
            best = single(np.maximum(missing[:, None] - self.gains[:, spare], 0).sum(axis=0)).argmin()
            amounts[spare[best]] += 1
            missing, spare = missing - self.gains[:, spare[best]], np.delete(spare, best)
        return None if missing.max() > 0 else amounts
