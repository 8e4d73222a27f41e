"""Each cell of the table in docs/support.md is held to an audit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from subcure_spark import InputError, Query, repair, repair_many
from subcure_spark.bounds.proofs import _as_difference, _obstacle
from subcure_spark.bounds.two_arms import is_exact
from subcure_spark.spec.fields import flag
from subcure_spark.spec.options import ESTIMATORS, METHODS
from subcure_spark.spec.query import FAMILIES

PAGE = Path(__file__).parents[1] / "docs" / "support.md"
YES, NO = "✓", "–"


def staggered_panel(units=20, periods=5):
    rng, rows = np.random.default_rng(1), units * periods
    unit, period = np.divmod(np.arange(rows), periods)
    first = np.array([0, 2, 3, 4])[unit % 4]
    t, x = ((first > 0) & (period + 1 >= first)) * 1, rng.normal(size=rows)
    columns = {"id": np.arange(rows), "unit": unit, "period": period + 1, "first": first, "t": t, "x": x}
    columns |= {
        "y": 5 + 4 * t + x + rng.normal(size=rows),
        "count": rng.poisson(2 + 4 * t),
        "dose": t + rng.random(rows),
    }
    columns |= {"yes": (rng.random(rows) < 0.25 + 0.5 * t) * 1, "z": t + rng.normal(size=rows) / 3, "shop": unit // 2}
    columns |= {"w": 1 + unit % 3, "arm": t * (1 + unit % 2), "group": rng.choice(list("abc"), rows)}
    return pd.DataFrame(columns | {"key": np.arange(rows)})


FRAME = staggered_panel()
PLAIN = {"treatment": "t", "outcome": "y", "confounders": ["x"]}
MODELS = {
    "OLS": PLAIN,
    "2SLS": PLAIN | {"instruments": ["z"]},
    "Ratio": PLAIN | {"denominator": "w"},
    "Logit": PLAIN | {"outcome": "yes", "family": "logit"},
    "Probit": PLAIN | {"outcome": "yes", "family": "probit"},
    "Poisson": PLAIN | {"outcome": "count", "family": "poisson"},
    "IPW": PLAIN | {"estimator": "ipw"},
    "AIPW": PLAIN | {"estimator": "aipw"},
    "did2s": PLAIN | {"estimator": "did2s", "fixed_effects": ["unit", "period"]},
    "CS": {"treatment": "first", "outcome": "y", "estimator": "callaway-santanna", "period": "period", "unit": "unit"},
}
OPTIONS = {
    "`--confounders`": {"confounders": ["x"]},
    "`--weights`": {"weights": "w"},
    "`--fixed-effects`": {"fixed_effects": ["shop", "period"]},
    "`--singletons drop`": {"fixed_effects": ["shop", "period"], "singletons": "drop"},
    "`--continuous`": {"treatment": "dose", "continuous": True},
    "`--control`": {"treatment": "arm", "treated": 1, "control": 0},
    "`--exposure`, `--offset`": {"exposure": "w", "offset": "dose"},
    "`--effect difference`": {"effect": "difference"},
    "`--effect lift`": {"effect": "lift"},
    "`--estimand`": {"estimand": "att"},
    "`--penalty`": {"penalty": 1},
    "`--trim`": {"trim": 0.1},
    "`--comparison`, `--average`": {"comparison": "not-yet", "average": "cohort"},
    "`--formula`": {"terms": "{treatment} + I(x**2)"},
    "A treatment in an interaction": {"terms": "{treatment} * x"},
    "A combination of coefficients": {"terms": "{treatment} + x", "audited": "{treatment} - x"},
    "`--events`": {"events": FRAME, "on": "key", "aggregate": "sum"},
    "`--cap`": {"cap": "95%"},
    "`--quantile`, without confounders": {"quantile": 0.5, "confounders": []},
    "`--cluster-by A`": {"cluster_by": "shop"},
    "`--cluster-by A,B`": {"cluster_by": ["shop", "first"]},
    "`--errors hc0`, `hc1`": {"errors": "hc0"},
    "`--errors classical`": {"errors": "classical"},
    "`--errors hc2`, `hc3`": {"errors": "hc2"},
    "`--test t`, `normal`": {"test": "t"},
    "`--test fisher`, without confounders": {"test": "fisher", "outcome": "yes", "confounders": []},
    "`--cross-check`": {"cross_check": True},
}
DELETIONS = {
    "Rows": {"unit": None},
    "Whole units": {"unit": "unit"},
    "A pattern, or a union": {"unit": None, "mode": "pattern", "max_groups": 2},
    "Changed outcomes": {"unit": None, "mode": "edit"},
    "One deletion for several claims": {"jointly": True},
    "`--method exhaustive`": {"method": "exhaustive"},
    **{f"`--method {name}`": {"unit": None, "method": name} for name in ("single-update", "first-order", "clustered")},
    "`--method amplified`": {"unit": None, "method": "amplified", "sample_share": 1, "neighbors": 1},
    "`--method walk`": {"unit": None, "mode": "pattern", "method": "walk", "walks": 2},
}
PROOFS = {
    "A target for the effect": {},
    "Losing significance": {"goal": "lose-significance"},
    "Reversing": {"goal": "reverse"},
    "In whole units": {"unit": "unit"},
    "With weights and clusters": {"weights": "w", "cluster_by": "shop"},
    "With fixed effects": {"fixed_effects": ["shop", "period"]},
    "For `--effect difference`": {"effect": "difference"},
    "For `--effect lift`": {"effect": "lift"},
    "The exact optimum, without confounders": {"confounders": []},
}
NAMED_AS = {"terms": "formula", "audited": "combination", "continuous": "dose"}
FIELDS = set(Query.__dataclass_fields__)


def as_formula(values):
    terms, audited = (values.pop(key, "{treatment}").format(**values) for key in ("terms", "audited"))
    parts = [f"{values.pop('outcome')} ~ {terms}", " + ".join(values.pop("fixed_effects", ()))]
    if values.pop("instruments", None):
        parts = [parts[0].replace("t + ", "").replace("t * x", "x + t:x"), "t ~ z"]
    return values | {"formula": " | ".join(filter(None, parts)), "treatment": audited, "confounders": ()}


def audit(model, line, **more):
    """None if the line is refused. The refusal must name one of the line's own options."""
    values = MODELS[model] | line | more
    values = as_formula(values) if "terms" in values else values
    query = Query(**{key: value for key, value in values.items() if key in FIELDS})
    keywords = {key: value for key, value in values.items() if key not in FIELDS}
    keywords |= {"pattern_columns": ["group"]} if keywords.get("mode") == "pattern" else {}
    try:
        if "jointly" in keywords:
            return repair_many(FRAME, {"a": {}, "b": {}}, query=query, id="id", **keywords)["a"]
        return repair(FRAME, query, id="id", **keywords)
    except InputError as refusal:
        assert any(word in str(refusal) for key in line for word in (flag(key), NAMED_AS.get(key)) if word), model
    return None


