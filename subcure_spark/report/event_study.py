"""For staggered adoption: the mean effect by the time since adoption, before and after the deletion."""

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.panel import Cohorts, Onsets
from subcure_spark.engine.by_key import ByKey, Keyed
from subcure_spark.engine.scan import Block, Scan, Selection, each_of
from subcure_spark.estimators.fit import Fit
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.report.figures import steady
from subcure_spark.results.record import EventPoint

MOST_POINTS = 201  # the nearest to adoption


def _sum_gaps(encoding: Encoding, fit: Fit, timing: Cohorts | Onsets, gone: Selection | None) -> Scan[ByKey]:
    """By the time since adoption, the weight of the kept rows and their weighted gaps."""

    def sums(block: Block) -> ByKey:
        rows, positions = block.derive(encoding), encoding.positions(block)
        mass = rows.mass / np.where(rows.arm, encoding.treated_weight, 1)
        if gone is not None and encoding.view is None:
            mass *= gone(block).quota[positions] == 0
        times, gaps = np.round(timing.event_times(block, positions, rows.arm > 0), 9) + 0.0, fit.gaps(rows)
        used = np.isfinite(times + gaps) & (mass > 0) & ((times >= 0) == rows.arm)  # not once it is switched off
        keys = Keyed.of(times[used].view(np.uint64))
        return ByKey.of(keys, np.array([mass, mass * gaps])[:, used], times[None, used])

    def nearest(parts: list[ByKey]) -> ByKey:
        found = ByKey.total(parts)
        return found.take(np.sort(np.argsort(np.abs(found.lows[0]), kind="stable")[:MOST_POINTS]))

    return Scan([*encoding.columns, *(gone.columns if gone else ())], sums, nearest)


def event_study(problem: Problem, answer: Answer) -> list[EventPoint] | None:
    """Takes one pass."""
    if problem.panel is None or (timing := problem.panel.timing) is None:
        return None
    kernels = [_sum_gaps(problem.encoding, problem.before, timing, None)]
    if answer.removed.rows and answer.encoding is not None:
        kernels.append(_sum_gaps(answer.encoding, answer.fit, timing, answer.selection))
    before, *after = (
        dict(zip(each.lows[0].tolist(), map(steady, each.sums[1] / each.sums[0]), strict=True))
        for each in problem.table.scan(each_of(kernels), "drawing the event study")
    )
    return [
        {"period": time, "before": before[time], "after": after[0].get(time) if after else None}
        for time in sorted(before)
    ]
