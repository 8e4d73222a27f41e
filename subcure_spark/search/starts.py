"""Other places to start from, where no single step helps.

Rows that mask each other have no influence one at a time, but they have together. With an instrument, the effect
changes sign through infinity once the first stage does. And emptying small clusters takes degrees of freedom from a
t test.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import Keyed
from subcure_spark.engine.ranking import rounded, single, top, top_copies
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.statement import Problem
from subcure_spark.search.space import SearchSpace, State

GAPS_TRIED = 3
SCREENING_WORK = 150_000
MOST_LAYERS = 40  # each a quarter of those before it, so they reach 20,000 rows
HIGH_LEVERAGE = 10  # times the mean
LEAST_LEVERAGE = 5e-4  # rows below it hide nothing unless there are thousands, which show as a clump
CLUSTERS_LEFT = (50, 30, 20, 15, 12, 10, 9, 8, 7, 6, 5, 4, 3, 2)

Shares = Callable[[Fit, Rows], np.ndarray]  # they add up over the rows of a unit
Detour = Callable[[SearchSpace, State, np.ndarray, int], Iterator[State]]


def group_starts(space: SearchSpace, origin: State, most: int, count: int, strict: bool) -> list[State]:
    """The `count` most promising states that each delete one group of at most `most` rows.

    With `strict`, only those that promise more than `origin` does.
    """
    if not count:
        return []
    stop = space.work + SCREENING_WORK
    seen: set[bytes] = set()
    found: list[tuple[float, int, State]] = []
    for group in _groups(space, origin):
        size = (space.copies - origin.removed)[group].sum()
        if not 1 < size <= most - origin.size or (name := np.sort(group).tobytes()) in seen:
            continue
        if (space.work > stop and len(seen) > (2 if space.is_tame else 24)) or space.problem.out_of_time():
            break
        seen.add(name)
        if state := _without(space, origin, group):
            found = sorted([*found, (_outlook(space, state, most), len(seen), state)])[:count]
            state.shifts = None
    layers = [(_outlook(space, state, most), i, state) for i, state in enumerate(_peeled(space, origin, most))]
    bar = _outlook(space, origin, most)
    starts = [state for outlook, _, state in found if outlook < bar or not strict]
    return starts + [state for outlook, _, state in sorted(layers)[:2] if outlook < bar]


def most_promising(space: SearchSpace, states: Iterator[State], most: int, count: int) -> list[State]:
    return sorted(states, key=lambda state: _outlook(space, state, most))[:count]


def _without(space: SearchSpace, state: State, group: np.ndarray) -> State | None:
    removed = state.removed.copy()
    removed[group] = space.copies[group]
    return space.state(removed, state)


def _peeled(space: SearchSpace, origin: State, most: int) -> Iterator[State]:
    """Delete the rows of highest leverage, refit, and look again: a wild row hides those that are less wild."""
    state: State | None = origin
    for _ in range(MOST_LAYERS):
        assert state is not None
        leverage = np.where(space.copies > state.removed, state.fit.leverage(space.cells), 0)
        leverage = rounded(leverage, 1 / space.problem.rows)
        high = leverage > max(HIGH_LEVERAGE * (space.cells.width + 1) / state.fit.count, LEAST_LEVERAGE)
        layer = top(np.where(high, leverage, -np.inf), 1 + (state.size - origin.size) // 4)
        state = _without(space, state, layer) if len(layer) else None
        if state is None or state.size > most:
            return
        yield state
        state.shifts = None


def _outlook(space: SearchSpace, state: State, most: int) -> float:
    """To first order, the rows that a repair from this state would need in all."""
    gap = space.problem.goal.gap(state.statistic)
    if not gap:
        return state.size
    gains = np.sign(gap) * space.deletion_shifts(state)
    closed = np.cumsum(np.maximum(gains[top_copies(gains, space.copies - state.removed, most)], 0))
    if len(closed) and closed[-1] >= abs(gap):
        return state.size + float(np.searchsorted(closed, abs(gap))) + 1
    rough = state.size + most * abs(gap) / max(closed[-1] if len(closed) else 0, 1e-6 * abs(gap))
    return float(rounded(np.array(rough), 1.0))


def _groups(space: SearchSpace, origin: State) -> Iterator[np.ndarray]:
    """Positions of clumps in leverage and in each numeric column's tails, then of whole categories."""
    cells = space.cells
    for group in _clumps(space, origin):
        yield group
        yield from (group[cells.arm[group] == arm] for arm in (0, 1))
    pulls = np.abs(space.deletion_shifts(origin)) * cells.copies
    ranked = []
    for codes in cells.codes:
        sizes, totals = np.bincount(codes, cells.copies), np.bincount(codes, pulls)
        ranked += [(-totals[code] / sizes[code], code, codes) for code in np.flatnonzero(sizes)]
    for _, code, codes in sorted(ranked, key=lambda entry: entry[:2]):
        group = np.flatnonzero(codes == code)
        yield group
        yield from (group[cells.arm[group] == arm] for arm in (0, 1))


