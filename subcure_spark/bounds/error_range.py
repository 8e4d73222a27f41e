"""How far the standard error of least squares can move when k items are deleted. See docs/proofs.md.

u and r are the residuals of the treatment and of the outcome. After a deletion each loses a fit, which is a mean for
each stratum plus a mix of x. A cluster is a row where errors are not clustered.

Rows have the residuals u and r as their treatment and outcome, so that a score is Σ w u r. A row is a cluster where
errors are not clustered.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from subcure_spark.bounds.measuring import Measurer, TopSums
from subcure_spark.bounds.partitions import Partition, Partitions
from subcure_spark.bounds.strata import MARGIN, Spread, Strata, StrataSums, StratumTotals
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.options import ESTIMATORS


class ClusterTops(NamedTuple):
    """Those with `_apart` in their name cover only clusters that have rows in a stratum."""

    meat: float
    fourths: float  # of the clusters' Σwu², squared
    squares: TopSums
    leverages: TopSums
    by_u: TopSums  # Σwu², with each cluster counted by its leverage
    by_r: TopSums
    squares_apart: TopSums
    masses_apart: TopSums
    u_apart: TopSums
    r_apart: TopSums
    products: TopSums  # Σwu² Σwr² times the share of its mass that may go, for each unit of that mass
    gains: TopSums  # what one more deleted row can add to a squared score

    @classmethod
    def of(cls, lines: np.ndarray, copies: np.ndarray, most_rows: int, most_mass: float) -> "ClusterTops":
        """From `lines_of`, for deletions up to so many rows and so much mass in strata."""
        score, u, r, leverage, mass, *pushes = lines
        apart, levered, inverse = copies * (mass > 0), copies * np.minimum(leverage, 1), 1 / (mass + 1e-100)
        return cls(
            float(copies @ score**2),
            float(copies @ u**2),
            TopSums.of(score**2, copies),
            TopSums.of(leverage, copies),
            TopSums.of(u, levered),
            TopSums.of(r, levered),
            TopSums.of(score**2, apart),
            TopSums.of(mass, apart),
            TopSums.of(u, apart),
            TopSums.of(r, apart),
            TopSums.of(u * r * inverse * np.minimum(most_mass * inverse, 1), copies * mass),
            _gains(score, pushes, most_rows),
        )


def _gains(score: np.ndarray, pushes: list[np.ndarray], most_rows: int) -> TopSums:
    """d rows of one sign move a score by at most min(their sum, √(d times their squares)). The gain is concave in d."""
    parts = [TopSums.of(score[:0], score[:0])]
    for side, total, squares in zip((1, -1), pushes[::2], pushes[1::2], strict=False):
        outward = -2 * side * score
        slope, bend = np.maximum(outward, 0), np.clip(1 + outward / (total + 1e-100), 0, 1)
        done, lines = 0, np.array([total, squares, slope, bend])
        while done < most_rows and (lines := lines[:, done * lines[1] < lines[0] ** 2]).size:
            before, after = (np.minimum(lines[0], np.sqrt(rows * lines[1])) for rows in (done, done + 1))
            count = max(done, 1)
            parts.append(
                TopSums.of((after - before) * (lines[2] + lines[3] * (after + before)), np.full(len(after), count))
            )
            done += count
    return TopSums.total(parts)


def lines_of(strata: Strata, rows: Rows) -> np.ndarray:
    placed, u, r = strata(rows), rows.treated, rows.outcome
    return rows.weighted(np.array([u * r, u * u, r * r, placed.reach, placed.places >= 0]))


def cluster_totals(strata: Strata, rows: Rows) -> ByKey:
    """Also the sum and the squares of the rows' positive scores, and of their negative ones."""
    lines = lines_of(strata, rows)
    pushes = [np.maximum(side * lines[0], 0) ** power for side in (1, -1) for power in (1, 2)]
    return ByKey.of(rows.by_cluster(), [rows.copies * line for line in (*lines, *pushes)])


def of_totals(most_rows: int, most_mass: float, clusters: ByKey) -> ClusterTops:
    return ClusterTops.of(clusters.sums, np.ones(len(clusters.keys)), most_rows, most_mass)


