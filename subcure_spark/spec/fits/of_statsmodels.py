"""A statsmodels formula fit as the fields of a `Query`."""

from collections.abc import Mapping
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.spec.fits.facts import KINDS, FitFacts, column_moments, combined, own_weights, unreproducible
from subcure_spark.spec.formula import parse_formula

_ERRORS = {"nonrobust": "classical", "hc0": "hc0", "hc1": None, "hc2": "hc2", "hc3": "hc3", "cluster": None}
_LIKELIHOOD_ERRORS = _ERRORS | dict.fromkeys(("hc1", "hc2", "hc3"), "hc0")  # statsmodels computes them all alike
_FAMILIES = {"OLS": "linear", "WLS": "linear", "Logit": "logit", "Probit": "probit", "Poisson": "poisson"}
_LINKS = {
    "binomial logit": "logit",
    "binomial probit": "probit",
    "poisson log": "poisson",
    "gaussian identity": "linear",
}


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
