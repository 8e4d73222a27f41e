"""The rounds of a joint search: pool all claims' best items, search on the driver, and refit every claim."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.search.joint.joint_space import JointSpace, JointState
from subcure_spark.search.joint.sides import NO_ITEMS, ClaimSide

Together = Callable[[Sequence[Callable[[], Any]]], list[Any]]  # runs one function for each claim, in shared passes
FIRST_ITEMS = 4_096  # for each claim, beside twice the largest repair
MOST_ROUNDS = 6
SMALL = 300  # items. Up to here, the search also starts from each claim's own repair


class Deletion(NamedTuple):
    """`quota` copies of the items with these keys go, of which there are `copies`.

    Where none was found, `conflict` has the claims that stand in its way.
    """

    keys: np.ndarray = NO_ITEMS
    quota: np.ndarray = np.zeros(0, np.int64)
    copies: np.ndarray = np.zeros(0, np.int64)
    savings: Sequence[int] = ()
    conflict: Sequence[int] = ()

    @property
    def size(self) -> int:
        return int(self.quota.sum())


def search(sides: Sequence[ClaimSide], together: Together, most: int) -> Deletion:
    """Each side then has its fresh fit without the deletion."""
    if all(side.is_met for side in sides):
        return Deletion()

    def each(name: str, *given: object) -> list[Any]:
        return together([partial(methodcaller(name, *given), side) for side in sides])

    own = [side.own_items for side in sides]
    keys = np.unique(np.concatenate([items for items, _ in own]))
    count = FIRST_ITEMS + 2 * max(len(items) for items, _ in own)
    deletion, last = Deletion(), None
    conflict = [claim for claim, side in enumerate(sides) if not side.is_met]
    for done in range(MOST_ROUNDS):
        known, keys = len(keys), np.unique(np.concatenate([keys, *each("leaders", count)]))
        if None in (pools := each("pool", keys)):
            break
        copies = np.max([copies for _, copies in pools], axis=0)
        start, *others = (_spread(keys, copies, *items) for items in [deletion[:2], *own * (not done)])
        space = JointSpace([share for share, _ in pools], copies, most, start)
        if (best := _best(space, start, others)) is None:
            break
        if not all(together([partial(side.refit, state) for side, state in zip(sides, best.states, strict=True)])):
            break
        gone = best.removed > 0
        deletion = Deletion(keys[gone], best.removed[gone], copies[gone])
        if all(side.is_met for side in sides):
            return deletion._replace(savings=space.savings(best))
        is_stuck = best.miss and done and (len(keys) == known or (last and best.miss > 0.9 * last.miss))
        if is_stuck or done == MOST_ROUNDS - 1 or any(side.problem.out_of_time() for side in sides):
            conflict = space.conflict(best) or [claim for claim, side in enumerate(sides) if not side.is_met]
            break
        last, count = best if best.miss else None, max(count, 2 * deletion.size) * (2 if best.miss else 1)
    each("refit", None)
    return Deletion(conflict=conflict)


def _spread(keys: np.ndarray, copies: np.ndarray, some: np.ndarray, quota: np.ndarray) -> np.ndarray:
    removed = np.zeros(len(keys), np.int64)
    removed[np.searchsorted(keys, some)] = quota
    return np.minimum(removed, copies)


def _best(space: JointSpace, start: np.ndarray, own: list[np.ndarray]) -> JointState | None:
    """A claim's own repair knows of rows that hide each other, which no linearisation shows."""
    own = sorted((each for each in own if 0 < each.sum() <= space.most), key=lambda each: -each.sum())
    largest, best = own[0].sum() if own else 0, None
    for removed in [*own[:1], start, *own[1:3]]:
        if state := space.state(removed):
            state = space.improved(space.reached(state))
            best = state if state.beats(best) else best
        if best and not best.miss and (best.size <= largest or best.size > SMALL):
            break
    return best
