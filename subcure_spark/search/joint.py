"""One deletion for several claims: pool all their best items, search that pool on the driver, and refit each claim."""

from collections.abc import Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.engine.ranking import first_copies, single
from subcure_spark.problem.statement import Answer
from subcure_spark.search.programme import Programme
from subcure_spark.search.removal import NO_ITEMS, Removal, Share, Together
from subcure_spark.search.space import State

FEW_MOVES = 12  # with more, a step takes half of them
MOST_STEPS, MOST_IMPROVEMENTS = 40, 8
FEW_ITEMS = 40  # up to here, each gets a trial fit without it
INSIDE = 2e-6  # of a good move. HiGHS may miss an inequality by about half of that
FIRST_ITEMS = 4_096  # for each claim, beside twice the largest repair
MOST_ROUNDS = 6
SMALL = 300  # items. Up to here, the search also starts from each claim's own repair


class JointState(NamedTuple):
    """The nearer to all goals, and then the smaller, sorts first."""

    miss: float  # in good moves
    size: int
    removed: np.ndarray
    states: list[State]

    def beats(self, other: "JointState | None") -> bool:
        return other is None or self[:2] < other[:2]


class Linearised(NamedTuple):
    programme: Programme
    items: np.ndarray  # of each move
    claims: np.ndarray  # of each inequality, or -1


