"""Cross-fitted estimates from DoubleML's scores, which are reweighted here because the sample has weights."""

import inspect
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLR
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from threadpoolctl import threadpool_limits

from subcure_spark.design.basis import Basis
from subcure_spark.report.cross_check_rows import FOLDS, CrossCheckRows

Estimate = tuple[float, float]  # the effect and its standard error
CLIPPING = 0.02  # propensities stay above this share of the smaller arm's own share
_TREES = {"max_depth": 3, "early_stopping": False, "random_state": 0}


@dataclass(frozen=True)
class CrossFit:
    """Per row: the doubly robust score, the conditional effect, and the partialling-out score a * effect + b."""

    sample: CrossCheckRows
    score: np.ndarray
    conditional: np.ndarray
    a: np.ndarray
    b: np.ndarray
    cautions: list[str]

    def doubly_robust(self) -> Estimate:
        return _solve(self.sample, -np.ones(len(self.score)), self.score)

    def double_ml(self) -> Estimate:
        return _solve(self.sample, self.a, self.b)

    def worst_case(self, share: float, direction: float) -> Estimate:
        """Jeong and Namkoong's estimator: the mean score of the `share` whose conditional effects lie furthest
        in `direction`. Rows tied at the cutoff count in part."""
        weight, ranked = self.sample.rows.copies, direction * self.conditional
        values, places = np.unique(-ranked, return_inverse=True)
        masses = np.bincount(places, weight) / weight.sum()
        inside = np.clip((share - (np.cumsum(masses) - masses)) / masses, 0, 1)
        cutoff = -direction * values[inside > 0][-1]
        return _solve(self.sample, -np.ones(len(weight)), cutoff + inside[places] * (self.score - cutoff) / share)


def _solve(sample: CrossCheckRows, a: np.ndarray, b: np.ndarray) -> Estimate:
    slope = sample.rows.copies @ a
    effect = float(-(sample.rows.copies @ b) / slope)
    return effect, sample.error((a * effect + b) / slope)


def cross_fit(sample: CrossCheckRows, basis: Basis) -> CrossFit:
    """The logistic model sees the confounders in `basis`, where they are well conditioned. Trees see both forms."""
    rows = sample.rows
    first = min(1, rows.width - 1)  # the intercept only if there is nothing else
    replaced = np.array(sorted(basis.mixes), int)
    features = np.column_stack([rows.matrix()[:, first:], basis(rows).dense[replaced].T])
    conditioned = np.delete(np.arange(features.shape[1]), replaced - first)
    logistic = make_pipeline(
        FunctionTransformer(partial(np.take, indices=conditioned, axis=1)),
        StandardScaler(),
        LogisticRegression(max_iter=1000),
    )
    outcome = rows.outcome - np.isin(rows.outcome, (0, 1)).all()  # DoubleML refuses a regressor that predicts 0 or 1
    share = np.average(rows.treated, weights=rows.copies)
    floor = CLIPPING * min(share, 1 - share)
    folds = [
        (np.flatnonzero(sample.trains & (sample.fold != i)), np.flatnonzero(sample.fold == i)) for i in range(FOLDS)
    ]

    def fitted(model: Any, propensity: Any, **settings: Any) -> Any:
        data = DoubleMLData.from_arrays(features, outcome, rows.treated)
        model = model(
            data, HistGradientBoostingRegressor(**_TREES), propensity, draw_sample_splitting=False, **settings
        )
        model.set_sample_splitting(folds)
        return model.fit()

    # One thread: the fits are small, and OpenMP stalls on busy cores.
    with threadpool_limits(1), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        interactive = fitted(DoubleMLIRM, logistic, **_clipping(floor))
        linear = fitted(DoubleMLPLR, HistGradientBoostingClassifier(**_TREES))
    cautions = []
    if any(issubclass(warning.category, ConvergenceWarning) for warning in raised):
        cautions.append("The doubly robust estimate's propensity model did not converge.")
    if (np.abs(interactive.predictions["ml_m"].ravel() - (1 - rows.treated)) <= floor * (1 + 1e-9)).any():
        cautions.append("Some propensities were clipped, so the doubly robust standard error may be too small.")
    conditional = (interactive.predictions["ml_g1"] - interactive.predictions["ml_g0"]).ravel()
    a, b = (linear.psi_elements[name].ravel() for name in ("psi_a", "psi_b"))
    return CrossFit(sample, interactive.psi_elements["psi_b"].ravel(), conditional, a, b, cautions)


def _clipping(floor: float) -> dict[str, Any]:
    """DoubleML 0.11 renamed the setting."""
    if "ps_processor_config" not in inspect.signature(DoubleMLIRM).parameters:
        return {"trimming_threshold": floor}
    from doubleml.utils import PSProcessorConfig

    return {"ps_processor_config": PSProcessorConfig(clipping_threshold=floor)}
