"""Subtract a value per level from every column of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.rows import Rows, concatenate
from subcure_spark.engine.hashing import places_in


class LevelMeans(NamedTuple):
    """For some levels of one effect, by ascending key: what to subtract from each column, and the level's mass."""

    effect: int
    keys: np.ndarray
    values: np.ndarray
    mass: np.ndarray


def columns_of(rows: Rows) -> np.ndarray:
    """A new array of the outcome, the treatment and Z without its intercept. Here the dummies are formed."""
    columns = np.zeros((rows.width + 1, len(rows)))
    columns[0], columns[1], columns[2 : len(rows.dense) + 1] = rows.outcome, rows.treated, rows.dense[1:]
    for codes in rows.codes:
        columns[codes + 1, np.arange(len(rows))] = 1
    return columns


def with_columns(rows: Rows, columns: np.ndarray, level_mass: np.ndarray) -> Rows:
    """The reverse of `columns_of`, which uses up that array."""
    outcome, treated = columns[0], columns[1].copy()
    columns[1] = 1
    return rows.with_columns(
        outcome=outcome, treated=treated, dense=columns[1:], codes=rows.codes[:0], side=rows.arm, level_mass=level_mass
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
        return rows.remembered("recentred", self, lambda: self._applied(rows)).with_copies(rows.copies)

    def _applied(self, rows: Rows) -> Rows:
        columns, level_mass = columns_of(rows), unknown_masses(rows)
        for means in self.means:
            subtract_means(rows, columns, level_mass, means)
        if self.absorbed is not None:
            columns[self.absorbed] = 0
        return with_columns(rows, columns, level_mass)


def with_moved_means(change: Rows) -> tuple[Rows, Recentring]:
    """What it does to the sums when partialled rows gain these copies, which are negative for a deletion.

    A level's mean was zero and now is not. That takes mass * mean * mean' from the sums of products, which is written
    as a pair of made-up rows: one at the mean that goes, and one at zero that comes. For one effect this is exact.
    Several are treated as if they were unrelated.
    """
    assert change.level_mass is not None
    parts, moved = [change], []
    weighted = np.vstack([change.mass, columns_of(change) * change.mass])
    for effect, masses in enumerate(change.level_mass):
        levels = change.by_level(effect)
        totals, first = levels.totals(weighted), np.zeros(len(levels.keys), np.intp)
        first[levels.places[::-1]] = np.arange(len(change))[::-1]
        mass = masses[first] + totals[0]
        live = np.isfinite(mass) & (mass > 1e-12 * masses[first])
        means = totals[1:] / np.where(live, mass, np.inf)
        moved.append(LevelMeans(effect, levels.keys, means, np.where(live | np.isinf(mass), mass, 0.0)))
        shown = replace(change.take(first[live]), weight=mass[live])
        assert shown.level_mass is not None
        for values, copies in ((means[:, live], -1.0), (0 * means[:, live], 1.0)):
            parts.append(with_columns(shown, values, shown.level_mass).with_copies(np.full(len(shown), copies)))
    parts[0] = replace(change, weight=change.weighted(np.ones(len(change))))
    return concatenate(parts), Recentring(moved)