class JointSpace:
    def __init__(self, shares: Sequence[Share], copies: np.ndarray, most: int, start: np.ndarray) -> None:
        self.shares, self.copies, self.most = shares, copies, most
        self.scales = np.ones(len(shares))
        if first := self.state(start):
            for claim, (share, state) in enumerate(zip(shares, first.states, strict=True)):
                steps = np.sort(np.abs(share.space.deletion_shifts(state)))[-100:]
                self.scales[claim] = single(np.median(steps) or steps.max(initial=0)) or share.space.problem.shift_scale

    def state(self, removed: np.ndarray, near: JointState | None = None) -> JointState | None:
        """None if some effect is then not identified, or if the time is over."""
        states, miss = [], 0.0
        for claim, share in enumerate(self.shares):
            if (state := share.space.state(share.removed(removed), near.states[claim] if near else None)) is None:
                return None
            states.append(state)
            miss += abs(share.space.problem.goal.gap(state.statistic)) / self.scales[claim]
        return JointState(miss, int(removed.sum()), removed, states)

    def linearised(self, state: JointState, returns: float) -> Linearised:
        """A move deletes an item, or puts one back. At most `returns` may go back."""
        kept, gone = np.flatnonzero(state.removed < self.copies), np.flatnonzero(state.removed)
        costs = np.append(np.ones(len(kept)), -np.ones(len(gone)))
        lines, needs, claims = [-costs, np.minimum(costs, 0)], [state.size - self.most, -returns], [-1, -1]
        for claim, ((space, places, _), own) in enumerate(zip(self.shares, state.states, strict=True)):
            back = np.zeros(len(space.copies) + 1)
            if own.size:
                positions, shifts = space.return_shifts(own)
                back[positions] = shifts
            shifts = np.append(np.append(space.deletion_shifts(own), 0)[places[kept]], back[places[gone]])
            goal, scale = space.problem.goal, self.scales[claim]
            inside = min(INSIDE, (goal.high - goal.low) / scale / 2)
            for side, edge in ((1, goal.low), (-1, goal.high)):
                if np.isfinite(edge):
                    need = side * (edge - own.statistic) / scale
                    lines.append(side * np.clip(np.nan_to_num(shifts) / scale, -1e7, 1e7))
                    needs.append(need + inside if need > 0 else min(need + inside, 0))
                    claims.append(claim)
        limits = np.append((self.copies - state.removed)[kept], state.removed[gone]).astype(float)
        return Linearised(
            Programme(np.array(lines), np.array(needs), costs, limits), np.append(kept, gone), np.array(claims)
        )

    def step(self, state: JointState, returns: float, share: float) -> JointState | None:
        """Make this share of the moves, the most profitable first. None if there are none."""
        programme, items, _ = self.linearised(state, returns)
        if not len(items):
            return None
        relaxed = programme.relaxed()
        if not state.miss and relaxed.cost > -1 + 1e-6:
            return None
        if share < 1 and (count := relaxed.amounts.sum()) > max(FEW_MOVES, state.size / 8):
            order, amounts = np.argsort(-single(relaxed.profits), kind="stable"), np.rint(relaxed.amounts)
            amounts[order] = first_copies(amounts[order], round(share * count))
        else:
            amounts = programme.whole(relaxed, 0.5 + state.size / 150)
        change = np.bincount(items, amounts * programme.costs, len(self.copies)).astype(np.int64)
        while change.any() and state.size + change.sum() <= self.most:
            if found := self.state(state.removed + change, state):
                return found
            change[np.flatnonzero(change)[::2]] = 0  # they left some effect unidentified
        return None

    def reached(self, state: JointState, steps: int = MOST_STEPS) -> JointState:
        """The first state that meets all goals, or else the closest."""
        best, idle = state, 0
        for _ in range(steps):
            if not best.miss or idle > 3 or (following := self.step(state, 2 if state.size else 0, 0.5)) is None:
                break
            idle = 0 if following.miss < 0.99 * best.miss else idle + 1
            state, best = following, following if following.beats(best) else best
        return best

    def improved(self, best: JointState) -> JointState:
        """Exchange items, and fewer at a time whenever the refits do not bear that out."""
        returns = max(best.size // 3, 3)
        for _ in range(MOST_IMPROVEMENTS):
            if best.miss or returns < 1 or (trial := self.step(best, returns, 1.0)) is None:
                break
            if (trial := self.reached(trial, 4)).beats(best):
                best, is_slight = trial, best.size - trial.size < best.size // 200
                returns *= not is_slight
            else:
                returns //= 3
        for item in np.flatnonzero(best.removed) if best.size <= FEW_ITEMS and not best.miss else ():
            trial = self.state(best.removed - (np.arange(len(self.copies)) == item), best)
            best = trial if trial and trial.beats(best) else best
        return best

    def savings(self, state: JointState) -> list[int]:
        """About how many items fewer it would take without each claim."""
        programme, _, claims = self.linearised(state, state.size)
        costs = [programme.only(claims != claim).relaxed().cost for claim in range(-1, len(self.shares))]
        return [round(float(np.clip(min(costs[0], 0) - cost, 0, state.size))) for cost in costs[1:]]

    def conflict(self, state: JointState) -> list[int]:
        """Claims whose linearised goals cannot be met together, though they can without any one of them."""
        programme, _, claims = self.linearised(state, state.size)
        among = list(range(len(self.shares)))

        def is_met(some: list[int]) -> bool:
            return not programme.only(np.isin(claims, [-1, *some])).relaxed().misses.any()

        if is_met(among):  # then only whole items, or the curvature, stand in the way
            goals = (share.space.problem.goal for share in self.shares)
            return [claim for claim, goal in enumerate(goals) if goal.gap(state.states[claim].statistic)]
        for claim in range(len(self.shares)):
            rest = [other for other in among if other != claim]
            among = among if is_met(rest) else rest
        return among


class JointDeletion(NamedTuple):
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


def search_jointly(sides: Sequence[Removal], alone: Sequence[Answer], together: Together, most: int) -> JointDeletion:
    """`alone` has each claim's own repair. Each side then has its fresh fit without the deletion."""
    if all(side.is_met for side in sides):
        return JointDeletion()

    def each(name: str, *given: object) -> list[Any]:
        return together([partial(methodcaller(name, *given), side) for side in sides])

    own = [side.items_of(answer) for side, answer in zip(sides, alone, strict=True)]
    keys = np.unique(np.concatenate([items for items, _ in own]))
    count = FIRST_ITEMS + 2 * max(len(items) for items, _ in own)
    deletion, last = JointDeletion(), None
    conflict = [claim for claim, side in enumerate(sides) if not side.is_met]
    for done in range(MOST_ROUNDS):
        known, keys = len(keys), np.unique(np.concatenate([keys, *each("leaders", count)]))
        if None in (pools := each("pool", keys)):
            break
        copies = np.max([share.copies for share in pools], axis=0)
        start, *others = (_spread(keys, copies, *items) for items in [deletion[:2], *own * (not done)])
        space = JointSpace(pools, copies, most, start)
        if (best := _best(space, start, others)) is None:
            break
        steps = zip(sides, pools, best.states, strict=True)
        if not all(together([partial(side.remove, share.space, state) for side, share, state in steps])):
            break
        gone = best.removed > 0
        deletion = JointDeletion(keys[gone], best.removed[gone], copies[gone])
        if all(side.is_met for side in sides):
            return deletion._replace(savings=space.savings(best))
        is_stuck = best.miss and done and (len(keys) == known or (last and best.miss > 0.9 * last.miss))
        if is_stuck or done == MOST_ROUNDS - 1 or any(side.problem.out_of_time() for side in sides):
            conflict = space.conflict(best) or [claim for claim, side in enumerate(sides) if not side.is_met]
            break
        last, count = best if best.miss else None, max(count, 2 * deletion.size) * (2 if best.miss else 1)
    each("remove")
    return JointDeletion(conflict=conflict)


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
