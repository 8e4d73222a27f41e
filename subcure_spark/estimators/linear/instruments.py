"""The first stage of two-stage least squares, and its strength."""

from typing import NamedTuple

import numpy as np

from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.estimators.clusters import NO_CLUSTERS, ClusterScores
from subcure_spark.estimators.linear.partialling import OlsFit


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
    def of(cls, rows: Rows, fit: OlsFit) -> "FirstStageSums":
        assert fit.instruments is not None
        (t, _, u), z = fit.residuals(rows), fit.basis(rows).times(fit.instruments)
        moments, squares, scores = z @ (rows.mass * t), float(rows.mass @ (t - u) ** 2), z * rows.weighted(t - u)
        if rows.cluster is None:
            return cls(moments, (scores * rows.copies) @ scores.T, NO_CLUSTERS, squares)
        whole = rows.grouped if fit.errors.whole_clusters else None
        return cls(moments, np.zeros(()), ClusterScores.of(rows, scores, whole), squares)

    def f_statistic(self, fit: OlsFit) -> float | None:
        """The Wald statistic of the instruments over their number, under the model's own errors.

        None where it is infinite, or where there are too few clusters for so many instruments.
        """
        count = len(self.moments)
        if self.squares <= 1e-20 * fit.spread:
            return None
        meat = self.meat if fit.clusters is None else self.scores.moments()[2]
        axes = whitener(np.eye(count) * self.squares if fit.errors.kind == "classical" else meat)
        factor = fit.errors.factor(fit.counted, fit.parameters - 1 + count, fit.clusters)
        return float(np.sum((self.moments @ axes) ** 2) / count / factor) if axes.shape[1] == count else None