def works(model, label):
    if label in OPTIONS:  # a target that is already met needs only the fit
        return audit(model, OPTIONS[label], at_least=-100) is not None
    if label in DELETIONS:
        return audit(model, DELETIONS[label], max_removed=1, bound="none") is not None
    result = audit(model, PROOFS[label], max_removed=1)
    if result is None:
        return False
    assert result.status != "already_met"
    if label.startswith("The exact"):
        return is_exact(result._solved.problem)
    bound = (result.units or result.to_dict())["lower_bound"]  # a search by unit has a bound of its own
    return bound is not None and _obstacle(_as_difference(result._solved.problem, 1)) is None


def table_on_the_page():
    rows = [line.strip("|").split("|") for line in PAGE.read_text("utf-8").splitlines() if line.startswith("|")]
    rows = [[cell.strip(" *") for cell in row] for row in rows if len(row) == 1 + len(MODELS)]
    assert rows[0][1:] == list(MODELS)
    return {label: cells for label, *cells in rows[2:] if cells != list(MODELS)}


def test_the_table_has_every_model_method_and_option_of_a_model():
    assert list(table_on_the_page()) == [*OPTIONS, *DELETIONS, *PROOFS]
    tried = [*MODELS.values(), *OPTIONS.values(), *DELETIONS.values()]
    assert {each.get("estimator", "ols") for each in tried} == set(ESTIMATORS)
    assert {each.get("family", "linear") for each in tried} == set(FAMILIES)
    assert {each.get("method", "auto") for each in tried} == {name for mode in METHODS.values() for name in mode}
    assert FIELDS - {key for each in tried for key in each} == {"categorical", "formula", "ssc"}


@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("label", [*OPTIONS, *DELETIONS, *PROOFS])
def test_a_line_says_what_audits_do(label, few_sets):
    found = {model: YES if works(model, label) else NO for model in MODELS}
    assert dict(zip(MODELS, table_on_the_page()[label], strict=True)) == found
