"""Every unit's size and first-order influence, from the pass that refits the table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from subcure_spark.design.encoding import Summarised
from subcure_spark.design.rows import Keyed, Rows
from subcure_spark.engine.hashing import combine
from subcure_spark.engine.ranking import rounded
from subcure_spark.estimators.clusters import SIGNS, ClusterScores
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.residuals import Residuals, UnitSums
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import refit
from subcure_spark.problem.deletions import Selected
from subcure_spark.problem.statement import Problem
from subcure_spark.search.rows.detours import Shares, detours_of
from subcure_spark.search.units.membership import UnitSelection

SLIVER = 1 / 64  # of a row. Deleting so little is nearly linear, so its shifts add up


def joint_shifts(fit: Fit, rows: Rows, error_factor: float, sign: float = 1.0) -> np.ndarray:
    """To first order, the change in the effect and in the goal's statistic when each unit goes, or comes back."""
    units = rows.by_unit()
    moves = fit.shifts(rows, 0.0, sign * SLIVER) * (rows.copies / SLIVER)
    effects = units.totals(moves[None])[0]
    if not error_factor:
        return np.stack([effects, effects])
    errors = fit.shifts(rows, 1.0, sign * SLIVER) * (rows.copies / SLIVER) - moves
    variances = fit.error * (fit.error + 2 * units.totals(errors[None])[0])
    if rows.cluster is not None:  # the scores that leave one cluster together are squared together
        for sign, (pairs, owners) in zip(
            SIGNS, rows.remembered("unit and cluster", None, lambda: _pairs(rows)), strict=False
        ):
            variances += sign * np.bincount(owners, pairs.totals(moves[None])[0] ** 2, len(effects))
    return np.stack([effects, effects + error_factor * (np.sqrt(np.maximum(variances, 0)) - fit.error)])


def _pairs(rows: Rows) -> list[tuple[Keyed, np.ndarray]]:
    """For each way: the rows by unit and cluster, and the unit of each such pair."""
    assert rows.unit is not None
    units, found = rows.by_unit(), []
    for way in rows.cluster_ways():
        pairs = units if units is way else Keyed.of(combine([rows.unit, way.keys[way.places]], len(rows)))
        found.append((pairs, np.zeros(len(pairs.keys), np.intp)))
        found[-1][1][pairs.places] = units.places
    return found


def _unit_scores(fit: Fit, error_factor: float, with_sums: bool, shares: Sequence[Shares], rows: Rows) -> ClusterScores:
    """By unit: its rows, leverage and shift, its shift of the statistic where that differs, and its `shares`.

    `with_sums` puts the `UnitSums` after those.
    """
    rows = rows.with_copies(np.ones(len(rows)))
    units, shifts, found = rows.by_unit(), joint_shifts(fit, rows, error_factor), fit.contributions(rows)
    sizes = units.totals(np.stack([rows.copies, found.leverage]))
    sums = UnitSums.terms(rows, found) if with_sums else []
    further = units.totals([*(share(fit, rows) for share in shares), *sums])
    return ClusterScores(units.keys, np.vstack([sizes, shifts[: 1 + bool(error_factor)], *further]))


@dataclass(frozen=True)
class Scored:
    """The fresh fit without the `deleted` units, and all units under it. The arrays are in the order of the keys.

    `problem` shows the rows as the pass saw them.
    """

    problem: Problem
    answer: Answer
    deleted: np.ndarray
    keys: np.ndarray
    sizes: np.ndarray
    leverage: np.ndarray
    shifts: np.ndarray  # of the effect
    steps: np.ndarray  # of the goal's statistic
    binned: Residuals | None  # only where nothing is deleted
    shares: np.ndarray  # for each detour
    is_treated: np.ndarray | None  # only where nothing is deleted, and no unit is in both arms

    @property
    def gap(self) -> float:
        goal = self.problem.goal
        return goal.gap(goal.statistic(self.answer.fit))

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.deleted))


def without_units(problem: Problem, keys: np.ndarray) -> Selected:
    return Selected(UnitSelection(str(problem.encoding.unit), keys, problem.encoding.complete))


def refit_and_score(problem: Problem, deleted: np.ndarray | None, guess: Fit) -> Scored | None:
    """`deleted` holds sorted keys. None if the effect is not identified without them."""
    first, error_factor, detours = deleted is None, problem.goal.error_factor, list(detours_of(problem).values())

    def scoring(seen: Problem, fit: Fit) -> Summarised[ClusterScores]:
        return Summarised(seen.encoding, partial(_unit_scores, fit, error_factor, first, detours))

    deletion = Selected(None) if deleted is None else without_units(problem, deleted)
    (found,) = refit(problem, [(deletion, guess)], "refitting", scoring)
    if found is None:
        return None
    answer, seen, totals = found.answer, found.problem, found.gathered
    ends = np.cumsum([3 + bool(error_factor), len(detours)])
    (sizes, leverage, *shifts), shares, sums = np.split(totals.values, ends)
    binned = Residuals.of_units(UnitSums(*sums), totals.keys, sizes, seen.encoding.step) if first else None
    effect, statistic = (rounded(values, problem.shift_scale) for values in (shifts[0], shifts[-1]))
    gone = np.zeros(len(sizes), bool) if deleted is None else np.isin(totals.keys, deleted, assume_unique=True)
    leverage, shares = rounded(leverage, 1 / problem.rows), shares.copy()  # a view would keep all the totals in memory
    treated, sizes = UnitSums(*sums).treated if first else None, sizes.astype(np.int64)
    is_treated = treated > 0 if treated is not None and ((treated == 0) | (treated == sizes)).all() else None
    return Scored(seen, answer, gone, totals.keys, sizes, leverage, effect, statistic, binned, shares, is_treated)
