"""What a user's fit found, and how it read its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.spec.coefficients import Factor, means, parse_coefficient
from subcure_spark.spec.combinations import parse_combination
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.levels import matching_levels
from subcure_spark.spec.names import listing, suggestion

KINDS = (
    "Query.from_fit takes a statsmodels formula fit from ols, wls, logit, probit, poisson or glm, "
    "or a pyfixest fit from feols, fepois or feglm."
)


@dataclass(frozen=True)
class FitFacts:
    """`error` and `rows` are None where a fit was stored without them. `freedom` is None for a normal test.

    The `coefficients`' names show which variables were categories, and their reference levels. `moments` has the mean
    and the mean square of each numeric column over the fit's rows.
    """

    effect: float
    error: float | None
    rows: int | None
    freedom: int | None
    coefficients: Sequence[str] = field(default=(), repr=False, compare=False)
    moments: Mapping[str, tuple[float, float]] = field(default_factory=dict, repr=False, compare=False)
    estimator: str = "ols"
    has_own_test: bool = True  # unless the query chooses other errors

    @cached_property
    def _factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for name in self.coefficients for factor in parse_coefficient(name)))

    def factors_of(self, variable: Variable) -> list[Factor]:
        """Empty for a variable that has no coefficient, such as an instrument."""
        text = "".join(variable.text.split())
        return [
            factor
            for factor in self._factors
            if "".join(factor.variable.text.split()) == text
            or (factor.variable.expression, factor.variable.is_labelled) == (variable.expression, False)
            and (variable.of_i or not variable.is_labelled)
        ]


def column_moments(columns: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Of those that hold numbers."""
    import numpy as np

    arrays = {name: np.asarray(values) for name, values in columns.items()}
    numbers = {name: values.astype(float) for name, values in arrays.items() if values.dtype.kind in "biuf"}
    return {name: (float(values.mean()), float(np.mean(values**2))) for name, values in numbers.items()}


def unreproducible(errors: str) -> InputError:
    return InputError(
        f"The fit has {errors}, which subcure cannot reproduce. Fit with classical, HC0 to HC3 or CRV1 errors, "
        "or choose one of those with Query.from_formula."
    )


def own_weights(treatment: str, names: list[str]) -> tuple[str, list[float]]:
    """The treatment in the fit's own names, and the weight of each coefficient in it."""
    try:
        weights = {own_name(treatment, names): 1.0}
    except InputError:
        if (combination := parse_combination(treatment)) is None:
            raise
        weights = dict.fromkeys((own_name(name, names) for name in combination), 0.0)
        for name, weight in combination.items():
            weights[own_name(name, names)] += weight
        return treatment, [weights.get(name, 0.0) for name in names]
    return next(iter(weights)), [weights.get(name, 0.0) for name in names]


def combined(weights: list[float], values: Any) -> float:
    """Of the coefficients, or the standard error of that from their covariances."""
    import numpy as np

    used, values = np.flatnonzero(weights), np.asarray(values)
    factors = np.array(weights)[used]
    if values.ndim == 1:
        return float(factors @ values[used])
    return float(np.sqrt(variance)) if (variance := factors @ values[np.ix_(used, used)] @ factors) >= 0 else np.nan


def own_name(treatment: str, names: list[str]) -> str:
    """The fit's name for the one coefficient that is meant."""
    wanted = parse_coefficient(treatment)

    def is_meant(asked: Factor, own: Factor) -> bool:
        is_level = asked.level is None or (own.level is not None and matching_levels([own.level], asked.level))
        return bool(is_level) and means(asked.variable, own.variable)

    def fits(name: str) -> bool:
        factors = parse_coefficient(name)
        return len(factors) == len(wanted) and all(any(is_meant(asked, own) for own in factors) for asked in wanted)

    found = [treatment] if treatment in names else list(filter(fits, names))
    if len(found) > 1:
        raise InputError(f"The fit has {len(found):,} coefficients for {treatment!r}. Name one: {listing(found)}.")
    if not found:
        raise InputError(f"The fit has no coefficient {treatment!r}. {suggestion(treatment, names)}")
    return found[0]