def _clumps(space: SearchSpace, origin: State) -> Iterator[np.ndarray]:
    cells = space.cells
    leverage = rounded(origin.fit.leverage(cells), 1 / space.problem.rows)
    yield from _above_gaps(np.log(np.maximum(leverage, 1e-300)), GAPS_TRIED)
    for values in cells.dense[1:]:
        yield from _above_gaps(values, 1)
        yield from _above_gaps(-values, 1)
    for arm in (0, 1):
        yield from _above_gaps(np.where(cells.arm == arm, leverage, -np.inf), 1)


def _above_gaps(values: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The upper tails that end at the widest gaps, favouring long tails over single outliers."""
    order = top(values, len(values) * 3 // 4)
    gaps = -np.diff(values[order]) * np.sqrt(np.arange(1, max(len(order), 1)))
    for end in top(np.where(gaps > 0, gaps, -np.inf), count):
        yield order[: end + 1]


def detours_of(problem: Problem) -> dict[Detour, Shares]:
    """Those that apply, each with the scores by which it picks rows."""
    goal, found = problem.goal, dict[Detour, Shares]()
    if problem.encoding.instruments:
        found[_past_the_first_stage] = _of_the_first_stage
    has_few = len(problem.before.ways) == 1 and not problem.estimator.variance.has_many_clusters
    if has_few and goal.freedom and goal.error_factor and not goal.evidence:
        found[_without_small_clusters] = _of_its_cluster
    return found


def _of_the_first_stage(fit: Fit, rows: Rows) -> np.ndarray:
    return fit.first_stage_shares(rows)


def _of_its_cluster(fit: Fit, rows: Rows) -> np.ndarray:
    return 1 / np.maximum(fit.lookup.sizes(rows), 1)


def detour_starts(space: SearchSpace, origin: State, most: int) -> Iterator[State]:
    for place, (detour, shares) in enumerate(detours_of(space.problem).items()):
        scores = shares(origin.fit, space.cells) if space.shares is None else space.shares[place]
        yield from detour(space, origin, scores, most - origin.size)


def _past_the_first_stage(space: SearchSpace, origin: State, shares: np.ndarray, most: int) -> Iterator[State]:
    """The fewest of the rows that most support the first stage without which the statistic is in or past the goal."""
    goal = space.problem.goal
    order = top_copies(np.where(shares > 0, single(shares), -np.inf), space.copies - origin.removed, most)

    def has_passed(count: int) -> bool:
        state = space.moved(origin, delete=order[:count])
        return state is not None and goal.gap(state.statistic) * goal.gap(origin.statistic) <= 0

    count = int(np.searchsorted(np.cumsum(shares[order]), 1)) + 1
    if count > len(order) + len(order) // 4:
        return
    while not has_passed(count := min(count, len(order))):
        if count == len(order) or space.problem.out_of_time():
            return
        count += 1 + count // 8
    if state := space.moved(origin, delete=order[: bisect_left(range(count), True, key=has_passed)]):
        yield state


def _without_small_clusters(space: SearchSpace, origin: State, shares: np.ndarray, most: int) -> Iterator[State]:
    """Of the clusters that the pool holds whole, the cheapest go first."""
    assert space.cells.cluster is not None and origin.fit.clusters is not None
    clusters, kept = Keyed.of(space.cells.cluster), space.copies - origin.removed
    costs, emptied = clusters.totals(np.stack([kept, kept * shares]))
    order = np.argsort(single(costs / np.maximum(emptied, 1e-9)), kind="stable")
    order = order[emptied[order] > 1 - 1e-6]
    counts = np.searchsorted(np.cumsum(emptied[order]), origin.fit.clusters - np.array(CLUSTERS_LEFT) + 1e-3)
    for count in np.unique(counts[counts > 0]):
        removed = np.where(np.isin(clusters.places, order[:count]), space.copies, origin.removed)
        if costs[order[:count]].sum() <= most and (state := space.state(removed, origin)):
            yield state
