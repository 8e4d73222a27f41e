"""Newton's method for every model: with one pass over a table for each step, or over rows in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from subcure_spark.design.basis import ImpreciseError, Residues, has_leaked, residues
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.projection import UnconvergedError
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.estimators import fisher
from subcure_spark.estimators.absorber import Absorber
from subcure_spark.estimators.fit import SETTLED, Budget, F, Fit, Sums
from subcure_spark.estimators.model import Estimator, EstimatorOf
from subcure_spark.estimators.residuals import Residuals
from subcure_spark.estimators.support import Support
from subcure_spark.estimators.variance import ClusterScores

MOST_MENDED = 300  # columns
STEPS_IN_MEMORY = 3  # times those in passes
STEPS_PER_LOOK = 20  # at the basis, in memory

Until = Callable[[Fit, Fit], bool]  # whether to stop, given an anchor and the fit that is one step from it


def coefficient_sums(fit: Fit, rows: Rows) -> ClusterScores | float:
    """Zero where the variance is not negative, or the effect is no coefficient."""
    scores = fit.coefficient_scores(rows) if fit.is_negative and rows.width <= MOST_MENDED else None
    return 0.0 if scores is None else ClusterScores.of(rows, scores).closed_in(rows)


def mended_error(fit: Fit, sums: ClusterScores, encoding: Encoding) -> float:
    """For a two-way variance that is negative, as in fixest (Cameron, Gelbach and Miller).

    The negative eigenvalues of all the coefficients' covariances become zero. That depends on their units, so it is
    done for the columns as they are stored, with each category's first level as its reference.
    """
    stored = np.eye(encoding.width + 1)  # from the treatment's and Z's coefficients
    stored[1, 0] = -encoding.dose.centre if encoding.dose else 0.0
    for place, column in enumerate(encoding.numeric, 2):
        stored[place, place], stored[1, place] = 1 / column.scale, -column.centre / column.scale
    for factor in encoding.categorical:
        first = factor.start + 1
        stored[first : first + len(factor.levels), first] -= 1
        stored[1, first] = 1
    stored[1] *= not encoding.fixed_effects
    stored[:, 1:] = stored[:, 1:] @ fit.basis.matrix().T
    values, axes = np.linalg.eigh(stored @ sums.moments()[2] @ stored.T)
    return float(np.sqrt(axes[0] ** 2 @ np.maximum(values, 0) * fit.small_sample_factor()))


class UnsettledError(Exception):
    """The fit was still moving after this many steps."""

    def __init__(self, estimator: Estimator, steps: int) -> None:
        super().__init__(steps)
        self.estimator, self.steps = estimator, steps


FAILURES = (ImpreciseError, UnconvergedError, UnsettledError)


def is_settled(anchor: Fit, fit: Fit) -> bool:
    return fit.drift < SETTLED


def has_exact_effect(anchor: Fit, fit: Fit) -> bool:
    """For a linear model that can save the standard error's pass."""
    return fit.has_exact_effect


class FreshSums(NamedTuple):
    """The estimator's sums, and those that show whether its fit can be trusted."""

    sums: Sums
    dropped: Residues
    support: Support
    first_stage: Any
    binned: Residuals | float
    coefficients: ClusterScores | float = 0.0


@dataclass(frozen=True)
class FreshSummary:
    estimator: Estimator
    anchor: Fit
    with_residuals: bool = True  # only the fit before any deletion needs them

    def __call__(self, rows: Rows) -> FreshSums:
        anchor = self.anchor
        sums, dropped = self.estimator.summarise(rows, anchor), residues(anchor.basis, rows, anchor.basis.dropped)
        if not anchor.is_close:
            return FreshSums(sums, dropped, Support.nothing(), 0.0, 0.0)
        found, wanted = anchor.contributions(rows), self.with_residuals and rows.unit is None
        with np.errstate(over="ignore", invalid="ignore"):  # at an anchor that is far off, whose sums are not used
            binned = Residuals.of_rows(rows, found, anchor.count, self.estimator.encoding.step) if wanted else 0.0
            return FreshSums(
                sums,
                dropped,
                Support.of(rows, found),
                anchor.first_stage_sums(rows),
                binned,
                coefficient_sums(anchor, rows),
            )

    def fit(self, fresh: FreshSums) -> Fit | None:
        """One step from the anchor. None if the effect is not identified."""
        if (fit := self.estimator.solve(fresh.sums, self.anchor)) is None:
            return None
        self.estimator.verify(fit)
        strength = fresh.first_stage.f_statistic(fit) if fresh.first_stage else None
        is_stale = fit.is_negative > self.anchor.is_negative
        is_stale |= bool(fit.variance.leverage_power) and fit.count != self.anchor.count
        drift = fit.drift if self.anchor.is_close and not is_stale else max(fit.drift, SETTLED)
        if fit.is_negative and isinstance(fresh.coefficients, ClusterScores):
            fit = replace(fit, error=mended_error(fit, fresh.coefficients, self.estimator.encoding))
        binned = fresh.binned if isinstance(fresh.binned, Residuals) else None
        p = fisher.p_value(fresh.support.counts) if fit.variance.is_fishers and self.anchor.is_close else None
        return replace(fit, drift=drift, support=fresh.support, first_stage_f=strength, exact_p=p, binned=binned)


