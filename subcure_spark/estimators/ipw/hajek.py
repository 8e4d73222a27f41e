"""Normalised (Hajek) inverse propensity weighting with logistic propensities."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.conditioning import (
    MeasureDesign,
    choose_basis,
    conditioned,
    is_strained,
    penalised,
    without,
)
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.sums import add
from subcure_spark.estimators.clusters import NO_CLUSTERS, ScoreLookup
from subcure_spark.estimators.fresh import fit_rows, settle
from subcure_spark.estimators.interface import SETTLED, Budget, EstimatorOf, FirstLook, Measure, Proof
from subcure_spark.estimators.ipw.fisher import FisherSteps
from subcure_spark.estimators.ipw.newton import LossPoint, descended, step_length
from subcure_spark.estimators.ipw.weighting import (
    EXTREME,
    IpwFit,
    IpwSums,
    is_separated,
    row_terms,
    stepped_fit,
    with_clusters,
)
from subcure_spark.estimators.linear.ols import Ols
from subcure_spark.estimators.variance import Errors
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import BASIC_FIELDS

T = TypeVar("T")
NEGLIGIBLE_PENALTY = 1e-9  # on standardised columns; it keeps theta finite under separation
SAMPLE_PENALTY = 0.1  # for the first guess, as a level may be separated in a sample alone
LONGEST_STEP = 3.0  # in log odds, where only sums are at hand
MOST_STEPS = 20  # in one run
CERTAIN = 1e-6  # a row whose other arm is less likely than this is in no doubt


@dataclass(frozen=True)
class Ipw(EstimatorOf[IpwFit, IpwSums]):
    """`separable` accepts arms that the confounders split fully. `floor` is the l2 strength without a `penalty`."""

    basis: Basis  # where fits start
    penalty: np.ndarray | None = None
    floor: float = NEGLIGIBLE_PENALTY
    separable: bool = True
    budget: Budget = field(default_factory=Budget)
    clustered: bool = False
    weighted: bool = False
    errors: Errors = Errors()
    roles = BASIC_FIELDS | {"weights", "cluster_by"}
    iterated = "The propensity model"
    remedies = ", set --penalty, or use --estimator ols"

    @classmethod
    def plain(cls, encoding: Encoding) -> "Ipw":
        return cls.of(encoding, None)

    @classmethod
    def first_fit(cls, look: FirstLook) -> "tuple[Ipw, IpwFit] | None":
        regression = fit_rows(Ols.of(look), look.sample)  # what a sample identifies, the table does too
        if regression is None:
            if (found := Ols.first_fit(look)) is None:
                return None
            regression = found[1]
        ipw = replace(cls.of(look.encoding, look.options.penalty), budget=look.budget, errors=look.errors)
        if ipw.penalty is None:
            ipw = replace(ipw, basis=regression.basis)
        shrunk = replace(ipw, floor=ipw.floor if look.whole else SAMPLE_PENALTY, budget=replace(look.budget))
        guess = fit_rows(shrunk, look.sample, with_error=False) or ipw.origin()
        fit = settle(ipw, guess if look.whole else replace(guess, count=0), look.measure)
        assert fit is not None and fit.sums is not None
        return replace(ipw, basis=fit.basis, separable=is_separated(fit.sums)), fit

    def proof(self, fit: IpwFit) -> Proof | None:
        """Where no confounder varies, all rows of an arm have one weight."""
        assert fit.sums is not None
        plain = not (self.weighted or is_separated(fit.sums)) and whitener(fit.gram).shape[1] == 1
        return Proof.TWO_MEANS if plain else Proof.WEIGHTING

    def update(self, fit: IpwFit, rows: Rows, options: Options) -> FisherSteps | None:
        return FisherSteps(self, fit, self.ridge(fit.basis), options) if options.update == "approx" else None

    def reweighs(self, earlier: IpwSums, later: IpwSums) -> bool:
        return abs(later.loss - earlier.loss) > 1e-4

    def lacks_overlap(self, fit: IpwFit) -> bool:
        return bool(self.cautions(fit))

    @classmethod
    def of(cls, encoding: Encoding, penalty: float | None) -> "Ipw":
        clustered, weighted = encoding.cluster is not None, encoding.weights is not None
        if not penalty:
            return cls(Basis.of(encoding), clustered=clustered, weighted=weighted)
        strengths = np.full(encoding.width, float(penalty))
        strengths[1 : 1 + len(encoding.numeric)] /= np.array([column.scale for column in encoding.numeric]) ** 2
        strengths[0] = 0
        return cls(Basis.of(encoding), strengths, floor=0.0, clustered=clustered, weighted=weighted)

    def scaled(self, factor: float) -> "Ipw":
        """The same model for a table with `factor` times the rows."""
        penalty = None if self.penalty is None else self.penalty * factor
        return replace(self, penalty=penalty, floor=self.floor * factor, separable=True)

    def ridge(self, basis: Basis) -> np.ndarray:
        """R, where the penalty is theta' R theta / 2. The intercept is free."""
        return penalised(np.diag(self.floor * (np.arange(basis.width) > 0)), basis, self.penalty)

    def origin(self, basis: Basis | None = None) -> IpwFit:
        zeros = np.zeros(self.basis.width)
        return IpwFit(basis or self.basis, zeros, np.zeros(2), np.ones(2), np.zeros((0, 0)), zeros)

    def suits(self, basis: Basis, sums: IpwSums, roughly: bool = False) -> bool:
        """A row that is in no doubt can hide a collinearity from the Hessian, but not from the meat."""
        hessian = penalised(sums.hessian, basis, self.penalty)
        if is_separated(sums):
            return True
        if not isinstance(sums.meat, np.ndarray):
            return not sums.dominated.any() and not is_strained(hessian, basis)
        separating = [column for column in basis.numeric if not sums.in_doubt[column]]
        if roughly:
            return not is_strained(without(hessian, separating), basis, limit=1e-9)
        both = hessian, penalised(sums.meat, basis, self.penalty)
        return not any(is_strained(without(gram, separating), basis) for gram in both)

    def rebased(self, anchor: IpwFit, measure: Measure) -> IpwFit:
        """Choose on the rows in doubt, then balance for the Hessian. A column that is null only on those separates."""

        def weighing(factor: Callable[[IpwFit, Rows], np.ndarray]) -> Measure:
            return lambda summary: measure(partial(_reweighted, summary, factor, anchor))

        basis = choose_basis(anchor.basis, weighing(_in_doubt), self.penalty)
        gram = weighing(_in_doubt)(MeasureDesign(basis, shrunk=False)).gram
        separating = [column for column in basis.numeric if not gram[column, column]]
        if basis.dropped:
            null = measure(MeasureDesign(basis, shrunk=True)).residues.within_rounding()
            basis = replace(basis, dropped=frozenset(column for column in basis.dropped if null[column]))
        basis = conditioned(basis, weighing(_variance), self.penalty, ignored=separating)
        theta = np.linalg.lstsq(basis.matrix().T, anchor.theta @ anchor.basis.matrix(), rcond=1e-300)[0]
        return replace(self.origin(basis), theta=theta, means=anchor.means)

    def summarise(self, rows: Rows, anchor: IpwFit, with_error: bool = True) -> IpwSums:
        scores = anchor.cluster_scores(rows) if self.clustered and with_error else NO_CLUSTERS
        return self._summed(rows, anchor, with_error)._replace(scores=scores)

    def _summed(self, rows: Rows, anchor: IpwFit, with_error: bool) -> IpwSums:
        rows = anchor.basis(rows)
        surprise, miss, weight, f, against = row_terms(rows, anchor.theta, anchor.means)
        variance = miss / weight
        copies, mass = rows.copies, rows.mass
        extreme = variance < EXTREME * (1 - EXTREME)
        counted, squares = surprise * mass, copies * rows.outcome**2
        noise = surprise * counted
        hessian = rows.gram(variance * mass)
        dense_noise = in_doubt = hessian.diagonal()[: len(rows.dense)]  # near enough, unless some rows are in no doubt
        if miss.min(initial=1) < 100 * CERTAIN:
            dense_noise, in_doubt = np.square(rows.dense) @ noise, np.abs(rows.dense) @ (copies * (miss > CERTAIN))
        losses, slopes = np.maximum(np.log(weight), against), -rows.totals(f * counted)
        plain_loss = 0.0 if rows.weight is None else copies @ losses
        return IpwSums(
            counts=np.array([copies.sum(), copies @ rows.treated, copies @ extreme, mass.sum(), plain_loss]),
            loss=float(mass @ losses),
            gradient=rows.totals(counted[None])[0],
            hessian=hessian,
            totals=f @ mass,
            slopes=slopes,
            squares=(f * rows.weighted(mass)) @ f.T,
            meat=rows.gram(rows.weighted(noise)) if with_error else 0.0,
            noise=dense_noise,
            in_doubt=in_doubt,
            outcomes=np.array([squares @ rows.treated, squares @ (1 - rows.treated)]),
            crossed=slopes if rows.weight is None or not with_error else -rows.totals(f * rows.weighted(counted)),
            scores=NO_CLUSTERS,
        )

    def solve(
        self,
        sums: IpwSums | None,
        anchor: IpwFit,
        rows: Rows | None = None,
        near: IpwFit | None = None,
        with_error: bool = True,
    ) -> IpwFit | None:
        ridge = self.ridge(anchor.basis)

        def at(theta: np.ndarray) -> LossPoint:
            held = None if rows is None else self._summed(rows, replace(anchor, theta=theta), with_error)
            return LossPoint(theta, add([None if sums is None else sums.moved(theta - anchor.theta), held]), ridge)

        here = at(near.theta if rows is not None and near is not None and near.basis is anchor.basis else anchor.theta)
        if not 0 < round(here.sums.counts[1]) < round(here.sums.counts[0]):
            return None
        if rows is not None and here.is_worse_than_nothing():
            here = at(0 * here.theta)
        for done in range(MOST_STEPS + 1):
            axes = whitener(here.sums.hessian + ridge)
            whitened = here.slope @ axes
            step, drift = axes @ whitened, float(np.sqrt(whitened @ whitened / here.sums.counts[3]))
            drift = max(drift, SETTLED) if here.is_held_back() else drift
            if rows is None or drift < SETTLED or done == MOST_STEPS:
                break
            there = descended(here, step * min(1.0, 10 * LONGEST_STEP / step_length(step, here.sums)), at)
            if there is None:
                break
            here = there
        if is_separated(here.sums) and not self.separable:
            return None
        stuck = rows is not None and drift >= SETTLED
        step = step * min(0.0 if stuck else 1.0, LONGEST_STEP / step_length(step, here.sums))
        fit = stepped_fit(here.sums, anchor, here.theta, step, axes @ axes.T, with_error)
        fit = replace(fit, errors=self.errors, parameters=axes.shape[1] + 2)
        fit = replace(fit, drift=drift if fit.precise else max(drift, SETTLED), precise=fit.precise and not stuck)
        if not (self.clustered and with_error):
            return fit
        clustered = with_clusters(fit, anchor, here.sums.scores, rows)
        if clustered is None or self.errors.followed:
            return clustered
        return replace(clustered, sums=here.sums._replace(scores=here.sums.scores.open_for(None)), lookup=ScoreLookup())

    def retreat(self, anchor: IpwFit, sums: IpwSums, good: tuple[IpwFit, IpwSums] | None) -> IpwFit | None:
        ridge = self.ridge(anchor.basis)
        there = LossPoint(anchor.theta, sums, ridge)
        if good is None:
            return replace(anchor, theta=0 * anchor.theta, count=0) if there.is_worse_than_nothing() else None
        here = LossPoint(good[0].theta, good[1], ridge)
        return replace(anchor, theta=here.short_of(there), count=0) if there.is_worse_than(here) else None

    def cautions(self, fit: IpwFit) -> list[str]:
        assert fit.sums is not None
        count, treated, extreme = fit.sums.counts[:3]
        if is_separated(fit.sums):
            return [
                "There is no overlap: the confounders separate the arms completely, so the IPW estimate is a "
                "plain difference in means that adjusts for nothing."
            ]
        effective = fit.masses**2 / fit.sums.squares.diagonal()[1::2]
        if extreme < 0.5 and (effective > 0.1 * np.array([treated, count - treated])).all():
            return []
        return [
            f"Overlap is poor: {round(extreme):,} of {fit.count:,} rows have a propensity below {EXTREME} or above "
            f"{1 - EXTREME}, and the weights leave an effective {effective[0]:,.0f} treated and "
            f"{effective[1]:,.0f} control rows. The IPW estimate may be unstable; compare it with --estimator ols."
        ]


def _in_doubt(fit: IpwFit, rows: Rows) -> np.ndarray:
    return (2 * rows.treated - 1) * fit.basis(rows).times(fit.theta) < -np.log(CERTAIN)


def _variance(fit: IpwFit, rows: Rows) -> np.ndarray:
    terms = row_terms(fit.basis(rows), fit.theta, fit.means)
    return terms.miss / terms.inverse_weight


def _reweighted(
    summary: Callable[[Rows], T], factor: Callable[[IpwFit, Rows], np.ndarray], fit: IpwFit, rows: Rows
) -> T:
    return summary(rows.with_copies(rows.copies * factor(fit, rows)))
