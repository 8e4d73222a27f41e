"""A first look at a cross product: how many items it takes to first order, and at what price."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.measuring import Measurer
from subcure_spark.bounds.partitions import Partition
from subcure_spark.bounds.strata import Strata, StrataSums
from subcure_spark.bounds.top_sums import TopSums, first_size
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.ranking import single
from subcure_spark.spec.limits import LIMITS

MOST_UNIT_VALUES = 8_000_000
LEADERS = 60  # in the sample, from which it gives a good price


class Gains(NamedTuple):
    tops: TopSums  # of the items' uv, with their uu, vv and rows
    products: np.ndarray  # uu, uv and vv of the table
    items: float

    @classmethod
    def of(cls, products: np.ndarray, copies: np.ndarray) -> "Gains":
        return cls(
            TopSums.of(products[1], copies, products[0], products[2], products[3]),
            products[:3] @ copies,
            float(copies.sum()),
        )

    def size(self, high: int) -> int:
        return min(first_size(lambda size: self.tops(size) >= self.products[1], high), high - 1)

    def price(self, size: int) -> float:
        return single(self.tops.value_at(size)) or 1.0

    def rows(self, size: int) -> float:
        return float(self.tops.others(size)[2])

    def can_hold(self, measurer: Measurer, strata: Strata) -> bool:
        """Whether the vectors fit in memory: those of a block's units, and those that come to the driver."""
        at_once = max(self.items * min(LIMITS.block_rows / measurer.problem.rows, 1), measurer.open_keys)
        return not strata.by_unit or at_once * len(strata.axes) <= MOST_UNIT_VALUES

    def balance(self, size: int, share: float) -> float:
        """λ. It makes λu and v/λ alike in the leading items, or to this share in all."""
        leading, whole = (
            (vv / uu) ** 0.25 if min(uu, vv) > 0 else 1.0 for uu, vv in (self.tops.others(size)[:2], self.products[::2])
        )
        return single(leading ** (1 - share) * whole**share) or 1.0


def _products(rows: Rows) -> np.ndarray:
    u, v = rows.treated, rows.outcome
    return np.array([*map(rows.weighted, (u * u, u * v, v * v)), np.ones(len(rows))])


def _unit_products(rows: Rows) -> ByKey:
    return ByKey.of(rows.by_unit(), _products(rows) * rows.copies)


def _of_units(units: ByKey) -> Gains:
    return Gains.of(units.sums, np.ones(len(units.keys)))


def _of_rows(survey: Callable[[Rows], StrataSums], rows: Rows) -> tuple[Gains, StrataSums]:
    return Gains.of(_products(rows), rows.copies), survey(rows)


def surveyed(measurer: Measurer, partition: Partition) -> tuple[Gains, Strata | None]:
    """Takes a pass."""
    unit, purpose = measurer.unit, "ranking the rows for the proof"
    survey = partial(StrataSums.of, partition, unit is not None)
    if unit:
        gains, found = measurer.by_key(unit, _unit_products, _of_units, survey, purpose)
    else:
        gains, found = measurer.total(partial(_of_rows, survey), purpose)
    return gains, Strata.of(partition, unit is not None, found)


def from_the_fit(
    measurer: Measurer, partition: Partition, products: np.ndarray | None, high: int
) -> tuple[Gains, Strata | None] | None:
    """The same without a pass: the fit has the Gram matrix of numeric confounders, and the sample gives a price."""
    sample, problem = measurer.sample, measurer.problem
    if products is None or measurer.unit or partition.index or partition.has_strata or partition.has_rest:
        return None
    if partition.dummies or len(partition.damped):
        return None
    gains = Gains.of(_products(sample), sample.copies)._replace(products=products)
    if gains.size(high) * len(sample) < LEADERS * problem.rows:
        return None
    gram = np.pad(problem.before.gram[np.ix_(partition.numeric, partition.numeric)], (0, 2))
    no_stratum = ByKey.of_keys(np.zeros(1, np.uint64), *gram[:, :1])
    return gains, Strata.of(partition, False, StrataSums(gram, gram.diagonal(), no_stratum))
