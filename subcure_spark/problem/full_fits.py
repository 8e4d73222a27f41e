"""Fits over the full table, from which every reported number comes, and their failures in the user's words."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from subcure_spark.design.conditioning import ImpreciseError
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.level_solver import UnconvergedError
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.fingerprint import Digest
from subcure_spark.engine.hashing import checksum
from subcure_spark.engine.scan import Block, Scan, Selection, Table
from subcure_spark.errors import InputError
from subcure_spark.estimators.newton import UnsettledError
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import Query

T = TypeVar("T")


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
