"""Two-way clusters, HC2, HC3 and combinations of coefficients, against pyfixest and statsmodels."""

import warnings

import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from margins import assert_refits
from models import panel, weighted_ipw
from references import examples

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.cli import main
from subcure_spark.spec.coefficients import parse_combination

FRAME = panel(600, units=60, effect=0.6).assign(day=lambda f: f.id % 25, count=lambda f: np.exp(f.y / 3).round())


def fitting(formula, make=pyfixest.feols, **options):
    def fit(rows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return make(formula, rows.copy(), **options)

    return fit


def assert_as_fitted(fit, frame=FRAME, treatment="t", weights=None, target=None, source=None, **options):
    def reference(rows):
        found = fit(rows)
        values, covariances = (
            (found.coef(), found._vcov) if hasattr(found, "coef") else (found.params, found.cov_params())
        )
        factors = np.array([(weights or {treatment: 1}).get(name, 0) for name in values.index])
        return factors @ values, np.sqrt(factors @ np.asarray(covariances) @ factors)

    query = Query.from_fit(fit(frame), treatment)
    result = repair(
        frame if source is None else source, query, target or Target.lose_significance(), id="id", **options
    )
    assert_refits(result, frame, reference, 1e-4)
    assert not [text for text in result.warnings if "differs from the fit" in text]
    return result


@pytest.mark.usefixtures("few_sets", "one_start")
@settings(max_examples=examples(48))
@given(
    st.sampled_from(["y ~ t + x", "y ~ t + x | unit", "y ~ t | day + period", "y ~ x | unit + day | t ~ z"]),
    st.sampled_from(["region+day", "day+unit", "region^period"]),
    st.sampled_from([None, "w"]),
    st.sampled_from([Target.flip_sign(), Target.lose_significance()]),
    st.sampled_from([None, "unit"]),
)
def test_any_clusters_agree_with_pyfixest(formula, clusters, weights, target, unit):
    fit = fitting(formula, vcov={"CRV1": clusters.replace("^", "_")}, weights=weights)
    frame = FRAME.assign(region_period=FRAME.region * 10 + FRAME.period)
    result = assert_as_fitted(fit, frame, target=target, unit=unit, max_removed="90%")
    if "^" in clusters:
        singletons = "drop" if "|" in formula else None
        query = Query.from_formula(formula, "t", cluster_by=clusters, weights=weights, singletons=singletons)
        assert repair(FRAME, query, Target.at_least(-9)).se_before == pytest.approx(result.se_before)


@pytest.mark.parametrize("formula", ["count ~ t + x", "count ~ t + x | unit + day"])
def test_a_poisson_model_in_two_ways(formula):
    assert_as_fitted(fitting(formula, pyfixest.fepois, vcov={"CRV1": "region+day"}, iwls_tol=1e-12))


def test_weighting_in_two_ways():
    def reference(rows):
        rows = rows.assign(both=rows.region * 100 + rows.day)
        fits = [weighted_ipw(rows, Query("t", "y", ["x"], cluster_by=way)) for way in ("region", "day", "both")]
        return fits[0][0], np.sqrt(np.square([error for _, error in fits]) @ [1, 1, -1])

    result = repair(
        FRAME, Query("t", "y", ["x"], cluster_by=["region", "day"]), Target.lose_significance(), estimator="ipw"
    )
    assert_refits(result, FRAME, reference)
    assert result.degrees_of_freedom_before == 24 and "by region (30), day (25)" in str(result)


@pytest.mark.half_long
@pytest.mark.parametrize(
    "way", [{}, {"unit": "unit"}, {"mode": "pattern", "pattern_columns": ["lottery", "group"]}], ids=str
)
@pytest.mark.parametrize("errors", [{"CRV1": "region+day"}, "HC3"], ids=str)
def test_a_table_that_the_driver_does_not_hold(errors, way):
    frame = panel(52_000, units=900, effect=0.01).assign(day=lambda f: f.id % 40)
    fit = fitting("y ~ t + x + dose", vcov=errors)
    first = fit(frame)
    assert_as_fitted(fit, frame, target=Target.at_most(first.coef()["t"] - first.se()["t"] / 4), **way)


def test_spark_clusters_in_two_ways(spark):
    fit = fitting("y ~ t + x | unit", vcov={"CRV1": "region+day"})
    assert (
        assert_as_fitted(fit, source=spark.createDataFrame(FRAME).repartition(2)).removed
        == assert_as_fitted(fit).removed
    )


def test_a_column_with_the_very_name_wins_and_apply_reads_the_ways(tmp_path):
    frame = FRAME.assign(**{"region,day": FRAME.unit, "a^b": FRAME.unit})
    errors = {repair(frame, Query("t", "y", cluster_by=name)).se_before for name in ("region,day", "a^b", "unit")}
    assert len(errors) == 1
    FRAME.to_csv(table := tmp_path / "in.csv", index=False)
    flags = ["--treatment=t", "--outcome=y", "--cluster-by=Region^group, day", f"--out={tmp_path}/out"]
    assert (
        main(["repair", str(table), *flags])
        == main(["apply", f"{tmp_path}/out", str(table), f"--out={tmp_path}/k.csv"])
        == 0
    )


@pytest.mark.parametrize("effects", ["", "| period"])
def test_a_negative_variance_is_mended_as_in_fixest(effects):
    for seed in range(200):
        frame = panel(60, seed).assign(a=lambda f: f.id % 3, b=lambda f: f.id % 4, x=lambda f: 3 + f.x / 5)
        covariances = fitting(f"y ~ t + x + group {effects}", vcov={"CRV1": "a+b"}, fixef_rm="none")(frame)
        place = list(covariances.coef().index).index("t")
        if covariances._vcov[place, place] < 0:
            break
    values, axes = np.linalg.eigh(covariances._vcov)
    query = Query("t", "y", ["x", "group"], cluster_by="a,b", fixed_effects=effects.split()[1:])
    result = repair(frame, query, Target.lose_significance())
    assert result.se_before == pytest.approx(np.sqrt(axes[place] ** 2 @ np.maximum(values, 0)))
    assert [text for text in result.warnings if "two-way variance that is negative" in text]


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
@pytest.mark.parametrize("target", [Target.lose_significance(), Target.reverse()], ids=lambda target: target.kind)
def test_errors_that_allow_for_leverage(kind, target):
    frame = FRAME[:120].assign(x=lambda f: np.exp(f.x))
    result = assert_as_fitted(
        lambda rows: smf.wls("y ~ t + x + group", rows, weights=rows.w).fit(cov_type=kind), frame, target=target
    )
    assert (result.lower_bound is None) == (target.kind == "lose-significance")
    assert_as_fitted(fitting("y ~ t + x", vcov=kind), frame, target=target)


def test_a_lift_with_hc2_has_the_arms_own_variances():
    def reference(rows):
        (control, treated), (low, high) = rows.groupby("t").y.mean(), rows.groupby("t").y.sem() ** 2
        return treated / control - 1, np.sqrt(high + low * (treated / control) ** 2) / control

    frame = FRAME[:80].assign(y=lambda f: f.y + 9)
    assert_refits(
        repair(frame, Query("t", "y", effect="lift", errors="hc2"), Target.lose_significance()), frame, reference
    )


@pytest.mark.parametrize(
    ("formula", "treatment", "weights"),
    [
        ("y ~ t + x + z", "x - t", {"x": 1, "t": -1}),
        ("y ~ t*x + lottery", "t + 1.5 * t:x", {"t": 1, "t:x": 1.5}),
        ("y ~ C(lottery) + x", "C(lottery)[T.z] - `C(lottery)[T.x]`", {"C(lottery)[T.z]": 1, "C(lottery)[T.x]": -1}),
        (
            "y ~ i(period, t, ref=0) | unit",
            "(`period::4:t` + `period::5:t`) / 2",
            {"period::4:t": 0.5, "period::5:t": 0.5},
        ),
        ("y ~ t + x", "-2e-1*t", {"t": -0.2}),
    ],
)
def test_a_combination_of_coefficients(formula, treatment, weights):
    frame = FRAME.assign(y=FRAME.y + (FRAME.lottery == "z"))
    result = assert_as_fitted(fitting(formula, vcov="hetero"), frame, treatment, weights, Target.flip_sign())
    assert f"Effect of {treatment} on y" in str(result) and result.lower_bound > 1


def test_a_combination_in_a_logit():
    frame = FRAME.assign(y=(FRAME.y > 1) * 1)
    assert_as_fitted(lambda rows: smf.logit("y ~ t + x + z", rows).fit(disp=0), frame, "x - z", {"x": 1, "z": -1})


def test_how_a_combination_is_read():
    assert parse_combination("2*(a - `b-c`/4) + a*1e-1") == {"a": 2.1, "b-c": -0.5}
    assert [parse_combination(text) for text in ("a", "a*b", "a/b", "a/0", "a -", "a - a", "")] == [None] * 7


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (Query("t", "y", cluster_by="unit,day,period"), "one way or in two"),
        (Query("t", "y", cluster_by="unit^days"), "days"),
        (Query("t", "y", errors="hc3", cluster_by="unit"), "hc3 does not go with --cluster-by"),
        (Query("t", "y", errors="hc2", fixed_effects=["unit"]), "without fixed effects"),
        (Query("t", "y", ssc=True), "--ssc is for"),
        (Query("t - w", formula="y ~ t + x"), "'w' is not a term"),
        (Query("t - 1", formula="y ~ t + x"), "adds a constant"),
        (Query("t - x", formula="y ~ t + x", effect="lift"), "A combination of coefficients does not go"),
    ],
)
def test_what_is_not_defined_is_refused(query, words):
    with pytest.raises(InputError, match=words):
        repair(FRAME, query)
