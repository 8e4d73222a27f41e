"""Least squares, and all that it offers to searches and proofs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis
from subcure_spark.design.conditioning import STRAINED, choose_basis, is_strained, without
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.level_counts import LevelCounts
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.sums import add
from subcure_spark.estimators.clusters import ClusterScores, ScoreLookup
from subcure_spark.estimators.fresh import fit_rows, settle
from subcure_spark.estimators.interface import Budget, EstimatorOf, FirstLook, Measure, Proof
from subcure_spark.estimators.linear.group_update import MOST_WIDTH, GramUpdate
from subcure_spark.estimators.linear.instruments import FirstStageSums, whitened_instruments
from subcure_spark.estimators.linear.partialling import Meat, OlsFit, OlsSums, cluster_scores, instrumented, meat_of
from subcure_spark.estimators.linear.subset_screen import MOST_BATCHED_VALUES, BatchOls
from subcure_spark.estimators.linear.woodbury import NormalEquations
from subcure_spark.estimators.variance import Errors
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import BASIC_FIELDS
from subcure_spark.spec.target import Goal

MOST_SHRINKAGE = 1e6  # of the squared residuals in one step. More would cancel digits
LEAST_SPREAD = 1e-7  # in typical rows. With less, the effect is not identified


@dataclass(frozen=True)
class Ols(EstimatorOf[OlsFit, OlsSums]):
    """`ordinary` says that there are neither weights nor instruments nor fixed effects."""

    basis: Basis  # where fits start
    budget: Budget = field(default_factory=Budget)
    errors: Errors = Errors()
    ordinary: bool = True
    clustered: bool = False
    least_spread: float = LEAST_SPREAD
    has_arms: bool = True
    levels: LevelCounts | None = None  # of the fixed effects that were partialled out of the rows
    roles = BASIC_FIELDS | {
        "weights",
        "cluster_by",
        "errors",
        "fixed_effects",
        "instruments",
        "continuous",
        "singletons",
    }
    one_step = True
    exact_from_sums = True
    iterated = "The regression"

    @classmethod
    def plain(cls, encoding: Encoding) -> "Ols":
        return cls(
            Basis.of(encoding),
            ordinary=not (encoding.weights or encoding.instruments or encoding.fixed_effects),
            clustered=encoding.cluster is not None,
            least_spread=LEAST_SPREAD * (encoding.dose.scale if encoding.dose else 1.0) ** 2,
            has_arms=encoding.dose is None,
        )

    @classmethod
    def of(cls, look: FirstLook) -> "Ols":
        ols = cls.plain(look.encoding)
        lightest = 1.0 if look.sample.weight is None else max(look.sample.weight.min(), 1e-12)
        return replace(ols, errors=look.errors, least_spread=ols.least_spread * lightest)

    @classmethod
    def first_fit(cls, look: FirstLook) -> "tuple[Ols, OlsFit] | None":
        ols = cls.of(look)
        guess = fit_rows(ols, look.sample) or ols.origin()
        fit = settle(ols, guess if look.whole else replace(guess, count=0), look.measure, exactly=False)
        return None if fit is None else (replace(ols, basis=fit.basis, budget=look.budget), fit)

    def proof(self, fit: OlsFit) -> Proof | None:
        if fit.instruments is not None and len(fit.instruments) > 1:
            return None
        return Proof.TWO_MEANS if self.ordinary and self.has_arms and fit.rank <= 2 else Proof.LEAST_SQUARES

    def group_update(self, fit: OlsFit, rows: Rows, whole: bool, goal: Goal) -> GramUpdate | None:
        knows_error = self.errors.kind == "hc1" and not self.clustered
        suits = self.ordinary and rows.width <= MOST_WIDTH and (knows_error or not goal.error_factor)
        return GramUpdate(fit, rows, whole, goal) if suits else None

    def subset_screen(self, fit: OlsFit, cells: Rows) -> BatchOls | None:
        suits = self.ordinary and len(cells) * (cells.width + 2) ** 2 <= MOST_BATCHED_VALUES
        return BatchOls.of_cells(fit.basis(cells)) if suits else None

    def part_screen(self, fit: OlsFit, parts: Sequence[OlsSums]) -> BatchOls | None:
        small = len(parts) * (self.basis.width + 2) ** 2 <= MOST_BATCHED_VALUES
        return BatchOls.of_parts(fit, parts) if small and self.additive and not self.basis.instruments else None

    def update(self, fit: OlsFit, rows: Rows, options: Options) -> NormalEquations | None:
        suits = self.ordinary and options.update != "refit"
        return NormalEquations.of(rows, fit, options.update == "approx") if suits else None

    def kept_digits(self, fit: OlsFit, anchor: OlsFit) -> bool:
        inflation = (fit.inverse.diagonal() * fit.gram.diagonal()).max()
        at_a_glance = fit.rank == anchor.rank and inflation * STRAINED < 1 and fit.instruments is None
        return fit.precise and bool(at_a_glance or not is_strained(fit.gram, fit.basis))

    def origin(self, basis: Basis | None = None) -> OlsFit:
        empty, coefficients = np.zeros((0, 0)), np.zeros((3 if self.basis.instruments else 2, self.basis.width))
        return OlsFit(basis or self.basis, 0.0, coefficients, empty, empty)

    def suits(self, basis: Basis, sums: OlsSums, roughly: bool = False) -> bool:
        return not is_strained(sums.gram, basis)

    def rebased(self, anchor: OlsFit, measure: Measure) -> OlsFit:
        return self.origin(choose_basis(anchor.basis, measure, None))

    def retreat(self, anchor: OlsFit, sums: OlsSums, good: tuple[OlsFit, OlsSums] | None) -> OlsFit | None:
        """A linear step never overshoots, but an anchor that never saw a wild row can be far worse than none."""
        tt, _, rr, treated, yy, _ = sums.products
        weak = anchor.instruments is not None and anchor.is_close and rr < 4 * anchor.residual_squares
        far = tt > MOST_SHRINKAGE * treated > 0 or (rr > MOST_SHRINKAGE * yy and not weak)
        return self.origin(anchor.basis) if far else None

    def checks(self, rows: Rows, anchor: OlsFit) -> FirstStageSums | float:
        return 0.0 if anchor.instruments is None else FirstStageSums.of(rows, anchor)

    def checked(self, fit: OlsFit, checks: FirstStageSums | float) -> OlsFit:
        return replace(fit, first_stage_f=checks.f_statistic(fit)) if isinstance(checks, FirstStageSums) else fit

    def summarise(self, rows: Rows, anchor: OlsFit, with_error: bool = True) -> OlsSums:
        residuals, rows, mass = anchor.residuals(rows), anchor.basis(rows), rows.mass
        (t, r), u, weighted = residuals[:2], instrumented(residuals), residuals[:2] * mass
        squares = rows.outcome**2
        sizes = (mass * rows.treated) @ rows.treated, mass @ squares, rows.weighted(mass * u * u) @ squares
        products = np.array([weighted[0] @ t, weighted[0] @ r, weighted[1] @ r, *sizes])
        counts = np.array([rows.copies.sum(), rows.copies @ rows.arm])
        meat = Meat(0.0, 0.0, np.zeros((2, rows.width)))
        if with_error:
            meat = meat_of(rows, residuals, anchor.lookup, cluster_scores(rows, residuals, self.errors))
        return OlsSums(rows.gram(mass), rows.totals(weighted), products, counts, *meat)

    def solve(
        self,
        sums: OlsSums | None,
        anchor: OlsFit,
        rows: Rows | None = None,
        near: OlsFit | None = None,
        with_error: bool = True,
    ) -> OlsFit | None:
        total = add([sums, None if rows is None else self.summarise(rows, anchor, with_error=False)])
        tt, tr, rr, treated, yy, uuyy = total.products
        count, in_arm = map(round, total.counts)
        if count < 2 or (self.has_arms and not 0 < in_arm < count):
            return None
        axes = whitener(without(total.gram, self.basis.instruments))
        whitened = total.cross @ axes
        explained = whitened @ whitened.T
        spread = varied = tt - explained[0, 0]
        if varied < self.least_spread + 1e-10 * tt + 1e-22 * treated:
            return None
        moment = covaried = tr - explained[0, 1]
        step_t, step_r = whitened @ axes.T
        step_u, moved_u, mixes, misfit = step_t, explained[0, 0], None, None
        if self.basis.instruments:
            mixes = whitened_instruments(total.gram, axes, self.basis.instruments)
            on_t, on_r = total.cross @ mixes.T
            spread, moment = on_t @ on_t, on_t @ on_r
            if spread < 1e-14 * varied:
                return None
            step_u, misfit = -on_t @ mixes - anchor.coefficients[2], (on_r - moment / spread * on_t) @ mixes
            moved_u = abs(step_u @ total.gram @ step_u)
        change = moment / spread
        step_r = step_r - change * step_t
        steps = [step_t, step_r - change * anchor.coefficients[0], step_u][: len(anchor.coefficients)]

        gained = explained[1, 1] + change**2 * varied
        left = max(rr - explained[1, 1] - change * (2 * covaried - change * varied), 0)
        terms = yy + anchor.coefficients[1] ** 2 @ total.gram.diagonal() + anchor.effect**2 * treated
        beyond_rounding = max(gained - (8 * EPSILON) ** 2 * terms, 0)
        fit = OlsFit(
            basis=anchor.basis,
            effect=float(anchor.effect + change),
            coefficients=anchor.coefficients + steps,
            gram=total.gram,
            inverse=axes @ axes.T,
            spread=spread,
            sums=total if self.errors.followed else total._replace(scores=total.scores.open_for(None)),
            rank=axes.shape[1] + 1,
            count=count,
            drift=float(np.sqrt(moved_u / spread + beyond_rounding / max(rr, 1e-300))),
            precise=tt < MOST_SHRINKAGE * varied and beyond_rounding <= MOST_SHRINKAGE * left,
            rounding=EPSILON
            / 2
            * float(np.sqrt(abs(uuyy)) + np.sqrt(abs(rr) * self.least_spread / LEAST_SPREAD))
            / spread,
            errors=self.errors,
            residual_squares=left,
            levels=self.levels,
            instruments=mixes,
            instrument_inverse=None if mixes is None else mixes.T @ mixes,
            misfit=misfit,
        )
        if not with_error:
            return fit
        slope = 0.0 if sums is None else sums.pulls[0] @ step_u + sums.pulls[1] @ step_r + sums.along_effect * change
        return self._with_error(fit, sums, slope, anchor.lookup, rows)

    def _with_error(
        self, fit: OlsFit, sums: OlsSums | None, slope: float, lookup: ScoreLookup, rows: Rows | None
    ) -> OlsFit | None:
        """The meat of `rows` is exact, and that of `sums` falls by twice the `slope` on the way from the anchor."""
        parts = [] if sums is None else [Meat(sums.squares, sums.along_effect, sums.pulls, sums.scores)]
        residuals = None if rows is None else fit.residuals(rows)
        held = [] if rows is None or residuals is None else [cluster_scores(rows, residuals, self.errors)]
        scores = ClusterScores.total([*(part.scores for part in parts), *held])
        clusters, _, products = scores.moments()
        clusters -= 0 if self.levels is None else self.levels.dropped_clusters
        if self.clustered and clusters < 2:
            return None
        lookup = lookup.updated(scores) if self.errors.followed else lookup
        if rows is not None and residuals is not None:
            parts.append(meat_of(fit.basis(rows), residuals, lookup, held[0]))
        stale = (0.0 if sums is None else sums.squares) + float(products[0, 0])
        squares = max(stale - 2 * slope, 0) + (0.0 if rows is None else parts[-1].squares)
        meat = Meat(squares, sum(part.along_effect for part in parts), np.sum([part.pulls for part in parts], axis=0))
        # Beside a wild outcome, even a slight step in u can move the error.
        drift = max(fit.drift, 1e-2 * abs(slope) / (abs(stale) + (1e3 * fit.rounding * fit.spread) ** 2 + 1e-300))
        fit = replace(fit, meat=meat, drift=drift, lookup=lookup, clusters=clusters if self.clustered else None)
        variance = fit.residual_squares / fit.spread if self.errors.kind == "classical" else squares / fit.spread**2
        return replace(
            fit, error=float(np.sqrt(variance * self.errors.factor(fit.counted, fit.parameters, fit.clusters)))
        )

    def cautions(self, fit: OlsFit) -> list[str]:
        if fit.counted <= fit.parameters:
            return ["The model has as many coefficients as rows, so its standard error means nothing."]
        return []
