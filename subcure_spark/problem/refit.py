"""Refit the full table without a selection, or without copies of cells. Every effect after comes from here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import checksum, find, hash_rows, tally
from subcure_spark.engine.identity import Digest, KeySelection
from subcure_spark.engine.scan import EVERY_COPY, Block, Kernel, Scan, Selection, each_of, named, total
from subcure_spark.errors import SubcureError
from subcure_spark.estimators.fit import Budget, Fit, Sums
from subcure_spark.estimators.newton import FAILURES, FreshSummary, Newton, Until, is_settled
from subcure_spark.problem.full_fits import (
    WithoutCells,
    WithoutSelected,
    absorb,
    fit_and_recall,
    kept_sums_of,
    refreshed,
)
from subcure_spark.problem.statement import Answer, Problem

T = TypeVar("T")
Gather = Callable[[Problem, Fit], Kernel[Any]]


class KeptRows(NamedTuple):
    """One pass's sums over the kept rows, and the deleted rows. `sizes` counts each deleted cell's copies in all."""

    sums: Any
    selection: Selection
    digest: Digest
    sizes: np.ndarray = np.zeros(0)


class Selected(NamedTuple):
    """The rows of a selection that takes all copies of a row or none."""

    selection: Selection | None

    @property
    def is_empty(self) -> bool:
        return self.selection is None

    def kernel(self, problem: Problem, summary: Callable[[Rows], T]) -> Scan[tuple[T, Digest]]:
        return kept_sums_of(problem.encoding, summary, self.selection)

    def kept(self, kernel: Scan[tuple[T, Digest]], found: tuple[T, Digest]) -> KeptRows:
        return KeptRows(found[0], self.selection or KeySelection.nothing(), found[1])

    def absorbed(self, problem: Problem, guess: Fit) -> "tuple[Problem, Selected, Fit] | None":
        """With the fixed effects of the kept rows."""
        if self.selection is None:
            return problem, self, guess
        kept = WithoutSelected(self.selection, problem.encoding.raw)
        found = absorb(problem.table, problem.estimator, guess, kept, self.selection)
        return found and (replace(problem, encoding=found.encoding, estimator=found.estimator), self, found.anchor)


class Copies(NamedTuple):
    """Distinct cells in hash order, each with the copies that go. Each gives up its rows of lowest key.

    With their `sizes`, which save a pass, they and the problem's sample are also shown under the new fixed effects.
    """

    cells: Rows
    sizes: np.ndarray | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Copies":
        return cls(rows.where(rows.copies > 0).collapsed())

    @property
    def is_empty(self) -> bool:
        return not len(self.cells)

    def kernel(self, problem: Problem, summary: Callable[[Rows], T]) -> "_MemberScan[T]":
        return _MemberScan(problem, self.cells, summary)

    def kept(self, scan: "_MemberScan[T]", members: "_Members[T]") -> KeptRows:
        quota = scan.quotas(members.places, members.copies)
        if quota.sum() != scan.wanted.sum():
            raise SubcureError("The rows chosen for deletion were not all found again. Please report this fault.")
        cells, order, sums = self.cells, np.argsort(members.keys), members.sums
        quota = np.where(quota == members.copies, EVERY_COPY, quota)
        if scan.encoding.view is None:
            sums = total([sums, scan.summary(cells.with_copies(members.sizes - cells.copies))])
        digest = Digest(int(scan.wanted.sum()), checksum(cells.cell * scan.wanted.view(np.uint64)))
        return KeptRows(sums, KeySelection(scan.key_columns, members.keys[order], quota[order]), digest, members.sizes)

    def absorbed(self, problem: Problem, guess: Fit) -> "tuple[Problem, Copies, Fit] | None":
        if not len(cells := self.cells):
            return problem, self, guess
        sizes = self.sizes
        if sizes is None:
            sizes = problem.table.scan(self.kernel(problem, len), "counting the copies").sizes
        absorbed = absorb(problem.table, problem.estimator, guess, WithoutCells(cells.cell, 1 - cells.copies / sizes))
        if absorbed is None:
            return None
        problem = replace(problem, encoding=absorbed.encoding, estimator=absorbed.estimator)
        if self.sizes is None:
            return problem, self, absorbed.anchor
        fit, recalled = fit_and_recall(
            problem.table, absorbed, np.union1d(cells.cell, problem.sample.cell), "refitting"
        )
        problem = replace(problem, sample=refreshed(problem.sample, recalled))
        return None if fit is None else (problem, self._replace(cells=refreshed(cells, recalled)), fit)


Deletion = Selected | Copies


@dataclass(frozen=True)
class _Members(Generic[T]):
    """The sums over all other rows; each deleted cell's size; and its lowest keys, with their copies."""

    sums: T
    sizes: np.ndarray
    keys: np.ndarray
    places: np.ndarray
    copies: np.ndarray


