"""Push a deletion of cells back over the full table: name its rows, and refit without them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from subcure_spark.design.conditioning import ImpreciseError
from subcure_spark.design.rows import Rows
from subcure_spark.engine.fingerprint import Digest
from subcure_spark.engine.hashing import checksum, find, hash_rows, tally
from subcure_spark.engine.identity import KeySelection
from subcure_spark.engine.scan import EVERY_COPY, Block, Both, Kernel
from subcure_spark.engine.sums import add
from subcure_spark.errors import SubcureError
from subcure_spark.estimators.fresh import FreshSummary, FreshSums, UnsettledError, fresh_fit, serves
from subcure_spark.estimators.interface import Fit, Sums
from subcure_spark.estimators.tracker import Tracker, cancelled
from subcure_spark.problem.absorbed import Absorbed, WithoutCells, fit_and_recall, refreshed
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem

T = TypeVar("T")
X = TypeVar("X")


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
        sums = self.summary(rows)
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
        sums, sizes = add([part.sums for part in parts]), np.sum([part.sizes for part in parts], axis=0)
        return _Members(sums, sizes, keys[needed], places[needed], copies[needed])

    def quotas(self, places: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """How many copies of each key go, where each cell gives up its lowest keys first."""
        earlier = np.cumsum(copies) - copies
        return np.clip(self.wanted[places] - (earlier - earlier[np.searchsorted(places, places)]), 0, copies)


@dataclass(frozen=True)
class Check(Generic[T]):
    """One pass's view of the table without some rows. `sizes` counts each deleted cell's copies in all."""

    sums: T
    sizes: np.ndarray
    selection: KeySelection
    digest: Digest

    def answer(self, fit: Fit) -> Answer:
        return Answer(self.selection, self.digest, fit)


def check_cells(problem: Problem, deleted: Rows, summary: Callable[[Rows], T], purpose: str) -> Check[T]:
    """One pass. `deleted` holds distinct cells in hash order, each with the copies that go."""
    scan = _MemberScan(problem, deleted, summary)
    return _checked(scan, deleted, problem.table.scan(scan, purpose))


def _checked(scan: _MemberScan[T], deleted: Rows, members: _Members[T]) -> Check[T]:
    quota = scan.quotas(members.places, members.copies)
    if quota.sum() != scan.wanted.sum():
        raise SubcureError("The rows chosen for deletion were not all found again. Please report this fault.")
    order = np.argsort(members.keys)
    quota = np.where(quota == members.copies, EVERY_COPY, quota)
    spared = None if scan.encoding.view else scan.summary(deleted.with_copies(members.sizes - deleted.copies))
    return Check(
        add([members.sums, spared]),
        members.sizes,
        KeySelection(scan.key_columns, members.keys[order], quota[order]),
        Digest(int(scan.wanted.sum()), checksum(deleted.cell * scan.wanted.view(np.uint64))),
    )


@dataclass(frozen=True)
class Round(Generic[X]):
    """A pass that refits without some rows and gathers more candidates. `fit` is one step from `anchor`.

    `problem` and `deleted` show the rows as the pass saw them, which differs from before if there are fixed effects.
    """

    problem: Problem
    deleted: Rows
    check: Check[FreshSums]
    candidates: X
    anchor: Fit
    fit: Fit

    @property
    def sums(self) -> Sums:
        return self.check.sums.sums


def refit_and_scan(
    problem: Problem,
    deleted: Rows,
    anchor: Fit,
    purpose: str,
    gather: Callable[[Problem, Fit], Kernel[X]],
    sizes: np.ndarray | None = None,
) -> Round[X] | None:
    """One pass, or more if there are fixed effects, or if wild rows have come or gone so that the anchor is useless."""
    if not problem.estimator.additive and len(deleted):
        if (seen := _seen_without(problem, deleted, sizes, anchor, purpose)) is None:
            return None
        problem, deleted, anchor = seen
    estimator = problem.estimator

    def scan_at(anchor: Fit) -> tuple[Check[FreshSums], X]:
        scan = _MemberScan(problem, deleted, FreshSummary(estimator, anchor, not len(deleted)))
        members, candidates = problem.table.scan(Both(scan, gather(problem, anchor)), purpose)
        return _checked(scan, deleted, members), candidates

    check, candidates = scan_at(anchor)
    fit = fresh_fit(estimator, anchor, check.sums) if serves(estimator, anchor, check.sums) else None
    if fit is None or (estimator.one_step and not fit.precise):
        if (settled := _confirmed(problem, deleted, anchor)) is None:
            return None
        anchor = settled.fit
        check, candidates = scan_at(anchor)
        fit = fresh_fit(estimator, anchor, check.sums)
    return None if fit is None else Round(problem, deleted, check, candidates, anchor, fit)


def _absorbed_without(problem: Problem, deleted: Rows, sizes: np.ndarray | None, guess: Fit) -> Absorbed | None:
    """`sizes` are the deleted cells' copies in all. Where they are not known, a pass counts them."""
    if sizes is None:
        sizes = check_cells(problem, deleted, _nothing, "counting the copies").sizes
    return problem.absorbed(WithoutCells(deleted.cell, 1 - deleted.copies / sizes), guess)


