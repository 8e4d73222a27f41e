"""Fixed effects are fitted anew after each deletion. Until the next one, every pass sees the rows without them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from subcure_spark.design.encoding import Encoding, Summarised
from subcure_spark.design.fixed.projection import Projection
from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import find
from subcure_spark.engine.scan import Block, Selection, Table, named
from subcure_spark.estimators.interface import Estimator, Fit
from subcure_spark.estimators.newton import has_exact_effect, settle
from subcure_spark.problem.full_fits import whole_table

T = TypeVar("T")
Kept = Callable[[Block, Rows], Rows]  # a block's rows, with the copies that stay


def all_kept(block: Block, rows: Rows) -> Rows:
    return rows


@dataclass(frozen=True, eq=False)
class WithoutCells:
    """Each row of a cell keeps the same share of itself, wherever the cell's other copies lie."""

    cells: np.ndarray
    shares: np.ndarray

    def __call__(self, block: Block, rows: Rows) -> Rows:
        members, places = find(self.cells, rows.cell)
        copies = np.ones(len(rows))
        copies[members] = self.shares[places]
        return rows.with_copies(copies)


@dataclass(frozen=True, eq=False)
class WithoutSelected:
    selection: Selection
    encoding: Encoding

    def __call__(self, block: Block, rows: Rows) -> Rows:
        return rows.with_copies(self.selection(block).quota[self.encoding.positions(block)] == 0)


@dataclass(frozen=True, eq=False)
class _Projected:
    """An encoding's view."""

    kept: Kept
    projection: Projection

    def __call__(self, block: Block, rows: Rows) -> Rows:
        return self.projection(self.kept(block, rows))


def projection_of(encoding: Encoding) -> Projection:
    assert isinstance(encoding.view, _Projected)
    return encoding.view.projection


def _recalled(cells: np.ndarray, rows: Rows) -> Rows:
    """One row of each of these cells, with the number of its copies in the table."""
    members = find(cells, rows.cell)[0]
    return rows.take(members).with_copies(np.ones(len(members))).collapsed()


class Absorbed(NamedTuple):
    """The rows of `encoding` have the copies that were kept."""

    estimator: Estimator
    encoding: Encoding
    anchor: Fit


def absorb(
    table: Table, estimator: Estimator, anchor: Fit, kept: Kept, selection: Selection | None = None
) -> Absorbed | None:
    """Usually one pass, or a few for a likelihood. The `selection` is the one that `kept` reads."""
    encoding = estimator.encoding
    measure = whole_table(table, replace(encoding, view=kept), "absorbing the fixed effects", selection)
    if (fitted := estimator.absorber.fitted(encoding, measure, estimator.budget, in_memory=False)) is None:
        return None
    absorber, found = fitted
    basis = anchor.basis.with_noise(found.noise)
    return Absorbed(
        replace(estimator, basis=basis, absorber=absorber),
        replace(encoding, view=_Projected(kept, found.projection)),
        replace(anchor, basis=basis, view=None, count=0),
    )


def fit_and_recall(table: Table, absorbed: Absorbed, cells: np.ndarray, purpose: str) -> tuple[Fit | None, Rows]:
    """A fit with the exact effect, and these cells, which are sorted, as the passes now see them."""
    recalled: list[Rows] = []

    def measure(summary: Callable[[Rows], T]) -> T:
        recalling = Summarised(absorbed.encoding, partial(_recalled, cells[: 0 if recalled else None]))
        found = table.scan(named(sums=Summarised(absorbed.encoding, summary), rows=recalling), purpose)
        recalled.append(found.rows)
        return found.sums

    return settle(absorbed.estimator, absorbed.anchor, measure, has_exact_effect), recalled[0]


def refreshed(rows: Rows, recalled: Rows) -> Rows:
    return recalled.take(find(recalled.cell, rows.cell)[1]).with_copies(rows.copies)
