"""The estimators, under the names that --estimator takes."""

from typing import Any

from subcure_spark.estimators.interface import Estimator, EstimatorOf
from subcure_spark.estimators.ipw.hajek import Ipw
from subcure_spark.estimators.linear.ols import Ols

_ESTIMATORS: dict[str, type[EstimatorOf[Any, Any]]] = {"ols": Ols, "ipw": Ipw}


def estimator_named(name: str) -> type[Estimator]:
    return _ESTIMATORS[name]
