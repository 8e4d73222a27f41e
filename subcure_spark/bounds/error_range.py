"""How far the standard error of least squares can move when k rows are deleted. See docs/bounds.md.

All rows are scaled by the root of their weight. z is a row's whitened confounders, and x is z with u / |u|.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.cross_product import rooted
from subcure_spark.bounds.measuring import measure_all
from subcure_spark.bounds.strata import MARGIN, confounder_axes
from subcure_spark.bounds.top_sums import TopSums
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.options import ESTIMATORS


class _Tops(NamedTuple):
    on_z: TopSums  # |z|²
    on_x: TopSums
    u_pulls: TopSums  # |u z|
    r_pulls: TopSums  # |r x|
    u_squares: TopSums
    r_squares: TopSums
    meat: TopSums  # (u r)²
    shifts: TopSums  # of the effect toward zero, to first order


class _ErrorSums(NamedTuple):
    tops: _Tops
    grams: np.ndarray  # of Z, weighted by r² and by u²
    pulls: np.ndarray  # Z'[u, r, u r², u² r]
    powers: np.ndarray  # u², r², (u r)², u r, u³ r, u⁴


@dataclass(frozen=True)
class _SumErrors:
    fit: OlsFit
    inverse: np.ndarray

    def __call__(self, rows: Rows) -> _ErrorSums:
        u, r = rooted(rows, self.fit.residuals(rows))
        rows, score = self.fit.basis(rows), u * r
        on_z = (1 + MARGIN) * rows.weighted(np.maximum(rows.quadratic(self.inverse), 0))
        on_x = on_z + (1 + MARGIN) * u * u / self.fit.spread
        lines = on_z, on_x, np.abs(u) * np.sqrt(on_z), np.abs(r) * np.sqrt(on_x), u * u, r * r, score**2
        shifts = math.copysign(1 / self.fit.spread, self.fit.effect) * score
        return _ErrorSums(
            _Tops(*(TopSums.of(values, rows.copies) for values in (*lines, shifts))),
            np.array([rows.gram(rows.mass * r * r), rows.gram(rows.mass * u * u)]),
            rows.totals(rooted(rows, np.array([u, r, score * r, score * u])) * rows.copies),
            np.array([u * u, r * r, score**2, score, score * u * u, u**4]) @ rows.copies,
        )


def error_obstacle(problem: Problem) -> str | None:
    """What keeps the standard error from being bounded."""
    query, options = problem.query, problem.options
    features = {
        "a ratio metric": query.denominator,
        "a lift": query.effect == "lift",
        ESTIMATORS[options.estimator].title: not isinstance(problem.before, OlsFit),
        "HC2 or HC3 errors": query.errors in ("hc2", "hc3"),
        "clustered errors": query.cluster_by,
        "fixed effects": query.fixed_effects,
        "an instrument": query.instruments,
        "units": options.unit,
    }
    return next((name for name, used in features.items() if used), None)


class ErrorRange:
    """For the errors hc0, hc1 and classical, without fixed effects or instruments."""

    def __init__(self, fit: OlsFit, axes: np.ndarray, sums: _ErrorSums) -> None:
        self.fit, self.tops = fit, sums.tops
        self.spread, self.residual_squares, self.meat, along_u, skew, fourths = map(float, sums.powers)
        u_offset, r_offset, self.u_slope, r_slope = np.linalg.norm(sums.pulls @ axes, axis=1)
        size = math.sqrt(self.spread)
        self.u_offset, self.r_offset = u_offset, math.hypot(r_offset, along_u / size)
        self.r_slope, self.room = math.hypot(r_slope, skew / size), 1 - MARGIN - u_offset / size
        by_r, by_u = (max(np.linalg.eigvalsh(axes.T @ gram @ axes)[-1], 0) for gram in sums.grams)
        self.reach_r, self.reach_u = math.sqrt(by_r), math.sqrt(by_u + fourths / self.spread)

    @classmethod
    def of(cls, problem: Problem) -> "ErrorRange | None":
        fit = problem.before
        assert isinstance(fit, OlsFit)
        if (axes := confounder_axes(fit)) is None:
            return None
        return cls(fit, axes, measure_all(problem, [_SumErrors(fit, axes @ axes.T)], "bounding the standard error")[0])

    def __call__(self, k: int) -> tuple[float, float]:
        """The least and the most that the error can be without at most k rows."""
        tops, fit = self.tops, self.fit
        room_z, room_x = self.room - tops.on_z(k), self.room - tops.on_x(k)
        if room_x <= 0:
            return 0.0, math.inf
        u_pull, r_pull = self.u_offset + tops.u_pulls(k), self.r_offset + tops.r_pulls(k)
        u_step, r_step = u_pull / room_z, r_pull / room_x
        spread = self.spread - tops.u_squares(k) - u_pull * u_step
        freedom = max(fit.count - k - fit.parameters, 1)
        if fit.variance.kind == "classical":
            least = max(self.residual_squares - tops.r_squares(k) - r_pull * r_step, 0) / fit.count / self.spread
            most = self.residual_squares / freedom / spread if spread > 0 else math.inf
        else:
            by_u, by_r = u_step * self.reach_r, r_step * self.reach_u
            change = by_u + by_r + u_step * r_step * math.sqrt(tops.on_z(1))
            meat = self.meat + 2 * (u_step * self.u_slope + r_step * self.r_slope + by_u * by_r) + change**2
            factor = max(1, (fit.count - k) / freedom, fit.parameters + 1 if freedom == 1 else 1)
            least = (max(math.sqrt(max(self.meat - tops.meat(k), 0)) - change, 0) / self.spread) ** 2
            most = meat * (factor if fit.variance.kind == "hc1" else 1) / spread**2 if spread > 0 else math.inf
        return math.sqrt(least) * (1 - MARGIN), math.sqrt(most) * (1 + MARGIN)
