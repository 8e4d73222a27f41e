"""Which rows belong to which unit, and the units' sizes and first-order influence, from the pass that refits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.design.first_pass import Complete
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import NO_KEYS, ByKey, Keyed, Reducing
from subcure_spark.engine.hashing import combine, find, mix, places_in, value_words
from subcure_spark.engine.ranking import rounded, single
from subcure_spark.engine.scan import Arrays, Block, Marks, Scan, keeping
from subcure_spark.engine.values import decoded, sources_of
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.residuals import UnitResiduals, UnitSums
from subcure_spark.estimators.variance import SIGNS
from subcure_spark.problem.pool import Leaders, UnitScan
from subcure_spark.problem.refit import Selected, refit
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.search.starts import Shares, detours_of
from subcure_spark.spec.limits import LIMITS

SLIVER = 1 / 64  # of a row. Deleting so little is nearly linear, so its shifts add up


@dataclass(frozen=True, eq=False)
class UnitSelection:
    """All the analysed rows of the units with these keys, which are sorted."""

    column: str
    keys: np.ndarray
    analysed: Complete
    counts_copies = False

    @property
    def columns(self) -> tuple[str, ...]:
        return self.analysed.columns

    def __call__(self, block: Block) -> Marks:
        members = np.zeros(block.size, bool)
        members[find(self.keys, value_words(block[self.column]))[0]] = True
        return Marks.of(members & block.derive(self.analysed))


def list_units(column: str) -> Scan[Arrays]:
    """The sorted keys of a table's units."""
    return keeping([column], lambda block: (value_words(block[column]),), lambda keys: (np.unique(keys),))


def name_units(column: str, keys: np.ndarray) -> Scan[tuple[np.ndarray, pa.Array]]:
    """The places among the sorted `keys` that were found, ascending, and the values there."""

    def found(block: Block) -> tuple[np.ndarray, pa.Array]:
        rows, places = find(keys, value_words(block[column]))
        places, first = np.unique(places, return_index=True)
        parts = [decoded(block[name].take(rows[first])) for name in sources_of([column])]
        if len(parts) > 1:
            parts = [pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), ", ")]
        return places, parts[0]

    def merge(parts: list[tuple[np.ndarray, pa.Array]]) -> tuple[np.ndarray, pa.Array]:
        places, first = np.unique(np.concatenate([places for places, _ in parts]), return_index=True)
        return places, pa.concat_arrays([values for _, values in parts]).take(first)

    return Scan([column], found, merge)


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


def _unit_scores(fit: Fit, error_factor: float, with_sums: bool, shares: Sequence[Shares], rows: Rows) -> np.ndarray:
    """By unit: its rows, treated rows and leverage, its shifts of the effect and the statistic, and its `shares`.

    `with_sums` puts the `UnitSums` after those.
    """
    rows = rows.with_copies(np.ones(len(rows)))
    units, shifts, found = rows.by_unit(), joint_shifts(fit, rows, error_factor), fit.contributions(rows)
    further = [*(share(fit, rows) for share in shares), *(UnitSums.terms(rows, found) if with_sums else [])]
    return np.vstack([units.totals([rows.copies, rows.arm, found.leverage]), shifts, units.totals(further)])


def _rankings(direction: float, scale: float, deleted: np.ndarray, units: ByKey) -> list[np.ndarray]:
    _, _, leverage, shifts, steps, *shares = units.sums
    gains, is_kept = direction * rounded(steps, scale), places_in(deleted, units.keys) == len(deleted)
    lines = [gains, -gains, direction * rounded(shifts, scale), single(leverage), mix(units.keys).astype(float)]
    return [np.where(is_kept, line, -np.inf) for line in (*lines, -np.abs(gains), *map(single, shares))]


class Census(NamedTuple):
    """Of all units, before any deletion."""

    residuals: UnitResiduals
    arms: np.ndarray  # the units that are treated, that are controls, and that have rows in both arms

    @classmethod
    def of(cls, rows: int, step: float, units: ByKey) -> "Census":
        sums, sizes = UnitSums(*units.sums[-len(UnitSums._fields) :]), units.sums[0]
        arms = np.bincount(np.where(sums.is_unchanged(sizes), sums.treated == 0, 2), minlength=3)
        return cls(UnitResiduals.of(sums, units.keys, sizes, rows, step), arms)


@dataclass(frozen=True)
class Scored:
    """The fresh fit without the `deleted` units, and some of the table's `count` units under it.

    Those are all, or else the deleted and the leading ones. The arrays are in the order of the keys, and `problem`
    shows the rows as the pass saw them.
    """

    problem: Problem
    answer: Answer
    count: int
    census: Census | None  # only where nothing is deleted
    deleted: np.ndarray
    keys: np.ndarray
    sizes: np.ndarray
    is_treated: np.ndarray
    leverage: np.ndarray
    shifts: np.ndarray  # of the effect
    steps: np.ndarray  # of the goal's statistic
    shares: np.ndarray  # for each detour

    @property
    def gap(self) -> float:
        goal = self.problem.goal
        return goal.gap(goal.statistic(self.answer.fit))

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.deleted))

    @property
    def by_arm(self) -> np.ndarray | None:
        """The treated and the control units, if none is in both arms."""
        return None if self.census is None or self.census.arms[2] else self.census.arms[:2]


def without_units(problem: Problem, keys: np.ndarray) -> Selected:
    return Selected(UnitSelection(str(problem.encoding.unit), keys, problem.encoding.complete))


def refit_and_score(
    problem: Problem, deleted: np.ndarray | None, guess: Fit, wanted: np.ndarray = NO_KEYS.keys
) -> Scored | None:
    """None if the effect is not identified without the `deleted` units. They and the `wanted` are sorted keys."""
    goal, detours, scale = problem.goal, list(detours_of(problem).values()), problem.shift_scale
    gone, direction = NO_KEYS.keys if deleted is None else deleted, problem.direction
    most = max(LIMITS.leading_units, 2 * len(gone))
    sizes = [
        most,
        most // 8,
        most // 4,
        LIMITS.levered_units,
        LIMITS.arbitrary_items,
        LIMITS.slight_items,
        *[most // 2] * len(detours),
    ]

    def scoring(seen: Problem, fit: Fit) -> Reducing[Leaders]:
        lines = partial(_unit_scores, fit, goal.error_factor, deleted is None, detours)
        rankings = partial(_rankings, float(direction) or 1.0, scale, gone)
        scan = UnitScan(seen.encoding, lines, rankings, sizes, np.union1d(gone, wanted), 5 + len(detours))
        census = partial(Census.of, problem.rows, seen.encoding.step)
        return (replace(scan, summary=census) if deleted is None else scan).kernel

    deletion = Selected(None) if deleted is None else without_units(problem, deleted)
    (found,) = refit(problem, [(deletion, guess)], "refitting", scoring)
    if found is None:
        return None
    units, count, census = scoring(found.problem, found.anchor).finish(found.gathered)
    rows, treated, leverage, shifts, steps = units.sums[:5]
    return Scored(
        found.problem,
        found.answer,
        count,
        census or None,
        places_in(gone, units.keys) < len(gone),
        units.keys,
        rows.astype(np.int64),
        treated > 0,
        rounded(leverage, 1 / problem.rows),
        rounded(shifts, scale),
        rounded(steps, scale),
        units.sums[5:].copy(),  # a view would keep all the totals in memory
    )
