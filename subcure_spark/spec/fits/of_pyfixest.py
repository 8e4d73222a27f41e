"""A pyfixest fit as the fields of a `Query`."""

import sys
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.spec.fits.facts import KINDS, FitFacts, column_moments, combined, own_weights, unreproducible
from subcure_spark.spec.formula import parse_formula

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

_FAMILIES = {"feols": "linear", "fepois": "poisson", "feglm-logit": "logit", "feglm-probit": "probit"}
_CLASSES = ("Feols", "Feiv", "Fepois", "Felogit", "Feprobit")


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
    if kind not in _FAMILIES or type(fit).__name__ not in _CLASSES:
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
        fields |= {"family": _FAMILIES[kind], "test": "normal" if "cluster_by" in fields else None}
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
