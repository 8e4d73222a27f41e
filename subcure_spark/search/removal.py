"""What an audit removes: its *items*, which are rows or units. Each has a key, which all claims on a table share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.engine.scan import Selection, Table
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.pool import largest_pool
from subcure_spark.problem.refit import Deletion, confirm
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.space import SearchSpace, State

ARBITRARY_ITEMS = 1_024  # that a claim adds to a joint pool, for steps of every size
Together = Callable[[Sequence[Callable[[], Any]]], list[Any]]  # runs one function for each claim, in shared passes
NO_ITEMS = np.zeros(0, np.uint64)


class Share(NamedTuple):
    """A claim's pool of some items. It has `copies[i]` of item i, at `places[i]`, which is -1 if there are none."""

    space: SearchSpace
    places: np.ndarray
    copies: np.ndarray

    def removed(self, items: np.ndarray) -> np.ndarray:
        return np.bincount(self.places + 1, items, len(self.space.copies) + 1)[1:].astype(np.int64)


class Removal(ABC):
    """One kind of item, for one problem. `answer` is the fresh fit without what `remove` was last given."""

    def __init__(self, problem: Problem, claims: int = 1) -> None:
        self.problem, self.claims, self.answer = problem, claims, problem.unchanged()
        self.room = largest_pool(problem) // claims  # for the rows that it adds to a joint pool

    @abstractmethod
    def search(self) -> Answer:
        """For this problem alone."""

    @abstractmethod
    def without(self, space: Any, removed: np.ndarray) -> Deletion:
        """The table without so many copies of each of a pool's items."""

    @abstractmethod
    def items_of(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """The keys that it removes, and at least how many copies of each."""

    @abstractmethod
    def leaders(self, count: int) -> np.ndarray:
        """The keys of about so many items whose removal would help most from here."""

    @abstractmethod
    def pool(self, keys: np.ndarray) -> Share | None:
        """The keys are sorted, and include those that are removed so far. None if there is no effect without those."""

    @abstractmethod
    def selection(self, keys: np.ndarray, quota: np.ndarray, copies: np.ndarray) -> Selection:
        """The rows of `quota` of these items' `copies` in the whole input, even those that it does not analyse."""

    def rows_in(self, whole: Table, selection: Selection, size: int) -> int:
        """How many rows that is, for `size` items."""
        return size

    def described(self) -> Answer:
        """With all that a result says about the removed items."""
        return self.answer

    def refit(self, space: SearchSpace, removed: np.ndarray, guess: Fit) -> Answer | None:
        """A fresh fit of the full table. None if it has no effect."""
        return confirm(self.problem, self.without(space, removed), guess)

    def remove(self, space: SearchSpace | None = None, state: State | None = None) -> bool:
        """Go on without what this state removes, or else with all items. False if there is then no effect."""
        answer: Answer | None = self.problem.unchanged()
        if space and state and state.size:
            answer = self.refit(space, state.removed, space.settled(state).fit)
        self.answer = answer or self.answer
        return answer is not None

    @property
    def is_met(self) -> bool:
        return self.problem.goal.met(self.answer.fit)

    def counts(self, count: int) -> tuple[int, int]:
        """Of the leaders that raise the statistic, and of those that lower it."""
        shares = {1.0: (count, count // 8), -1.0: (count // 8, count), 0.0: (count // 2, count // 2)}
        return shares[self.problem.direction]
