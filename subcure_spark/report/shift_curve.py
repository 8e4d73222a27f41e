"""The fragility curve from each removed row's own shift, where fixed effects keep sums from adding up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import tally
from subcure_spark.engine.ranking import rounded
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.report.curve import MOST_STEPS, by_hash, point
from subcure_spark.report.influential import Influence
from subcure_spark.report.split import Split
from subcure_spark.results.schema import CurvePoint

MOST_CELLS = 100_000
_Shifts = tuple[np.ndarray, np.ndarray, np.ndarray]  # cells, their copies, and their order and shift


@dataclass(frozen=True)
class ShiftCurve:
    """A split kernel. Of a large repair it keeps the cells of lowest hash."""

    influence: Influence
    order: Callable[[Rows], np.ndarray]

    @classmethod
    def of(cls, problem: Problem, answer: Answer, influence: Influence) -> "ShiftCurve":
        return cls(influence, by_hash if answer.pattern else influence)

    def __call__(self, split: Split) -> _Shifts:
        rows = split.removed.of(split.rows)
        shifts = rounded(self.influence.fit.shifts(rows), self.influence.shift_scale)
        return self.merge([(rows.cell, rows.copies, np.stack([self.order(rows), shifts]))])

    def merge(self, parts: list[_Shifts]) -> _Shifts:
        cells, copies, values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        first, copies = (array[:MOST_CELLS] for array in tally(cells, copies))
        return cells[first], copies, values[:, first]

    def points(self, problem: Problem, answer: Answer, gathered: _Shifts) -> list[CurvePoint]:
        """What the shifts leave out grows with the square of the way gone. The error moves in step with the effect."""
        _, copies, (order, shifts) = gathered
        ranked, before, after, total = (
            np.argsort(-order, kind="stable"),
            problem.before,
            answer.fit,
            answer.removed.rows,
        )
        copies, shifts = copies[ranked] * total / copies.sum(), shifts[ranked]
        counts = np.unique(np.rint(np.linspace(0, total, MOST_STEPS + 1)))[1:-1]

        def reached(values: np.ndarray) -> np.ndarray:
            return np.interp(counts, np.append(0, np.cumsum(copies)), np.append(0, np.cumsum(copies * values)))

        way = reached(np.abs(shifts)) / max(copies @ np.abs(shifts), 1e-300)
        effects = before.effect + reached(shifts) + (after.effect - before.effect - copies @ shifts) * way**2
        errors = before.error + (after.error - before.error) * way
        between: list[CurvePoint] = [
            {"removed": int(count), "ate": float(effect), "se": float(error), "ate_exact": False, "se_exact": False}
            for count, effect, error in zip(counts, effects, errors, strict=True)
        ]
        return [point(0, before), *between, point(total, after)]
