"""Name the removed units, and say what each does alone."""

import numpy as np
import pyarrow as pa

from subcure_spark.engine.ranking import rounded
from subcure_spark.engine.values import decoded
from subcure_spark.estimators.interface import Fit
from subcure_spark.problem.answer import LeaveOneOut, RemovedUnits
from subcure_spark.problem.confirm import confirm
from subcure_spark.problem.full_fits import identified
from subcure_spark.problem.statement import Problem
from subcure_spark.search.units.membership import name_units
from subcure_spark.search.units.scoring import Scored, refit_and_score, without_units
from subcure_spark.search.units.unit_space import UnitSpace

FEW_UNITS = 250  # enough for the world's countries
TRIAL_WORK = 500_000  # about the microseconds
FEWEST_TRIALS = 20
MOST_STEPS = 40


def describe_units(problem: Problem, first: Scored, space: UnitSpace | None, keys: np.ndarray) -> RemovedUnits:
    """`first` and `space` are of the full table, and the deleted units have these `keys`."""
    count, before, direction = first.count, first.answer.fit, np.sign(first.gap)
    if not np.isin(keys, first.keys).all():
        first = identified(refit_and_score(problem, None, before, keys), problem.query)
    deleted, shifts, exact = np.searchsorted(first.keys, keys), first.shifts.copy(), np.zeros(len(first.keys), bool)
    fits: dict[int, Fit | None] = {}
    few = space is not None and space.is_complete and count <= FEW_UNITS
    if space is not None:
        leading = deleted[np.argsort(-direction * first.steps[deleted], kind="stable")]
        leading = leading[np.isin(first.keys[leading], space.keys)][
            : max(FEWEST_TRIALS, int(TRIAL_WORK / space.fit_work))
        ]
        for unit in np.arange(count) if few else leading:
            fits[unit] = fit = space.fit((space.keys == first.keys[unit]).astype(np.int64), before, False)
            shifts[unit], exact[unit] = np.nan if fit is None else fit.effect - before.effect, space.is_exact
    shifts = rounded(shifts, problem.shift_scale)
    order = deleted[np.argsort(-direction * shifts[deleted], kind="stable")]

    ends, effects = _extremes(problem, first, shifts, fits) if few else ([], [])
    named = np.union1d(order, np.array(ends, np.intp))
    values = _names(problem, first.keys[named])
    removed = {
        "unit": values.take(np.searchsorted(named, order)),
        "rows": first.sizes[order],
        "shift": pa.array(shifts[order], mask=np.isnan(shifts[order])),
        "exact": exact[order],
    }
    spread = None
    if ends:
        units, unidentified = values.take(np.searchsorted(named, ends)), int(np.isnan(shifts).sum())
        spread = LeaveOneOut(units, (effects[0], effects[1]), bool(exact.all()), unidentified)
    by_arm = None
    if (arms := first.by_arm) is not None:
        by_arm = np.array([arms, arms - np.bincount(~first.is_treated[deleted], minlength=2)])
    binned = first.census and first.census.residuals.binned
    crossed = 0 if first.census is None else int(first.census.arms[2])
    return RemovedUnits(count, pa.table(removed), binned, _steps(space, order, before), spread, by_arm, crossed)


def _extremes(
    problem: Problem, first: Scored, shifts: np.ndarray, fits: dict[int, Fit | None]
) -> tuple[list[int], list[float]]:
    """The units without which the effect is lowest and highest, and fresh fits' effects. Empty if there are none."""
    if np.isnan(shifts).all() or problem.out_of_time():
        return [], []
    ends = [int(np.nanargmin(shifts)), int(np.nanargmax(shifts))]
    answers = [confirm(problem, without_units(problem, first.keys[[end]]), fits[end] or problem.before) for end in ends]
    effects = [answer.fit.effect for answer in answers if answer is not None]
    return (ends, effects) if len(effects) == 2 else ([], [])


def _names(problem: Problem, keys: np.ndarray) -> pa.Array:
    column = str(problem.encoding.unit)
    if not len(keys):
        return decoded(pa.array([], problem.table.schema.field(column).type))
    return problem.table.scan(name_units(column, keys), "naming the units")[1]


def _steps(space: UnitSpace | None, order: np.ndarray, before: Fit) -> dict[int, Fit] | None:
    if space is None or not space.tracker.whole:
        return None
    counts = np.unique(np.rint(np.linspace(0, len(order), MOST_STEPS + 1)).astype(int))[1:-1].tolist()
    fits = {n: space.fit(np.bincount(order[:n], minlength=len(space.keys)), before, True) for n in counts}
    return {count: fit for count, fit in fits.items() if fit is not None and np.isfinite(fit.error)}
