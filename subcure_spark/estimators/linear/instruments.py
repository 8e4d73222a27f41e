"""The first stage of two-stage least squares, and its strength."""

from typing import NamedTuple

import numpy as np

from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import NO_CLUSTERS, ClusterScores
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.variance import Variance


def whitened_instruments(gram: np.ndarray, axes: np.ndarray, instruments: tuple[int, ...]) -> np.ndarray:
    """Mixes of Z's columns, one for each independent instrument. `axes` whitens the confounders."""
    columns = list(instruments)
    explained = axes.T @ gram[:, columns]
    left = gram[np.ix_(columns, columns)] - explained.T @ explained
    mixes = -(axes @ explained).T
    mixes[np.arange(len(columns)), columns] += 1
    return whitener(left, gram.diagonal()[columns]).T @ mixes


class FirstStageSums(NamedTuple):
    """z holds the whitened instruments, and v is the treatment's residual on them and the confounders."""

    moments: np.ndarray  # z'Wt
    meat: np.ndarray  # the products of the scores w v z, unless they are clustered
    scores: ClusterScores
    squares: float  # v'Wv

    @classmethod
    def of(cls, rows: Rows, t: np.ndarray, u: np.ndarray, z: np.ndarray, variance: Variance) -> "FirstStageSums":
        moments, squares, scores = z @ (rows.mass * t), float(rows.mass @ (t - u) ** 2), z * rows.weighted(t - u)
        meat = np.zeros(()) if variance.clustered else (scores * rows.copies) @ scores.T
        by_cluster = ClusterScores.of(rows, scores).closed_in(rows) if variance.clustered else NO_CLUSTERS
        return cls(moments, meat, by_cluster, squares)

    def f_statistic(self, fit: Fit) -> float | None:
        """The Wald statistic of the instruments over their number, under the model's own errors.

        None where it is infinite, or where there are too few clusters for so many instruments.
        """
        count = len(self.moments)
        if self.squares <= 1e-20 * self.moments @ self.moments:
            return None
        meat = self.meat if fit.clusters is None else self.scores.moments()[2]
        axes = whitener(np.eye(count) * self.squares if fit.variance.kind == "classical" else meat)
        factor = fit.small_sample_factor(more_parameters=count - 1)
        return float(np.sum((self.moments @ axes) ** 2) / count / factor) if axes.shape[1] == count else None
