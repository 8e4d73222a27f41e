"""What each claim does in a joint search: name its best items, bring a pool of all claims' items, and refit.

An item is a row's key or a unit's, which all claims share.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import find, hash_rows, mix, places_in, tally
from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.ranking import rounded, top
from subcure_spark.engine.scan import Block
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import confirm, step_without
from subcure_spark.problem.deletions import Copies
from subcure_spark.problem.full_fits import identified
from subcure_spark.problem.pool import PoolScan, largest_pool, leaders_of
from subcure_spark.problem.statement import Problem
from subcure_spark.search.joint.joint_space import Share
from subcure_spark.search.rows.pooled import pool_of
from subcure_spark.search.rows.search_space import State
from subcure_spark.search.units.choosing import ALL_HELD, MOST_SUMMED, Choice, are_large
from subcure_spark.search.units.describing import describe
from subcure_spark.search.units.membership import UnitSelection
from subcure_spark.search.units.scoring import refit_and_score, without_units
from subcure_spark.search.units.unit_space import UnitSpace

ARBITRARY = 1_024  # items, for steps of every size
NO_ITEMS = np.zeros(0, np.uint64)


class ClaimSide(ABC):
    """`own` is the claim's repair alone, and `answer` the fresh fit without the joint deletion so far."""

    def __init__(self, problem: Problem, own: Answer, claims: int) -> None:
        self.problem, self.own, self.answer = problem, own, problem.unchanged()
        self.room = largest_pool(problem) // claims  # for the rows that it adds to the pools

    @property
    def direction(self) -> float:
        goal = self.problem.goal
        return float(np.sign(goal.gap(goal.statistic(self.problem.before))))

    def counts(self, count: int) -> tuple[int, int]:
        """Of the items that raise the statistic, and of those that lower it."""
        return {1.0: (count, count // 8), -1.0: (count // 8, count), 0.0: (count // 2, count // 2)}[self.direction]

    @property
    def is_met(self) -> bool:
        return self.problem.goal.met(self.answer.fit)

    @property
    @abstractmethod
    def own_items(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys of its own repair, and at least how many copies of each go."""

    @abstractmethod
    def leaders(self, count: int) -> np.ndarray: ...

    @abstractmethod
    def pool(self, keys: np.ndarray) -> tuple[Share, np.ndarray] | None:
        """Also each item's copies. The keys are sorted, and include the deletion so far."""

    @abstractmethod
    def refit(self, state: State | None) -> bool:
        """Without what a state of the last pool deletes, or else with all rows. False if there is then no effect."""

    def described(self) -> Answer:
        return self.answer


@dataclass(frozen=True, eq=False)
class _LeadingRows:
    """A kernel: the sorted keys of the rows that lead in each direction or by hash, and their shifts."""

    encoding: Encoding
    key_columns: tuple[str, ...]
    fit: Fit
    error_factor: float
    scale: float
    counts: tuple[int, int, int]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.encoding.columns, *self.key_columns]))

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        shifts = rounded(self.fit.shifts(block.derive(self.encoding), self.error_factor), self.scale)
        return self.merge([(hash_rows(block, self.key_columns)[self.encoding.positions(block)], shifts)])

    def merge(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        keys, shifts = map(np.concatenate, zip(*parts, strict=True))
        keys, first = np.unique(keys, return_index=True)
        shifts, is_chosen = shifts[first], np.zeros(len(keys), bool)
        for scores, count in zip((shifts, -shifts, mix(keys).astype(float)), self.counts, strict=True):
            is_chosen[leaders_of(scores, -np.inf, count)] = True
        return keys[is_chosen], shifts[is_chosen]


@dataclass(frozen=True, eq=False)
class _FindCells:
    """A kernel: the places of those `keys` that the claim analyses, and their cells and copies."""

    encoding: Encoding
    key_columns: tuple[str, ...]
    keys: np.ndarray

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.encoding.columns, *self.key_columns]))

    def __call__(self, block: Block) -> tuple[np.ndarray, ...]:
        rows, places = find(self.keys, hash_rows(block, self.key_columns)[self.encoding.positions(block)])
        return self.merge([(places, block.derive(self.encoding).cell[rows], np.ones(len(rows), np.int64))])

    def merge(self, parts: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
        places, cells, copies = map(np.concatenate, zip(*parts, strict=True))
        first, copies = tally(places, copies)
        return places[first], cells[first], copies


def _among(cells: np.ndarray, rows: Rows) -> np.ndarray:
    scores = np.full((1, len(rows)), -np.inf)
    scores[0, find(cells, rows.cell)[0]] = 0
    return scores


class RowSide(ClaimSide):
    def __init__(self, problem: Problem, own: Answer, claims: int) -> None:
        super().__init__(problem, own, claims)
        self.cells = nothing = problem.sample.take(np.zeros(0, np.intp))
        self.deletion = Copies(nothing, nothing.copies)

    @property
    def own_items(self) -> tuple[np.ndarray, np.ndarray]:
        selection = cast(KeySelection, self.own.selection)
        return selection.keys, selection.quota

    def leaders(self, count: int) -> np.ndarray:
        problem = self.problem
        counts = (problem.rows, 0) if problem.rows <= min(ALL_HELD, 8 * count) else self.counts(min(count, self.room))
        seen = self.answer.encoding or problem.encoding, problem.key_columns, self.answer.fit
        kernel = _LeadingRows(*seen, problem.goal.error_factor, problem.shift_scale, (*counts, ARBITRARY))
        return problem.table.scan(kernel, "ranking the rows for the joint repair")[0]

    def pool(self, keys: np.ndarray) -> tuple[Share, np.ndarray] | None:
        problem = self.problem
        finding = _FindCells(problem.encoding.raw, problem.key_columns, keys)
        items, cells, copies = problem.table.scan(finding, "finding the other claims' rows")
        fresh = np.setdiff1d(cells, self.deletion.cells.cell)

        def gather(seen: Problem, anchor: Fit) -> PoolScan:
            return PoolScan(seen, partial(_among, fresh), [len(fresh) + 1])

        if (found := step_without(problem, self.deletion, self.answer.fit, "reading those rows", gather)) is None:
            return None
        space = pool_of(replace(found.problem, before=problem.before), found, problem.rows)[0]
        self.cells, places, sizes = space.cells, np.full(len(keys), -1), np.zeros(len(keys), np.int64)
        places[items], sizes[items] = np.searchsorted(space.cells.cell, cells), copies
        return Share(space, places), sizes

    def refit(self, state: State | None) -> bool:
        removed = np.zeros(len(self.cells)) if state is None else state.removed
        self.deletion = Copies(self.cells.with_copies(removed).where(removed > 0), self.cells.copies[removed > 0])
        if state is None or not state.size:
            self.answer = self.problem.unchanged()
        elif answer := confirm(self.problem, Copies(self.deletion.cells), state.fit):
            self.answer = answer
        else:
            return False
        return True


class UnitSide(ClaimSide):
    def __init__(self, problem: Problem, own: Answer, claims: int) -> None:
        super().__init__(problem, own, claims)
        self.keys = self.deleted = NO_ITEMS
        self.most_summed = max(MOST_SUMMED // claims, 8)
        self.first = self.scored = identified(refit_and_score(problem, None, problem.before), problem.query)

    @property
    def own_items(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.own.selection.keys if isinstance(self.own.selection, UnitSelection) else NO_ITEMS
        return keys, np.ones(len(keys), np.int64)

    def leaders(self, count: int) -> np.ndarray:
        if len(self.deleted):
            self.scored = refit_and_score(self.problem, self.deleted, self.answer.fit) or self.scored
        scored, chosen = self.scored, []
        if self.problem.rows <= ALL_HELD:
            return scored.keys
        large, rankings = are_large(scored), (scored.steps, -scored.steps, mix(scored.keys).astype(float))
        for scores, wanted in zip(rankings, (*self.counts(count), ARBITRARY // 8), strict=True):
            order, share = top(scores, wanted), wanted / (1.25 * count + ARBITRARY // 8)
            held, summed = np.cumsum(np.where(large[order], 0, scored.sizes[order])), np.cumsum(large[order])
            chosen.append(order[(held <= share * self.room) & (summed <= max(share * self.most_summed, 2))])
        return scored.keys[np.concatenate(chosen)]

    def pool(self, keys: np.ndarray) -> tuple[Share, np.ndarray] | None:
        scored = self.scored
        if len(scored.keys) < scored.count:
            if (found := refit_and_score(self.problem, self.deleted, self.answer.fit, keys)) is None:
                return None
            scored = found
        units = np.flatnonzero(np.isin(scored.keys, keys))
        choice = Choice(units, are_large(scored)[units], len(units), units[:0])
        space = UnitSpace(scored, choice, scored.count, self.direction or 1.0)
        self.keys, places = space.keys, places_in(space.keys, keys)
        is_there = places < len(space.keys)
        return Share(space, np.where(is_there, places, -1)), is_there.astype(np.int64)

    def refit(self, state: State | None) -> bool:
        self.deleted = NO_ITEMS if state is None else self.keys[state.removed > 0]
        if state is None or not state.size:
            self.answer, self.scored = self.problem.unchanged(), self.first
        elif answer := confirm(self.problem, without_units(self.problem, self.deleted), state.fit):
            self.answer = answer
        else:
            return False
        return True

    def described(self) -> Answer:
        return replace(self.answer, units=describe(self.problem, self.first, None, self.deleted))