class _Nothing(NamedTuple):
    total: float = 0.0


def _nothing(rows: Rows) -> _Nothing:
    return _Nothing()


def _seen_without(
    problem: Problem, deleted: Rows, sizes: np.ndarray | None, guess: Fit, purpose: str
) -> tuple[Problem, Rows, Fit] | None:
    """The problem and the deleted rows under the fixed effects of the other rows, and a fit with the exact effect."""
    if (absorbed := _absorbed_without(problem, deleted, sizes, guess)) is None:
        return None
    try:
        fit, recalled = fit_and_recall(problem.table, absorbed, np.union1d(deleted.cell, problem.sample.cell), purpose)
    except (ImpreciseError, UnsettledError):
        problem.estimator.budget.give_up()
        return None
    seen = replace(problem.seen_as(absorbed), sample=refreshed(problem.sample, recalled))
    return None if fit is None else (seen, refreshed(deleted, recalled), fit)


def pool_tracker(found: Round[X], cells: Rows, removed: np.ndarray, stand_ins: Rows | None) -> Tracker:
    """`cells` have all their copies, of which `removed` were deleted in the round."""
    problem = found.problem
    estimator, whole = problem.estimator, cells.copies.sum() == problem.rows
    tracker = Tracker(estimator, found.sums, found.anchor, cells.with_copies(cells.copies - removed), whole, stand_ins)
    if tracker.rest is not None and stand_ins is None and cancelled(tracker.rest, found.sums):
        summary = partial(estimator.summarise, anchor=found.anchor)
        rest = check_cells(problem, cells, summary, "summing the rows without the wild ones").sums
        tracker.rest = rest._replace(scores=rest.scores.open_for(cells))
    return tracker


def confirm_cells(problem: Problem, deleted: Rows, guess: Fit) -> Answer | None:
    """The fresh fit without the given copies of each row. None if the effect is then not identified."""
    deleted = deleted.where(deleted.copies > 0).collapsed()
    if problem.estimator.additive:
        return _confirmed(problem, deleted, guess)
    absorbed = _absorbed_without(problem, deleted, None, guess)
    return absorbed and _confirmed(problem.seen_as(absorbed), deleted, absorbed.anchor)


def _confirmed(problem: Problem, deleted: Rows, guess: Fit) -> Answer | None:
    answers = []

    def measure(summary: Callable[[Rows], T]) -> T:
        check = check_cells(problem, deleted, summary, "confirming the repair")
        answers.append(check.answer)
        return check.sums

    fit = problem.refit(guess, measure)
    return None if fit is None else answers[-1](fit)
