"""Fit a likelihood with fixed effects by iterated least squares, with one pass for each step.

A Poisson model's largest effect has a closed form inside a task. All other levels have codes. A level whose outcomes
are all zero, or all one, has no finite coefficient, and its rows drop out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.fixed.levels import LevelIndex
from subcure_spark.design.fixed.projection import LevelSums, LevelSystem, Projection, UnconvergedError
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Measure, Rows, View
from subcure_spark.engine.hashing import places_in
from subcure_spark.estimators.families import FARTHEST, LEAST_INFORMATION, SEPARATED, Family, UndefinedError

MOST_STEPS = 80
LONGEST_STEP = 4.0  # of a coefficient, on the scale of the linear predictor
LAST_STEP = 1e-4  # as a root mean square. The next one would be about its square
FAINT = 1e-9  # the weight of a row that has dropped out, so that the search can still put a deleted one back


class _StepSums(NamedTuple):
    levels: LevelSums
    outcomes: np.ndarray  # by code: the rows that are still in, and their events
    loss: float
    rows: np.ndarray  # all, and those that dropped out at zero


@dataclass(frozen=True, eq=False)
class Predictor:
    """`slopes` are of the treatment and of Z. By code, `limits` has the one outcome of a level that drops out, or NaN.

    Unless the `whole` levels' keys and coefficients are given, rows must hold such a level whole.
    """

    family: Family
    index: LevelIndex
    slopes: np.ndarray
    levels: np.ndarray
    limits: np.ndarray
    whole: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def start(cls, family: Family, index: LevelIndex, width: int, effect: float = 0.0) -> "Predictor":
        slopes = np.append(effect, np.zeros(width))
        return cls(family, index, slopes, np.zeros(index.size + 1), np.full(index.size + 1, np.nan))

    def _at(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's predictor and limit, and the coefficients of the largest effect's levels."""
        assert rows.measured is not None
        codes, levels = self.index.codes(rows), rows.by_level(self.index.largest)
        values = rows.times(self.slopes[1:]) + self.slopes[0] * rows.treated + self.levels[codes].sum(axis=0)
        values += 0.0 if rows.offset is None else rows.offset
        limits, own = np.fmax.reduce(self.limits[codes]), np.zeros(len(levels.keys))
        if self.whole is not None:
            own = np.append(self.whole[1], 0)[places_in(self.whole[0], levels.keys)]
        elif (is_whole := self.index.is_whole(levels.keys)).any():
            mass = rows.copies * _own_weights(rows) * np.isnan(limits)
            seen, expected = levels.totals([mass * rows.measured[0], mass * np.exp(np.minimum(values, FARTHEST))])
            with np.errstate(all="ignore"):
                own = np.where(is_whole, np.where(seen > 0, np.log(seen / self.family.unit / expected), np.nan), 0)
        by_row = own[levels.places]
        return values + np.nan_to_num(by_row), np.where(np.isnan(by_row), 0, limits), own

    def working(self, rows: Rows, faint: float = FAINT) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The rows of the next least-squares step, their losses, and their limits."""
        assert rows.measured is not None
        (values, limits, _), outcome, own = self._at(rows), rows.measured[0], _own_weights(rows)
        score, weight, slope, loss = self.family.terms(outcome, values)
        is_in = np.isnan(limits)
        score = np.where(is_in, score, (outcome - limits) / self.family.unit)
        weight = np.where(is_in, np.maximum(weight, 1e-30), FAINT)
        changed = rows.with_columns(
            outcome=score / weight + self.slopes[0] * rows.treated,
            weight=own * np.where(is_in, weight, faint),
            offset=values,
            working=np.array([own, slope / weight]),
        )
        return changed, loss * is_in, limits

    def sums(self, rows: Rows) -> _StepSums:
        assert rows.measured is not None
        working, loss, limits = self.working(rows, 0.0)
        is_in, size = rows.copies * np.isnan(limits), self.index.size + 1
        lines = is_in, is_in * self.family.events(rows.measured[0])
        outcomes = sum(np.array([np.bincount(coded, line, size) for line in lines]) for coded in self.index.codes(rows))
        counts = np.array([rows.copies.sum(), rows.copies @ (limits == 0)])
        levels = Projection(self.index).sums(working, with_tally=False)
        return _StepSums(levels, np.asarray(outcomes)[:, :-1], float((rows.copies * _own_weights(rows)) @ loss), counts)

    def is_zero(self, rows: Rows) -> np.ndarray:
        return self._at(rows)[1] == 0

    def moved(self, slopes: np.ndarray, levels: np.ndarray, share: float) -> "Predictor":
        return replace(self, slopes=self.slopes + share * slopes, levels=self.levels + share * np.append(levels, 0))


def _own_weights(rows: Rows) -> np.ndarray:
    return rows.weighted(np.ones(len(rows))) if rows.working is None else rows.working[0]


@dataclass(frozen=True, eq=False)
class WorkingProjection:
    """A `Projection` of the working rows. Their offset then is all of the predictor but the treatment's part."""

    predictor: Predictor
    projection: Projection

    def __call__(self, rows: Rows) -> Rows:
        rows = self.projection(self.predictor.working(rows)[0])
        return replace(rows, offset=rows.offset - self.predictor.slopes[0] * rows.treated)

    def recentring(self, rows: Rows) -> View:
        whole = rows.by_level(self.predictor.index.largest).keys, self.predictor._at(rows)[2]
        predictor = replace(self.predictor, whole=whole)
        centre = self.projection.recentring(predictor.working(rows)[0])

        def view(some: Rows) -> Rows:
            return some.remembered("working", view, lambda: centre(predictor.working(some)[0])).with_copies(some.copies)

        return view


