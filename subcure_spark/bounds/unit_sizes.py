"""How many rows some number of units can hold, which turns a bound in rows into one in units."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.measuring import Measurer
from subcure_spark.bounds.top_sums import TopSums, first_size
from subcure_spark.design.encoding import Summarised
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.engine.ranking import first_copies
from subcure_spark.engine.scan import named
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.leaders import UnitScan
from subcure_spark.problem.statement import Problem

DOUBT = 1.25  # a repair is taken to need at most so many times the rows that it needs to first order


def _lines(rows: Rows) -> np.ndarray:
    return rows.by_unit().totals([rows.copies])


def _sizes(units: ByKey) -> ByKey:
    sizes, counts = np.unique(np.rint(units.sums[0]).astype(np.uint64), return_counts=True)
    return ByKey.of_keys(sizes, counts)


def _shifts(fit: Fit, error_factor: float, side: float, rows: Rows) -> TopSums:
    return TopSums.of(side * fit.shifts(rows, error_factor), rows.copies)


def _no_rankings(units: ByKey) -> list[np.ndarray]:
    return []


class UnitSizes(NamedTuple):
    counts: ByKey  # of the units, by their rows
    shifts: TopSums  # of single rows, toward the goal

    @classmethod
    def of(cls, measurer: Measurer) -> "UnitSizes":
        """Takes a pass."""
        problem = measurer.problem
        goal, fit = problem.goal, problem.before
        shifts = partial(_shifts, fit, goal.error_factor, math.copysign(1, goal.gap(goal.statistic(fit))))
        scan = UnitScan(problem.encoding, _lines, _no_rankings, [], kept_lines=0, summary=_sizes, many=0)
        kernel = named(units=scan.kernel, shifts=Summarised(problem.encoding, shifts))
        found = problem.table.scan(kernel, "counting the units' rows")
        return cls(scan.kernel.finish(found.units).summary, found.shifts)

    def rows(self, units: int) -> int:
        return round(first_copies(self.counts.sums[0, ::-1], units) @ self.counts.keys[::-1])

    def rows_to_repair(self, problem: Problem) -> float:
        """No bound in rows is expected to pass this."""
        gap = problem.miss(problem.before)
        return DOUBT * first_size(lambda rows: self.shifts(rows) >= gap, problem.rows)
