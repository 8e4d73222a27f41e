"""A user's fit from statsmodels or pyfixest: the fields of its `Query`, and what it found."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.spec.coefficients import Factor, means, parse_coefficient, parse_combination
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.formula import parse_formula
from subcure_spark.spec.levels import matching_levels
from subcure_spark.spec.names import listing, suggestion

KINDS = (
    "Query.from_fit takes a statsmodels formula fit from ols, wls, logit, probit, poisson or glm, "
    "or a pyfixest fit from feols, fepois or feglm. Query.from_function takes any other analysis."
)
_ERRORS = {"nonrobust": "classical", "hc0": "hc0", "hc1": None, "hc2": "hc2", "hc3": "hc3", "cluster": None}
_LIKELIHOOD_ERRORS = _ERRORS | dict.fromkeys(("hc1", "hc2", "hc3"), "hc0")  # statsmodels computes them all alike
_FAMILIES = {"OLS": "linear", "WLS": "linear", "Logit": "logit", "Probit": "probit", "Poisson": "poisson"}
_LINKS = {
    "binomial logit": "logit",
    "binomial probit": "probit",
    "poisson log": "poisson",
    "gaussian identity": "linear",
}
# Each public field, and the private one that held it up to pyfixest 0.60.
_FIELDS = {
    "method": ("model.method", "_method"),
    "formula": ("model.formula", "_fml"),
    "weights": ("options.weights", "_weights_name"),
    "weights_type": ("options.weights_type", "_weights_type"),
    "offset": ("options.offset", "_offset_name"),
    "drop_intercept": ("options.drop_intercept", "_drop_intercept"),
    "drop_singletons": ("options.drop_singletons", "_drop_singletons"),
    "ssc": ("options.ssc", "_ssc_dict"),
    "errors": ("variance_covariance.spec.vcov_type_detail", "_vcov_type_detail"),
    "clusters": ("variance_covariance.spec.clustervar", "_clustervar"),
    "covariances": ("variance_covariance.vcov", "_vcov"),
    "freedom": ("variance_covariance.df_t", "_df_t"),
    "rows": ("sample_info.n_obs", "_N"),
    "collinear": ("collinearity.dropped_coef_names", "_collin_vars"),
}

_PYFIXEST_FAMILIES = {"feols": "linear", "fepois": "poisson", "feglm-logit": "logit", "feglm-probit": "probit"}
_CLASSES = ("Feols", "Feiv", "Fepois", "Felogit", "Feprobit")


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


def read_statsmodels(fit: Any, treatment: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], FitFacts]:
    import numpy as np

    if (model := getattr(fit, "model", None)) is None:
        raise InputError("This model has not been fitted. Pass what its fit() returns.")
    kind, family = type(model).__name__, _family(fit)
    errors = _ERRORS if kind in ("OLS", "WLS") else _LIKELIHOOD_ERRORS
    if not isinstance(formula := getattr(model, "formula", None), str):
        raise InputError(f"This fit has no formula: it was made from arrays, or saved without its data. {KINDS}")
    used = {name for variable in parse_formula(formula).variables for name in variable.expression.columns}
    if isinstance(model.endog_names, list):
        raise InputError(
            f"statsmodels took the outcome as two columns, and the first, {model.endog_names[0]}, as the event. "
            "Store the outcome as 0 and 1, and fit again."
        )
    if fit.cov_type.lower() not in errors:
        raise unreproducible(f"{fit.cov_type} errors")
    names, columns = list(model.exog_names), _columns(model)
    name, factors = own_weights(treatment, names)
    fields: dict[str, Any] = {"formula": formula, "treatment": name, "errors": errors[fit.cov_type.lower()]}
    fields |= {"family": family, **_weights_and_offsets(model, columns, given)}
    weights = fields.get("weights") if family != "linear" and fields["errors"] == "classical" else None
    if weights and not np.allclose(columns[weights], model.var_weights):
        raise InputError(
            f"The fit's weights are a multiple of {weights!r}, and its classical error depends on their scale. "
            "Store the very weights as a column, and name it: Query.from_fit(fit, treatment, weights=...)."
        )
    if is_clustered := fit.cov_type.lower() == "cluster":
        groups = fit.cov_kwds["groups"]
        ways = groups if isinstance(groups, tuple) else np.asarray(groups).T if np.ndim(groups) > 1 else [groups]
        fields["errors"] = None if fit.cov_kwds.get("use_correction", True) else "hc0"
        fields["cluster_by"] = given.get("cluster_by") or tuple(_column_of(columns, way, "cluster_by") for way in ways)
    if bool(fit.use_t) != is_clustered:
        fields["test"] = "t" if fit.use_t else "normal"
    freedom = round(getattr(fit, "df_resid_inference", fit.df_resid)) if fit.use_t else None
    try:
        error = combined(factors, fit.cov_params())
    except (TypeError, AttributeError, ValueError):  # its residuals were removed before it was computed
        error = None
    numbers, rows = {name: columns[name] for name in used & columns.keys()}, None
    if model.exog is not None:  # unlike the frame, these cannot have changed since the fit
        fitted = {model.endog_names: model.endog, **dict(zip(names, model.exog.T, strict=True))}
        numbers, rows = numbers | {name: fitted[name] for name in used & fitted.keys()}, len(model.exog)
    return fields, FitFacts(combined(factors, fit.params), error, rows, freedom, names, column_moments(numbers))


def _family(fit: Any) -> str:
    model, kind = fit.model, type(fit.model).__name__
    family = _FAMILIES.get(kind)
    if kind == "GLM":
        kind = f"{type(model.family).__name__} {type(model.family.link).__name__}".lower()
        family, kind = _LINKS.get(kind), f"GLM of the family and link {kind}"
        if family not in (None, "linear") and fit.scale != 1 and fit.cov_type == "nonrobust":
            raise unreproducible("errors with an estimated scale")
    if family and (not hasattr(fit, "cov_type") or type(fit).__name__.startswith("L1")):
        family, kind = None, "regularised fit"
    if family is None:
        raise InputError(f"{KINDS} This is a {kind}, which subcure cannot reproduce.")
    if not getattr(fit, "converged", True):
        raise InputError("This fit did not converge. Give its model with Query.from_formula, and subcure will fit it.")
    return family


def _weights_and_offsets(model: Any, columns: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, str]:
    import numpy as np

    def varies(name: str) -> bool:
        return (values := getattr(model, name, None)) is not None and bool(np.ptp(values))

    if getattr(model, "_has_freq_weights", False) or varies("n_trials"):
        raise InputError(
            "The fit has frequency weights or trials, which subcure cannot reproduce. Repeat each row instead."
        )
    fields, kind = {}, type(model).__name__
    if "weights" not in given and kind == "WLS" and (model.weights is None or varies("weights")):
        fields["weights"] = _column_of(columns, model.weights, "weights")
    if "weights" not in given and varies("var_weights"):
        fields["weights"] = _column_of(columns, model.var_weights, "weights")
    if not given.keys() & {"exposure", "offset"}:
        if varies("exposure"):
            fields["exposure"] = _column_of(columns, np.exp(model.exposure), "exposure")
        if varies("offset"):
            try:
                fields["offset"] = _column_of(columns, model.offset, "offset")
            except InputError:  # such as the logarithm of a column
                if "exposure" in fields:
                    raise
                fields["exposure"] = _column_of(columns, np.exp(model.offset), "exposure")
    return fields


def _columns(model: Any) -> dict[str, Any]:
    """The fitted rows of each column and named index level, as pandas series."""
    import numpy as np
    import pandas as pd

    frame: Any = getattr(model.data, "frame", None)
    frame = frame.to_pandas() if hasattr(frame, "to_pandas") else pd.DataFrame(frame)
    frame = frame.iloc[np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", None) or [])]
    levels = {name: frame.index.get_level_values(i) for i, name in enumerate(frame.index.names) if name is not None}
    return {str(name): pd.Series(values) for name, values in (levels | dict(frame.items())).items()}


def _column_of(columns: Mapping[str, Any], given: Any, field: str) -> str:
    """statsmodels keeps weights and clusters without their names, so they are looked for among the fit's columns."""
    import numpy as np
    import pandas as pd

    values = np.ravel(given)

    def is_alike(column: pd.Series) -> bool:
        if field == "cluster_by":
            return np.array_equal(pd.factorize(column)[0], pd.factorize(values)[0])
        if not pd.api.types.is_numeric_dtype(column):
            return False
        if field == "offset" or not (total := column.sum()):
            return np.allclose(column.to_numpy(float, na_value=np.nan), values, 1e-9, 1e-12)
        return np.allclose(column.to_numpy(float, na_value=np.nan) / total, values / values.sum(), 1e-6, 0)

    alike = [name for name, column in columns.items() if len(column) == len(values) > 1 and is_alike(column)]
    if alike:
        return max(
            alike, key=lambda name: (columns[name].tolist() == values.tolist(), name == getattr(given, "name", 0))
        )
    what = {"weights": "weights", "cluster_by": "clusters"}.get(field, f"{field}s")
    cause = f"The fit's {what} are no column of its table. Store them as a column of the table that you audit, and"
    if given is None or not columns:
        cause = f"The fit was saved without its data, so the column of its {what} is not known. Please"
    raise InputError(f"{cause} name it: Query.from_fit(fit, treatment, {field}=...).")


