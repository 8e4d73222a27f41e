"""The fragility curve from each one's own shift: of units, or of rows whose sums fixed effects keep from adding up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import distinct
from subcure_spark.engine.ranking import rounded
from subcure_spark.engine.scan import Arrays, contiguous
from subcure_spark.engine.values import as_floats
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import Answer, RemovedUnits
from subcure_spark.problem.statement import Problem
from subcure_spark.report.curve import MOST_STEPS, by_hash, point
from subcure_spark.report.influential import Influence
from subcure_spark.report.split import Split
from subcure_spark.results.schema import CurvePoint

MOST_CELLS = 100_000


@dataclass(frozen=True)
class ShiftCurve:
    """A split kernel. It keeps the cells of lowest hash, with their copies, order and shift."""

    influence: Influence
    order: Callable[[Rows], np.ndarray]

    @classmethod
    def of(cls, problem: Problem, answer: Answer, influence: Influence) -> "ShiftCurve":
        return cls(influence, by_hash if answer.pattern else influence)

    def __call__(self, split: Split) -> Arrays:
        rows = split.removed.of(split.rows)
        shifts = rounded(self.influence.fit.reported.shifts(rows), self.influence.shift_scale)
        return distinct(rows.cell, rows.copies, np.stack([self.order(rows), shifts]), most=MOST_CELLS)

    def merge(self, parts: list[Arrays]) -> Arrays:
        return distinct(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)), most=MOST_CELLS)

    def points(self, problem: Problem, answer: Answer, gathered: Arrays) -> list[CurvePoint]:
        _, copies, (order, shifts) = gathered
        ranked, total = np.argsort(-order, kind="stable"), answer.removed.rows
        between = _bridge(problem.before, answer.fit, copies[ranked] * total / copies.sum(), shifts[ranked])
        return [point(0, problem.before), *between, point(total, answer.fit)]


def unit_curve(problem: Problem, answer: Answer, units: RemovedUnits) -> list[CurvePoint]:
    """It needs no pass, as the search has measured each unit."""
    sizes, shifts = (np.nan_to_num(as_floats(contiguous(units.removed[name]))) for name in ("rows", "shift"))
    if units.steps is None:
        between = _bridge(problem.before, answer.fit, np.ones(len(shifts)), shifts)
    else:
        between = [point(count, fit) for count, fit in units.steps.items()]
    rows = np.append(0, np.cumsum(sizes))
    points = [point(0, problem.before), *between, point(len(shifts), answer.fit)]
    return [{**step, "removed": int(rows[step["removed"]]), "units": step["removed"]} for step in points]


def _bridge(before: Fit, after: Fit, copies: np.ndarray, shifts: np.ndarray) -> list[CurvePoint]:
    """What the shifts leave out grows with the square of the way gone. The error moves in step with the effect."""
    counts = np.unique(np.rint(np.linspace(0, round(copies.sum()), MOST_STEPS + 1)))[1:-1]

    def reached(values: np.ndarray) -> np.ndarray:
        return np.interp(counts, np.append(0, np.cumsum(copies)), np.append(0, np.cumsum(copies * values)))

    way = reached(np.abs(shifts)) / max(copies @ np.abs(shifts), 1e-300)
    effects = before.effect + reached(shifts) + (after.effect - before.effect - copies @ shifts) * way**2
    errors = before.reported.error * (1 - way) + after.reported.error * way
    return [
        {"removed": int(count), "ate": float(effect), "se": float(error), "ate_exact": False, "se_exact": False}
        for count, effect, error in zip(counts, effects, errors, strict=True)
    ]
