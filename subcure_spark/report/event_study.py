"""For staggered adoption: the mean effect by the time since adoption, and its error, before and after the deletion."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.projection import fit_levels
from subcure_spark.design.linalg import Inverse
from subcure_spark.design.panel import Cohorts, Onsets
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.by_key import ByKey, Keyed
from subcure_spark.engine.scan import Block, Scan, Selection
from subcure_spark.estimators.cohort_means import CohortFit, CohortSolver
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.variance import ClusterScores
from subcure_spark.problem.full_fits import whole_table
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.report.figures import steady
from subcure_spark.results.record import EventPoint

MOST_POINTS = 201  # the nearest to adoption
AT_ONCE = 24  # whose scores a pass sums
PURPOSE = "drawing the event study"

Points = Iterator[tuple[float, float, float | None]]  # each time, with its effect and error


def event_study(problem: Problem, answer: Answer) -> list[EventPoint] | None:
    if problem.panel is None or (timing := problem.panel.timing) is None:
        return None

    def points(fit: Fit, encoding: Encoding, gone: Selection | None) -> dict[float, tuple[float, float | None]]:
        if isinstance(timing, Cohorts):
            found = _of_cohorts(problem, cast(CohortFit, fit), whole_table(problem.table, encoding, PURPOSE, gone))
        else:
            found = _of_two_stages(problem, fit, _Timed(encoding, fit, timing), gone)
        return {time: (steady(effect), error and steady(error)) for time, effect, error in found}

    before = points(problem.before, problem.encoding, None)
    after = points(answer.fit, answer.encoding, answer.selection) if answer.removed.rows and answer.encoding else {}
    return [
        {"period": time, "before": first[0], "after": last[0], "se_before": first[1], "se_after": last[1]}
        for time, first, last in ((time, before[time], after.get(time, (None, None))) for time in sorted(before))
    ]


def _errors(measure: Measure, scores_of: Callable[[Rows], np.ndarray]) -> list[float | None]:
    """One pass, for some lines of scores. A two-way variance may be negative."""

    def summary(rows: Rows) -> ClusterScores | np.ndarray:
        scores = scores_of(rows)
        return scores**2 @ rows.copies if rows.cluster is None else ClusterScores.of(rows, scores).closed_in(rows)

    found = measure(summary)
    variances = found.moments()[2].diagonal() if isinstance(found, ClusterScores) else found
    return [variance**0.5 if variance >= 0 else None for variance in variances.tolist()]


def _scores(fits: Sequence[CohortFit], rows: Rows) -> np.ndarray:
    return np.array([fit.scores(rows) for fit in fits])


def _of_cohorts(problem: Problem, fit: CohortFit, measure: Measure) -> Points:
    whole, timing = cast(CohortSolver[CohortFit], problem.estimator).of_all_comparisons(fit, measure), fit.timing
    times = sorted(set(timing.since[:-1].ravel().tolist()) - {-1}, key=abs)[: MOST_POINTS - 1]
    yield -1.0, 0.0, None
    for start in range(0, len(times), AT_ONCE):
        averages = {time: replace(timing, average=f"event:{time:.0f}") for time in times[start : start + AT_ONCE]}
        fits = {time: found for time, average in averages.items() if whole and (found := whole.averaged(average))}
        errors = _errors(measure, partial(_scores, [*fits.values()])) if fits else []
        yield from zip(fits, (each.effect for each in fits.values()), errors, strict=True)


@dataclass(frozen=True, eq=False)
class _Timed:
    """A block recipe: each row's time since adoption, or NaN if it has no part in the event study, and its gap."""

    encoding: Encoding
    fit: Fit
    timing: Onsets
    slot = "timed"

    def __call__(self, block: Block) -> tuple[Rows, np.ndarray, np.ndarray]:
        rows = block.derive(self.encoding)
        times, gaps = self.timing.event_times(block, self.encoding.positions(block), rows.arm > 0), self.fit.gaps(rows)
        is_used = np.isfinite(times) & (rows.copies > 0) & ((times >= 0) == rows.arm)  # not once it is switched off
        return rows, np.where(is_used, times, np.nan), gaps


def _of_two_stages(problem: Problem, fit: Fit, timed: _Timed, gone: Selection | None) -> Points:
    """An untreated row moves each point through the first stage, by its residual times its fitted indicator."""
    encoding, index = timed.encoding, problem.estimator.absorber.index
    slight, width = encoding.treated_weight, encoding.width
    assert index is not None

    def sums(block: Block) -> ByKey:
        rows, times, gaps = block.derive(timed)
        mass, used = rows.mass / np.where(rows.arm, slight, 1), ~np.isnan(times)
        return ByKey.of(
            Keyed.of(times[used].view(np.uint64)), np.array([mass, mass * gaps])[:, used], times[None, used]
        )

    def nearest(parts: list[ByKey]) -> ByKey:
        found = ByKey.total(parts)
        return found.take(np.sort(np.argsort(np.abs(found.lows[0]), kind="stable")[:MOST_POINTS]))

    def errors(points: ByKey) -> list[float | None]:
        masses, effects = points.sums[0, :, None], (points.sums[1] / points.sums[0])[:, None]

        def with_indicators(block: Block, rows: Rows) -> Rows:
            seen, times, gaps = block.derive(timed)
            indicators = (times == points.lows[0][:, None]) * np.where(rows.arm, 1 / slight, 1)
            dense = np.vstack([rows.times(np.eye(width)), indicators])
            return rows.with_columns(
                dense=dense,
                codes=rows.codes[:0],
                width=len(dense),
                copies=seen.copies,
                working=np.vstack([gaps, indicators]),
            )

        measure = whole_table(problem.table, replace(encoding, view=with_indicators), PURPOSE)
        projection = fit_levels(index, measure, np.zeros(width + len(effects) + 1), 0, lambda _: False).projection
        slopes = np.zeros((len(effects), width))
        if width > 1:
            gram = measure(lambda rows: projection(rows).gram(rows.mass))
            slopes = Inverse(gram[:width, :width]).solve(gram[width:, :width])[0]

        def scores(rows: Rows) -> np.ndarray:
            assert rows.working is not None
            gaps, indicators, left = rows.working[0], rows.working[1:], projection(rows).dense
            fitted = indicators - left[width:] + slopes @ left[:width]
            return rows.weighted(indicators * (gaps - effects) - fitted * (gaps * (1 - rows.arm))) / masses

        return _errors(measure, scores)

    found = problem.table.scan(Scan([*encoding.columns, *(gone.columns if gone else ())], sums, nearest), PURPOSE)
    for start in range(0, len(found.keys), AT_ONCE):
        points = found.take(slice(start, start + AT_ONCE))
        yield from zip(points.lows[0].tolist(), points.sums[1] / points.sums[0], errors(points), strict=True)
