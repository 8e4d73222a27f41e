"""Subtract a value per level from every column of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.by_key import Keyed
from subcure_spark.engine.hashing import places_in


class LevelMeans(NamedTuple):
    """For some levels of one effect, by ascending key: what to subtract from each column, and the level's mass."""

    effect: int
    keys: np.ndarray
    values: np.ndarray
    mass: np.ndarray


def columns_of(rows: Rows) -> np.ndarray:
    """A new array of the outcome, the treatment, Z with its dummies but no intercept, and any denominator."""
    columns = np.zeros((rows.width + len(rows.outcomes), len(rows)))
    if rows.denominator is not None:
        columns[-1] = rows.denominator
    columns[0], columns[1], columns[2 : len(rows.dense) + 1] = rows.outcome, rows.treated, rows.dense[1:]
    for codes in rows.codes:
        columns[codes + 1, np.arange(len(rows))] = 1
    return columns


def with_columns(rows: Rows, columns: np.ndarray, level_mass: np.ndarray) -> Rows:
    """The reverse of `columns_of`, which uses up that array."""
    outcome, treated = columns[0], columns[1].copy()
    columns[1] = 1
    dense, changes = columns[1 : rows.width + 1], rows.changes
    return rows.with_columns(
        outcome=outcome,
        treated=treated,
        dense=dense,
        denominator=None if rows.denominator is None else columns[-1],
        changes=None if changes is None else np.pad(changes, ((0, 0), (0, len(dense) - changes.shape[1]), (0, 0))),
        codes=rows.codes[:0],
        side=rows.arm,
        level_mass=level_mass,
    )


def subtract_means(rows: Rows, columns: np.ndarray, level_mass: np.ndarray, means: LevelMeans) -> None:
    """In place. Rows of other levels stay as they are."""
    if not len(means.keys):
        return
    levels = rows.by_level(means.effect)
    places = places_in(means.keys, levels.keys)
    known = places < len(means.keys)
    for column, values in zip(columns, means.values.take(places, axis=1, mode="clip") * known, strict=True):
        column -= values.take(levels.places)
    np.copyto(level_mass[means.effect], means.mass.take(places, mode="clip")[levels.places], where=known[levels.places])


def unknown_masses(rows: Rows) -> np.ndarray:
    """A level of infinite mass does not move when a row goes."""
    assert rows.levels is not None
    return np.full(rows.levels.shape, np.inf) if rows.level_mass is None else rows.level_mass.copy()


@dataclass(frozen=True, eq=False)
class Recentring:
    """Applies to any rows, however few. `absorbed` marks the columns of which nothing is left."""

    means: Sequence[LevelMeans]
    absorbed: np.ndarray | None = None

    def __call__(self, rows: Rows) -> Rows:
        recentred = rows.remembered("recentred", self, lambda: self._applied(rows))
        return replace(recentred, copies=rows.copies, whole=rows.whole)

    def _applied(self, rows: Rows) -> Rows:
        columns, level_mass = columns_of(rows), unknown_masses(rows)
        for means in self.means:
            subtract_means(rows, columns, level_mass, means)
        if self.absorbed is not None:
            columns[self.absorbed] = 0
        return with_columns(rows, columns, level_mass)


def averaged(rows: Rows) -> Rows:
    """One row for each cell, at the mean of the cell's rows and with their copies and mass."""
    assert rows.level_mass is not None
    cells = Keyed.of(rows.cell)
    order = np.arange(len(rows)) if rows.cluster is None else np.argsort(rows.cluster, kind="stable")
    first = np.zeros(len(cells.keys), np.intp)
    first[cells.places[order[::-1]]] = order[::-1]
    totals = cells.totals(np.vstack([rows.copies, rows.mass, columns_of(rows) * rows.mass]))
    shown = replace(rows.take(first), copies=totals[0], weight=totals[1] / totals[0])
    return with_columns(shown, totals[2:] / totals[1], rows.level_mass[:, first])


def with_moved_means(change: Rows, first_effect: int = 0, table_mass: float = np.inf) -> tuple[Rows, Recentring]:
    """What it does to the sums when partialled rows gain these copies, which are negative for a deletion.

    A level's mean was zero and now is not. That takes mass * mean * mean' from the sums of products, which is written
    as a pair of made-up rows: one at the mean that goes, and one at zero that comes. For one effect this is exact.
    Further effects are treated as unrelated to it, but for the table's mean and for levels that were empty.
    A row of infinite level mass does not move that effect.
    """
    assert change.level_mass is not None
    parts, moved = [replace(change, weight=change.weighted(np.ones(len(change))))], []
    weighted = np.vstack([change.mass, columns_of(change) * change.mass])
    for effect in sorted(range(len(change.level_mass)), key=lambda effect: effect != first_effect):
        masses, levels = change.level_mass[effect], change.by_level(effect)
        moving, first = np.isfinite(masses), np.zeros(len(levels.keys), np.intp)
        totals = levels.totals(weighted if moving.all() else weighted * moving)
        for rows in (np.flatnonzero(~moving)[::-1], np.flatnonzero(moving)[::-1]):
            first[levels.places[rows]] = rows
        mass = masses[first] + totals[0]
        live = np.isfinite(mass) & (mass > 1e-12 * masses[first])
        means = totals[1:] / np.where(live, mass, np.inf)
        moved.append(LevelMeans(effect, levels.keys, means, np.where(live | np.isinf(mass), mass, 0.0)))
        parts += _pairs(change.take(first[live]), mass[live], means[:, live], -1.0)
        if (empty := masses[first] <= 0).any():
            weighted[1:] -= (means * empty)[:, levels.places] * change.mass
        if effect != first_effect and live.any() and 0 < (left := table_mass + totals[0].sum()) < np.inf:
            mean = totals[1:, live].sum(axis=1, keepdims=True) / left
            parts += _pairs(change.take(first[live][:1]), np.array([left]), mean, 1.0)
    return concatenate(parts), Recentring(moved)


def _pairs(like: Rows, mass: np.ndarray, means: np.ndarray, copies: float) -> list[Rows]:
    """Rows that add copies * mass * mean * mean' to the sums of products."""
    shown = replace(like, weight=mass)
    assert shown.level_mass is not None
    pair = ((means, copies), (0 * means, -copies))
    return [with_columns(shown, at, shown.level_mass).with_copies(np.full(len(shown), count)) for at, count in pair]
