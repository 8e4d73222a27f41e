"""The default row search: pool, search, rescan.

Each pass refits the table without the current deletion, which confirms it, and brings back the rows that
score best under that fit. The driver then searches this pool for a better deletion.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import cast

import numpy as np

from subcure_spark.bounds import two_arms
from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import distinct, find, hash_rows, mix, tally
from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.ranking import leading_any, rounded, single, top_copies
from subcure_spark.engine.scan import EVERY_COPY, Arrays, Block, Selection, keeping
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import SETTLED, Fit
from subcure_spark.estimators.tracker import Tracker, cancelled
from subcure_spark.problem.pool import PoolScan, all_cells, largest_pool
from subcure_spark.problem.refit import Copies, Refit, confirm, kept_sums, refit, step_without
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.exhaustive import count_subsets, try_every_set
from subcure_spark.search.moves import descend, polish
from subcure_spark.search.removal import ARBITRARY_ITEMS, Removal, Share
from subcure_spark.search.rounds import POOL_USE, Round, search_in_rounds
from subcure_spark.search.space import SearchSpace, State
from subcure_spark.search.starts import Shares, detours_of
from subcure_spark.spec.limits import LIMITS

MOST_EXHAUSTED_ROWS = 20_000
MOST_SUBSETS = 10_000_000  # where the estimator can screen them, with up to three encoded confounders
MOST_FITS = 50_000  # where each deletion needs a fit of its own


@dataclass(frozen=True)
class _CandidateScores:
    """Rankings: by help overall and in each arm, by leverage, and for narrow ranges by hash and by slightness.

    One more follows for each detour.
    """

    fit: Fit
    direction: float
    error_factor: float
    shift_scale: float
    deleted: np.ndarray
    shares: tuple[Shares, ...]

    def __call__(self, rows: Rows) -> np.ndarray:
        scores = np.empty((6 + len(self.shares), len(rows)))
        scores[0] = rounded(self.direction * self.fit.shifts(rows, self.error_factor), self.shift_scale)
        scores[1:3] = np.where(rows.arm == [[0], [1]], scores[0], -np.inf)
        scores[3] = single(self.fit.leverage(rows))
        scores[4] = rows.cell
        scores[5] = -np.abs(scores[0])
        for line, shares in zip(scores[6:], self.shares, strict=True):
            line[:] = single(shares(self.fit, rows))
        scores[:, find(self.deleted, rows.cell)[0]] = -np.inf
        return scores


class RowRemoval(Removal):
    """An item is a row with its exact copies. A pool holds cells, each of which stands for all its items."""

    def __init__(self, problem: Problem, claims: int = 1) -> None:
        super().__init__(problem, claims)
        self.gone = _with_sizes(problem.sample)

    def search(self) -> Answer:
        return _exhausted(self) if self.problem.options.method == "exhaustive" else _pooled(self.problem)

    def without(self, space: SearchSpace, removed: np.ndarray) -> Copies:
        return Copies.of(space.cells.with_copies(removed))

    def remove(self, space: SearchSpace | None = None, state: State | None = None) -> bool:
        self.gone = _with_sizes(space.cells, state.removed) if space and state else _with_sizes(self.gone.cells)
        return super().remove(space, state)

    def items_of(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        selection = cast(KeySelection, answer.selection)
        return selection.keys, selection.quota

    def leaders(self, count: int) -> np.ndarray:
        problem, fit, encoding = self.problem, self.answer.fit, self.answer.encoding or self.problem.encoding
        key, error_factor, scale = problem.key_columns, problem.goal.error_factor, problem.shift_scale
        is_small = problem.rows <= min(LIMITS.all_held, 8 * count)
        counts = (*((problem.rows, 0) if is_small else self.counts(min(count, self.room))), ARBITRARY_ITEMS)

        def scored(block: Block) -> Arrays:
            shifts = rounded(fit.shifts(block.derive(encoding), error_factor), scale)
            return hash_rows(block, key)[encoding.positions(block)], shifts

        def leading(keys: np.ndarray, shifts: np.ndarray) -> Arrays:
            keys, first = np.unique(keys, return_index=True)
            chosen = leading_any((shifts[first], -shifts[first], mix(keys).astype(float)), counts, len(keys))
            return keys[chosen], shifts[first[chosen]]

        kernel = keeping([*encoding.columns, *key], scored, leading)
        return problem.table.scan(kernel, "ranking the rows for the joint repair")[0]

    def pool(self, keys: np.ndarray) -> Share | None:
        problem, encoding, key = self.problem, self.problem.encoding.raw, self.problem.key_columns

        def found_in(block: Block) -> Arrays:
            rows, places = find(keys, hash_rows(block, key)[encoding.positions(block)])
            return places, np.ones(len(rows), np.int64), block.derive(encoding).cell[rows]

        finding = keeping([*encoding.columns, *key], found_in, distinct)
        items, copies, cells = problem.table.scan(finding, "finding the other claims' rows")
        fresh = np.setdiff1d(cells, self.gone.cells.cell)

        def gather(seen: Problem, anchor: Fit) -> PoolScan:
            return PoolScan(seen, partial(_among, fresh), [len(fresh) + 1])

        if (found := step_without(problem, self.gone, self.answer.fit, "reading those rows", gather)) is None:
            return None
        space = pool_of(replace(found.problem, before=problem.before), found, problem.rows)[0]
        share = Share(space, np.full(len(keys), -1), np.zeros(len(keys), np.int64))
        share.places[items], share.copies[items] = np.searchsorted(space.cells.cell, cells), copies
        return share

    def selection(self, keys: np.ndarray, quota: np.ndarray, copies: np.ndarray) -> Selection:
        return KeySelection(self.problem.key_columns, keys, np.where(quota == copies, EVERY_COPY, quota))


def _with_sizes(cells: Rows, removed: np.ndarray | None = None) -> Copies:
    removed = np.zeros(len(cells)) if removed is None else removed
    return Copies(cells.with_copies(removed).where(removed > 0), cells.copies[removed > 0])


def _among(cells: np.ndarray, rows: Rows) -> np.ndarray:
    scores = np.full((1, len(rows)), -np.inf)
    scores[0, find(cells, rows.cell)[0]] = 0
    return scores


def _exhausted(removal: RowRemoval) -> Answer:
    """The paper's OPT-tuple. The limit falls as each deletion gets dearer to evaluate."""
    problem, estimator, before = removal.problem, removal.problem.estimator, removal.problem.before
    cells = all_cells(problem, MOST_EXHAUSTED_ROWS)
    tracker = Tracker(estimator, estimator.summarise(cells, before), before, cells, True)
    tracker.whole = True  # however long the fixed effects take
    screen = None if problem.goal.error_factor else estimator.model.shortcuts.subset_screen(before, cells)
    allowed = int(MOST_SUBSETS / max(1, ((cells.width + 2) / 6) ** 2.5))
    if screen is None:
        cost = len(cells) / 500 + (cells.width / 30) ** 2 + estimator.absorber.work(cells) / 500
        allowed = int(MOST_FITS / max(1, cost))
    space = SearchSpace(problem, cells, tracker, problem.most_removed)
    known = (
        polish(space, descend(space, start, problem.goal, space.most))
        if (start := space.state(0 * space.copies))
        else None
    )
    size = space.most if known is None or problem.goal.gap(known.statistic) else known.size
    is_likely = all(sets <= allowed for sets in accumulate(count_subsets(space.copies, k + 1) for k in range(size)))
    limit = allowed if is_likely else allowed // 20  # so that a refusal comes quickly
    tried = try_every_set(removal, space, screen, space.most, limit, MOST_FITS)
    if tried.sets > limit:
        none = f"No deletion of fewer than {tried.bound} rows meets the target. " * (tried.bound > 1)
        raise InputError(
            f"{none}--method exhaustive would have to try deletions of up to {size:,} rows, which are more than its "
            f"limit of {allowed:,} for this table and model. Use --method auto, which also proves a bound."
        )
    if tried.fits > MOST_FITS:
        raise InputError(
            "The confounders are so nearly collinear that --method exhaustive needs a full fit for most "
            f"deletions, and its limit is {MOST_FITS:,}. Leave one out, or use --method auto."
        )
    answer = tried.found or removal.refit(space, tried.closest, tried.closest_fit) or problem.unchanged()
    return replace(answer, lower_bound=tried.bound, details={"subsets": tried.sets})