def _field(fit: Any, name: str) -> Any:
    for path in _FIELDS[name]:
        try:
            return attrgetter(path)(fit)
        except AttributeError:
            continue
    version = getattr(sys.modules.get("pyfixest"), "__version__", "unknown")
    raise InputError(
        f"subcure cannot read the {name.replace('_', ' ')} of a fit from this version of pyfixest ({version}). Give "
        "the model with Query.from_formula(formula, treatment, cluster_by=..., test='t', singletons='drop')."
    )


def read_pyfixest(fit: Any, treatment: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], FitFacts]:
    if type(fit).__name__ == "FixestMulti":
        raise InputError("This fit holds several models. Choose one with fit.fetch_model(0).")
    kind = _field(fit, "method") if hasattr(fit, "coef") else type(fit).__name__
    if "did2s" in str(kind).lower():
        raise InputError(
            "subcure cannot read the first stage of a did2s fit. Give its columns as Query(treatment, outcome, "
            "fixed_effects=[...], cluster_by=...), and pass estimator='did2s' to repair."
        )
    if kind not in _PYFIXEST_FAMILIES or type(fit).__name__ not in _CLASSES:
        raise InputError(f"{KINDS} This is a {kind} fit, which subcure cannot reproduce.")
    text, weights = _field(fit, "formula"), _field(fit, "weights")
    formula, names = parse_formula(text), list(fit.coef().index)
    if weights is not None and _field(fit, "weights_type") != "aweights":
        raise InputError("The fit has frequency weights, which subcure cannot reproduce. Repeat each row instead.")
    if _field(fit, "drop_intercept") and not formula.fixed_effects:
        raise InputError("The fit has no intercept, which subcure cannot reproduce. Fit without drop_intercept.")
    (name, factors), errors = own_weights(treatment, names), _errors(fit, bool(formula.fixed_effects), kind == "feols")
    fields = {"formula": text, "treatment": name, "weights": weights, **errors}
    if kind != "feols":  # a likelihood has a normal test
        fields |= {"family": _PYFIXEST_FAMILIES[kind], "test": "normal" if "cluster_by" in fields else None}
    if kind == "fepois":
        fields["offset"] = _field(fit, "offset")
    if formula.fixed_effects and _field(fit, "drop_singletons"):
        fields["singletons"] = "drop"
    frame = getattr(fit, "_data", {})
    used = {weights, *(name for variable in formula.variables for name in variable.expression.columns)}
    moments = column_moments({name: frame[name] for name in used if name in frame})
    estimate, counts = (
        (
            combined(factors, fit.coef()),
            fit.se()[name] if name in names else combined(factors, _field(fit, "covariances")),
        ),
        (_field(fit, "rows"), _field(fit, "freedom")),
    )
    coefficients = [*names, *(_field(fit, "collinear") or ())]
    return fields, FitFacts(
        float(estimate[0]),
        float(estimate[1]),
        int(counts[0]),
        int(counts[1]) if kind == "feols" else None,
        coefficients,
        moments,
    )