class RowSlopes(NamedTuple):
    """Without clusters: Gram matrices of w r x and of w u x, and the meat's slopes."""

    grams: tuple[Any, ...]
    slopes: np.ndarray
    along_effect: float

    @classmethod
    def of(cls, strata: Strata, rows: Rows) -> "RowSlopes":
        x, both = strata(rows).x, rows.weighted(np.array([rows.outcome, rows.treated]))
        scores = rows.copies * both[0] * rows.treated
        slopes = np.array([x.total(scores * line) for line in both])
        return cls(
            tuple(x.gram(rows.copies * line**2) for line in both), slopes, float(scores @ (both[1] * rows.treated))
        )


def error_obstacle(problem: Problem) -> str | None:
    """What keeps the standard error from being bounded."""
    query, options = problem.query, problem.options
    features = {
        "a ratio metric": query.denominator,
        f"a {query.family} model": query.family != "linear",
        "a mean over interactions": problem.encoding.interacts,
        ESTIMATORS[options.estimator].title: not isinstance(problem.before, OlsFit),
        "HC2 or HC3 errors": query.errors in ("hc2", "hc3"),
        "two-way clusters": len(problem.encoding.clusters) > 1,
        "an instrument": query.instruments,
    }
    return next((name for name, used in features.items() if used), None)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """A view: u as the treatment, and r as the outcome."""

    effect: float
    coefficients: np.ndarray

    def __call__(self, rows: Rows) -> Rows:
        t, r = rows.times(self.coefficients)
        return rows.with_columns(treated=rows.treated - t, outcome=rows.outcome - self.effect * rows.treated - r)


class _Tops(NamedTuple):
    """Of what an item takes with it."""

    rows: TopSums
    masses: TopSums  # in strata
    leverages: TopSums
    u_lengths: TopSums  # |w u x|
    r_lengths: TopSums
    u_squares: TopSums
    r_squares: TopSums
    scores: TopSums
    negated_scores: TopSums

    @classmethod
    def of(cls, lines: np.ndarray, copies: np.ndarray) -> "_Tops":
        return cls(*(TopSums.of(line, copies) for line in (*lines, -lines[-1])))


def _item_lines(strata: Strata, rows: Rows) -> np.ndarray:
    score, u, r, leverage, mass = lines_of(strata, rows)
    return np.array([np.ones(len(rows)), mass, leverage, np.sqrt(u * leverage), np.sqrt(r * leverage), u, r, score])


def _unit_totals(strata: Strata, rows: Rows) -> ByKey:
    return ByKey.of(rows.by_unit(), _item_lines(strata, rows) * rows.copies)


def _unit_tops(units: ByKey) -> _Tops:
    return _Tops.of(units.sums, np.ones(len(units.keys)))


class _Sums(NamedTuple):
    spread: Spread
    recentring: tuple[StratumTotals, ...]  # of u and of r
    squares: np.ndarray  # Σwu², Σwr², and the same for the strata's means, which only rounding leaves
    slopes: np.ndarray  # Σwux and Σwrx, likewise
    score: float  # likewise
    shared_rows: float
    sizes: TopSums  # of the whole strata
    u_apart: TopSums  # |u| in strata
    reach_apart: TopSums

    @classmethod
    def of(cls, strata: Strata, rows: Rows) -> "_Sums":
        placed, shared, both = strata(rows), len(strata.shared.keys), np.array([rows.treated, rows.outcome])
        centred = placed.x.times(np.eye(placed.x.z.width)[len(strata.partition.numeric) :][:2])
        lines, apart = (rows.copies, rows.mass, *(rows.mass * centred**2)), rows.copies * (placed.places >= 0)
        sizes, mass, *totals = (np.bincount(placed.places + 1, line, shared + 1)[1:].astype(float) for line in lines)
        return cls(
            Spread.of(strata, False, rows),
            tuple(StratumTotals.of(np.array([mass, total]), shared) for total in totals),
            np.array([*both**2, *(both - centred) ** 2]) @ rows.mass,
            np.array([placed.x.total(line * rows.mass) for line in both]),
            float(rows.mass @ (both[0] * both[1])),
            float(sizes[:shared].sum()),
            TopSums.of(sizes[shared:], np.ones(len(sizes) - shared)),
            TopSums.of(np.abs(both[0]), apart),
            TopSums.of(placed.reach, apart),
        )


def _of_rows(strata: Strata, rows: Rows) -> tuple[_Tops, _Sums]:
    return _Tops.of(_item_lines(strata, rows), rows.copies), _Sums.of(strata, rows)


