"""Least squares. Its equations are linear, so one step solves them, and it offers that in closed form."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis, choose_basis, is_strained, without
from subcure_spark.design.linalg import Inverse
from subcure_spark.design.rows import Measure, Rows
from subcure_spark.engine.scan import add
from subcure_spark.estimators.fit import Caution, Fit
from subcure_spark.estimators.linear.partialling import (
    Meat,
    OlsFit,
    OlsSums,
    instrumented,
    meat_of,
    whitened_instruments,
)
from subcure_spark.estimators.linear.shortcuts import ExactShortcuts
from subcure_spark.estimators.model import EstimatorOf, Model
from subcure_spark.estimators.newton import first_linear_fit
from subcure_spark.estimators.variance import ClusterScores

MOST_SHRINKAGE = 1e6  # of the squared residuals in one step. More would cancel digits
LEAST_SPREAD = 1e-7  # in typical rows. With less, the effect is not identified


class _FirstStage(NamedTuple):
    """u is the part of the treatment's residual that the instruments predict, or all of it if there are none."""

    spread: float  # u'Wu
    moment: float  # u'Wr
    step: np.ndarray  # of u's coefficients
    moved: float  # the square of u's change
    instruments: np.ndarray | None = None
    misfit: np.ndarray | None = None


@dataclass(frozen=True)
class Ols(EstimatorOf[OlsFit, OlsSums]):
    lightest: float = 1.0  # of the weights

    steps, most_steps = 1, 8  # further steps only win back digits, ten or more each

    @property
    def has_exact_shifts(self) -> bool:
        return self.additive

    def tuned(self, sample: Rows, penalty: float | None) -> "Ols":
        return self if sample.weight is None else replace(self, lightest=max(sample.weight.min(), 1e-12))

    def first_fit(self, sample: Rows, whole: bool, measure: Measure) -> "tuple[Ols, OlsFit] | None":
        fit = first_linear_fit(self, sample, whole, measure)
        return None if fit is None else (replace(self, basis=fit.basis), fit)

    def origin(self, basis: Basis | None = None) -> OlsFit:
        coefficients = np.zeros((3 if self.basis.instruments else 2, self.basis.width))
        return OlsFit(basis=basis or self.basis, coefficients=coefficients, inverted=Inverse(np.zeros((0, 0))))

    def suits(self, basis: Basis, sums: OlsSums, roughly: bool = False) -> bool:
        return not is_strained(sums.gram, basis)

    def rebased(self, anchor: OlsFit, measure: Measure) -> OlsFit:
        return self.origin(choose_basis(anchor.basis, measure, None))

    def retreat(self, anchor: OlsFit, sums: OlsSums, good: tuple[OlsFit, OlsSums] | None) -> OlsFit | None:
        """A linear step never overshoots, but an anchor that never saw a wild row can be far worse than none."""
        (t_squares, _, r_squares), (treatment_squares, outcome_squares, _) = sums.products, sums.sizes
        is_weak = anchor.instruments is not None and anchor.is_close and r_squares < 4 * anchor.residual_squares
        is_far = r_squares > MOST_SHRINKAGE * outcome_squares and not is_weak
        return self.origin(anchor.basis) if is_far or t_squares > MOST_SHRINKAGE * treatment_squares > 0 else None

    def summarise(self, rows: Rows, anchor: OlsFit, with_error: bool = True) -> OlsSums:
        residuals, plain, rows, mass = anchor.residuals(rows), rows, anchor.basis(rows), rows.mass
        (t, r), u, weighted = residuals[:2], instrumented(residuals), residuals[:2] * mass
        squares = rows.outcome**2
        sizes = np.array([(mass * rows.treated) @ rows.treated, mass @ squares, rows.weighted(mass * u * u) @ squares])
        products = np.array([weighted[0] @ t, weighted[0] @ r, weighted[1] @ r])
        counts = np.array([rows.copies.sum(), rows.copies @ rows.arm, mass @ rows.arm])
        meat = Meat(0.0, 0.0, np.zeros((2, rows.width)))
        if with_error:
            meat = meat_of(plain, residuals, anchor, anchor.cluster_sums(rows, residuals, self.variance))
        return OlsSums(rows.gram(mass), rows.totals(weighted), products, sizes, counts, *meat)

    def solve(self, sums: OlsSums, anchor: OlsFit, with_error: bool = True) -> OlsFit | None:
        found = self._step(sums, anchor)
        return found and (self._with_error(*found, sums, anchor, None) if with_error else found[0])

    def solve_held(
        self, rows: Rows, anchor: OlsFit, rest: tuple[OlsSums, OlsFit] | None, with_error: bool
    ) -> tuple[OlsSums, OlsFit | None]:
        """With a `rest`, the anchor must be its own."""
        others = None if rest is None else rest[0]
        found = self._step(sums := add([others, self.summarise(rows, anchor, with_error=False)]), anchor)
        return sums, found and (self._with_error(*found, others, anchor, rows) if with_error else found[0])

    def _step(self, sums: OlsSums, anchor: OlsFit) -> tuple[OlsFit, np.ndarray] | None:
        """The fit, and the steps in Z of u and of r at a fixed treatment residual."""
        (t_squares, t_times_r, r_squares), (treatment_squares, outcome_squares, score_squares) = (
            sums.products,
            sums.sizes,
        )
        encoding, (count, in_arm) = self.encoding, map(round, sums.counts[:2])
        if count < 2 or (encoding.dose is None and not 0 < in_arm < count):
            return None
        inverted = Inverse(without(sums.gram, self.basis.instruments), self.basis.dummies)
        (step_t, step_r), explained = inverted.solve(sums.cross)
        varied, covaried = t_squares - explained[0, 0], t_times_r - explained[0, 1]
        typical = self.lightest * encoding.dose_scale**2  # one row's share of `varied`
        if varied < LEAST_SPREAD * typical + 1e-10 * t_squares + 1e-22 * treatment_squares:
            return None
        first = _FirstStage(varied, covaried, step_t, explained[0, 0])
        if (
            self.basis.instruments
            and (first := _first_stage(sums, anchor, inverted.whitener())).spread < 1e-14 * varied
        ):
            return None
        change = first.moment / first.spread
        step_r = step_r - change * step_t
        steps = [step_t, step_r - change * anchor.coefficients[0], first.step][: len(anchor.coefficients)]

        left = max(r_squares - explained[1, 1] - change * (2 * covaried - change * varied), 0)
        terms = (
            outcome_squares + anchor.coefficients[1] ** 2 @ sums.gram.diagonal() + anchor.effect**2 * treatment_squares
        )
        gained = max(explained[1, 1] + change**2 * varied - (8 * EPSILON) ** 2 * terms, 0)  # beyond rounding
        fit = OlsFit(
            basis=anchor.basis,
            effect=float(anchor.effect + change),
            coefficients=anchor.coefficients + steps,
            gram=sums.gram,
            inverted=inverted,
            is_ordinary=not (encoding.weights or encoding.instruments or encoding.fixed_effects),
            spread=first.spread,
            sums=sums,
            rank=inverted.rank + 1,
            count=count,
            drift=float(np.sqrt(first.moved / first.spread + gained / max(r_squares, 1e-300))),
            precise=t_squares < MOST_SHRINKAGE * varied and gained <= MOST_SHRINKAGE * left,
            rounding=EPSILON / 2 * float(abs(score_squares) ** 0.5 + abs(r_squares * typical) ** 0.5) / first.spread,
            variance=self.variance,
            residual_squares=left,
            levels=self.absorber.counts,
            instruments=first.instruments,
            instrument_inverse=None if first.instruments is None else first.instruments.T @ first.instruments,
            misfit=first.misfit,
        )
        if not (encoding.dose or encoding.instruments or encoding.fixed_effects):
            control = float(sums.gram[0] @ fit.coefficients[1] / sums.gram[0, 0] + encoding.outcome.centre)
            fit = replace(fit, arms=(control + fit.effect, control))
        return fit, np.array([first.step, step_r])

    def _with_error(
        self, fit: OlsFit, steps: np.ndarray, sums: OlsSums | None, anchor: OlsFit, rows: Rows | None
    ) -> OlsFit | None:
        """The meat of `rows` is exact, and that of `sums` falls by twice its slope on the way from the anchor."""
        parts = [] if sums is None else [Meat(sums.squares, sums.along_effect, sums.pulls, sums.scores)]
        slope = sum(
            float(np.sum(part.pulls * steps)) + part.along_effect * (fit.effect - anchor.effect) for part in parts
        )
        residuals = None if rows is None else fit.residuals(rows)
        held = [] if rows is None or residuals is None else [fit.cluster_sums(rows, residuals, self.variance)]
        scores = ClusterScores.total([*(part.scores for part in parts), *held])
        clusters, _, products = scores.moments()
        if (counted := fit.with_clusters(scores, clusters, anchor.lookup)) is None:
            return None
        stale = (0.0 if sums is None else sums.squares) + float(products[0, 0])
        squares = max(stale - 2 * slope, 0)
        if rows is not None and residuals is not None:
            parts.append(meat_of(rows, residuals, counted, held[0]))
            squares += parts[-1].squares
        meat = Meat(squares, sum(part.along_effect for part in parts), np.sum([part.pulls for part in parts], axis=0))
        # Beside a wild outcome, even a slight step in u can move the error.
        drift = max(fit.drift, 1e-2 * abs(slope) / (abs(stale) + (1e3 * fit.rounding * fit.spread) ** 2 + 1e-300))
        variance = fit.residual_squares / fit.spread if self.variance.kind == "classical" else squares / fit.spread**2
        error = float(np.sqrt(variance * counted.small_sample_factor()))
        return replace(counted, meat=meat, drift=drift, error=error, is_negative=len(counted.ways) > 1 and stale < 0)


def _first_stage(sums: OlsSums, anchor: OlsFit, axes: np.ndarray) -> _FirstStage:
    mixes = whitened_instruments(sums.gram, axes, anchor.basis.instruments)
    on_t, on_r = sums.cross @ mixes.T
    spread, moment, step = on_t @ on_t, on_t @ on_r, -on_t @ mixes - anchor.coefficients[2]
    misfit = (on_r - moment / max(spread, 1e-300) * on_t) @ mixes
    return _FirstStage(spread, moment, step, abs(step @ sums.gram @ step), mixes, misfit)


class LeastSquares(Model):
    roles = Model.roles | {"errors", "fixed_effects", "instruments", "continuous", "singletons", "effect", "ssc"}
    in_outcome_units = takes_interactions = is_least_squares = True
    subject = "The regression"
    solver, shortcuts = Ols, ExactShortcuts()

    def cautions(self, fit: Fit) -> list[Caution]:
        text = "The model has as many coefficients as rows, so its standard error means nothing."
        return [Caution(text)] if fit.counted <= fit.parameters else []
