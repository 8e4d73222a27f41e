"""Callaway and Sant'Anna's estimator with confounders: Sant'Anna and Zhao's doubly robust one for each comparison.

A *design* is a cohort and its controls, with the confounders x and the weights w of one period. It has a logit for
being in the cohort. Each of its *comparisons* regresses the controls' change over two periods on x. The effect is
the cohort's mean residual, less the controls' mean under the logit's odds. All rows given must make whole units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis, choose_basis, is_strained
from subcure_spark.design.linalg import RANK_TOLERANCE
from subcure_spark.design.panel import Cohorts, Designs
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.estimators.cohort_means import Average, CohortFit, CohortSolver
from subcure_spark.estimators.fit import SETTLED, Budget
from subcure_spark.estimators.newton import fit_rows, has_exact_effect, settle
from subcure_spark.estimators.residuals import Contributions
from subcure_spark.estimators.variance import NO_CLUSTERS, ClusterScores

# The R package did drops a control whose chance is above the first, and gives no effect if any is above the second.
TRIMMED, CERTAIN = np.log(0.995 / 0.005), np.log(0.999 / 0.001)
LONGEST_STEP = 3.0  # of the log odds, in the mean, beyond doubling them
COHORT, CONTROL, ODDS, CURVATURE = range(4)  # the weightings of the sums
FAULTS = (
    "the confounders separate {} from its controls: some unit's chance of being in it is above 99.9%",
    "the controls cannot predict {}: it has values of the confounders that they lack",
)


class Wide:
    """The units that have every period, in the order of their cohorts. `places` has their rows, by period."""

    def __init__(self, rows: Rows, timing: Cohorts) -> None:
        assert rows.panel_cell is not None
        units, (cohort, period) = rows.by_unit(), np.divmod(rows.panel_cell, len(timing.times))
        places = np.full((len(timing.times), len(units.keys)), -1)
        places[period, units.places] = np.arange(len(rows))
        whole = np.flatnonzero(places.min(axis=0) >= 0)
        self.places = places.take(whole[np.argsort(cohort[places[0, whole]], kind="stable")], axis=1)
        self.starts = np.searchsorted(cohort[self.places[0]], np.arange(len(timing.cohorts) + 1))
        self.outcomes = rows.outcome[self.places]
        self._periods: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def of(cls, rows: Rows, timing: Cohorts) -> "Wide":
        return rows.remembered("wide", None, lambda: cls(rows, timing))

    def in_period(self, rows: Rows, period: int) -> tuple[np.ndarray, np.ndarray]:
        """x and w."""
        if period not in self._periods:
            own = rows.take(self.places[period])
            self._periods[period] = own.times(np.eye(own.width)), own.weighted(np.ones(len(own)))
        return self._periods[period]

    def sides(self, rows: Rows, design: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """The cohort's units and then the controls, with their x and w."""
        cohort, first_control, period = design.tolist()
        x, w = self.in_period(rows, period)
        for units in (slice(*self.starts[cohort : cohort + 2]), slice(self.starts[first_control], None)):
            yield units, x[:, units], w[units]


