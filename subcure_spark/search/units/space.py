"""The row search's view of a pool of units, each of which it sees as one row."""

from dataclasses import replace

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.ranking import rounded, top
from subcure_spark.engine.scan import add, subtract
from subcure_spark.estimators.fit import Fit, Sums
from subcure_spark.estimators.newton import Until
from subcure_spark.estimators.tracker import Tracker, cancelled
from subcure_spark.search.space import SearchSpace, State
from subcure_spark.search.units.pool import Choice, FetchUnits, UnitPool, most_levered
from subcure_spark.search.units.scoring import Scored, joint_shifts

# First order is too rough for a unit of much leverage, so the likeliest and the most levered ones get a trial fit.
LIKELY_TRIALS, LIKELY_LEVERAGE = 6, 0.01
LEVERED_TRIALS, HIGH_LEVERAGE = 8, 0.5
MANY_HELD = 10_000  # rows. With more, a trial fit for each large unit would cost too much


class UnitSpace(SearchSpace):
    """`cells` has each unit's row of highest leverage, by which groups of like units are found."""

    def __init__(self, scored: Scored, choice: Choice, most: int, direction: float) -> None:
        """Makes one pass. `most` units may be deleted in all. `direction` leads from the full table to the goal."""
        problem, self.anchor = scored.problem, scored.answer.fit
        estimator, with_error = problem.estimator, bool(problem.goal.error_factor)
        pool: UnitPool = problem.table.scan(FetchUnits(scored, choice), f"reading {len(choice.units):,} units")
        self.keys, self.direction = scored.keys[choice.units], direction
        self.summed, self.leverage = choice.summed, scored.leverage[choice.units]
        self.is_complete = len(self.keys) == scored.count
        self.start = scored.deleted[choice.units].astype(np.int64)
        frozen = scored.size - int(self.start.sum())

        self.held, self.parts = pool.held, dict(pool.parts)
        is_one_row = scored.sizes[choice.units] == 1
        self._alone = pool.held.where(is_one_row[self.places(pool.held)])
        self._together = pool.held.where(~is_one_row[self.places(pool.held)])
        self.is_plural = ~is_one_row
        self.rows = pool.held
        if len(pool.means):
            self.rows = concatenate(
                [replace(pool.held, weight=pool.held.weighted(np.ones(len(pool.held)))), pool.means]
            )
            for place, part in pool.parts.items():
                means = pool.means.where(pool.means.unit == self.keys[place])
                self.parts[place] = subtract(part, estimator.summarise(means, self.anchor, with_error))
        self._owners = self.places(self.rows)
        kept = self.rows.with_copies(self._kept(self.start))
        whole = self.is_complete and not self.parts
        tracker = Tracker(estimator, estimator.summarise(kept, self.anchor), self.anchor, kept, whole)
        self._outside = pool.outside._replace(
            scores=pool.outside.scores.open_for(self.rows, [part.scores for part in self.parts.values()])
        )
        self._everything = add([self._outside, *self.parts.values()])
        self._lone_tracker = tracker
        tracker = tracker if whole else tracker.beside(self._everything)

        most = min(most - frozen, int(self.start.sum()) + choice.room)
        super().__init__(problem, self.rows, tracker, most)
        self.cells = most_levered(concatenate([pool.held, pool.samples]), self.anchor)
        self.cells = self.cells.with_copies(np.ones(len(self.keys)))
        self.copies, self.frozen = np.ones(len(self.keys), np.int64), frozen
        self.rows_per_item, self.shares = problem.rows / scored.count, scored.shares[:, choice.units]
        self._fit_work += len(self.rows) / 200 + bool(self.parts) * (150 + len(self._everything.scores.keys) / 30)
        self._score_work *= 2 if with_error else 1
        self._returns: tuple[State, np.ndarray] | None = None

    @property
    def is_exact(self) -> bool:
        """Whether a trial fit has the exact effect."""
        return self.tracker.whole or self.problem.estimator.exact_from_sums

    @property
    def fit_work(self) -> float:
        return self._fit_work

    def leverages(self) -> np.ndarray:
        return self.leverage

    def places(self, rows: Rows) -> np.ndarray:
        """Of each row's unit in the pool."""
        units = rows.by_unit()
        return np.searchsorted(self.keys, units.keys)[units.places]

    def fit(self, removed: np.ndarray, near: Fit | None, with_error: bool, enough: Until | None = None) -> Fit | None:
        budget = self.problem.estimator.budget
        known, fit = len(budget.undefined), self._tracker(removed).fit(self._kept(removed), near, with_error, enough)
        budget.undefined_units += [(int(removed.sum()) + self.frozen, cause) for _, cause in budget.undefined[known:]]
        return fit

    def _tracker(self, removed: np.ndarray) -> Tracker:
        if not (gone := [self.parts[place] for place in np.flatnonzero(removed * self.summed).tolist()]):
            return self.tracker
        rest: Sums = subtract(self._everything, add(gone))
        if cancelled(rest, self._everything):
            rest = add([self._outside, *(part for place, part in self.parts.items() if not removed[place])])
        return self._lone_tracker.beside(rest)

    def _kept(self, removed: np.ndarray) -> np.ndarray:
        return self.rows.copies * (1 - removed)[self._owners]

    def deletion_shifts(self, state: State) -> np.ndarray:
        if state.shifts is None:
            self.work += self._score_work
            shifts = self._estimates(state.fit, self._alone, state.fit, self._together, 1.0)
            state.shifts = self._tried(state, shifts, state.removed == 0)
        return state.shifts

    def return_shifts(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        gone = state.removed > 0
        if self._returns is None or self._returns[0] is not state:
            alone, together = (rows.where(gone[self.places(rows)]) for rows in (self._alone, self._together))
            self.work += 200 + self._score_work * len(together) / max(len(self.rows), 1)
            together = self.problem.estimator.absorber.returning((state.fit.view or (lambda rows: rows))(together))
            shifts = self._estimates(state.fit, alone, replace(state.fit, view=None), together, -1.0)
            self._returns = state, self._tried(state, shifts, gone)
        return np.flatnonzero(gone), self._returns[1][gone]

    def _estimates(self, fit: Fit, alone: Rows, joint_fit: Fit, together: Rows, sign: float) -> np.ndarray:
        """A unit of one row has that row's own shift."""
        shifts, error_factor = np.zeros(len(self.keys)), self.problem.goal.error_factor
        if len(alone):
            shifts[self.places(alone)] = fit.shifts(alone, error_factor, sign)
        if len(together):
            places = np.searchsorted(self.keys, together.by_unit().keys)
            shifts[places] = joint_shifts(joint_fit, together, error_factor, sign)[1]
        return rounded(shifts, self.problem.shift_scale)

    def _tried(self, state: State, shifts: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The shifts, with trial fits for large units and for those that first order may misjudge."""
        held = among & self.is_plural & ~self.summed
        likely = top(
            np.where(held & (self.leverage > LIKELY_LEVERAGE), self.direction * shifts, -np.inf), LIKELY_TRIALS
        )
        levered = top(np.where(held & (self.leverage > HIGH_LEVERAGE), self.leverage, -np.inf), LEVERED_TRIALS)
        stepped = self._stepped(state, np.flatnonzero(among & self.summed)) if len(self.rows) > MANY_HELD else {}
        shifts[list(stepped)] = list(stepped.values())
        for place in np.setdiff1d(np.concatenate([likely, levered, np.flatnonzero(among & self.summed)]), [*stepped]):
            removed = state.removed.copy()
            removed[place] ^= 1
            trial = self.state(removed, state)
            shifts[place] = 0.0 if trial is None else trial.statistic - state.statistic
        return rounded(shifts, self.problem.shift_scale)

    def _stepped(self, state: State, places: np.ndarray) -> dict[int, float]:
        """Large units' shifts by one step from sums, so that the held rows are summed once for all of them."""
        estimator, goal, found = self.problem.estimator, self.problem.goal, {}
        if not len(places):
            return {}
        with_error = bool(goal.error_factor)
        sums = self._tracker(state.removed).sums_with(self._kept(state.removed), with_error)[0]
        sums = sums._replace(scores=sums.scores.open_for(None, [self.parts[place].scores for place in places]))
        self.work += self._fit_work + len(places) * self.solve_work
        start = estimator.solve(sums, self.anchor, with_error)
        for place in places.tolist():
            after = add([sums, self.parts[place]]) if state.removed[place] else subtract(sums, self.parts[place])
            if start and not cancelled(after, sums) and (fit := estimator.solve(after, self.anchor, with_error)):
                found[place] = goal.statistic(fit) - goal.statistic(start)
        return found