def _rows_as_clusters(strata: Strata, rows: Rows) -> tuple[ClusterTops, RowSlopes]:
    return ClusterTops.of(lines_of(strata, rows), rows.copies, 0, 0.0), RowSlopes.of(strata, rows)


def _nothing(rows: Rows) -> int:
    return 0


class _Refit(NamedTuple):
    """How far the fit of u, or that of r, can move: its coefficients of x, its strata's means, and all of it."""

    slopes: float
    means: float
    whole: float
    own_means: float  # those of the residual itself


class ErrorRange:
    """For the errors hc0, hc1 and classical, without instruments. It holds for up to `most` items."""

    def __init__(self, measurer: Measurer, strata: Strata, most: int) -> None:
        problem, purpose = measurer.problem, "bounding the standard error"
        self.fit, self.strata, clusters = cast(OlsFit, problem.before), strata, problem.encoding.clusters
        if measurer.unit:
            of_rows = partial(_Sums.of, strata)
            self.tops, self.sums = measurer.by_key(
                measurer.unit, partial(_unit_totals, strata), _unit_tops, of_rows, purpose
            )
        else:
            self.tops, self.sums = measurer.total(partial(_of_rows, strata), purpose)
        self.deletes_clusters = clusters == (measurer.unit,)
        self.is_nested = len(clusters) == 1 and clusters[0] == _stratified_effect(problem, strata.partition)
        self.slopes: RowSlopes | None = None
        if clusters:
            reduce = partial(
                of_totals, round(self.tops.rows(most)) * (not self.deletes_clusters), self.tops.masses(most)
            )
            self.clusters = measurer.by_key(clusters[0], partial(cluster_totals, strata), reduce, _nothing, purpose)[0]
            self.reaches = [math.sqrt(top(1)) for top in (self.clusters.by_r, self.clusters.by_u)]
        else:
            self.clusters, self.slopes = measurer.total(partial(_rows_as_clusters, strata), purpose)
            self.reaches = [math.sqrt(strata.spectrum(*gram)[0].max(initial=0)) for gram in self.slopes.grams]
        self.rates = self.sums.spread.by_mass(strata), *(each.by_mass for each in self.sums.recentring)

    @classmethod
    def of(cls, measurer: Measurer, most: int) -> "ErrorRange | None":
        """Takes three passes."""
        fit, by_unit = cast(OlsFit, measurer.problem.before), measurer.unit is not None
        measurer = measurer.seeing(_Residuals(fit.effect, fit.coefficients))
        partition = _partition(measurer, most * measurer.item_rows)
        survey = measurer.total(partial(StrataSums.of, partition, by_unit), "bounding the standard error")
        errors = (strata := Strata.of(partition, by_unit, survey)) and cls(measurer, strata, most)
        return errors if errors and errors.sums.spread.is_sound else None

    def shift(self, k: int) -> float:
        """Of the effect toward zero, to first order."""
        return (self.tops.scores if self.fit.effect > 0 else self.tops.negated_scores)(k) / self.fit.spread

    def _counts(self, k: int) -> tuple[float, int | None]:
        """The fewest rows and clusters that still count. A row that is left alone in its level may not."""
        fit, rows, index = self.fit, math.floor(self.tops.rows(k)), self.strata.partition.index
        clusters = k if self.deletes_clusters else rows
        if index is not None and index.drops_singletons:
            more = 2 * (index.size - len(index.keys[index.largest]))
            rows, clusters = 2 * rows + more, 2 * rows + more
        return max(fit.counted - rows, fit.parameters + 1), fit.clusters and max(fit.clusters - clusters, 2)

    def freedom(self, k: int) -> int | None:
        rows, clusters = self._counts(k)
        return self.fit.variance.freedom(rows, self.fit.parameters, clusters)

    def __call__(self, k: int) -> tuple[float, float]:
        """The least and the most that the error can be without at most k items."""
        tops, sums, fit = self.tops, self.sums, self.fit
        recentring, *losses = (math.sqrt(rates(tops.masses(k))) for rates in self.rates)
        if not (room := 1 - MARGIN - tops.leverages(k) - recentring**2) > 0:
            return 0.0, math.inf
        refits = []
        for loss, lengths, slope, left in zip(
            losses, (tops.u_lengths, tops.r_lengths), sums.slopes, sums.squares[2:], strict=True
        ):
            own = loss + math.sqrt(left)
            pull = float(np.linalg.norm(slope @ self.strata.axes)) + lengths(k) + own * recentring
            refits.append(_Refit(pull / room, own + recentring * pull / room, math.hypot(own, pull / room**0.5), own))
        u, r = refits
        if not (spread := sums.squares[0] - tops.u_squares(k) - u.whole**2) > 0:
            return 0.0, math.inf
        shift = (abs(sums.score) + max(tops.scores(k), tops.negated_scores(k)) + u.whole * r.whole) / spread
        rows, clusters = self._counts(k)
        factor = fit.variance.factor(rows, fit.parameters, clusters)
        if fit.variance.kind == "classical":
            left = sums.squares[1] - tops.r_squares(k) - r.whole**2 - shift**2 * sums.squares[0]
            least, most = math.sqrt(max(left, 0) / fit.count / sums.squares[0]), math.sqrt(sums.squares[1] / spread)
        else:
            r = _Refit(*(of_r + shift * of_u for of_r, of_u in zip(r, u, strict=True)))
            least, most = self._scores(k, u, r, shift, recentring)
            least, most = least / sums.squares[0], most / spread
        return least * (1 - MARGIN), most * math.sqrt(factor) * (1 + MARGIN)

    def _scores(self, k: int, u: _Refit, r: _Refit, shift: float, recentring: float) -> tuple[float, float]:
        """The range of the norm of the clusters' scores. `shift` is the effect's, and `r` allows for it."""
        clusters, sums, rows, mass = self.clusters, self.sums, self.tops.rows(k), self.tops.masses(k)
        by_u, by_r = u.slopes * self.reaches[0], r.slopes * self.reaches[1] + shift * math.sqrt(clusters.fourths)
        of_u, of_r = u.slopes * math.sqrt(min(clusters.leverages(1), 1)), r.slopes + shift * math.sqrt(sums.squares[0])
        change, gain = by_u + by_r + of_u * of_r, clusters.gains(rows)
        meat = (math.sqrt(clusters.meat + gain) + change) ** 2
        if self.slopes is not None:
            slopes = np.linalg.norm(self.slopes.slopes @ self.strata.axes, axis=1) @ [u.slopes, r.slopes]
            meat = min(
                meat, clusters.meat + 2 * (slopes + shift * abs(self.slopes.along_effect) + by_u * by_r) + change**2
            )
        touched = rows if self.is_nested else sums.shared_rows + sums.sizes(rows)
        if self.is_nested:  # the means then enter only through their product
            by_means = math.sqrt(clusters.products(mass)) + recentring * (u.slopes * r.means + u.own_means * r.slopes)
            by_means += shift * u.own_means**2 + math.sqrt(sums.squares[2:].sum()) * (u.own_means + r.own_means)
        else:
            mean = sums.u_apart(1) + u.slopes * math.sqrt(sums.reach_apart(1))
            by_means = u.means * math.sqrt(clusters.r_apart(1)) + r.means * (math.sqrt(clusters.u_apart(1)) + of_u)
            by_means += min(u.means, mean * math.sqrt(clusters.masses_apart(1))) * (r.means + of_r)
        beside = min(math.sqrt(clusters.squares_apart(touched) + gain) + change, math.sqrt(meat))
        least = math.sqrt(max(clusters.meat - clusters.squares(rows), 0)) - change - by_means
        return max(least, 0) * (self.slopes is not None), math.sqrt(meat + by_means * (2 * beside + by_means))


def _partition(measurer: Measurer, rows: float) -> Partition:
    """Its strata are levels of one column, so that the model has a mean for each."""
    encoding, partitions = measurer.problem.encoding, Partitions(measurer)
    effects, index = encoding.fixed_effects, partitions.index
    lines = [line for line, name in enumerate(effects) if (name,) == encoding.clusters]
    if index is not None and partitions.has_whole_levels:
        return partitions.of(apart=(index.largest,))
    return partitions.of(apart=(lines[0],)) if lines else partitions.of_rarest(2 * rows)


def _stratified_effect(problem: Problem, partition: Partition) -> str | None:
    """The fixed effect whose levels are the strata, if one's are."""
    pairs = zip(problem.encoding.fixed_effects, partition.common, strict=False)
    return next((name for name, keys in pairs if keys is not None and not len(keys)), None)
