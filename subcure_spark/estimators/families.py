"""The likelihoods of a row's outcome given its linear predictor, under which an effect may have no finite value."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import SHARE, Domain
from subcure_spark.design.rows import Rows
from subcure_spark.errors import InputError
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import Query

LEAST_INFORMATION = 1e-6  # about a coefficient, in typical rows. With less, it is on its way to infinity
SEPARATED = "the treatment and the other columns predict some outcomes with certainty, which is separation"
FARTHEST = 100.0  # of a linear predictor, so that its exponential stays finite
MOST_BINARY_LEVELS = 400


class UndefinedError(Exception):
    """Its message completes "... because"."""


class Terms(NamedTuple):
    score: np.ndarray  # the log likelihood's slope in the predictor
    weight: np.ndarray  # minus its second derivative
    outcome_slope: np.ndarray | float  # of the score
    loss: np.ndarray


class Response(NamedTuple):
    """The mean outcome, and its first two derivatives in the predictor."""

    mean: np.ndarray
    slope: np.ndarray
    bend: np.ndarray


@dataclass(frozen=True)
class Family:
    """This one is linear. Outcomes count in a `unit` of their usual size, so that zero is a fair start."""

    unit: float = 1.0
    is_binary = False
    is_linear = True
    outcomes = ""  # the values that it takes, if not all
    other_errors = ""  # why other programs may give another standard error

    def domains(self, query: Query) -> list[Domain]:
        advice = f"Recode it for --family {query.family}, or use --family linear."
        found = [Domain(query.outcome, self.outcomes, "outcome", advice)] * bool(self.outcomes)
        if query.exposure is not None:
            advice = "Leave such rows out, or list it in --missing."
            found.append(Domain(query.exposure, "positive", "exposure", advice))
        return found

    def check_levels(self, query: Query, count: int) -> None:
        """Refuse fixed effects that have too many levels in all."""

    def check_outcomes(self, name: str, highest: float, spread: float) -> None:
        """Refuse outcomes that explain why no fit was found."""

    def tuned(self, sample: Rows, encoding: Encoding) -> "Family":
        size = np.abs(sample.outcome) @ sample.mass / sample.mass.sum()
        return self if self.is_binary else type(self)(float(size) or encoding.outcome.scale)

    def curvature(self, mean: float) -> float:
        """The response's second derivative over its first, at this mean outcome."""
        return 0.0

    def events(self, outcome: np.ndarray) -> np.ndarray:
        """0 for an outcome at the lowest limit, 1 for one at the highest or where there is none, and else a half."""
        return (outcome > 0) * 1.0

    def response(self, predictor: np.ndarray) -> Response:
        return Response(self.unit * predictor, np.full(len(predictor), self.unit), np.zeros(len(predictor)))

    def terms(self, outcome: np.ndarray, predictor: np.ndarray) -> Terms:
        residual = outcome / self.unit - predictor
        return Terms(residual, np.ones(len(residual)), 1 / self.unit, residual**2 / 2)


class Binary(Family):
    """A share of successes counts as that share of a success, and the rest of a failure."""

    is_binary, is_linear, outcomes = True, False, SHARE

    def check_levels(self, query: Query, count: int) -> None:
        if count > MOST_BINARY_LEVELS:
            raise InputError(
                f"The fixed effects {listing(query.fixed_effects)} have more than {MOST_BINARY_LEVELS} levels, the "
                f"limit for a {query.family}. With few rows in each level its coefficients are biased, which is the "
                "incidental parameter problem. Use --family linear or --family poisson, which take any number."
            )

    def events(self, outcome: np.ndarray) -> np.ndarray:
        return ((outcome > 0) * 1.0 + (outcome >= 1)) / 2

    def terms(self, outcome: np.ndarray, predictor: np.ndarray) -> Terms:
        if not (outcome * (1 - outcome)).any():
            return self._of_side(2 * outcome - 1, predictor)
        success, failure = (self._of_side(side, predictor) for side in (1.0, -1.0))
        return Terms(*(outcome * own + (1 - outcome) * other for own, other in zip(success, failure, strict=True)))

    def _of_side(self, side: np.ndarray | float, predictor: np.ndarray) -> Terms:
        raise NotImplementedError


class Logit(Binary):
    def curvature(self, mean: float) -> float:
        return 1 - 2 * mean

    def response(self, predictor: np.ndarray) -> Response:
        odds = np.exp(np.minimum(predictor, FARTHEST))
        mean, rest = odds / (1 + odds), 1 / (1 + odds)
        return Response(mean, mean * rest, mean * rest * (rest - mean))

    def _of_side(self, side: np.ndarray | float, predictor: np.ndarray) -> Terms:
        against = -side * predictor
        odds = np.exp(np.minimum(against, FARTHEST))
        inverse = 1 + odds
        miss = odds / inverse
        return Terms(side * miss, miss / inverse, 1.0, np.maximum(np.log(inverse), against))


class Probit(Binary):
    other_errors = "the fit's errors use the expected information. These use the observed one, as Stata does"

    def curvature(self, mean: float) -> float:
        return -NormalDist().inv_cdf(min(max(mean, 1e-5), 1 - 1e-5))

    def response(self, predictor: np.ndarray) -> Response:
        from scipy.special import ndtr

        density = np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi)
        return Response(ndtr(predictor), density, -predictor * density)

    def _of_side(self, side: np.ndarray | float, predictor: np.ndarray) -> Terms:
        from scipy.special import erfcx, log_ndtr

        own, other = (np.sqrt(2 / np.pi) / erfcx(sign * predictor / np.sqrt(2)) for sign in (-side, side))
        weight = np.clip(own * (own + side * predictor), 0, 1)
        return Terms(side * own, weight, own + other, -log_ndtr(side * predictor))


class Poisson(Family):
    is_linear, outcomes = False, "zero or more, and never negative"

    def check_outcomes(self, name: str, highest: float, spread: float) -> None:
        if highest > 1e8 * spread:
            raise InputError(
                f"The outcome {name!r} reaches {highest:g}, which leaves the Poisson model no digits for the other "
                "rows. If that is a code for a missing value, list it in --missing."
            )

    def curvature(self, mean: float) -> float:
        return 1.0

    def response(self, predictor: np.ndarray) -> Response:
        mean = self.unit * np.exp(np.minimum(predictor, FARTHEST))
        return Response(mean, mean, mean)

    def terms(self, outcome: np.ndarray, predictor: np.ndarray) -> Terms:
        counted, mean = outcome / self.unit, np.exp(capped := np.minimum(predictor, FARTHEST))
        return Terms(counted - mean, mean, 1 / self.unit, mean - counted * capped)


FAMILIES = {"linear": Family(), "logit": Logit(), "probit": Probit(), "poisson": Poisson()}
