"""The best bound on reaching a threshold that the proofs for the linear model give."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from subcure_spark.bounds import centred, lagrangian, least_squares, whole_units
from subcure_spark.bounds.cross_product import CrossProduct, cross_products
from subcure_spark.bounds.measuring import passes_are_free
from subcure_spark.bounds.proof import Proof
from subcure_spark.bounds.strata import strata_of
from subcure_spark.design.fixed.level_solver import MOST_DENSE
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.linear.ols import LeastSquares
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.absorbed import projection_of
from subcure_spark.problem.statement import Problem

CLOSE = 0.98  # of the repair. A bound that is higher is worth no further pass
FAIR = 0.92  # and above this share of that, the next proof seldom adds anything


class LinearProof(Proof):
    """For a coefficient of least squares."""

    def covers(self, problem: Problem) -> bool:
        return type(problem.estimator.model) is LeastSquares

    def obstacle(self, problem: Problem) -> str | None:
        if (instruments := cast(OlsFit, problem.before).instruments) is not None and len(instruments) > 1:
            return "no proof covers several instruments"
        if problem.query.fixed_effects and projection_of(problem.encoding).normal is None:
            return f"the fixed effects have over {MOST_DENSE} levels beside those of the largest"
        return None

    def bound(self, problem: Problem, repaired: Fit, threshold: float, low: int, high: int) -> int:
        for products in products_of(problem, repaired, threshold):
            high = max(low, _to_lose_sign(problem, cast(OlsFit, problem.before), *products, high))
        return high


def products_of(problem: Problem, repaired: Fit, threshold: float) -> Iterator[tuple[CrossProduct, CrossProduct]]:
    """Those of which one must lose its sign, each with its like under the repaired fit."""
    fit = problem.before
    assert isinstance(fit, OlsFit) and isinstance(repaired, OlsFit)
    for product in cross_products(fit, threshold):
        is_same = problem.query.fixed_effects or problem.query.instruments or repaired is fit
        yield product, product if is_same else cross_products(repaired, threshold, np.sign(fit.effect - threshold))[0]


def _to_lose_sign(problem: Problem, fit: OlsFit, product: CrossProduct, refitted: CrossProduct, high: int) -> int:
    if high <= 1:
        return 1
    if problem.options.unit is not None:
        return whole_units.lower_bound(problem, product, high)
    enough = high if passes_are_free(problem) or problem.options.bound == "tight" else CLOSE * high
    low = 1 if problem.query.fixed_effects else least_squares.lower_bound(problem, product, high)
    for strata in strata_of(problem, fit) if low < enough else ():
        if low < enough and not problem.out_of_time():
            low = lagrangian.lower_bound(problem, product, refitted, strata, low, high)
        if low < FAIR * enough and not problem.out_of_time():
            low = max(low, centred.lower_bound(problem, product, strata, high))
    if problem.query.fixed_effects and low < enough and not problem.out_of_time():
        low = max(low, least_squares.with_dummies(problem, product, high))
    return low
