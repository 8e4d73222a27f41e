"""Mend a two-way variance that is negative, as fixest does (Cameron, Gelbach and Miller).

The negative eigenvalues of all the coefficients' covariances become zero. That depends on their units, so it is done
for the columns as they are stored, with each category's first level as its reference.
"""

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import ClusterScores
from subcure_spark.estimators.interface import Fit

MOST_MENDED = 300  # columns


def coefficient_sums(fit: Fit, rows: Rows) -> ClusterScores | float:
    """Zero where the variance is not negative, or the effect is no coefficient."""
    scores = fit.coefficient_scores(rows) if fit.is_negative and rows.width <= MOST_MENDED else None
    return 0.0 if scores is None else ClusterScores.of(rows, scores).closed_in(rows)


def mended_error(fit: Fit, sums: ClusterScores, encoding: Encoding) -> float:
    stored = np.eye(encoding.width + 1)  # from the treatment's and Z's coefficients
    stored[1, 0] = -encoding.dose.centre if encoding.dose else 0.0
    for place, column in enumerate(encoding.numeric, 2):
        stored[place, place], stored[1, place] = 1 / column.scale, -column.centre / column.scale
    for factor in encoding.categorical:
        first = factor.start + 1
        stored[first : first + len(factor.levels), first] -= 1
        stored[1, first] = 1
    stored[1] *= not encoding.fixed_effects
    stored[:, 1:] = stored[:, 1:] @ fit.basis.matrix().T
    values, axes = np.linalg.eigh(stored @ sums.moments()[2] @ stored.T)
    return float(np.sqrt(axes[0] ** 2 @ np.maximum(values, 0) * fit.small_sample_factor()))
