"""Logit, probit and Poisson, against statsmodels, pyfixest and brute force."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from margins import assert_refits, margins
from models import panel
from references import examples

from subcure_spark import InputError, Query, Target, repair

ARMS = [{"t": 1}, {"t": 0}]
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


def outcomes(family, rows=500, seed=0, units=40, effect=0.5, level=0.0):
    frame, rng = panel(rows, seed, units), np.random.default_rng(seed)
    predictor = level + effect * frame.t + 0.4 * frame.x + 0.1 * frame.period + rng.normal(0, 0.4, units)[frame.unit]
    y = rng.poisson(frame.w * np.exp(predictor)) if family == "poisson" else rng.logistic(size=rows) < predictor - 0.7
    return frame.assign(y=y * 1, log_w=np.log(frame.w))


def by_statsmodels(query, terms=None, arms=ARMS):
    terms = terms or " + ".join([query.treatment, *query.confounders, *(f"C({name})" for name in query.fixed_effects)])
    return lambda rows: margins(
        rows, terms, query, arms, FAMILIES[query.family], rows.log_w if query.exposure else None
    )


def by_pyfixest(formula, family, **options):
    def fit(rows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11)
            if family == "poisson":
                return pyfixest.fepois(formula, rows, iwls_tol=1e-13, iwls_maxiter=99, demeaner=demeaner, **options)
            return pyfixest.feglm(formula, rows, family, iwls_tol=1e-13, demeaner=demeaner, **options)

    return fit


def assert_as_fitted(fit, frame, target=None, source=None, digits=1e-4, **options):
    def reference(rows):
        found = fit(rows)
        return (found.coef()["t"], found.se()["t"]) if hasattr(found, "coef") else (found.params["t"], found.bse["t"])

    result = repair(frame if source is None else source, Query.from_fit(fit(frame), "t"), target, id="id", **options)
    assert_refits(result, frame, reference, digits)
    assert not [text for text in result.warnings if "differs from the fit" in text]
    return result


@pytest.mark.usefixtures("few_sets", "one_start")
@settings(max_examples=examples(60))
@given(
    st.integers(0, 999),
    st.sampled_from(list(FAMILIES)),
    st.sampled_from([None, "difference", "lift"]),
    st.sampled_from([{}, {"cluster_by": "region"}, {"errors": "classical"}, {"errors": "hc0"}]),
    st.sampled_from([{}, {"weights": "w"}, {"fixed_effects": ["period"]}]),
    st.sampled_from([Target.flip_sign(), Target.lose_significance(), Target.reverse()]),
    st.sampled_from([None, "unit"]),
)
def test_any_model_and_target_agrees_with_statsmodels(seed, family, effect, errors, more, target, unit):
    exposure = "w" if family == "poisson" and seed % 2 else None
    frame = outcomes(family, 500, seed, 100, effect=0.4 if family == "poisson" else 0.9)
    query = Query("t", "y", ["x", "group"], family=family, effect=effect, exposure=exposure, **errors, **more)
    if repair(frame, query, target, max_removed="0").status != "already_met":
        assert_refits(repair(frame, query, target, unit=unit, max_removed="80%"), frame, by_statsmodels(query))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("terms", "treatment"), [("t*x + t*group", "t"), ("dose + I(dose**2) + x", "dose")])
def test_average_effects_follow_a_formula(family, terms, treatment):
    frame, query = outcomes(family), Query.from_formula(f"y ~ {terms}", treatment, family=family, effect="difference")
    assert_refits(repair(frame, query), frame, by_statsmodels(query, terms, treatment == "t" and ARMS), 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.full_search
def test_the_repair_of_a_tiny_table_is_the_smallest(family):
    query, sizes = Query("t", "y", ["x"], family=family), []
    for seed in range(examples(16)):
        frame = outcomes(family, 22, seed, level=0.3)
        x, y = np.column_stack([frame.t, frame.x, np.ones(22)]), frame.y.to_numpy()

        def lowest(count, x=x, y=y):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                sets = combinations(range(22), count)
                fits = [
                    sm.GLM(np.delete(y, s), np.delete(x, s, 0), FAMILIES[family]).fit(tol=1e-10)
                    for s in map(list, sets)
                ]
            return min((fit.params[0] for fit in fits if fit.bse[0] < 30), default=None)

        if None not in (lows := [lowest(count) for count in range(3)]) and lows[2] < lows[1] - 0.01:
            sizes.append(repair(frame, query, Target.at_most(lows[2] + 1e-5)).removed)
    assert sizes and set(sizes) == {2}


STATSMODELS = {
    "logit": ("logit", lambda f: smf.logit("y ~ t + x + C(period)", f).fit(disp=0, tol=1e-12, cov_type="HC1")),
    "probit": (
        "probit",
        lambda f: smf.probit("y ~ t + x", f).fit(disp=0, cov_type="cluster", cov_kwds={"groups": f.region}),
    ),
    "poisson": ("poisson", lambda f: smf.poisson("y ~ t + x", f, offset=np.log(2 * f.w)).fit(disp=0)),
    "offset": ("poisson", lambda f: smf.glm("y ~ t + x", f, family=FAMILIES["poisson"], offset=f.log_w).fit()),
    "weights": ("logit", lambda f: smf.glm("y ~ t + x", f, family=FAMILIES["logit"], var_weights=f.w).fit(tol=1e-12)),
    "gaussian": ("poisson", lambda f: smf.glm("y ~ t + x", f).fit()),
}


@pytest.mark.parametrize("name", STATSMODELS)
def test_a_statsmodels_fit(name):
    assert_as_fitted(STATSMODELS[name][1], outcomes(STATSMODELS[name][0], effect=0.8), Target.lose_significance())


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize(
    ("family", "effects", "options"),
    [
        ("poisson", "unit + period", {}),
        ("poisson", "unit + period", {"vcov": {"CRV1": "region"}, "weights": "w"}),
        ("poisson", "unit^lottery + period", {"vcov": "hetero", "offset": "log_w"}),
        ("logit", "period + lottery", {"vcov": {"CRV1": "region"}}),
        ("logit", "period", {}),
    ],
)
@pytest.mark.parametrize("unit", [None, "unit"])
def test_a_pyfixest_fit_with_levels_that_have_no_events(family, effects, options, unit):
    frame = outcomes(family, 700, units=120, level=-0.8 * (family == "poisson"), effect=0.4)
    result = assert_as_fitted(by_pyfixest(f"y ~ t + x | {effects}", family, **options), frame, unit=unit)
    assert ("outcomes are all zero" in str(result)) == (family == "poisson")


@pytest.mark.half_long
@pytest.mark.parametrize(
    "way", [{}, {"unit": "region"}, {"mode": "pattern", "pattern_columns": ["lottery", "group"]}], ids=str
)
@pytest.mark.parametrize(("family", "effects"), [("poisson", "| unit + period"), ("logit", "| period"), ("logit", "")])
def test_a_table_that_the_driver_does_not_hold(family, effects, way):
    frame = outcomes(family, 52_000, units=4_000, level=-0.5, effect=0.1)
    fit = by_pyfixest(f"y ~ t + x {effects}", family, vcov={"CRV1": "region"})
    first = fit(frame)
    assert_as_fitted(fit, frame, Target.at_most(first.coef()["t"] - first.se()["t"] / 4), **way)


def test_spark_agrees_with_fepois(spark):
    frame, fit = outcomes("poisson", 1_500, units=300, effect=0.1), by_pyfixest("y ~ t + x | unit + period", "poisson")
    local = assert_as_fitted(fit, frame)
    assert assert_as_fitted(fit, frame, source=spark.createDataFrame(frame).repartition(2)).removed == local.removed


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize("effects", [[], ["unit"]])
def test_a_poisson_outcome_may_be_any_amount(scale, effects):
    frame, query = outcomes("poisson"), Query("t", "y", ["x"], fixed_effects=effects, family="poisson")
    frame["y"] *= np.exp(2 * frame.x)
    plain, scaled = repair(frame, query), repair(frame.assign(y=frame.y * scale), query)
    again = repair(frame.loc[scaled.kept_rows.index], query, Target.at_most(99))  # several repairs have that size
    assert (scaled.removed, scaled.ate_after, scaled.se_after) == pytest.approx(
        (plain.removed, again.ate_before, again.se_before), abs=1e-7
    )


@pytest.mark.parametrize(
    "effects", [{"confounders": ["x", "kind"]}, {"confounders": ["x"], "fixed_effects": ["kind"]}], ids=str
)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_rare_category_that_separates_is_no_obstacle(family, effects):
    frame = outcomes(family)
    frame["kind"] = np.where((frame.y == 0) & (frame.id % 40 == 0), "rare", frame.group)
    result = repair(frame, Query("t", "y", **effects, family=family, errors="hc0"))
    reference = by_statsmodels(Query("t", "y", ["x", "group"], family=family, errors="hc0"))
    assert_refits(result, frame, lambda rows: reference(rows[rows.kind != "rare"]), 1e-4)


@pytest.mark.half_long
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("more", [{}, {"fixed_effects": ["site"]}], ids=str)
@pytest.mark.parametrize("unit", [None, "id"])
def test_separation_is_no_repair_and_gets_a_warning(family, more, unit):
    frame = pd.DataFrame({"t": [1] * 20 + [0] * 200, "y": [1] * 3 + [0] * 17 + [1] * 4 + [0] * 196})
    frame = frame.assign(id=frame.index, site=frame.index % 2)
    result = repair(frame, Query("t", "y", family=family, **more), unit=unit)
    assert result.kept_rows.query("t == 1").y.any() and abs(result.ate_after) < 3
    assert [text for text in result.warnings if "only 3 " in text and "separation" in text]


@pytest.mark.parametrize(
    ("columns", "fields", "words"),
    [
        (lambda f: {"y": f.y * f.t}, {"family": "logit"}, "'y' is 0 in every control row"),
        (lambda f: {"y": (f.x + f.t > 0.5) * 1}, {"family": "probit"}, "separation"),
        (lambda f: {"y": f.y * f.t}, {"family": "poisson", "fixed_effects": ["unit"]}, "separation"),
        (
            lambda f: {"t": f.unit % 2},
            {"family": "poisson", "fixed_effects": ["unit"], "weights": "w"},
            "separation|determine",
        ),
        (
            lambda f: {"y": f.y.mask(f.id == 7, 1.5)},
            {"family": "logit"},
            "outcome 'y' holds 1.5, but it must be .*0",
        ),
        (lambda f: {"y": f.y.mask(f.id == 7, -2)}, {"family": "poisson"}, "'y' holds -2.*negative"),
        (lambda f: {"w": f.w.mask(f.id == 7, 0)}, {"family": "poisson", "exposure": "w"}, "exposure 'w' holds 0"),
        (lambda f: {}, {"family": "logit", "offset": "w"}, "--offset needs --family poisson"),
        (lambda f: {}, {"family": "logit", "fixed_effects": ["id"]}, "more than 400 levels.*incidental"),
        (lambda f: {}, {"family": "logit", "instruments": ["z"]}, "cannot take --instruments"),
    ],
)
def test_what_has_no_answer_is_refused(columns, fields, words):
    frame = outcomes("logit")
    with pytest.raises(InputError, match=words):
        repair(frame.assign(**columns(frame)), Query("t", "y", ["x"], **fields))


@pytest.mark.parametrize(("family", "words"), [("logit", "odds ratio"), ("poisson", "rate ratio")])
def test_a_coefficient_is_shown_with_its_ratio(family, words):
    result = repair(outcomes(family), Query("t", "y", family=family))
    for text in (str(result), result._repr_html_().lower()):
        assert words in text and f"{np.exp(result.ate_before):.3f} [" in text


@pytest.mark.parametrize(
    ("family", "level", "effects"), [("logit", -2, []), ("poisson", 0, []), ("poisson", 0, ["unit"])]
)
def test_clean_data_needs_about_the_typical_size(family, level, effects):
    frame = outcomes(family, 4_000, effect=1.0 if family == "logit" else 0.2, level=level)
    query = Query("t", "y", ["x", "period"], fixed_effects=effects, family=family, exposure="w" if not level else None)
    result = repair(frame, query)
    assert 0.82 < result.removed / result.typical_removed < 1.2


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_shares_with_their_trials_give_the_fit_of_the_single_trials(family):
    single = outcomes("logit", 2_000)
    shares = single.groupby(["t", "period", "unit"], as_index=False).agg(y=("y", "mean"), trials=("y", "size"))
    asked = Query("t", "y", ["period"], family=family, weights="trials", errors="classical")
    fit = (smf.logit if family == "binomial" else smf.probit)("y ~ t + period", single).fit(disp=0)
    result = repair(shares, asked, max_removed=0)
    assert (result.ate_before, result.se_before) == pytest.approx((fit.params.t, fit.bse.t))


def test_an_offset_in_a_formula_names_its_option():
    with pytest.raises(InputError, match="--exposure.*--offset"):
        repair(outcomes("poisson"), Query.from_formula("y ~ t + offset(log_w)", "t", family="poisson"))
