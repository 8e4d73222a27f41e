"""The proof by top-k sums on confounders that are centred in each stratum, so that a stratum's size sets no limit."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.bounds.contrast import MOST_AXES, Contrast
from subcure_spark.bounds.cross_product import CrossProduct, mixed
from subcure_spark.bounds.items import Measurements, Thresholds, items_of, record
from subcure_spark.bounds.least_squares import best_proof, contrasts_of, thresholds_for
from subcure_spark.bounds.measuring import measure_all, passes_are_free
from subcure_spark.bounds.strata import MARGIN, Strata
from subcure_spark.bounds.stratum_losses import Losses
from subcure_spark.design.rows import Rows
from subcure_spark.problem.statement import Problem


class _Centred(NamedTuple):
    measured: Measurements
    of_plus: Losses
    of_leverage: Losses
    overlaps: np.ndarray


@dataclass(frozen=True)
class _MeasureCentred:
    contrast: Contrast
    thresholds: Thresholds | None
    strata: Strata

    def __call__(self, rows: Rows) -> _Centred:
        contrast, strata = self.contrast, self.strata
        rows = contrast.basis(rows)
        places, plus = strata.places(rows), mixed(contrast.mixes[:1], rows)
        return _Centred(
            record(contrast, rows, self.thresholds),
            Losses.of(rows, places, strata.shared, rows.weighted(plus[0] ** 2), with_own=False),
            Losses.of(rows, places, strata.shared, contrast.leverage(rows), with_own=False),
            strata.overlaps(rows, plus),
        )


def lower_bound(problem: Problem, product: CrossProduct, strata: Strata, high: int) -> int:
    """At most `high`. Takes one pass, where it applies."""
    gram = problem.before.gram
    if not len(columns := strata.spanning_columns()):
        return 1
    contrast = contrasts_of(problem, product, product.basis(problem.sample), gram, high)[0]
    contrast = contrast.beside(columns, gram)
    if not 0 < contrast.axes.shape[1] <= MOST_AXES:
        return 1
    thresholds = None if passes_are_free(problem) else thresholds_for(problem, contrast, high)
    (sums,) = measure_all(problem, [_MeasureCentred(contrast, thresholds, strata)], "proving it within the strata")
    if (items := items_of(contrast, sums.measured, thresholds, len(columns))) is None:
        return 1
    off_centre = float(np.linalg.norm(sums.overlaps)) + 1e-7 * math.sqrt(sums.measured.totals.squares[0])
    plus, leverage = (math.sqrt(sums.of_plus(high)) + off_centre) ** 2, sums.of_leverage(high) * (1 + MARGIN) + MARGIN
    offset = items.offset + math.sqrt(plus * leverage)
    items = replace(items, needed=items.needed - plus, offset=offset, room=items.room - leverage)
    return best_proof(problem, iter([items]), high)
