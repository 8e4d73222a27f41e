"""Read the model out of a statsmodels or pyfixest fit. Neither library is imported."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.spec.coefficients import means, parse_coefficient
from subcure_spark.spec.formula import parse_formula
from subcure_spark.spec.names import listing, suggestion

_KINDS = "Query.from_fit takes a statsmodels fit from smf.ols or smf.wls, or a pyfixest fit from feols."
_OTHER_ERRORS = "Fit with classical, HC0, HC1 or one-way CRV1 errors, or choose others with Query.from_formula."


@dataclass(frozen=True)
class FitFacts:
    """What the user's fit found, and how it read its columns. `orders` has the levels of pandas categoricals."""

    effect: float
    error: float
    rows: int
    orders: Mapping[str, list] = field(default_factory=dict, repr=False, compare=False)
    labels_booleans: bool = False
    drops_singletons: bool = False


def category_orders(frame: Any) -> dict[str, list]:
    """Empty for what is no pandas frame."""
    kinds = frame.dtypes.items() if type(frame).__module__.startswith("pandas") else ()
    return {str(name): kind.categories.tolist() for name, kind in kinds if str(kind) == "category"}


def read_fit(fit: Any, treatment: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], FitFacts]:
    """The fields of a `Query`, where those that are `given` win."""
    library = type(fit).__module__.partition(".")[0]
    if library not in ("statsmodels", "pyfixest"):
        raise InputError(f"{_KINDS} This is a {type(fit).__name__}.")
    fields, facts = (_from_statsmodels if library == "statsmodels" else _from_pyfixest)(fit, treatment, given)
    return fields | dict(given), facts


def _from_statsmodels(fit: Any, treatment: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], FitFacts]:
    if (model := getattr(fit, "model", None)) is None:
        raise InputError("This model has not been fitted. Pass what its fit() returns.")
    if (kind := type(model).__name__) not in ("OLS", "WLS") or not hasattr(fit, "cov_type"):
        kind = "regularised fit" if kind in ("OLS", "WLS") else kind
        raise InputError(f"{_KINDS} This is a {kind}, which subcure cannot reproduce.")
    if not isinstance(formula := getattr(model, "formula", None), str):
        raise InputError(f"This fit was made from arrays, so it has no formula. {_KINDS}")
    parse_formula(formula)
    fields: dict[str, Any] = {"formula": formula, "treatment": _coefficient(treatment, model.exog_names)}
    if type(model).__name__ == "WLS" and "weights" not in given and (model.weights != model.weights[0]).any():
        fields["weights"] = _column_of(model, model.weights, "weights")
    kind, settings = fit.cov_type.lower(), getattr(fit, "cov_kwds", {})
    if kind == "cluster":
        if getattr(groups := settings["groups"], "size", len(groups)) != len(groups) or len(groups) != fit.nobs:
            raise InputError(f"The fit is clustered in two ways, which subcure cannot reproduce. {_OTHER_ERRORS}")
        fields["errors"] = None if settings.get("use_correction", True) else "hc0"
        if "cluster_by" not in given:
            fields["cluster_by"] = _column_of(model, groups, "cluster_by")
    elif kind in ("nonrobust", "hc0", "hc1"):
        fields["errors"] = {"nonrobust": "classical", "hc0": "hc0"}.get(kind)
    else:
        raise InputError(f"The fit has {fit.cov_type} errors, which subcure cannot reproduce. {_OTHER_ERRORS}")
    place, data = model.exog_names.index(fields["treatment"]), model.data
    by_patsy = type(getattr(data, "model_spec", None) or data.design_info).__module__.startswith("patsy")
    estimate = (float(list(values)[place]) for values in (fit.params, fit.bse))
    return fields, FitFacts(next(estimate), next(estimate), int(fit.nobs), category_orders(data.frame), by_patsy)