class Reweighted(NamedTuple):
    predictor: Predictor
    zero_rows: int


def reweighted(
    predictor: Predictor,
    measure: Measure,
    dose_scale: float,
    is_late: Callable[[int], bool],
    note_undefined: Callable[[int, str], None],
) -> Reweighted | None:
    """None if the treatment has no finite coefficient."""
    good: tuple[Predictor, float, np.ndarray, np.ndarray] | None = None
    share = 1.0
    for done in range(MOST_STEPS):
        sums = measure(predictor.sums)
        (rows, events), (count, zero_rows) = np.rint(2 * sums.outcomes), map(round, sums.rows)
        if (is_certain := (rows > 0) & ((events == 0) | ((events == rows) & predictor.family.is_binary))).any():
            limits = np.where(np.append(is_certain, False), np.append(events > 0, 0), predictor.limits)
            predictor, good = replace(predictor, limits=limits), None
        elif good is not None and not sums.loss <= good[1] + 1e-11 * max(abs(good[1]), count):
            predictor = good[0].moved(*good[2:], share := share / 4)
        else:
            try:
                slopes, levels, size = _step(sums.levels, predictor.slopes[0], dose_scale, is_late)
            except UndefinedError as cause:
                if done or zero_rows:  # or else the other columns simply determine the treatment
                    note_undefined(count, str(cause))
                return None
            reach = np.abs(slopes[[0, *range(2, len(slopes))]]) * np.sqrt(
                sums.levels.gram.diagonal()[1:] / sums.levels.mass
            )
            longest = max(reach.max(), np.abs(levels).max(initial=0), abs(slopes[0]) * dose_scale, 1e-300)
            good, share = (predictor, sums.loss, slopes, levels), min(1.0, LONGEST_STEP / longest)
            predictor = predictor.moved(slopes, levels, share)
            if max(size, abs(slopes[0]) * dose_scale / 10) < LAST_STEP and share == 1:
                return Reweighted(predictor, zero_rows)
        if is_late(done):
            break
    raise UnconvergedError(done + 1)


def _step(
    sums: LevelSums, effect: float, dose_scale: float, is_late: Callable[[int], bool]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Of the slopes and of the coded levels, and its size. The columns are the outcome, the treatment and Z."""
    gram, before, totals = sums.gram, sums.squares[0], sums.totals[1:]
    on_levels = 0 * totals
    if totals.size:
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-4 * before))
        on_levels = LevelSystem(sums.assembled, sums.links, sums.totals[0]).solve(totals, norms, is_late)
    left = gram - on_levels @ totals.T
    axes = whitener(left[2:, 2:], before[2:])
    explained = left[:2, 2:] @ axes
    information = left[1, 1] - explained[1] @ explained[1]
    if not information > max(LEAST_INFORMATION * dose_scale**2, 1e-10 * before[1]):
        raise UndefinedError(SEPARATED)
    coefficient = (left[0, 1] - explained[0] @ explained[1]) / information
    others = axes @ (explained[0] - coefficient * explained[1])
    levels = on_levels[0] - coefficient * on_levels[1] - others @ on_levels[2:]
    slopes = np.append(coefficient - effect, others)
    gained = slopes @ (gram[0, 1:] - effect * gram[1, 1:]) + levels @ (totals[0] - effect * totals[1])
    return np.insert(slopes, 1, 0.0), levels, float(np.sqrt(abs(gained) / sums.mass))
