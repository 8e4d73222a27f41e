"""Push a deletion of cells back over the full table: name its rows, and refit without them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from subcure_spark.errors import SubcureError
from subcure_spark.estimators.base import Fit, Summary, Sums, add
from subcure_spark.estimators.fresh import FreshSummary, fresh_fit, serves
from subcure_spark.estimators.tracker import Tracker, cancelled
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.tables.fingerprint import Digest
from subcure_spark.tables.hashing import checksum, find, hash_rows, tally
from subcure_spark.tables.identity import KeySelection
from subcure_spark.tables.rows import Rows
from subcure_spark.tables.scan import EVERY_COPY, Block, Kernel, Together


@dataclass(frozen=True)
class _Members:
    """The sums over all other rows; each deleted cell's size; and its lowest keys, with their copies."""

    sums: Sums
    sizes: np.ndarray
    keys: np.ndarray
    places: np.ndarray
    copies: np.ndarray


class _MemberScan:
    def __init__(self, problem: Problem, deleted: Rows, summary: Summary) -> None:
        self.encoding, self.summary = problem.encoding, summary
        self.cells, self.wanted = deleted.cell, deleted.weight.astype(np.int64)
        self.key_columns = problem.key_columns if len(deleted) else ()
        self.columns = tuple(dict.fromkeys([*self.encoding.columns, *self.key_columns]))

    def __call__(self, block: Block) -> _Members:
        rows = block.derive(self.encoding)
        members, places = find(self.cells, rows.cell)
        weight = np.ones(len(rows))
        weight[members] = 0
        keys = hash_rows(block.take(self.encoding.positions(block)[members], self.key_columns), self.key_columns)
        sums = self.summary(rows.weighted(weight))
        sizes = np.bincount(places, minlength=len(self.cells))
        return self.merge([_Members(sums, sizes, keys, places, np.ones(len(keys), np.int64))])

    def merge(self, parts: list[_Members]) -> _Members:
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
class Check:
    """One pass's view of the table without some rows. `sizes` counts each deleted cell's copies in all."""

    sums: Sums
    sizes: np.ndarray
    selection: KeySelection
    digest: Digest
    extra: list[Any]

    def answer(self, fit: Fit) -> Answer:
        return Answer(self.selection, self.digest, fit)


def check_cells(problem: Problem, deleted: Rows, summary: Summary, purpose: str, *extra: Kernel[Any]) -> Check:
    """One pass. `deleted` holds distinct cells in hash order, and its weights say how many copies go."""
    scan = _MemberScan(problem, deleted, summary)
    members, *results = problem.table.scan(Together(scan, *extra), purpose)
    quota = scan.quotas(members.places, members.copies)
    if quota.sum() != scan.wanted.sum():
        raise SubcureError("The rows chosen for deletion were not all found again. Please report this fault.")
    order = np.argsort(members.keys)
    quota = np.where(quota == members.copies, EVERY_COPY, quota)
    spared = summary(deleted.weighted(members.sizes - deleted.weight))
    return Check(
        add([members.sums, spared]),
        members.sizes,
        KeySelection(scan.key_columns, members.keys[order], quota[order]),
        Digest(int(scan.wanted.sum()), checksum(deleted.cell * scan.wanted.view(np.uint64))),
        results,
    )


@dataclass(frozen=True)
class Round:
    """A pass that refits without some rows and gathers more candidates. `fit` is one step from `anchor`."""

    check: Check
    anchor: Fit
    fit: Fit

    @property
    def sums(self) -> Sums:
        return self.check.sums.sums


def refit_and_scan(
    problem: Problem, deleted: Rows, anchor: Fit, purpose: str, gather: Callable[[Fit], Kernel[Any]]
) -> Round | None:
    """One pass, or more if wild rows have come or gone so that the anchor no longer serves."""
    estimator = problem.estimator
    check = check_cells(problem, deleted, FreshSummary(estimator, anchor), purpose, gather(anchor))
    fit = fresh_fit(estimator, anchor, check.sums) if serves(estimator, anchor, check.sums) else None
    if fit is None or (estimator.linear and not fit.precise):
        if (settled := confirm_cells(problem, deleted, anchor)) is None:
            return None
        anchor = settled.fit
        check = check_cells(problem, deleted, FreshSummary(estimator, anchor), purpose, gather(anchor))
        fit = fresh_fit(estimator, anchor, check.sums)
    return None if fit is None else Round(check, anchor, fit)


def pool_tracker(problem: Problem, found: Round, cells: Rows, removed: np.ndarray, stand_ins: Rows | None) -> Tracker:
    """`cells` have all their copies as weights, of which `removed` were deleted in the round."""
    estimator, whole = problem.estimator, cells.weight.sum() == problem.rows
    tracker = Tracker(estimator, found.sums, found.anchor, cells.weighted(cells.weight - removed), whole, stand_ins)
    if tracker.rest is not None and stand_ins is None and cancelled(tracker.rest, found.sums):
        summary = partial(estimator.summarise, anchor=found.anchor)
        tracker.rest = check_cells(problem, cells, summary, "summing the rows without the wild ones").sums
    return tracker


def confirm_cells(problem: Problem, deleted: Rows, guess: Fit) -> Answer | None:
    """The fresh fit without `deleted.weight` copies of each row. None if the effect is then not identified."""
    deleted = deleted.where(deleted.weight > 0).collapsed()
    checks = []

    def measure(summary: Summary) -> Sums:
        checks.append(check_cells(problem, deleted, summary, "confirming the repair"))
        return checks[-1].sums

    fit = problem.refit(guess, measure)
    return None if fit is None else checks[-1].answer(fit)
