"""Delete the most helpful rows, in batches that shrink as the goal comes near."""

import numpy as np

from subcure_spark.engine.ranking import top_copies
from subcure_spark.search.rows.search_space import SearchSpace, State, heading
from subcure_spark.spec.target import Goal

GAP_SHARE = 0.25
MOST_REFUSALS = 12


def descend(space: SearchSpace, state: State, goal: Goal, most: int, barred: np.ndarray | None = None) -> State:
    """Ends at the goal, at `most` rows, or where no row helps. Rows that would jump the goal are skipped."""
    barred = np.zeros(len(space.copies), bool) if barred is None else barred.copy()
    refusals = 0
    while goal.gap(state.statistic) and state.size < most and refusals < MOST_REFUSALS:
        direction, near, far = heading(goal, state.statistic)
        gains = direction * space.deletion_shifts(state)
        gains = np.where((gains > 0) & (gains <= far) & ~barred, gains, -np.inf)
        longest = min(most - state.size, max(1, int(state.fit.count / space.rows_per_item) // 50))
        batch = top_copies(gains, space.copies - state.removed, longest)
        if not len(batch):
            break
        batch = batch[: max(1, int(np.searchsorted(np.cumsum(gains[batch]), GAP_SHARE * near)))]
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
