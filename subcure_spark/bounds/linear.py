"""The best bound on reaching a threshold that the proofs for the linear model give."""

from subcure_spark.bounds import centred, lagrangian, least_squares, whole_units
from subcure_spark.bounds.cross_product import CrossProduct, cross_products
from subcure_spark.bounds.measuring import passes_are_free
from subcure_spark.bounds.strata import strata_of
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.linear.partialling import OlsFit
from subcure_spark.problem.statement import Problem

CLOSE = 0.98  # of the repair. A bound that is higher is worth no further pass
FAIR = 0.92  # and above this share of that, the next proof seldom adds anything


def lower_bound(problem: Problem, repaired: Fit, threshold: float, low: int, high: int) -> int:
    """Between `low`, which is known, and `high`. `repaired` is the fit after the best deletion that is known."""
    fit = problem.before
    assert isinstance(fit, OlsFit) and isinstance(repaired, OlsFit)
    for product in cross_products(fit, threshold):
        refitted = product
        if not (problem.query.fixed_effects or problem.query.instruments or repaired is fit):
            (refitted,) = cross_products(repaired, threshold, 1 if fit.effect > threshold else -1)
        high = max(low, _to_lose_sign(problem, fit, product, refitted, high))
    return high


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
