"""The Newton step for any model, with its safeguards against overshooting, wild values and separation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from subcure_spark.design.basis import (
    EPSILON,
    Basis,
    MeasureDesign,
    choose_basis,
    conditioned,
    is_strained,
    penalised,
    without,
)
from subcure_spark.design.linalg import Inverse, spectrum
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.scan import add
from subcure_spark.estimators.families import LEAST_INFORMATION, SEPARATED, Poisson, UndefinedError
from subcure_spark.estimators.fit import SETTLED, Budget, Fit
from subcure_spark.estimators.general.equations import (
    Elimination,
    EquationFit,
    EquationSums,
    Lift,
    equation_sums,
    equations_at,
    is_uncertain,
)
from subcure_spark.estimators.linear.ols import LeastSquares, Ols
from subcure_spark.estimators.model import Effect, Equations, EstimatorOf
from subcure_spark.estimators.newton import fit_rows, is_settled, settle

T = TypeVar("T")

NEGLIGIBLE_PENALTY = 1e-9  # on standardised columns. It keeps the coefficients finite under separation
SAMPLE_PENALTY = 0.1  # for the first guess, as a level may be separated in a sample alone
BOLDER_IN_MEMORY = 10  # where a step that overshoots costs no pass
UNSEEN = "some rows have no like in the other arm, so the model cannot predict their outcome there"


class Step(NamedTuple):
    totals: np.ndarray  # of the equations, with the penalty
    alone: np.ndarray  # the regressions' step if the scalars stood still
    of_scalars: np.ndarray
    taken: np.ndarray  # of all the parameters, which may have been shortened


class Progress(NamedTuple):
    drift: float
    precise: bool
    sizes: np.ndarray  # of the scalars, for their rounding


@dataclass(frozen=True)
class GeneralSolver(EstimatorOf[EquationFit, EquationSums]):
    """`floor` is the l2 strength without a `penalty`. `separable` accepts a fit that is separated."""

    penalty: np.ndarray | None = None
    floor: float = NEGLIGIBLE_PENALTY
    separable: bool = True

    steps, most_steps = 3, 80

    def tuned(self, sample: Rows, penalty: float | None) -> "GeneralSolver":
        if not (penalty and self.model.takes_penalty):
            return self
        strengths, scales = (
            np.full(self.basis.width, float(penalty)),
            [column.scale for column in self.encoding.numeric],
        )
        strengths[: 1 + len(scales)] /= np.square([np.inf, *scales])
        return replace(self, penalty=strengths, floor=0.0)

    def scaled(self, factor: float) -> "GeneralSolver":
        penalty = None if self.penalty is None else self.penalty * factor
        return replace(self, penalty=penalty, floor=self.floor * factor, separable=True)

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[GeneralSolver, EquationFit] | None":
        """A linear regression shows whether the confounders determine the treatment, and finds a basis."""
        ols = Ols(LeastSquares(), self.encoding, self.basis).tuned(sample, None)
        if (regression := fit_rows(ols, sample)) is None:  # what a sample identifies, the table does too
            if (found := ols.first_fit(sample, whole, measure)) is None:
                return None
            regression = found[1]
        solver = replace(self, basis=regression.basis) if self.penalty is None else self
        shrunk = replace(solver, floor=self.floor if whole else SAMPLE_PENALTY, budget=Budget(self.budget.deadline))
        guess = fit_rows(shrunk, sample, with_error=False) or solver.origin()
        until = is_settled if whole or self.variance.clustered else _is_one_step_short  # clusters' scores lag a step
        fit = settle(solver, guess if whole else replace(guess, count=0), measure, until)
        if fit is None:
            return None
        return (replace(solver, basis=fit.basis, separable=self.model.is_separated(fit.sums.tallies)), fit)

    def origin(self, basis: Basis | None = None) -> EquationFit:
        zeros = np.zeros(self.model.regressions * self.basis.width + self.model.scalars)
        lift = Lift(zeros, zeros[:0]) if self.model.is_lift else None
        return EquationFit(basis=basis or self.basis, model=self.model, values=zeros, multipliers=zeros, lift=lift)

    def ridge(self, basis: Basis) -> np.ndarray:
        """R, where each regression's penalty is b'Rb / 2. The intercept is free."""
        return penalised(np.diag(self.floor * (np.arange(basis.width) > 0)), basis, self.penalty)

    def _penalised(self, anchor: EquationFit, sums: EquationSums, ridge: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and the equations' totals, with the penalty."""
        pull = np.concatenate([*(ridge @ anchor.values[span] for span in sums.spans), np.zeros(self.model.scalars)])
        return sums.loss + bool(sums.loss) * float(pull @ anchor.values) / 2, sums.totals - pull

    def summarise(self, rows: Rows, anchor: EquationFit, with_error: bool = True) -> EquationSums:
        inflation, rows = anchor.inflation(rows) if with_error else None, anchor.basis(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = equation_sums(self.model, rows, anchor.equations(rows), inflation)
            if with_error and self.variance.clustered:
                return sums._replace(scores=self.variance.cluster_sums(rows, anchor.score_lines(rows)))
            if with_error and isinstance(self.model.family, Poisson) and not self.model.is_linear:
                return sums._replace(by_row=(lines := anchor.score_lines(rows)) * rows.copies @ lines.T)
        return sums

    def solve_held(
        self, rows: Rows, anchor: EquationFit, rest: tuple[EquationSums, EquationFit] | None, with_error: bool
    ) -> tuple[EquationSums, EquationFit | None]:
        sums = add([self.summarise(rows, anchor, with_error), rest and rest[0].moved(anchor.values - rest[1].values)])
        return sums, self.solve(sums, anchor, with_error, BOLDER_IN_MEMORY)

    def solve(
        self, sums: EquationSums, anchor: EquationFit, with_error: bool = True, boldness: int = 1
    ) -> EquationFit | None:
        try:
            return self._solve(sums, anchor, with_error, boldness)
        except UndefinedError as cause:
            self.budget.note_undefined(round(sums.counts[0]), str(cause))
            return None

    def _solve(self, sums: EquationSums, anchor: EquationFit, with_error: bool, boldness: int) -> EquationFit | None:
        model, (count, treated) = self.model, map(round, sums.counts)
        if count < 2 or self.encoding.dose is None and not 0 < treated < count or not np.isfinite(sums.hessian).all():
            return None
        if model.is_separated(sums.tallies) and not self.separable:
            return None
        model.check(sums.tallies)
        ridge, size = self.ridge(anchor.basis), sums.spans[-1].stop
        axes = _whiteners([sums.hessian[span, span] + ridge for span in sums.spans], anchor.basis.dummies)
        if (eliminated := _eliminated(sums, axes)) is None:
            return None
        if not model.is_linear and self._is_separated(sums, eliminated):
            raise UndefinedError(SEPARATED)
        step = self._step(sums, self._penalised(anchor, sums, ridge)[1], eliminated, boldness)
        values, means = anchor.values + step.taken, (sums.means + sums.mean_slopes @ step.taken) / sums.mass
        values[size:][np.abs(values[size:]) < 1e-9 * np.abs(anchor.values[size:])] = 0  # no step lands on zero exactly
        drift, precise, sizes = self._progress(sums, values, step, eliminated)
        try:
            if (self.encoding.interacts or model.extrapolates) and not _determines_means(sums, eliminated):
                raise UndefinedError(UNSEEN)
            effect = model.effect(*values[size:], *means)
        except UndefinedError:
            if drift < SETTLED or (precise and model.is_linear):
                raise
            effect, precise = Effect(np.nan, np.zeros(model.scalars + len(means))), False
        own = np.asarray(effect.gradient, float)
        base = np.zeros(len(own)) if effect.base is None else effect.base
        tested = own + effect.value * base if effect.base is not None and self.variance.followed else own
        lines = np.array([tested, base] if model.is_lift else [tested])
        on_scalars, on_means = np.split(lines, [model.scalars], axis=1)
        gradients = np.hstack([np.zeros((len(lines), size)), on_scalars]) + on_means @ sums.mean_slopes / sums.mass
        gradient, multipliers = gradients[0], [_multipliers(each, eliminated, sums) for each in gradients]
        fit = EquationFit(
            basis=anchor.basis,
            model=model,
            values=values,
            multipliers=multipliers[0],
            elimination=eliminated,
            effect=float(effect.value),
            arms=effect.arms,
            means=means if len(means) else None,
            on_means=on_means[0],
            lift=Lift(multipliers[1], on_means[1]) if model.is_lift else None,
            count=count,
            rank=(sum(each.shape[1] for each in axes) + model.scalars) // model.outcomes,
            gram=sums.hessian[sums.spans[0], sums.spans[0]],
            sums=sums,
            drift=drift,
            precise=precise,
            rounding=EPSILON * float(np.abs(gradient[size:]) @ sizes + np.abs(on_means[0]) @ np.abs(means)),
            variance=self.variance,
            levels=self.absorber.counts,
        )
        return self._with_error(fit, anchor, gradients) if with_error else fit

    def _is_separated(self, sums: EquationSums, eliminated: Elimination) -> bool:
        """Whether hardly any information is left about a coefficient, as on its way to infinity."""
        variances = eliminated.inverse.diagonal()[sums.in_loss[-self.model.scalars :]]
        return bool((variances * self.encoding.dose_scale**2 * LEAST_INFORMATION > 1).any())

    def _step(self, sums: EquationSums, totals: np.ndarray, eliminated: Elimination, boldness: int) -> Step:
        size, alone = sums.spans[-1].stop, _solved(totals, eliminated, sums)
        of_scalars = eliminated.inverse @ (totals[size:] - eliminated.on_equations @ totals[:size])
        step = np.append(alone - of_scalars @ eliminated.on_scalars, of_scalars)
        if np.abs(step).max() > 1e-3 and not self.model.is_linear:
            bounded = step.copy()
            for k in self.model.linear_regressions:
                bounded[sums.spans[k]] = 0
            step *= min(1.0, boldness * self.model.longest_step / _length(bounded, sums))
        step[size:] /= np.clip(1 + sums.curvatures @ step / sums.hessian.diagonal()[size:], 0.5, 2)
        return Step(totals, alone, of_scalars, step)

    def _progress(self, sums: EquationSums, values: np.ndarray, step: Step, eliminated: Elimination) -> Progress:
        """Each scalar's step is measured against how much one row says about it."""
        model, size = self.model, len(step.alone)
        spreads = np.sqrt(abs(sums.counts[0]) * np.abs(eliminated.inverse**2 @ sums.squares[model.regressions :]))
        sizes = np.hypot(spreads, values[size:])
        if not model.in_outcome_units:  # on its way to infinity, a scalar's spread grows faster than its steps
            spreads = np.where(sums.in_loss[size:], np.minimum(spreads, 10 / self.encoding.dose_scale), spreads)
        with np.errstate(over="ignore"):  # an arm whose outcomes are all alike has no spread
            moved = float(np.max((np.abs(step.of_scalars) - 64 * EPSILON * sizes) / np.maximum(spreads, 1e-300)))
        dispersion = max([1.0, *(sums.squares[k] / sums.mass for k in model.linear_regressions)])
        gained = abs(step.alone @ step.totals[:size]) / sums.mass / dispersion
        drift = model.strictness * max(float(np.sqrt(gained)), moved)
        return Progress(max(drift, SETTLED) if _is_held_back(step.totals, sums) else drift, moved <= 0.1, sizes)

    def _dispersion(self, fit: EquationFit) -> float:
        """By which the inverse of the Hessian is the classical variance."""
        if self.model.is_linear and self.model.dispersion is None:
            return max(float(fit.sums.squares[0]), 0.0) * fit.small_sample_factor()
        factor = (fit.counted - 1) * fit.small_sample_factor() if self.variance.ssc else 1.0
        return (self.model.dispersion or 1.0) * factor

    def _with_error(self, fit: EquationFit, anchor: EquationFit, gradients: np.ndarray) -> EquationFit | None:
        assert fit.elimination is not None
        sums, multipliers, size = fit.sums, fit.multipliers, len(fit.values) - self.model.scalars
        lines = np.array([multipliers, *([] if fit.lift is None else [fit.lift.multipliers])])
        pulls, products = sums.meat @ multipliers, lines @ sums.meat @ lines.T
        parts = multipliers[size:] * (pulls[size:] - fit.elimination.on_equations @ pulls[:size])
        variance, drift = max(float(parts.sum() if fit.means is None else multipliers @ pulls), 0.0), fit.drift
        if "errors" in self.model.roles and self.floor:  # the penalty's own directions are no coefficients
            values = spectrum(fit.gram)[0]
            fit = replace(fit, rank=int(np.sum(values > 2e-14 * values.max())) + self.model.scalars)
        shares = parts / variance if variance else 1 / len(parts)
        terms = np.abs(lines) @ np.sqrt(np.abs(sums.meat.diagonal()))
        if is_by_row := isinstance(sums.by_row, np.ndarray) and (terms**2 > 1e10 * products.diagonal()).any():
            products = np.asarray(sums.by_row)  # one arm's counts dwarf the other's, so the meat's terms cancel
            variance = max(float(products[0, 0]), 0.0)
        if self.variance.clustered or is_by_row:  # the scores are from the anchor, and stale by what has changed since
            turned = multipliers - anchor.multipliers
            moved = np.abs(gradients[0, size:]) @ np.abs(fit.scalars - anchor.scalars)
            moved += np.sqrt(abs(turned @ sums.meat @ turned))
            drift = max(drift, min(1e-2 * moved / (variance**0.5 + 1e6 * fit.rounding + 1e-300), 1e-3))
        if self.variance.clustered:
            clusters, _, products = sums.scores.moments()
            if (counted := fit.with_clusters(sums.scores, clusters, anchor.lookup)) is None:
                return None
            fit, variance = replace(counted, is_negative=products[0, 0] < 0), max(float(products[0, 0]), 0.0)
        if self.variance.kind == "classical":
            products, factor = lines @ gradients.T, self._dispersion(fit)
            variance = abs(float(products[0, 0]))
        else:
            factor = fit.small_sample_factor()
        if fit.lift is not None:
            turn = np.array([[1, 0 if self.variance.followed else fit.effect], [0, 1]])
            fit = replace(fit, lift=fit.lift._replace(covariances=factor * turn @ products @ turn.T))
        return replace(fit, error=(variance * factor) ** 0.5, drift=drift, variance_shares=shares)

    def retreat(
        self, anchor: EquationFit, sums: EquationSums, good: tuple[EquationFit, EquationSums] | None
    ) -> EquationFit | None:
        """To where the two points' tangents cross. A wild row puts a kink in the loss, and this lands near it."""
        ridge = self.ridge(anchor.basis)
        loss, totals = self._penalised(anchor, sums, ridge)
        if good is None:
            is_lost = not (np.isfinite(totals).all() and loss <= self.model.worst_loss * sums.mass)
            return self.origin(anchor.basis) if is_lost and anchor.values.any() else None
        last_loss, last_totals = self._penalised(*good, ridge)
        if loss <= last_loss + 1e-12 * max(sums.mass, abs(last_loss)):
            return None
        step = anchor.values - good[0].values
        fall, rise = (float(sign * (values * sums.in_loss) @ step) for sign, values in ((1, last_totals), (-1, totals)))
        share = (last_loss - loss + rise) / (fall + rise) if 0 < fall + rise < np.inf else 0.1
        share = max(share, 1e-6) if share < 0.9 else 0.5
        return replace(self.origin(anchor.basis), values=good[0].values + share * step)

    def suits(self, basis: Basis, sums: EquationSums, roughly: bool = False) -> bool:
        """A row that is certain can hide a collinearity from the Hessian, but not from the meat."""
        if self.model.is_separated(sums.tallies) or not np.isfinite(sums.hessian).all():
            return True
        for k, (span, uncertain, dominated) in enumerate(zip(sums.spans, sums.uncertain, sums.dominated, strict=True)):
            grams, separating = [sums.hessian], [column for column in basis.numeric if not uncertain[column]]
            if not isinstance(sums.meat, np.ndarray):
                if dominated.any():
                    return False
                separating = []
            elif not roughly and k not in self.model.linear_regressions:
                grams.append(sums.meat)
            limit = {"limit": 1e-9} if roughly else {}
            if any(
                is_strained(without(penalised(g[span, span], basis, self.penalty), separating), basis, **limit)
                for g in grams
            ):
                return False
        return True

    def rebased(self, anchor: EquationFit, measure: Measure) -> EquationFit:
        """Choose on the uncertain rows, then balance for the Hessian. A column that is null only on those separates."""

        def weighing(factor: Callable[[Equations, int], np.ndarray]) -> Measure:
            return lambda summary: measure(partial(_reweighted, summary, factor, anchor))

        basis = choose_basis(anchor.basis, weighing(is_uncertain), self.penalty)
        gram = weighing(is_uncertain)(MeasureDesign(basis, shrunk=False)).gram
        separating = [column for column in basis.numeric if not gram[column, column]]
        if basis.dropped:
            null = measure(MeasureDesign(basis, shrunk=True)).residues.within_rounding()
            basis = replace(basis, dropped=frozenset(column for column in basis.dropped if null[column]))
        basis = conditioned(basis, weighing(_working_weights), self.penalty, ignored=separating)
        plain = anchor.values[: -self.model.scalars].reshape(-1, basis.width) @ anchor.basis.matrix()
        coefficients = np.linalg.lstsq(basis.matrix().T, plain.T, rcond=1e-300)[0].T
        return replace(self.origin(basis), values=np.append(coefficients, anchor.scalars))


def _is_one_step_short(anchor: Fit, fit: Fit) -> bool:
    """The search's first pass takes that step."""
    return fit.drift < 3e-4


def _whiteners(grams: list[np.ndarray], dummies: slice) -> list[np.ndarray]:
    """Regressions with the same working weights share one."""
    first = Inverse(grams[0], dummies).whitener()
    others = (first if np.array_equal(gram, grams[0]) else Inverse(gram, dummies).whitener() for gram in grams[1:])
    return [first, *others]


def _solved(values: np.ndarray, eliminated: Elimination, sums: EquationSums) -> np.ndarray:
    """With each regression's own block of the Hessian."""
    return np.concatenate(
        [inverse @ values[span] for inverse, span in zip(eliminated.inverses, sums.spans, strict=True)]
    )


def _multipliers(gradient: np.ndarray, eliminated: Elimination, sums: EquationSums) -> np.ndarray:
    size = sums.spans[-1].stop
    on_scalars = (gradient[size:] - eliminated.on_scalars @ gradient[:size]) @ eliminated.inverse
    return np.append(_solved(gradient, eliminated, sums) - on_scalars @ eliminated.on_equations, on_scalars)


def _determines_means(sums: EquationSums, eliminated: Elimination) -> bool:
    """Whether the means and the scalars stay the same along every direction that the regressions leave open."""
    for inverse, span in zip(eliminated.inverses, sums.spans, strict=True):
        slopes, hessian = (
            np.vstack([sums.mean_slopes, sums.hessian[sums.spans[-1].stop :]])[:, span],
            sums.hessian[span, span],
        )
        rounding = 1e-9 * np.abs(slopes @ inverse) @ np.abs(hessian)
        if (np.abs(slopes - slopes @ inverse @ hessian) > 1e-3 + rounding).any():
            return False
    return True


def _eliminated(sums: EquationSums, axes: list[np.ndarray]) -> Elimination | None:
    """None if the regressions leave nothing of some scalar's equation."""
    size, first = sums.spans[-1].stop, axes[0] @ axes[0].T
    inverses = [first if each is axes[0] else each @ each.T for each in axes]
    own, below, beside = sums.hessian[size:, size:], sums.hessian[size:, :size], sums.hessian[:size, size:].T
    on_equations, on_scalars = np.empty((2, *below.shape))
    for span, each in zip(sums.spans, axes, strict=True):
        on_equations[:, span], on_scalars[:, span] = below[:, span] @ each @ each.T, beside[:, span] @ each @ each.T
    left = own - on_equations @ beside.T
    if not own.diagonal().all() or not abs(np.linalg.det(left / own.diagonal()[:, None])) > 1e-10:
        return None
    return Elimination(inverses, on_equations, on_scalars, np.linalg.inv(left))


def _length(step: np.ndarray, sums: EquationSums) -> float:
    """The change in the linear predictor of a typical row, or of the rows of one category if that is larger."""
    inside, diagonal = step * sums.in_loss, sums.hessian.diagonal()
    typical = np.sqrt(abs(inside @ sums.hessian @ inside) / max(diagonal[sums.dense[:, 0]].sum(), 1e-300))
    dummies = (step[span][1:][(diagonal[span] == sums.hessian[span.start, span])[1:]] for span in sums.spans)
    return max(float(typical), *(float(np.abs(steps).max(initial=1e-300)) for steps in dummies))


def _is_held_back(totals: np.ndarray, sums: EquationSums) -> bool:
    """A wild row's curvature makes Newton's steps slight, while the other rows still pull on its column."""
    return bool((sums.dominated & (totals[sums.dense] ** 2 > 1e-14 * (np.abs(sums.noise) + 1))).any())


def _working_weights(found: Equations, regression: int) -> np.ndarray:
    return -found.slopes[regression, regression] + 0 * found.values[regression]


def _reweighted(
    summary: Callable[[Rows], T], factor: Callable[[Equations, int], np.ndarray], fit: EquationFit, rows: Rows
) -> T:
    found = equations_at(fit.model, fit.basis(rows), fit.values)
    return summary(
        rows.with_copies(rows.copies * np.max([factor(found, k) for k in range(fit.model.regressions)], axis=0))
    )
