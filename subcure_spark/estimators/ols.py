"""OLS with the HC1 standard error, in Frisch-Waugh form.

With u the treatment's residual on the confounders Z and r the outcome's residual on both, the effect is
u'y / u'u and its variance is sum(u^2 r^2) / (u'u)^2 * n / (n - rank).
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.estimators.base import Measure, Stalls, add
from subcure_spark.estimators.basis import EPSILON, Basis
from subcure_spark.estimators.conditioning import choose_basis, is_strained
from subcure_spark.estimators.linalg import safe_ratio, whitener
from subcure_spark.estimators.support import Contributions, Support
from subcure_spark.tables.rows import Rows

MOST_SHRINKAGE = 1e6  # of the squared residuals in one step. More would cancel digits


class OlsSums(NamedTuple):
    """u and r are the residuals at the anchor, and Z is in its basis."""

    gram: np.ndarray  # Z'Z
    cross: np.ndarray  # Z'[u, r]
    products: np.ndarray  # u'u, u'r, r'r, treated rows, y'y, sum of u^2 y^2
    meat: np.ndarray  # sum of u^2 r^2, sum of u^3 r
    pulls: np.ndarray  # Z'[u r^2, u^2 r]: with meat[1], the slopes of meat[0]

    @property
    def magnitudes(self) -> np.ndarray:
        return np.append(self.gram.diagonal(), self.products[4])


@dataclass(frozen=True)
class OlsFit:
    basis: Basis
    effect: float
    coefficients: np.ndarray  # of Z, for the treatment and for outcome - effect * treatment
    gram: np.ndarray
    inverse: np.ndarray
    spread: float = 0.0  # u'u
    rank: int = 0
    count: int = 0
    drift: float = np.inf
    error: float = np.nan
    meat: np.ndarray | None = None
    pulls: np.ndarray | None = None
    precise: bool = True
    rounding: float = 0.0
    sums: OlsSums | None = None
    support: Support | None = None

    @property
    def adjusted(self) -> bool:
        return self.rank > 2

    @property
    def is_close(self) -> bool:
        return self.count > 0

    def residuals(self, rows: Rows) -> np.ndarray:
        """u and r."""
        residuals = self.basis(rows).times(-self.coefficients)
        residuals[0] += rows.treated
        residuals[1] += rows.outcome - self.effect * rows.treated
        return residuals

    def leverage(self, rows: Rows) -> np.ndarray:
        return self.basis(rows).quadratic(self.inverse) + self.residuals(rows)[0] ** 2 / self.spread

    def contributions(self, rows: Rows) -> Contributions:
        u, r = self.residuals(rows)
        loading = u / self.spread
        leverage = self.basis(rows).quadratic(self.inverse) + u * loading
        for codes in rows.codes:  # a row that is alone in its category has no part in the effect
            leverage[self.gram.diagonal().take(codes) < 1.5] = 0
        return Contributions(loading, loading * r, leverage)

    def shifts(self, rows: Rows, error_weight: float = 0.0, restore: bool = False) -> np.ndarray:
        sign = -1.0 if restore else 1.0
        u, r = self.residuals(rows)
        on_z = sign * self.basis(rows).quadratic(self.inverse)
        leverage = on_z + (sign / self.spread) * u * u
        r_out = safe_ratio(sign * r, 1 - leverage)
        shift = u * r_out / -self.spread
        if not error_weight:
            return shift
        assert self.meat is not None and self.pulls is not None
        u_out = safe_ratio(sign * u, 1 - on_z)
        pull_u, pull_r = self.basis(rows).times(self.pulls @ self.inverse)
        own = sign * (u * r) ** 2 + 2 * u * r * (on_z * u_out * r + leverage * r_out * u)
        meat = self.meat[0] - own + 2 * (pull_u * u_out + pull_r * r_out - self.meat[1] * shift)
        spread = np.maximum(self.spread - u * u_out, 1e-9 * self.spread)
        error = _standard_error(np.maximum(meat, 0), spread, self.count - int(sign), self.rank)
        return shift + error_weight * (error - self.error)


def _standard_error(meat: np.ndarray, spread: np.ndarray | float, count: int, rank: int) -> np.ndarray:
    return np.sqrt(meat * count / max(count - rank, 1)) / spread


def _meat(rows: Rows, u: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.stack([r, u]) * (rows.weight * u * r)
    return slopes @ u, rows.totals(slopes)


@dataclass(frozen=True)
class Ols:
    basis: Basis  # where fits start
    stalls: Stalls = field(default_factory=Stalls)
    linear = True
    penalty = None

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
        rows, weighted = anchor.basis(rows), residuals * rows.weight
        squares = rows.outcome**2
        sizes = rows.weight @ rows.treated, rows.weight @ squares, (weighted[0] * u) @ squares
        products = np.array([weighted[0] @ u, weighted[0] @ r, weighted[1] @ r, *sizes])
        meat, pulls = _meat(rows, u, r) if with_error else (np.zeros(2), np.zeros((2, rows.width)))
        return OlsSums(rows.gram(rows.weight), rows.totals(weighted), products, meat, pulls)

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
        error = float(_standard_error(meat[0], spread, count, fit.rank))
        return replace(fit, error=error, meat=meat, pulls=np.asarray(pulls), drift=drift)

    def cautions(self, fit: OlsFit) -> list[str]:
        if fit.count <= fit.rank:
            return ["The model has as many coefficients as rows, so its standard error means nothing."]
        return []