def _pooled(problem: Problem) -> Answer:
    exact = two_arms.optimum(problem, problem.most_removed) if two_arms.is_exact(problem) else None
    answer = exact and exact.rows and confirm(problem, Copies.of(exact.rows), problem.before)
    if not answer or not problem.goal.met(answer.fit):
        first = _RowRound.of(problem, _with_sizes(problem.sample), problem.before, _first_size(problem))
        answer = search_in_rounds(problem, first, exact.size if exact else 1) if first else problem.unchanged()
    return replace(answer, lower_bound=exact.size if exact else None)


class _RowRound(Round):
    """Its fit is only one step, so a model that is not linear may need further passes to settle it."""

    def __init__(self, problem: Problem, found: Refit, pool_size: int) -> None:
        self.problem = problem if found.answer.removed.rows else replace(problem, before=found.answer.fit)
        self.found, self.pool_size, self.answer, self.size = found, pool_size, found.answer, found.answer.removed.rows

    @classmethod
    def of(cls, problem: Problem, deletion: Copies, guess: Fit, pool_size: int) -> "_RowRound | None":
        count = int(deletion.cells.copies.sum())
        purpose = f"refitting without {count:,} rows" if count else "scoring the rows"
        found = step_without(problem, deletion, guess, purpose, partial(_candidates, deletion.cells, pool_size))
        return None if found is None else cls(problem, found, pool_size)

    def pool(self, successes: int) -> tuple[SearchSpace, State | None]:
        found, pool, problem = self.found, self.found.gathered, replace(self.found.problem, before=self.problem.before)
        estimator, is_narrow = problem.estimator, problem.goal.high - problem.goal.low < problem.shift_scale
        with_sample = successes >= 2 and is_narrow and estimator.additive and not estimator.exact_from_sums
        leaders = np.argsort(-pool.scores[0], kind="stable")[: int(POOL_USE * self.pool_size)]
        return pool_of(problem, found, int(found.sizes.sum() + pool.cells.copies[leaders].sum()), with_sample)

    def after(self, space: SearchSpace, proposal: State) -> "_RowRound | None":
        return self.of(
            self.problem, _with_sizes(space.cells, proposal.removed), proposal.fit, _next_size(space, proposal)
        )

    def confirmed(self) -> "_RowRound | None":
        if self.answer.fit.drift < SETTLED or not self.size:
            return self
        (found,) = refit(self.problem, [(Copies(self.found.deletion.cells), self.answer.fit)], "confirming the repair")
        return found and _RowRound(self.problem, found, 0)


