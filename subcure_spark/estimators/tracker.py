"""Incremental state: refit after deletions from a pool of rows, without reading the table."""

from copy import copy
from dataclasses import replace

import numpy as np

from subcure_spark.design.rows import Rows, View, concatenate
from subcure_spark.engine.scan import add, subtract
from subcure_spark.estimators.fit import Fit, Sums
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import Until, fit_rows

MOST_REFIT_WORK = 30_000  # microseconds. Where absorbing takes longer, a whole pool is tracked like any other


class Tracker:
    """`sums` cover a table at `anchor`, and `pool` is some of its rows, with their copies.

    Pool rows are held exactly and all others through their sums. Unless the estimator is `exact_from_sums`, the
    effect is exact only if no row is outside the pool, and first-order otherwise. So is every standard error.
    `sample`, a weighted sample of the other rows, supplies most of what first order leaves out.
    """

    def __init__(
        self, estimator: Estimator, sums: Sums, anchor: Fit, pool: Rows, whole: bool, sample: Rows | None = None
    ) -> None:
        sums = sums._replace(scores=sums.scores.open_for(pool if sample is None else concatenate([pool, sample])))
        self.estimator, self.sums, self.anchor, self.pool = estimator, sums, anchor, pool
        self.whole = whole and estimator.absorber.work(pool) <= MOST_REFIT_WORK
        self._held = pool if whole or sample is None else concatenate([pool, sample])
        self.rest = None
        if estimator.additive and not whole:
            self.rest = subtract(sums, estimator.summarise(self._held, anchor))

    def fit(
        self, kept: np.ndarray, near: Fit | None = None, with_error: bool = False, enough: Until | None = None
    ) -> Fit | None:
        """The fit when `kept[i]` copies of pool row i remain."""
        if not self.estimator.additive and not self.whole:
            sums, view = self.sums_with(kept, with_error)
            fit = self.estimator.solve(sums, self.anchor, with_error=with_error)
            return fit and replace(fit, view=view)
        if self.estimator.exact_from_sums and not with_error:
            sums, _ = self.sums_with(kept, with_error=False)
            if not cancelled(sums, self.sums):
                fit = self.estimator.solve(sums, self.anchor, with_error=False)
                if self.rest is not None or self._is_sound(fit):
                    return fit
        rows = self._held.with_copies(np.concatenate([kept, self._held.copies[len(kept) :]]))
        rest = None if self.rest is None else (self.rest, self.anchor)
        return fit_rows(self.estimator, rows, near or self.anchor, with_error, rest, enough)

    def sums_with(self, kept: np.ndarray, with_error: bool) -> tuple[Sums, View | None]:
        """The table's sums at the anchor, and how its rows then look."""
        change, view = self.estimator.absorber.changed(self._change(kept))
        return add([self.sums, self.estimator.summarise(change, self.anchor, with_error)]), view

    def beside(self, rest: Sums) -> "Tracker":
        """For a tracker of the pool alone: the same pool in a table whose other rows have these sums."""
        tracker = copy(self)
        tracker.sums, tracker.rest = add([rest, self.sums]), rest if self.estimator.additive else None
        return tracker

    def _change(self, kept: np.ndarray) -> Rows:
        changed = np.flatnonzero(kept != self.pool.copies)
        return self.pool.take(changed).with_copies(kept[changed] - self.pool.copies[changed])

    def _is_sound(self, fit: Fit | None) -> bool:
        """A column that the anchor dropped may be real again once rows are put back."""
        shortcuts = self.estimator.model.shortcuts
        dropped_since = self.anchor.basis.dropped - self.estimator.origin().basis.dropped
        return fit is not None and not dropped_since and shortcuts.kept_digits(fit, self.anchor)


def cancelled(left: Sums, whole: Sums) -> bool:
    """Whether subtracting wild rows left a column with too few exact digits. Counts and ordinary sizes are safe."""
    remains, before = np.abs(left.magnitudes), whole.magnitudes
    return bool(((remains < 1e-7 * before) & ((remains != 0) | (before > 1e9))).any())
