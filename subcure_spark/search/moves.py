"""Delete the most helpful items, then make the repair smaller: put back those that are not needed, and swap others."""

import math

import numpy as np

from subcure_spark.engine.ranking import top, top_copies
from subcure_spark.search.space import SearchSpace, State, heading
from subcure_spark.spec.target import Goal

GAP_SHARE = 0.25
MOST_REFUSALS = 12
PAIRS_TRIED = 4
MOST_SWAP_ROUNDS = 30
SLOW = 0.9  # of the gap. A swap that leaves more is the last
FINE_TARGET_WORK = 2_500_000


def descend(space: SearchSpace, state: State, goal: Goal, most: int, barred: np.ndarray | None = None) -> State:
    """Ends at the goal, at `most` rows, or where no row helps. Rows that would jump the goal are skipped."""
    barred = np.zeros(len(space.copies), bool) if barred is None else barred.copy()
    refusals = 0
    while goal.gap(state.statistic) and state.size < most and refusals < MOST_REFUSALS:
        direction, near, far = heading(goal, state.statistic)
        gains = direction * space.deletion_shifts(state)
        gains = np.where((gains > 0) & (gains <= far) & ~barred, gains, -np.inf)
        longest = min(most - state.size, max(1, int(state.fit.count / space.rows_per_item) // 50, space.bulk(state, 1)))
        batch = top_copies(gains, space.copies - state.removed, longest)
        if not len(batch):
            break
        part, whole = np.searchsorted(np.cumsum(gains[batch]), [GAP_SHARE * near, near]).tolist()
        batch = batch[: max(1, part, min(whole + math.isinf(far), space.bulk(state, 6)))]
        while not space.closer(goal, trial := space.moved(state, delete=batch), state) and len(batch) > 1:
            batch = batch[: len(batch) // 2]
        if trial is not None and space.closer(goal, trial, state):
            state = trial
        else:
            barred[batch[0]] = True
            refusals += 1
        if space.problem.out_of_time():
            break
    return state


def polish(space: SearchSpace, state: State) -> State:
    goal = space.problem.goal
    if goal.gap(state.statistic):
        state = arrive(space, swap(space, state))
    step = max(1, state.size // 50)
    while not goal.gap(state.statistic) and not space.problem.out_of_time():
        state = put_back(space, state)
        shorter = space.moved(state, restore=_cheapest(space, state, step)[0]) if state.size > 1 else None
        trial = shorter and descend(space, swap(space, shorter), goal, state.size - 1)
        if trial and space.better(trial, state):
            if state.size - trial.size < space.slight(state):
                return put_back(space, trial)
            state = trial
        elif step > 1 and state.size < 1000:
            step = 1
        else:
            break
    return state


def arrive(space: SearchSpace, state: State) -> State:
    """Only add rows. Where the range is narrower than any step, each slight row offers all steps from a new spot."""
    goal = space.problem.goal
    state = descend(space, state, goal, space.most)
    gap = abs(goal.gap(state.statistic))
    if not gap or goal.high - goal.low > space.problem.shift_scale or state.size + 2 > space.most:
        return state
    sizes = np.where(space.copies > state.removed, np.abs(space.deletion_shifts(state)), np.inf)
    if gap > np.median(sizes):
        return state
    stop = space.work + FINE_TARGET_WORK
    for row in top(-sizes, 1000):
        if space.work > stop or space.problem.out_of_time():
            break
        if start := space.moved(state, delete=np.array([row])):
            trial = descend(space, start, goal, min(start.size + 2, space.most))
            if not goal.gap(trial.statistic):
                return trial
    return state


def _cheapest(space: SearchSpace, state: State, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The deleted rows whose return costs least, and their shifts."""
    goal = space.problem.goal
    positions, shifts = space.return_shifts(state)
    inward = 1.0 if state.statistic - goal.low < goal.high - state.statistic else -1.0
    cheapest = top_copies(inward * shifts, state.removed[positions], count)
    return positions[cheapest], shifts[cheapest]


def put_back(space: SearchSpace, state: State) -> State:
    """Return as many rows as the goal allows."""
    goal = space.problem.goal
    while state.size:
        rows, shifts = _cheapest(space, state, state.size)
        after = state.statistic + np.cumsum(shifts)
        allowed = np.flatnonzero((goal.low <= after) & (after <= goal.high))
        count = allowed[-1] + 1 if len(allowed) else 0
        while count and not space.better(trial := space.moved(state, restore=rows[:count]), state):
            count //= 2
        if not count or trial is None:
            break
        state = trial
    return state


def swap(space: SearchSpace, state: State) -> State:
    """Exchange deleted rows for kept ones, for as long as that brings the goal nearer."""
    goal = space.problem.goal
    for _ in range(MOST_SWAP_ROUNDS):
        if not goal.gap(state.statistic) or not state.size or space.problem.out_of_time():
            break
        trials = (space.moved(state, delete, restore) for delete, restore in _swaps(space, state))
        closer = next((trial for trial in trials if space.closer(goal, trial, state)), None)
        if closer is None:
            break
        is_slow = abs(goal.gap(closer.statistic)) > SLOW * abs(goal.gap(state.statistic))
        state = closer
        if is_slow and (space.slight(state) or (space.is_tame and not space.problem.estimator.exact_from_sums)):
            break
    return state


def _swaps(space: SearchSpace, state: State) -> list[tuple[np.ndarray, np.ndarray]]:
    """Promising exchanges: the best kept rows for the worst deleted ones, then single pairs that hit the goal."""
    direction, near, far = heading(space.problem.goal, state.statistic)
    kept = space.copies - state.removed
    gains = direction * space.deletion_shifts(state)
    positions, returns = space.return_shifts(state)
    returns = direction * returns
    worst = top_copies(returns, state.removed[positions], state.size)
    best = top_copies(gains, kept, state.size)
    net = gains[best] + returns[worst[: len(best)]]
    count = int(((net > space.tolerance) & (np.cumsum(net) <= far)).cumprod().sum())
    swaps = []
    while count:
        swaps.append((best[:count], positions[worst[:count]]))
        count //= 4
    if len(net) and net[0] > far:
        candidates = top(np.where(kept > 0, -gains, -np.inf), len(gains))
        wanted = (near + far) / 2 - returns
        above = np.searchsorted(gains[candidates], wanted)
        partners = candidates[np.clip([above - 1, above], 0, len(candidates) - 1)]
        misses = np.where(partners == positions, np.inf, np.abs(gains[partners] - wanted))
        for pair in top(-misses.ravel(), PAIRS_TRIED):
            swaps.append((partners.ravel()[[pair]], positions[[pair % len(positions)]]))
    return swaps