def pool_of(problem: Problem, found: Refit, room: int, with_sample: bool = False) -> tuple[SearchSpace, State | None]:
    """The deleted cells and those that the same pass gathered. Unless that is all of them, `room` rows may go."""
    deleted, fresh, estimator = found.deletion.cells, found.gathered.cells, problem.estimator
    cells = concatenate([deleted.with_copies(found.sizes), fresh])
    order, removed = tally(cells.cell, np.concatenate([deleted.copies, np.zeros(len(fresh))]).astype(np.int64))
    cells, whole = cells.take(order), cells.copies.sum() == problem.rows
    sample = _outside_sample(problem, cells) if with_sample else None
    sums, summary = found.sums, partial(estimator.summarise, anchor=found.anchor)
    if estimator.variance.followed and np.any(sums.scores.closed):
        beside = [] if sample is None else [sample.with_copies(np.zeros(len(sample)))]
        followed = Copies(concatenate([cells.with_copies(removed), *beside]).collapsed())
        sums = kept_sums(problem, followed, "summing the candidates' clusters", summary)
    tracker = Tracker(estimator, sums, found.anchor, cells.with_copies(cells.copies - removed), whole, sample)
    if tracker.rest is not None and sample is None and cancelled(tracker.rest, sums):
        rest = kept_sums(problem, Copies(cells), "summing the rows without the wild ones", summary)
        tracker.rest = rest._replace(scores=rest.scores.open_for(cells))
    space = SearchSpace(problem, cells, tracker, problem.most_removed if whole else min(room, problem.most_removed))
    return space, space.state(removed)


def _candidates(deleted: Rows, size: int, problem: Problem, anchor: Fit) -> PoolScan:
    goal = problem.goal
    direction = np.sign(goal.gap(goal.statistic(anchor))) or problem.direction
    if deleted.copies.sum() > 100 and abs(goal.gap(goal.statistic(anchor))) < 100 * problem.shift_scale:
        direction = problem.direction
    shares = () if len(deleted) else tuple(detours_of(problem).values())
    scorer = _CandidateScores(anchor, float(direction), goal.error_factor, problem.shift_scale, deleted.cell, shares)
    per_arm = size // 8  # so that an arm whose rows help less is still there to choose from
    levered = max(size // 4, LIMITS.first_pool // 2)  # rows that hide each other have no influence, only leverage
    return PoolScan(
        problem,
        scorer,
        [size, per_arm, per_arm, levered, LIMITS.arbitrary_items, LIMITS.slight_items, *[size] * len(shares)],
    )


def _outside_sample(problem: Problem, cells: Rows) -> Rows:
    """For a range that is too narrow for a first-order view of the rows outside the pool."""
    weight = problem.sample.copies / problem.profile.sample_rate
    weight[find(cells.cell, problem.sample.cell)[0]] = 0
    return problem.sample.with_copies(weight).where(weight > 0)


def _first_size(problem: Problem) -> int:
    """Room for the cells that a repair needs, as far as the sample can tell."""
    if problem.profile.sample_is_whole:
        return LIMITS.first_pool
    sample, rate, gap = problem.sample, problem.profile.sample_rate, problem.goal.gap(problem.before.effect)
    gains = np.sign(gap) * rounded(problem.before.shifts(sample), problem.shift_scale)
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
    sampled = np.searchsorted(np.cumsum(gains[order] * sample.copies[order]), abs(gap) * rate)
    needed = min(1.4 * sampled / rate, problem.most_removed)
    return max(LIMITS.first_pool, min(int(needed / POOL_USE), largest_pool(problem)))


def _next_size(space: SearchSpace, state: State) -> int:
    """Room for the rows that are still needed at the present rate, and for a choice among them."""
    problem = space.problem
    gap = problem.goal.gap(state.statistic)
    needed = state.size // 4
    if gap:
        gains = np.sign(gap) * space.deletion_shifts(state)
        rate = (
            gains[top_copies(gains, space.copies - state.removed, 100)].mean() if state.size < space.copies.sum() else 0
        )
        needed = max(
            needed, int(min(2 * abs(gap) / max(rate, 1e-6 * problem.shift_scale), problem.most_removed - state.size))
        )
    return max(LIMITS.first_pool, min(2 * needed, largest_pool(problem)))