class _MemberScan(Generic[T]):
    def __init__(self, problem: Problem, deleted: Rows, summary: Callable[[Rows], T]) -> None:
        self.encoding, self.summary = problem.encoding, summary
        self.cells, self.wanted = deleted.cell, deleted.copies.astype(np.int64)
        self.key_columns = problem.key_columns if len(deleted) else ()
        self.columns = tuple(dict.fromkeys([*self.encoding.columns, *self.key_columns]))

    def __call__(self, block: Block) -> _Members[T]:
        rows = block.derive(self.encoding)
        members, places = find(self.cells, rows.cell)
        if self.encoding.view is None:  # a view has the kept copies already
            weight = np.ones(len(rows))
            weight[members] = 0
            rows = rows.with_copies(weight)
        keys = hash_rows(block.take(self.encoding.positions(block)[members], self.key_columns), self.key_columns)
        sums = self.summary(rows.following(members))
        sizes = np.bincount(places, minlength=len(self.cells))
        return self.merge([_Members(sums, sizes, keys, places, np.ones(len(keys), np.int64))])

    def merge(self, parts: list[_Members[T]]) -> _Members[T]:
        keys, places, copies = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "places", "copies")
        )
        distinct, copies = tally(keys, copies)
        by_cell = np.argsort(places[distinct], kind="stable")
        keys, places, copies = keys[distinct][by_cell], places[distinct][by_cell], copies[by_cell]
        needed = self.quotas(places, copies) > 0
        sums, sizes = total([part.sums for part in parts]), np.sum([part.sizes for part in parts], axis=0)
        return _Members(sums, sizes, keys[needed], places[needed], copies[needed])

    def quotas(self, places: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """How many copies of each key go, where each cell gives up its lowest keys first."""
        earlier = np.cumsum(copies) - copies
        return np.clip(self.wanted[places] - (earlier - earlier[np.searchsorted(places, places)]), 0, copies)


class Refit(NamedTuple):
    """The last pass of a fit. The answer's fit is one step from `anchor`, at which `sums` and `gathered` were taken.

    `problem` and `deletion` show the rows as that pass saw them, which differs from before if there are fixed effects.
    """

    answer: Answer
    problem: Problem
    deletion: Any
    sizes: np.ndarray
    anchor: Fit
    sums: Sums
    gathered: Any


def confirm(problem: Problem, deletion: Deletion, guess: Fit) -> Answer | None:
    (found,) = refit(problem, [(deletion, guess)], "confirming the repair")
    return found and found.answer


def step_without(problem: Problem, deletion: Deletion, guess: Fit, purpose: str, gather: Gather) -> Refit | None:
    """One pass, unless wild rows have come or gone. Only a fit whose drift is below `SETTLED` may be reported."""
    return refit(problem, [(deletion, guess)], purpose, gather, lambda _, fit: fit.precise)[0]


def kept_sums(problem: Problem, deletion: Any, purpose: str, summary: Callable[[Rows], Any]) -> Any:
    kernel = deletion.kernel(problem, summary)
    return deletion.kept(kernel, problem.table.scan(kernel, purpose)).sums


def refit(
    problem: Problem,
    guesses: Sequence[tuple[Deletion, Fit]],
    purpose: str,
    gather: Gather | None = None,
    until: Until = is_settled,
) -> list[Refit | None]:
    """The fits share their passes. `gather` makes one more kernel for each pass that may be a fit's last.

    A deletion is no repair, and gets None, if the effect is then not identified or cannot be computed.
    """
    found: list[Refit | None] = [None] * len(guesses)
    running: dict[int, tuple[Problem, Any, Newton]] = {}

    @contextmanager
    def giving_up(place: int) -> Iterator[None]:
        try:
            yield
        except FAILURES:
            problem.estimator.budget.give_up()
            running.pop(place, None)

    def is_done(anchor: Fit, fit: Fit) -> bool:
        return anchor.is_close and until(anchor, fit)

    for place, (deletion, guess) in enumerate(guesses):
        with giving_up(place):
            if start := (problem, deletion, guess) if problem.estimator.additive else deletion.absorbed(problem, guess):
                seen, deletion, guess = start
                measure = partial(kept_sums, seen, deletion, purpose)
                running[place] = seen, deletion, Newton(seen.estimator, guess, measure, is_done)
    while running:
        summing, kernels = {}, []
        for place, (seen, deletion, newton) in running.items():
            summing[place] = deletion.kernel(seen, FreshSummary(seen.estimator, newton.anchor, deletion.is_empty))
            gathering = gather(seen, newton.anchor) if gather and newton.anchor.is_close else None
            kernels.append(named(summed=summing[place], gathered=gathering))
        for place, result in zip(summing, problem.table.scan(each_of(kernels), purpose), strict=True):
            seen, deletion, newton = running[place]
            kept = deletion.kept(summing[place], result.summed)
            with giving_up(place):
                newton.advance_by_pass(kept.sums)
            if newton.has_ended and running.pop(place) and newton.fit is not None:
                if (fit := problem.true_fit(kept.selection) if problem.true_fit else newton.fit) is None:
                    continue
                answer = Answer(kept.selection, kept.digest, fit, encoding=seen.encoding)
                found[place] = Refit(answer, seen, deletion, kept.sizes, newton.anchor, kept.sums.sums, result.gathered)
    return found


def fits_without(problem: Problem, selections: Sequence[Selection], purpose: str) -> list[Fit | None]:
    """For a check. These are no trials of the search, so neither its time limit nor its warnings concern them."""
    problem = replace(problem, estimator=replace(problem.estimator, budget=Budget()))
    found = refit(problem, [(Selected(selection), problem.before) for selection in selections], purpose)
    return [None if each is None else each.answer.fit for each in found]