class Newton:
    """One fit's iteration. Take sums at `anchor` and `advance`, until it `has_ended`. `fit` is then the result.

    `measure` serves only to choose another basis.
    """

    def __init__(self, estimator: Estimator, anchor: Fit, measure: Measure, until: Until, most_steps: int = 0) -> None:
        self.estimator, self.anchor, self.measure, self.until = estimator, anchor, measure, until
        self.steps, self.most_steps, self.has_ended = 0, most_steps or estimator.most_steps, False
        self.fit: Fit | None = None
        self._good: tuple[Fit, Sums] | None = None
        self._loss_at_rebasing: float | None = None

    def advance(self, sums: Sums, fit: Fit | None, suits: Callable[[bool], bool]) -> None:
        """`suits` says whether the basis will do: for the last step, or else for one on the way."""
        estimator, anchor = self.estimator, self.anchor
        self.steps += 1
        is_last = fit is None or self.until(anchor, fit)
        is_reweighted = self._loss_at_rebasing is None or abs(sums.loss - self._loss_at_rebasing) > 1e-4
        if (back := estimator.retreat(anchor, sums, self._good)) is not None:
            self.anchor = back
        elif is_reweighted and not suits(is_last):
            self.anchor, self._good, self._loss_at_rebasing = estimator.rebased(anchor, self.measure), None, sums.loss
        elif is_last or fit is None:
            self.fit, self.has_ended = fit, True
            return
        else:
            self._good, self.anchor = (anchor, sums), fit
        if self.steps >= self.most_steps or estimator.budget.ends_fit(self.steps):
            raise UnsettledError(estimator, self.steps)

    def advance_by_pass(self, fresh: FreshSums) -> None:
        def suits(is_last: bool) -> bool:
            return not has_leaked(fresh.dropped) and self.estimator.suits(self.anchor.basis, fresh.sums, not is_last)

        self.advance(fresh.sums, FreshSummary(self.estimator, self.anchor).fit(fresh), suits)


def settle(estimator: EstimatorOf[F, Any], anchor: Fit, measure: Measure, until: Until = is_settled) -> F | None:
    """With one pass for each step."""
    newton = Newton(estimator, anchor, measure, until)
    while not newton.has_ended:
        newton.advance_by_pass(measure(FreshSummary(estimator, newton.anchor)))
    return cast(F, newton.fit)


def first_linear_fit(estimator: EstimatorOf[F, Any], sample: Rows, whole: bool, measure: Measure) -> F | None:
    """With the exact effect, which usually takes one pass. The sample only gives a basis and a start."""
    guess = fit_rows(replace(estimator, budget=Budget()), sample) or estimator.origin()
    return settle(estimator, guess if whole else replace(guess, count=0), measure, has_exact_effect)


def fit_rows(
    estimator: Estimator,
    rows: Rows,
    near: Fit | None = None,
    with_error: bool = True,
    rest: tuple[Sums, Fit] | None = None,
    enough: Until | None = None,
) -> Fit | None:
    """An exact fit of rows in memory. None if the effect is not identified, or the fit stalls.

    The `rest` are other rows, which take part through their sums and the anchor at which those were taken.
    A search may have `enough` before the fit is exact.
    """
    try:
        if estimator.additive:
            return _fit_held(estimator, rows, near or estimator.origin(), with_error, rest, enough)
        if (
            fitted := estimator.absorber.fitted(estimator.encoding, lambda of: of(rows), estimator.budget, True)
        ) is None:
            return None
        found = fitted[1]
        view = found.projection.recentring(rows)
        fit = fit_rows(replace(estimator, absorber=Absorber(counts=found.counts)), view(rows), near, with_error)
        return fit and replace(fit, view=view)
    except FAILURES:
        estimator.budget.give_up()
        return None


def _fit_held(
    estimator: Estimator, rows: Rows, near: Fit, with_error: bool, rest: tuple[Sums, Fit] | None, enough: Until | None
) -> Fit | None:
    if rest is not None and estimator.exact_from_sums:
        return estimator.solve_held(rows, rest[1], rest, with_error)[1]
    if estimator.exact_from_sums:  # a step from nothing is as quick, and no wild row can have spoiled it
        near = estimator.origin(near.basis)
    elif rest is not None and near.basis is not rest[1].basis:
        near = rest[1]

    def is_done(anchor: Fit, fit: Fit) -> bool:
        return (anchor.is_close or not with_error) and (fit.has_exact_effect or bool(enough and enough(anchor, fit)))

    def suits(is_last: bool) -> bool:
        anchor = newton.anchor
        if rest is not None or not (is_last or estimator.exact_from_sums or newton.steps % STEPS_PER_LOOK == 0):
            return True
        if anchor.basis is near.basis and has_leaked(residues(anchor.basis, rows, anchor.basis.dropped)):
            return False
        return estimator.suits(anchor.basis, sums) or estimator.suits(anchor.basis, estimator.summarise(rows, anchor))

    newton = Newton(estimator, near, lambda summary: summary(rows), is_done, STEPS_IN_MEMORY * estimator.most_steps)
    while not newton.has_ended:
        sums, fit = estimator.solve_held(rows, newton.anchor, rest, with_error and newton.anchor.is_close)
        newton.advance(sums, fit, suits)
    return newton.fit
