"""The estimators, under the names that --estimator takes."""

from collections.abc import Callable
from typing import Any

from subcure_spark.design.fixed.level_index import LevelIndex
from subcure_spark.estimators.interface import Estimator, EstimatorOf, FirstLook
from subcure_spark.estimators.ipw.hajek import Ipw
from subcure_spark.estimators.linear.ols import Ols
from subcure_spark.estimators.linear.within import Within

_ESTIMATORS: dict[str, type[EstimatorOf[Any, Any]]] = {"ols": Ols, "ipw": Ipw}
_WITH_FIXED_EFFECTS: dict[str, Callable[[FirstLook, LevelIndex], EstimatorOf[Any, Any]]] = {"ols": Within.absorbing_for}


def estimator_named(name: str) -> type[Estimator]:
    return _ESTIMATORS[name]


def absorbing_estimator(look: FirstLook, index: LevelIndex) -> Estimator:
    """For an estimator that has the role `fixed_effects`."""
    return _WITH_FIXED_EFFECTS[look.options.estimator](look, index)