def _chances(log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the odds by which a control counts."""
    odds = np.exp(np.minimum(log_odds, 30))
    return odds / (1 + odds), odds * (log_odds < TRIMMED)


def _inverses(grams: np.ndarray) -> np.ndarray:
    squares = np.einsum("dii->di", grams)
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    values, axes = np.linalg.eigh(grams * scales[:, None] * scales[..., None])
    axes = axes * scales[..., None]
    return axes / np.where(values > RANK_TOLERANCE, values, np.inf)[:, None] @ axes.transpose(0, 2, 1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("dij,dj->di", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("di,di->d", first, second)


class RobustSums(NamedTuple):
    grams: np.ndarray  # by weighting and design: x x'
    crosses: np.ndarray  # by weighting and comparison: x times the change
    gradients: np.ndarray  # by design
    tallies: np.ndarray  # by design: the logit's loss, the units of `CERTAIN` chance, and those on each side
    cohorts: np.ndarray  # their units, and their weight in the first period
    squares: float  # of the weighted outcomes
    scores: ClusterScores = NO_CLUSTERS
    loss: float = 0.0

    @property
    def magnitudes(self) -> np.ndarray:
        return np.append(self.grams[:ODDS].sum(axis=(0, 1)).diagonal(), self.squares)

    def moved(self, steps: np.ndarray, design_of: np.ndarray) -> "RobustSums":
        """To first order, when the logits take these steps."""
        grams, crosses, tallies = self.grams.copy(), self.crosses.copy(), self.tallies.copy()
        bent = _times(grams[CURVATURE], steps)
        grams[ODDS, :, 0] += _times(self.grams[ODDS], steps)
        grams[ODDS, :, :, 0] = grams[ODDS, :, 0]
        crosses[ODDS, :, 0] += _dot(self.crosses[ODDS], steps[design_of])
        tallies[:, 0] += _dot(steps, bent / 2 - self.gradients)
        return self._replace(grams=grams, crosses=crosses, gradients=self.gradients - bent, tallies=tallies)


class _Solved(NamedTuple):
    masses: np.ndarray  # by weighting and design
    by_regression: np.ndarray  # by design: how a control's residual moves the effect through the regression, per x
    means: np.ndarray  # by comparison: the residuals' in the cohort, and the controls' under their odds
    regressions: np.ndarray
    by_logit: np.ndarray  # by comparison: how the logit's residual moves the controls' mean, per x
    effects: np.ndarray  # by cohort and period


@dataclass(frozen=True, kw_only=True)
class RobustFit(CohortFit):
    designs: Designs
    logits: np.ndarray
    step: float = np.inf  # that led to them
    solved: _Solved | None = None
    average: Average | None = None

    @property
    def has_exact_effect(self) -> bool:
        return self.step < SETTLED

    def averaged(self, timing: Cohorts) -> "RobustFit | None":
        found = self.solved and Average.of(timing, self.sizes, self.solved.effects)
        return found and replace(self, effect=found.effect, average=found)

    def contributions(self, rows: Rows) -> Contributions:
        """A unit's score and share are divided among its rows by their loadings."""
        loading, score, share = rows.remembered("contributions", self, lambda: self._lines(self.basis(rows)))
        return Contributions(loading, score, self.leverage(rows), share)

    def _lines(self, rows: Rows) -> np.ndarray:
        assert self.solved is not None and self.average is not None
        wide, solved, designs = Wide.of(rows, self.timing), self.solved, self.designs
        loadings, information, all_information = np.zeros(wide.places.shape), np.zeros(wide.places.shape[1]), 0.0
        scores = np.repeat(self.average.slopes, np.diff(wide.starts)) * wide.in_period(rows, 0)[1]
        shares = self.average.shares[designs.cohorts, designs.periods]
        for place, design, own in designs.each():
            if not shares[own].any():
                continue
            mix = np.bincount(designs.periods[own], shares[own], len(loadings))
            mix[self.timing.bases[design[0], 0]] -= (share := shares[own].sum())
            means, used = solved.means[:, own] @ shares[own], np.flatnonzero(mix)
            mixed = shares[own] @ solved.regressions[own], shares[own] @ solved.by_logit[own]
            of_x = np.array([*mixed, self.logits[place], solved.by_regression[place]])
            masses = solved.masses[:, place]
            for side, (units, x, w) in enumerate(wide.sides(rows, design)):
                predicted, by_logit, log_odds, by_regression = of_x @ x
                residuals, (chances, odds) = mix[used] @ wide.outcomes[used, units] - predicted, _chances(log_odds)
                direct = -odds / masses[ODDS] if side else 1 / masses[COHORT]
                loading = direct - side * by_regression
                scores[units] += w * (loading * residuals - direct * means[side] + (chances + side - 1) * by_logit)
                loadings[used, units] += mix[used, None] * (w * loading)
                information[units] += w * np.abs(direct) * (share**2 / masses[side])
                all_information += share**2 / masses[side]
        parts, lines = np.abs(loadings) + 1e-200, np.zeros((3, len(rows)))
        parts /= parts.sum(axis=0)
        for line, values in zip(
            lines, (loadings, parts * scores, parts * (information / all_information)), strict=True
        ):
            line[wide.places] = values
        return lines


@dataclass(frozen=True)
class RobustSolver(CohortSolver[RobustFit]):
    steps, most_steps = 3, 60  # a category that only controls have takes about 30

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[RobustSolver, RobustFit] | None":
        guess = fit_rows(replace(self, budget=Budget()), sample, with_error=False) if whole else None
        fit = settle(self, guess or self.origin(), measure, has_exact_effect)
        return None if fit is None else (replace(self, basis=fit.basis), fit)

    def origin(self, basis: Basis | None = None) -> RobustFit:
        timing, designs = self.timing, self.timing.designs
        logits, sizes = np.zeros((len(designs.members), self.encoding.width)), np.zeros(len(timing.cohorts))
        return RobustFit(basis=basis or self.basis, timing=timing, sizes=sizes, designs=designs, logits=logits)

    def of_all_comparisons(self, fit: RobustFit, measure: Measure) -> RobustFit | None:
        timing = replace(self.timing, compares_all=True)
        solver = replace(self, encoding=replace(self.encoding, cohorts=timing), budget=Budget())
        known = dict(zip(map(bytes, fit.designs.members), fit.logits, strict=True))
        logits = [known.get(bytes(design), 0 * fit.logits[0]) for design in timing.designs.members]
        return settle(solver, replace(solver.origin(fit.basis), logits=np.array(logits)), measure, has_exact_effect)

    def summarise(self, rows: Rows, anchor: RobustFit, with_error: bool = True) -> RobustSums:
        scores, rows = self._scores(rows, anchor, with_error), anchor.basis(rows)
        wide, designs, width = Wide.of(rows, self.timing), anchor.designs, rows.width
        copies = rows.copies[wide.places]
        copies = copies[0] * (copies == copies[0]).all(axis=0)  # a unit that loses a row is left out
        grams, crosses = np.zeros((4, len(anchor.logits), width, width)), np.zeros((3, len(designs.periods), width))
        gradients, tallies = np.zeros(anchor.logits.shape), np.zeros((len(anchor.logits), 4))
        for place, design, own in designs.each():
            for side, (units, x, w) in enumerate(wide.sides(rows, design)):
                mass, log_odds = w * copies[units], anchor.logits[place] @ x
                changes = wide.outcomes[designs.periods[own], units]
                changes -= wide.outcomes[self.timing.bases[design[0], 0], units]
                chances, odds = _chances(log_odds)
                for weighting, weights in [(CONTROL, mass), (ODDS, mass * odds)] if side else [(COHORT, mass)]:
                    grams[weighting, place], crosses[weighting, own] = x @ (z := (x * weights).T), changes @ z
                grams[CURVATURE, place] += x * (mass * chances * (1 - chances)) @ x.T
                gradients[place] += x @ (mass * (1 - side - chances))
                losses = np.maximum(log_odds - 30, 0) - np.log1p(-chances) - (1 - side) * log_odds
                tallies[place, [0, 1, 2 + side]] += (
                    mass @ losses,
                    copies[units] @ (log_odds >= CERTAIN),
                    copies[units].sum(),
                )
        cohorts, first = (
            np.repeat(np.arange(len(anchor.sizes)), np.diff(wide.starts)),
            copies * wide.in_period(rows, 0)[1],
        )
        sizes = np.array([np.bincount(cohorts, line, len(anchor.sizes)) for line in (copies, first)], float)
        squares = float(np.einsum("ti,ti->i", wide.outcomes, wide.outcomes) @ first)
        return RobustSums(grams, crosses, gradients, tallies, sizes, squares, scores)

    def _moved(self, sums: RobustSums, start: RobustFit, end: RobustFit) -> RobustSums:
        return sums.moved(end.logits - start.logits, end.designs.design_of)

    def solve(self, sums: RobustSums, anchor: RobustFit, with_error: bool = True) -> RobustFit | None:
        designs, of, is_live = anchor.designs, anchor.designs.design_of, sums.tallies[:, 2:].min(axis=1) > 0.5
        masses = np.where(is_live, np.maximum(sums.grams[:ODDS, :, 0, 0], 1e-300), 1.0)
        whole, inverses, flexes = (
            sums.grams[:ODDS].sum(axis=0),
            _inverses(sums.grams[CONTROL]),
            _inverses(sums.grams[CURVATURE]),
        )
        steps = _times(flexes, sums.gradients) * is_live[:, None]
        left = np.sqrt(np.abs(_dot(steps, sums.gradients)) / masses.min(axis=0))
        length, reach = (
            np.abs(_dot(each, _times(whole, each)) / masses.sum(axis=0)) ** 0.5 for each in (steps, anchor.logits)
        )
        steps /= np.maximum(length / (LONGEST_STEP + reach), 1)[:, None]

        grams, crosses, *_ = sums.moved(steps * (left < 0.3)[:, None], of)
        masses = np.vstack([masses, np.where(grams[ODDS, :, 0, 0] > 0, grams[ODDS, :, 0, 0], masses[COHORT])])
        centres = grams[[COHORT, ODDS], :, 0] / masses[[COHORT, ODDS], :, None]
        regressions = _times(inverses[of], crosses[CONTROL])
        means = crosses[[COHORT, ODDS], :, 0] / masses[[COHORT, ODDS]][:, of] - (centres[:, of] * regressions).sum(
            axis=2
        )
        slopes = crosses[ODDS] - _times(grams[ODDS, of], regressions) - means[1, :, None] * grams[ODDS, of, 0]
        by_logit = _times(flexes[of], slopes) / masses[ODDS, of, None]
        beyond = np.abs(centres[0] - _times(grams[CONTROL], _times(inverses, centres[0])))
        spreads = np.sqrt(np.abs(np.einsum("dii->di", whole)) / masses[:ODDS].sum(axis=0)[:, None])
        is_certain = ((sums.tallies[:, 1] > 0.5) | (grams[ODDS, :, 0, 0] <= 0)) & (left < 1e-4) & (whole.shape[1] > 1)
        faults = np.array([is_certain, (beyond > 1e-4 * spreads).any(axis=1)]) * is_live
        is_live &= ~faults.any(axis=0)

        effects, sizes = np.full(self.timing.since.shape, np.nan), sums.cohorts[1] * (sums.cohorts[0] > 0.5)
        effects[designs.cohorts, designs.periods] = np.where(is_live[of], means[0] - means[1], np.nan)
        solved = _Solved(masses, _times(inverses, centres[0] - centres[1]), means, regressions, by_logit, effects)
        count, spread = (
            round(sums.cohorts[0].sum()) * len(self.timing.times),
            abs(sums.squares / (sizes.sum() or 1)) ** 0.5,
        )
        step, stale = float(np.max(left * is_live)), 1.0
        if (last := anchor.solved) is not None:
            moves, controls = np.abs(means - last.means).sum(axis=0), masses[CONTROL, of]
            for turned in regressions - last.regressions, (by_logit - last.by_logit) * controls[:, None]:
                moves += np.sqrt(np.abs(_dot(turned, _times(whole[of], turned))) / controls)
            resized = np.abs(sizes - anchor.sizes).max() / (sizes.sum() or 1)
            stale = max(
                np.max(moves * is_live[of]) / (spread or 1), np.max(np.abs(masses / last.masses - 1) * is_live), resized
            )
        fit = RobustFit(
            basis=anchor.basis,
            timing=self.timing,
            sizes=sizes,
            designs=designs,
            logits=anchor.logits + steps,
            step=step,
            solved=solved,
            count=count,
            gram=whole.sum(axis=0),
            sums=sums,
            drift=max(step, float(stale)),
            rounding=EPSILON * spread / 16,
            variance=self.variance,
        ).averaged(self.timing)
        if fit is None:
            for fault, place in np.argwhere(faults)[:1]:
                self.budget.note_undefined(count, FAULTS[fault].format(self.timing.name_of(designs.members[place, 0])))
        return self._with_error(fit, anchor) if fit and with_error and anchor.is_close else fit

    def retreat(
        self, anchor: RobustFit, sums: RobustSums, good: tuple[RobustFit, RobustSums] | None
    ) -> RobustFit | None:
        if good is None or not (is_worse := sums.tallies[:, 0] > good[1].tallies[:, 0] * (1 + 1e-9) + 1e-6).any():
            return None
        return replace(
            anchor,
            logits=anchor.logits + is_worse[:, None] * (good[0].logits - anchor.logits) / 2,
            drift=np.inf,
            solved=None,
        )

    def suits(self, basis: Basis, sums: RobustSums, roughly: bool = False) -> bool:
        return not is_strained(sums.grams[:ODDS].sum(axis=(0, 1)), basis)

    def rebased(self, anchor: RobustFit, measure: Measure) -> RobustFit:
        return self.origin(choose_basis(anchor.basis, measure, None))
