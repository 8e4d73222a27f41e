"""From the name that --estimator takes to a model, and from that to its estimator for one table."""

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding
from subcure_spark.estimators.fit import Budget
from subcure_spark.estimators.general.solver import GeneralSolver
from subcure_spark.estimators.model import Estimator, Model
from subcure_spark.estimators.variance import Variance
from subcure_spark.spec.names import imported
from subcure_spark.spec.options import ESTIMATORS, Options
from subcure_spark.spec.query import Query

CROSS_CHECKED = ("ols", "ipw")  # these estimate one quantity, so each is a check on the others


def model_named(name: str) -> type[Model]:
    return imported(ESTIMATORS[name].model)


def model_for(query: Query, options: Options, interacts: bool = False) -> Model:
    return model_named(options.estimator).of(query, options, interacts)


def estimator_for(model: Model, encoding: Encoding, query: Query, budget: Budget, follows_error: bool) -> Estimator:
    """A model that does not take --errors has no small-sample factor."""
    variance = Variance.of(query, "hc1" if "errors" in model.roles else "hc0", follows_error)
    return (model.solver or GeneralSolver)(model, encoding.raw, Basis.of(encoding), variance, budget)
