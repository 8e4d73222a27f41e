"""For staggered adoption: the mean effect by the time since adoption, before and after the deletion."""

from dataclasses import dataclass

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.panel import Cohorts, Onsets
from subcure_spark.engine.by_key import ByKey, Keyed
from subcure_spark.engine.scan import Block, Each, Selection
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.report.figures import steady
from subcure_spark.results.schema import EventPoint

MOST_POINTS = 201  # the nearest to adoption


@dataclass(frozen=True)
class _SumGaps:
    """A kernel: by the time since adoption, the weight of the kept rows and their weighted gaps."""

    encoding: Encoding
    fit: Fit
    timing: Cohorts | Onsets
    selection: Selection | None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.encoding.columns, *(self.selection.columns if self.selection else ())]))

    def __call__(self, block: Block) -> ByKey:
        rows, positions = block.derive(self.encoding), self.encoding.positions(block)
        mass = rows.mass / np.where(rows.arm, self.encoding.treated_weight, 1)
        if self.selection is not None and self.encoding.view is None:
            mass *= self.selection(block).quota[positions] == 0
        times, gaps = np.round(self.timing.event_times(block, positions, rows.arm > 0), 9) + 0.0, self.fit.gaps(rows)
        used = np.isfinite(times + gaps) & (mass > 0) & ((times >= 0) == rows.arm)  # not once it is switched off
        return ByKey.of(
            Keyed.of(times[used].view(np.uint64)), np.array([mass, mass * gaps])[:, used], times[None, used]
        )

    def merge(self, parts: list[ByKey]) -> ByKey:
        found = ByKey.total(parts)
        return found.take(np.sort(np.argsort(np.abs(found.lows[0]), kind="stable")[:MOST_POINTS]))


def event_study(problem: Problem, answer: Answer) -> list[EventPoint] | None:
    """Takes one pass."""
    if problem.panel is None or (timing := problem.panel.timing) is None:
        return None
    kernels = [_SumGaps(problem.encoding, problem.before, timing, None)]
    if answer.removed.rows and answer.encoding is not None:
        kernels.append(_SumGaps(answer.encoding, answer.fit, timing, answer.selection))
    before, *after = (
        dict(zip(each.lows[0].tolist(), map(steady, each.sums[1] / each.sums[0]), strict=True))
        for each in problem.table.scan(Each(kernels), "drawing the event study")
    )
    return [
        {"period": time, "before": before[time], "after": after[0].get(time) if after else None}
        for time in sorted(before)
    ]
