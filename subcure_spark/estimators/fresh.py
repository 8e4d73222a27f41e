"""Fits that are exact: over a table in passes, or over rows in memory."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from subcure_spark.design.conditioning import ImpreciseError, Residues, has_leaked, residues
from subcure_spark.design.fixed.level_solver import UnconvergedError
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.interface import GRACE_STEPS, SETTLED, Estimator, EstimatorOf, F, Fit, Measure, Sums
from subcure_spark.estimators.support import Support

_Some = EstimatorOf[Any, Any]
MOST_PASSES = 80
MOST_RUNS = 20  # of Newton steps in memory, with a look at the basis after each
MOST_REFINEMENTS = 8  # of a linear fit, where each gains ten digits or more


class UnsettledError(Exception):
    """The fit was still moving after this many passes."""

    def __init__(self, estimator: _Some, passes: int) -> None:
        super().__init__(passes)
        self.estimator, self.passes = estimator, passes


class FreshSums(NamedTuple):
    """The estimator's sums, and those that show whether its fit can be trusted."""

    sums: Sums
    dropped: Residues
    support: Support
    checks: Any


@dataclass(frozen=True)
class FreshSummary:
    estimator: _Some
    anchor: Fit
    with_spreads: bool = True  # only the fit before any deletion needs them

    def __call__(self, rows: Rows) -> FreshSums:
        anchor = self.anchor
        return FreshSums(
            self.estimator.summarise(rows, anchor),
            residues(anchor.basis, rows, anchor.basis.dropped),
            Support.of(rows, anchor.contributions(rows), self.with_spreads) if anchor.is_close else Support.nothing(),
            self.estimator.checks(rows, anchor) if anchor.is_close else 0.0,
        )


def fresh_fit(estimator: EstimatorOf[F, Any], anchor: F, fresh: FreshSums) -> F | None:
    """One step from the anchor. None if the effect is not identified."""
    fit = estimator.solve(fresh.sums, anchor)
    if fit is None:
        return None
    fit = estimator.checked(fit, fresh.checks) if anchor.is_close else fit
    drift = fit.drift if anchor.is_close else max(fit.drift, SETTLED)
    return replace(fit, drift=drift, support=fresh.support)  # type: ignore[type-var]


def serves(estimator: Estimator, anchor: Fit, fresh: FreshSums) -> bool:
    """Whether `fresh_fit` can be trusted. If not, only `settle` can give the fit."""
    suits = not has_leaked(fresh.dropped) and estimator.suits(anchor.basis, fresh.sums)
    return suits and estimator.retreat(anchor, fresh.sums, None) is None


def settle(estimator: EstimatorOf[F, Any], anchor: F, measure: Measure, exactly: bool = True) -> F | None:
    """Newton's method with one pass per step, until the sums were taken at the fit that they give.

    Without `exactly`, a linear fit stops once its effect is exact, which can save the standard error's pass.
    """
    good: tuple[F, Sums] | None = None
    rebased_at = None
    for done in range(1, (MOST_REFINEMENTS if estimator.one_step else MOST_PASSES) + 1):
        fresh = measure(FreshSummary(estimator, anchor))
        if retreat := estimator.retreat(anchor, fresh.sums, good):
            anchor = retreat
        else:
            fit = fresh_fit(estimator, anchor, fresh)
            ended = fit is None or fit.drift < SETTLED or (estimator.one_step and not exactly and fit.precise)
            suits = estimator.suits(anchor.basis, fresh.sums, roughly=not ended)
            if not (suits and not has_leaked(fresh.dropped)) and _has_moved(estimator, fresh.sums, rebased_at):
                anchor, good, rebased_at = estimator.rebased(anchor, measure), None, fresh.sums
            elif ended or fit is None:
                return fit
            else:
                good, anchor = (anchor, fresh.sums), fit
        if not estimator.one_step and estimator.budget.ends_fit(done):
            break
    raise UnsettledError(estimator, done)


def _has_moved(estimator: _Some, sums: Sums, rebased_at: Sums | None) -> bool:
    """Whether a new basis could differ from the last one."""
    return rebased_at is None or estimator.reweighs(rebased_at, sums)


def fit_rows(estimator: EstimatorOf[F, Any], rows: Rows, near: F | None = None, with_error: bool = True) -> F | None:
    """An exact fit of rows that are all in memory. None if the effect is not identified, or the fit stalls."""
    try:
        absorbed = estimator.absorbing_rows(rows)
    except UnconvergedError:
        estimator.budget.give_up()
        return None
    if absorbed is not None:
        inner, view = absorbed
        fit = fit_rows(inner, view(rows), near, with_error)
        return fit and estimator.viewing(fit, view)
    anchor = near or estimator.origin()
    if estimator.one_step:  # a step from nothing is as quick, and no wild row can have spoiled it
        anchor = estimator.origin(anchor.basis)
    leaked, rebased_at = has_leaked(residues(anchor.basis, rows, anchor.basis.dropped)), None
    for done in range(MOST_REFINEMENTS if estimator.one_step else MOST_RUNS):
        last = anchor.count > 0 or not with_error  # a first step from nothing only finds an anchor
        fit = estimator.solve(None, anchor, rows, with_error=with_error and last)
        sums = (fit and fit.sums) or estimator.summarise(rows, anchor, with_error=False)
        if _has_moved(estimator, sums, rebased_at) and (leaked or not _suits(estimator, fit or anchor, sums, rows)):
            try:
                anchor = estimator.rebased(fit or anchor, lambda summary: summary(rows))
            except ImpreciseError:
                break
            leaked, rebased_at = False, sums
        elif fit is None or (fit.precise and last):
            return fit
        elif estimator.budget.ends_fit(GRACE_STEPS * done // 2):
            break
        else:
            anchor = fit
    estimator.budget.give_up()
    return None


def _suits(estimator: _Some, fit: Fit, sums: Sums, rows: Rows) -> bool:
    if estimator.suits(fit.basis, sums):
        return True
    return not estimator.one_step and estimator.suits(fit.basis, estimator.summarise(rows, fit))
