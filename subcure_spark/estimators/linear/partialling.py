"""OLS with the HC1 standard error, in Frisch-Waugh form.

With u the treatment's residual on the confounders Z and r the outcome's residual on both, the effect is
u'y / u'u and its variance is sum(u^2 r^2) / (u'u)^2 * n / (n - rank).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subcure_spark.design.basis import Basis
from subcure_spark.design.linalg import safe_ratio
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.support import Contributions, Support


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

    def shifts(self, rows: Rows, error_factor: float = 0.0, restore: bool = False) -> np.ndarray:
        sign = -1.0 if restore else 1.0
        u, r = self.residuals(rows)
        on_z = sign * self.basis(rows).quadratic(self.inverse)
        leverage = on_z + (sign / self.spread) * u * u
        r_out = safe_ratio(sign * r, 1 - leverage)
        shift = u * r_out / -self.spread
        if not error_factor:
            return shift
        assert self.meat is not None and self.pulls is not None
        u_out = safe_ratio(sign * u, 1 - on_z)
        pull_u, pull_r = self.basis(rows).times(self.pulls @ self.inverse)
        own = sign * (u * r) ** 2 + 2 * u * r * (on_z * u_out * r + leverage * r_out * u)
        meat = self.meat[0] - own + 2 * (pull_u * u_out + pull_r * r_out - self.meat[1] * shift)
        spread = np.maximum(self.spread - u * u_out, 1e-9 * self.spread)
        error = standard_error(np.maximum(meat, 0), spread, self.count - int(sign), self.rank)
        return shift + error_factor * (error - self.error)


def standard_error(meat: np.ndarray, spread: np.ndarray | float, count: int, rank: int) -> np.ndarray:
    return np.sqrt(meat * count / max(count - rank, 1)) / spread