def _column_of(model: Any, values: Any, name: str) -> str:
    """statsmodels keeps weights and clusters without their names, so they are looked for among the fit's columns."""
    import numpy as np
    import pandas as pd

    frame, values = pd.DataFrame(getattr(model.data, "frame", None)), np.ravel(values)
    frame = frame.iloc[np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", []))]

    def is_alike(column: pd.Series) -> bool:
        if name == "cluster_by":
            return np.array_equal(pd.factorize(column)[0], pd.factorize(values)[0])
        if not pd.api.types.is_numeric_dtype(column) or not (total := column.sum()):
            return False
        return np.allclose(column.to_numpy(float, na_value=np.nan) / total, values / values.sum(), 1e-6, 0)

    alike = [(key, column) for key, column in frame.items() if len(column) == len(values) and is_alike(column)]
    if not alike:
        what = "weights" if name == "weights" else "clusters"
        raise InputError(
            f"The fit's {what} are no column of its table. Store them as a column of the table that you audit, and "
            f"name it: Query.from_fit(fit, treatment, {name}=...)."
        )
    return str(max(alike, key=lambda pair: pair[1].tolist() == values.tolist())[0])


def _from_pyfixest(fit: Any, treatment: str, given: Mapping[str, Any]) -> tuple[dict[str, Any], FitFacts]:
    if type(fit).__name__ == "FixestMulti":
        raise InputError("This fit holds several models. Choose one with fit.fetch_model(0).")
    if type(fit).__name__ not in ("Feols", "Feiv") or fit._method != "feols":
        kind = getattr(fit, "_method", type(fit).__name__)
        raise InputError(f"{_KINDS} This is a {kind} fit, which subcure cannot reproduce.")
    if fit._weights_name is not None and fit._weights_type != "aweights":
        raise InputError("The fit has frequency weights, which subcure cannot reproduce. Repeat each row instead.")
    if fit._drop_intercept and not fit._fixef:
        raise InputError("The fit has no intercept, which subcure cannot reproduce.")
    parse_formula(fit._fml)
    name = _coefficient(treatment, list(fit.coef().index))
    fields = {"formula": fit._fml, "treatment": name, "weights": fit._weights_name, "errors": _fixest_errors(fit)}
    fields["cluster_by"] = fit._clustervar[0] if fit._is_clustered else None
    orders, singletons = category_orders(getattr(fit, "_data", None)), bool(fit._drop_singletons and fit._fixef)
    return fields, FitFacts(float(fit.coef()[name]), float(fit.se()[name]), int(fit._N), orders, False, singletons)


def _fixest_errors(fit: Any) -> str | None:
    kind, factors = fit._vcov_type_detail, fit._ssc_dict
    if fit._is_clustered and len(fit._clustervar) > 1:
        raise InputError(f"The fit is clustered in two ways, which subcure cannot reproduce. {_OTHER_ERRORS}")
    if kind not in ("iid", "hetero", "HC1", "CRV1"):
        raise InputError(f"The fit has {kind} errors, which subcure cannot reproduce. {_OTHER_ERRORS}")
    adjusted = {
        factors.get("k_adj", True),
        factors.get("G_adj", True) if kind == "CRV1" else factors.get("k_adj", True),
    }
    if adjusted == {False} and kind != "iid":
        return "hc0"
    if adjusted != {True} or (fit._fixef and factors.get("k_fixef", "nonnested") != "nonnested"):
        raise InputError(f"The fit has small-sample factors that subcure cannot reproduce: {factors}. Leave ssc out.")
    return "classical" if kind == "iid" else None


def _coefficient(treatment: str, names: list[str]) -> str:
    """The fit's own name for the one coefficient that is meant."""
    wanted = parse_coefficient(treatment)

    def is_meant(name: str) -> bool:
        factors = parse_coefficient(name)
        return len(factors) == len(wanted) and all(
            any(means(named, factor) and level in (None, own) for factor, own in factors) for named, level in wanted
        )

    found = [treatment] if treatment in names else [name for name in names if is_meant(name)]
    if len(found) > 1:
        raise InputError(f"The fit has {len(found):,} coefficients for {treatment!r}. Name one: {listing(found)}.")
    if not found:
        raise InputError(f"The fit has no coefficient {treatment!r}. {suggestion(treatment, names)}")
    return found[0]