def _errors(fit: Any, has_fixed_effects: bool, is_linear: bool) -> dict[str, Any]:
    kind, ssc = _field(fit, "errors"), _field(fit, "ssc")
    if kind not in ("iid", "hetero", "HC1", "HC2", "HC3", "CRV1"):
        raise unreproducible(f"{kind} errors")
    read = ssc.get if isinstance(ssc, Mapping) else lambda key, default: getattr(ssc, key, default)
    adjusted = {read("k_adj", True), read("G_adj" if kind == "CRV1" else "k_adj", True)}
    counts_effects = not has_fixed_effects or read("k_fixef", "nonnested") == "nonnested"
    counts_effects &= kind != "CRV1" or len(_field(fit, "clusters")) == 1 or read("G_df", "min") == "min"
    if not (adjusted == {True} and counts_effects or adjusted == {False} and not (kind == "iid" and is_linear)):
        raise InputError(f"The fit has small-sample factors that subcure cannot reproduce: {ssc}. Leave ssc out.")
    if kind == "CRV1":
        return {"errors": None if True in adjusted else "hc0", "cluster_by": tuple(_field(fit, "clusters"))}
    if kind in ("hetero", "HC1"):
        return {"errors": None if True in adjusted else "hc0", "test": "t"}
    has_factor = True in adjusted and not (kind == "iid" and is_linear)
    return {"errors": "classical" if kind == "iid" else kind.lower(), "ssc": has_factor, "test": "t"}
