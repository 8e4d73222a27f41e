"""Ordinary least squares, and all that it offers to searches and proofs."""

from dataclasses import dataclass, field, replace

import numpy as np

from subcure_spark.design.basis import EPSILON, Basis
from subcure_spark.design.conditioning import STRAINED, choose_basis, is_strained
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.sums import add
from subcure_spark.estimators.fresh import fit_rows, settle
from subcure_spark.estimators.interface import Budget, EstimatorOf, FirstLook, Measure, Proof
from subcure_spark.estimators.linear.group_update import MOST_WIDTH, GramUpdate
from subcure_spark.estimators.linear.partialling import OlsFit, OlsSums, standard_error
from subcure_spark.estimators.linear.subset_screen import MOST_BATCHED_VALUES, BatchOls
from subcure_spark.estimators.linear.woodbury import NormalEquations
from subcure_spark.spec.options import Options

MOST_SHRINKAGE = 1e6  # of the squared residuals in one step. More would cancel digits


def _meat(rows: Rows, u: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.stack([r, u]) * (rows.copies * u * r)
    return slopes @ u, rows.totals(slopes)


@dataclass(frozen=True)
class Ols(EstimatorOf[OlsFit, OlsSums]):
    basis: Basis  # where fits start
    budget: Budget = field(default_factory=Budget)
    exact_from_sums = True
    iterated = "The regression"

    @classmethod
    def plain(cls, encoding: Encoding) -> "Ols":
        return cls(Basis.of(encoding))

    @classmethod
    def first_fit(cls, look: FirstLook) -> "tuple[Ols, OlsFit] | None":
        ols = cls.plain(look.encoding)
        guess = fit_rows(ols, look.sample) or ols.origin()
        fit = settle(ols, guess if look.whole else replace(guess, count=0), look.measure, exactly=False)
        return None if fit is None else (cls(fit.basis, look.budget), fit)

    def proof(self, fit: OlsFit) -> Proof:
        return Proof.LEAST_SQUARES if fit.rank > 2 else Proof.TWO_MEANS

    def group_update(self, fit: OlsFit, rows: Rows, whole: bool, error_factor: float) -> GramUpdate | None:
        return GramUpdate(fit, rows, whole, error_factor) if rows.width <= MOST_WIDTH else None

    def subset_screen(self, fit: OlsFit, cells: Rows) -> BatchOls | None:
        return BatchOls(fit.basis(cells)) if len(cells) * (cells.width + 2) ** 2 <= MOST_BATCHED_VALUES else None

    def update(self, fit: OlsFit, rows: Rows, options: Options) -> NormalEquations | None:
        return None if options.update == "refit" else NormalEquations.of(rows, fit, options.update == "approx")

    def kept_digits(self, fit: OlsFit, anchor: OlsFit) -> bool:
        inflation = (fit.inverse.diagonal() * fit.gram.diagonal()).max()
        at_a_glance = fit.rank == anchor.rank and inflation * STRAINED < 1
        return fit.precise and bool(at_a_glance or not is_strained(fit.gram, fit.basis))

    def origin(self, basis: Basis | None = None) -> OlsFit:
        empty = np.zeros((0, 0))
        return OlsFit(basis or self.basis, 0.0, np.zeros((2, self.basis.width)), empty, empty)

    def suits(self, basis: Basis, sums: OlsSums, roughly: bool = False) -> bool:
        return not is_strained(sums.gram, basis)

    def rebased(self, anchor: OlsFit, measure: Measure) -> OlsFit:
        return self.origin(choose_basis(anchor.basis, measure, None))

    def retreat(self, anchor: OlsFit, sums: OlsSums, good: tuple[OlsFit, OlsSums] | None) -> OlsFit | None:
        """A linear step never overshoots, but an anchor that never saw a wild row can be far worse than none."""
        uu, _, rr, treated, yy, _ = sums.products
        far = uu > MOST_SHRINKAGE * treated > 0 or rr > MOST_SHRINKAGE * yy
        return self.origin(anchor.basis) if far else None

    def summarise(self, rows: Rows, anchor: OlsFit, with_error: bool = True) -> OlsSums:
        u, r = residuals = anchor.residuals(rows)
        rows, weighted = anchor.basis(rows), residuals * rows.copies
        squares = rows.outcome**2
        sizes = rows.copies @ rows.treated, rows.copies @ squares, (weighted[0] * u) @ squares
        products = np.array([weighted[0] @ u, weighted[0] @ r, weighted[1] @ r, *sizes])
        meat, pulls = _meat(rows, u, r) if with_error else (np.zeros(2), np.zeros((2, rows.width)))
        return OlsSums(rows.gram(rows.copies), rows.totals(weighted), products, meat, pulls)

    def solve(
        self,
        sums: OlsSums | None,
        anchor: OlsFit,
        rows: Rows | None = None,
        near: OlsFit | None = None,
        with_error: bool = True,
    ) -> OlsFit | None:
        total = add([sums, None if rows is None else self.summarise(rows, anchor, with_error=False)])
        uu, ur, rr, treated, yy, uuyy = total.products
        count = round(total.gram[0, 0])
        if not 0 < round(treated) < count:
            return None
        axes = whitener(total.gram)
        whitened = total.cross @ axes
        explained = whitened @ whitened.T
        spread = uu - explained[0, 0]
        if spread < 1e-7 + 1e-10 * uu:
            return None
        change = (ur - explained[0, 1]) / spread
        step_u, step_r = whitened @ axes.T
        step_r = step_r - change * step_u
        effect = float(anchor.effect + change)
        coefficients = anchor.coefficients + [step_u, step_r - change * anchor.coefficients[0]]

        gained = explained[1, 1] + change**2 * spread
        terms = yy + anchor.coefficients[1] ** 2 @ total.gram.diagonal() + anchor.effect**2 * treated
        beyond_rounding = max(gained - (8 * EPSILON) ** 2 * terms, 0)
        fit = OlsFit(
            basis=anchor.basis,
            effect=effect,
            coefficients=coefficients,
            gram=total.gram,
            inverse=axes @ axes.T,
            spread=spread,
            sums=total,
            rank=axes.shape[1] + 1,
            count=count,
            drift=float(np.sqrt(explained[0, 0] / spread + beyond_rounding / max(rr, 1e-300))),
            precise=uu < MOST_SHRINKAGE * spread and beyond_rounding <= MOST_SHRINKAGE * max(rr - gained, 0),
            rounding=EPSILON / 2 * float(np.sqrt(abs(uuyy)) + np.sqrt(abs(rr))) / spread,
        )
        if not with_error:
            return fit
        meat, pulls = (np.zeros(2), 0.0) if rows is None else _meat(fit.basis(rows), *fit.residuals(rows))
        drift = fit.drift
        if sums is not None:
            slope = sums.pulls[0] @ step_u + sums.pulls[1] @ step_r + sums.meat[1] * change
            meat, pulls = meat + [max(sums.meat[0] - 2 * slope, 0), sums.meat[1]], pulls + sums.pulls
            # Beside a wild outcome, even a slight step in u can move the error.
            drift = max(drift, 1e-2 * abs(slope) / (abs(sums.meat[0]) + (1e3 * fit.rounding * spread) ** 2 + 1e-300))
        error = float(standard_error(meat[0], spread, count, fit.rank))
        return replace(fit, error=error, meat=meat, pulls=np.asarray(pulls), drift=drift)

    def cautions(self, fit: OlsFit) -> list[str]:
        if fit.count <= fit.rank:
            return ["The model has as many coefficients as rows, so its standard error means nothing."]
        return []
