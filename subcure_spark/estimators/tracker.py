"""Incremental state: refit after deletions from a pool of rows, without reading the table."""

from typing import Any

import numpy as np

from subcure_spark.estimators.base import Estimator, Fit, Sums, add, subtract
from subcure_spark.estimators.conditioning import STRAINED, is_strained
from subcure_spark.estimators.fresh import fit_rows
from subcure_spark.tables.rows import Rows, concatenate


class Tracker:
    """`sums` cover a table at `anchor`, and `pool` is some of its rows, with their copies as weights.

    Pool rows are held exactly and all others through their sums. So the OLS effect is always exact. The IPW
    effect and both standard errors are exact if no row is outside the pool, and first-order otherwise.
    `stand_ins`, a weighted sample of the other rows, supplies most of what first order leaves out.
    """

    def __init__(
        self, estimator: Estimator, sums: Sums, anchor: Fit, pool: Rows, whole: bool, stand_ins: Rows | None = None
    ) -> None:
        self.estimator, self.sums, self.anchor, self.pool = estimator, sums, anchor, pool
        self._held = pool if whole or stand_ins is None else concatenate([pool, stand_ins])
        self.rest = None if whole else subtract(sums, estimator.summarise(self._held, anchor))

    def fit(self, kept: np.ndarray, near: Fit | None = None, with_error: bool = False) -> Fit | None:
        """The fit when `kept[i]` copies of pool row i remain."""
        if self.estimator.linear and not with_error:
            changed = np.flatnonzero(kept != self.pool.weight)
            change = self.pool.take(changed).weighted(kept[changed] - self.pool.weight[changed])
            sums = add([self.sums, self.estimator.summarise(change, self.anchor, with_error=False)])
            if not cancelled(sums, self.sums):
                fit = self.estimator.solve(sums, self.anchor, with_error=False)
                if self.rest is not None or self._is_sound(fit):
                    return fit
        rows = self._held.weighted(np.concatenate([kept, self._held.weight[len(kept) :]]))
        if self.rest is not None:
            return self.estimator.solve(self.rest, self.anchor, rows, near, with_error)
        return fit_rows(self.estimator, rows, near or self.anchor, with_error)

    def _is_sound(self, fit: Any) -> bool:
        """Whether the anchor's basis still serves. Most fits show that at a glance."""
        basis, anchor = self.anchor.basis, self.anchor
        if fit is None or not fit.precise or (basis.dropped - self.estimator.origin().basis.dropped):
            return False
        inflation = (fit.inverse.diagonal() * fit.gram.diagonal()).max()
        return (fit.rank == anchor.rank and inflation * STRAINED < 1) or not is_strained(fit.gram, basis)  # type: ignore


def cancelled(left: Sums, whole: Sums) -> bool:
    """Whether subtracting wild rows left a column with too few exact digits. Counts and ordinary sizes are safe."""
    remains, before = np.abs(left.magnitudes), whole.magnitudes
    return bool(((remains < 1e-7 * before) & ((remains != 0) | (before > 1e9))).any())
