"""Fits over the full table, with its fixed effects fitted anew, and their failures in the user's words."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from subcure_spark.design.basis import ImpreciseError
from subcure_spark.design.encoding import Encoding, summarised
from subcure_spark.design.fixed.projection import Projection, UnconvergedError
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.hashing import checksum, find
from subcure_spark.engine.identity import Digest
from subcure_spark.engine.scan import Block, Scan, Selection, Table, named
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import UnsettledError, has_exact_effect, settle
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import Query

T = TypeVar("T")
Kept = Callable[[Block, Rows], Rows]  # a block's rows, with the copies that stay


def kept_sums_of(encoding: Encoding, summary: Callable[[Rows], T], gone: Selection | None) -> Scan[tuple[T, Digest]]:
    """A summary of the rows that stay, and the digest of those that are `gone`, which are all copies or none."""

    def measure(block: Block) -> tuple[T, Digest]:
        rows = block.derive(encoding)
        cells = rows.cell[:0]
        if gone is not None:
            selected = gone(block).quota[encoding.positions(block)] > 0
            cells, rows = rows.cell[selected], rows.with_copies(np.where(selected, 0.0, 1.0))
        return summary(rows), Digest(len(cells), checksum(cells))

    return Scan([*encoding.columns, *(gone.columns if gone else ())], measure)


def digest_of(rows: Rows) -> Digest:
    copies = rows.copies.astype(np.uint64)
    return Digest(int(copies.sum()), checksum(rows.cell * copies))


def whole_table(table: Table, encoding: Encoding, purpose: str, selection: Selection | None = None) -> Measure:
    return lambda summary: table.scan(kept_sums_of(encoding, summary, selection), purpose)[0]


def identified(found: T | None, query: Query, remedy: str = "") -> T:
    if found is None:
        raise InputError(_unidentified(query, remedy))
    return found


def _unidentified(query: Query, remedy: str) -> str:
    groups = {"confounders": query.confounders, "fixed effects": query.fixed_effects}
    others = " and ".join(f"the {name} ({listing(columns)})" for name, columns in groups.items() if columns)
    if query.instruments:
        beyond = f" beyond what {others} do" if others else ""
        return (
            f"The instruments ({listing(query.instruments)}) predict nothing of the treatment {query.treatment!r}"
            f"{beyond}, so its effect is not identified. An instrument must vary, and must move the treatment"
            + (f". Check that {others} do not determine either of them." if others else ".")
        )
    if query.fixed_effects:
        remedy = remedy or (
            "Leave out the one within whose levels the treatment does not vary. To allow for that column's groups "
            "without absorbing them, name it in --cluster-by."
        )
    others = others or "the constant"
    return (
        f"{others[0].upper()}{others[1:]} determine the treatment {query.treatment!r}, so its effect cannot be told "
        f"from theirs. {remedy or 'Leave out the one that copies it or is a key.'}"
    )


@contextmanager
def refusing(query: Query, encoding: Encoding) -> Iterator[None]:
    try:
        yield
    except ImpreciseError as failure:
        names = listing(encoding.confounders_in(failure.mix))
        raise InputError(
            f"The confounders {names} are so nearly collinear, or hold such wild values, that 64-bit numbers cannot "
            "tell what sets them apart from rounding. Leave one out, make missing-value codes missing, or subtract a "
            "typical value before you take powers or products."
        ) from None
    except UnconvergedError as failure:
        raise InputError(
            f"The fixed effects {listing(query.fixed_effects)} did not converge in {failure.iterations:,} iterations. "
            "Very few rows link their levels, or the time limit is over. Leave one of them out, or make it coarser."
        ) from None
    except UnsettledError as failure:
        model, passes = failure.estimator.model, failure.steps
        late = ", and the time limit is over" if failure.estimator.budget.ends_fit(passes) else ""
        raise InputError(
            f"{model.subject} did not converge in {passes} passes{late}. "
            f"Look for wild values in {listing([*query.confounders, query.outcome])}{model.remedies}."
        ) from None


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
        recalling = summarised(absorbed.encoding, partial(_recalled, cells[: 0 if recalled else None]))
        found = table.scan(named(sums=summarised(absorbed.encoding, summary), rows=recalling), purpose)
        recalled.append(found.rows)
        return found.sums

    return settle(absorbed.estimator, absorbed.anchor, measure, has_exact_effect), recalled[0]


def refreshed(rows: Rows, recalled: Rows) -> Rows:
    return recalled.take(find(recalled.cell, rows.cell)[1]).with_copies(rows.copies)
