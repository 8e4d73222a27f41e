"""The deletions that a function has been called on, and the searches that need only an order of the items."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from subcure_spark.engine.ranking import single
from subcure_spark.engine.scan import log
from subcure_spark.estimators.shifted import Returned
from subcure_spark.problem.calls import MOST_AT_ONCE, Calls
from subcure_spark.spec.target import Goal

MOST_SCANNED = 60  # smaller deletions, where the function is noisy


class Trials:
    """A deletion's *progress* is how far it moves the goal's statistic toward the goal. It must reach `needed`."""

    def __init__(self, calls: Calls, first: Returned, goal: Goal, most: int, noun: str) -> None:
        self.calls, self.first, self.goal, self.most, self.noun = calls, first, goal, most, noun
        gap = goal.gap(goal.statistic(first))
        self.sign, self.needed, self.width = math.copysign(1, gap), abs(gap), goal.high - goal.low
        self.best, self.fit, self.miss = np.zeros(0, np.uint64), first, abs(gap)

    @property
    def is_met(self) -> bool:
        return not self.miss

    def fits(self, deletions: Sequence[np.ndarray]) -> list[Returned | None]:
        found: list[Returned | None] = []
        while batch := deletions[len(found) : len(found) + MOST_AT_ONCE]:
            for keys, own in zip(batch, self.calls(batch), strict=False):
                found.append(fit := own and replace(self.first, effect=own[0], error=own[1]) or None)
                miss = single(abs(self.goal.gap(self.goal.statistic(fit)))) if fit else math.inf
                if fit and len(keys) <= self.most and (miss, len(keys)) < (self.miss, len(self.best)):
                    self.best, self.fit, self.miss = keys, fit, miss
            best = f"a repair of {len(self.best):,} {self.noun}" if self.is_met else "no repair yet"
            log.info("%s of at most %s calls: %s", f"{self.calls.made:,}", f"{self.calls.most:,}", best)
        return found

    def progress(self, deletions: Sequence[np.ndarray]) -> np.ndarray:
        """NaN where the function failed."""
        statistics = np.array([self.goal.statistic(fit) if fit else np.nan for fit in self.fits(deletions)])
        return self.sign * (statistics - self.goal.statistic(self.first))

    def try_every_set(self, keys: np.ndarray, size: int) -> None:
        """Until one meets the goal. Those of the earlier keys come first."""
        sets = (keys[list(own)] for own in sorted(combinations(range(len(keys)), size), key=sum))
        while not (self.is_met and len(self.best) <= size) and (batch := list(islice(sets, MOST_AT_ONCE))):
            self.fits(batch)

    def shortest_prefix(self, order: np.ndarray, known: dict[int, float]) -> int | None:
        """Two calls at a time. `known` has the progress by length, and gains more. None if none is far enough."""
        while True:
            high = min((size for size, own in known.items() if own >= self.needed), default=None)
            if high is None:
                return None
            low = max(size for size in known if size < high)
            if high - low <= 1 + high // 1_000:
                return high
            part = (self.needed - known[low]) / (known[high] - known[low])
            aim = low + (high - low) * (0.5 if math.isnan(part) else part)
            spread = (high - low) / 8
            sizes = sorted({int(np.clip(size, low + 1, high - 1)) for size in (aim - spread, math.ceil(aim + spread))})
            known |= zip(sizes, self.progress([order[:size] for size in sizes]).tolist(), strict=True)

    def follow(self, order_of: Callable[[int], np.ndarray], size: int) -> None:
        """Along a guide's order, from about the size that it expects."""
        known, order = {0: 0.0}, order_of(0)
        while (high := self.shortest_prefix(order, known)) is None:
            order = order_of(min(math.ceil(1.5 * size), self.most))
            if len(order) <= max(known):
                return
            sizes = sorted({min(max(size, max(known) + 1), len(order)), len(order)})
            known |= zip(sizes, self.progress([order[:own] for own in sizes]).tolist(), strict=True)
            share = np.nan_to_num(known[len(order)]) / self.needed
            size = math.ceil(len(order) * float(np.clip(1 / max(share, 1e-9), 1.1, 3)))
        if (np.diff([known[size] for size in sorted(known)]) < -self.needed / (2 * high)).any() or not self.is_met:
            for _ in range(MOST_SCANNED // 4):  # a noisy function may meet the goal sooner
                longest = len(self.best) if self.is_met else high
                untried = [size for size in range(longest - 1, 0, -max(longest // 100, 1)) if size not in known][:4]
                known |= zip(untried, self.progress([order[:size] for size in untried]).tolist(), strict=True)
