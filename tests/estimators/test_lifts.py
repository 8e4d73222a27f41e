"""Lifts, differences and ratio metrics, against tea-tasting and statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tea_tasting as tt
from hypothesis import given, settings
from hypothesis import strategies as st
from margins import assert_refits, experiment, margins
from models import fixest
from references import examples, ols
from scipy import stats

from subcure_spark import InputError, Query, Target, repair

ARMS = [{"t": 1}, {"t": 0}]
FRAME = experiment()
RATIO = Query("t", "y", ["past", "group"], effect="lift", denominator="sessions", cluster_by="user")


def adjusted(query):
    terms = " + ".join(["t", *query.confounders, *(f"C({name})" for name in query.fixed_effects)])
    return lambda rows: margins(rows, terms, query, ARMS)


@pytest.mark.parametrize("denominator", [None, "sessions"])
@pytest.mark.parametrize("effect", ["lift", "difference"])
def test_tea_tasting_has_the_same_figures(effect, denominator):
    frame = experiment(8_000)
    result = repair(frame, Query("arm", "y", treated="b", control="a", effect=effect, denominator=denominator))
    metric = tt.RatioOfMeans("y", denominator, use_t=False)
    for when, rows in {"before": frame, "after": result.kept_rows}.items():
        found, arms = metric.analyze(rows, "a", "b", "arm"), getattr(result, f"arms_{when}")
        assert (arms["treated"], arms["control"]) == pytest.approx((found.treatment, found.control), rel=1e-10)
        expected, reach = found.effect_size, found.effect_size_ci_upper - found.effect_size
        if effect == "lift":  # its interval is that of the ratio's logarithm
            expected = found.rel_effect_size
            reach = (1 + expected) * np.log((1 + found.rel_effect_size_ci_upper) / (1 + expected))
        assert getattr(result, f"ate_{when}") == pytest.approx(expected, abs=1e-10)
        assert getattr(result, f"se_{when}") == pytest.approx(reach / stats.norm.ppf(0.975), rel=1e-4)
    assert result.lower_bound == result.removed and result.rows_excluded == (frame.arm == "c").sum()


def test_an_adjusted_lift_is_close_to_cuped():
    frame = experiment(20_000, users=20_000)
    result = repair(frame, Query("t", "y", ["past"], effect="lift"), Target.at_least(0))
    found = tt.Mean("y", "past").analyze(frame, 0, 1, "t")
    assert abs(result.ate_before - found.rel_effect_size) < 0.02 * result.se_before
    assert 2 * 1.96 * result.se_before == pytest.approx(
        found.rel_effect_size_ci_upper - found.rel_effect_size_ci_lower, rel=0.02
    )


@pytest.mark.usefixtures("few_sets", "one_start")
@settings(max_examples=examples(80))
@given(
    st.integers(0, 999),
    st.sampled_from([{"effect": "lift"}, {"denominator": "sessions"}, {"effect": "lift", "denominator": "sessions"}]),
    st.sampled_from([{}, {"cluster_by": "user"}, {"errors": "hc0"}]),
    st.sampled_from([{}, {"weights": "w"}]),
    st.sampled_from(
        [{}, {"confounders": ["past", "group"]}, {"confounders": ["past"], "fixed_effects": ["day", "group"]}]
    ),
    st.sampled_from([Target.flip_sign(), Target.lose_significance(), Target.reverse()]),
    st.sampled_from([None, "user"]),
)
def test_any_model_and_target_agrees_with_statsmodels(seed, effect, errors, weights, terms, target, unit):
    frame, query = experiment(300, seed, lift=0.8), Query("t", "y", **effect, **errors, **weights, **terms)
    result = repair(frame, query, target, unit=unit, max_removed="80%")
    if unit and not errors:  # whole users were assigned
        query = replace(query, cluster_by=unit)
    assert_refits(result, frame, adjusted(query), tested=adjusted(replace(query, effect="difference")))


def test_classical_errors():
    query = Query("t", "y", ["past"], effect="lift", errors="classical", weights="w")
    assert_refits(repair(FRAME, query, Target.lose_significance()), FRAME, adjusted(query))


@pytest.mark.half_long
@pytest.mark.parametrize("effects", [[], ["day"]])
@pytest.mark.parametrize(
    "way", [{}, {"unit": "user"}, {"mode": "pattern", "pattern_columns": ["day", "group"]}], ids=str
)
def test_a_table_that_the_driver_does_not_hold(way, effects):
    frame, query = experiment(60_000, lift=0.03), replace(RATIO, fixed_effects=effects)
    effect, error = adjusted(query)(frame)
    assert_refits(repair(frame, query, Target.at_most(effect - error / 3), **way), frame, adjusted(query))


@pytest.mark.parametrize("way", [{}, {"unit": "user"}], ids=str)
def test_spark_gives_the_local_answer(spark, way):
    query = Query("arm", "y", treated="b", control="a", effect="lift", denominator="sessions")
    if not way:
        query = Query.from_formula("y ~ arm*past | day", "arm", treated="b", control="a", denominator="sessions")
    local, other = (
        repair(table, query, id="id", **way) for table in (FRAME, spark.createDataFrame(FRAME).repartition(2))
    )
    assert (other.removed, other.lower_bound, other.rows) == (local.removed, local.lower_bound, local.rows)
    assert (other.ate_after, other.se_after) == pytest.approx((local.ate_after, local.se_after), abs=1e-9)


@pytest.mark.parametrize(
    ("terms", "treatment", "arms", "fields"),
    [
        ("t*past + t*C(group)", "t", ARMS, {"effect": "difference"}),
        ("t + I(t*past) + past", "t", ARMS, {"effect": "lift", "denominator": "sessions", "weights": "w"}),
        ("C(arm)*past", "C(arm)[T.b]", [{"arm": "b"}, {"arm": "a"}], {"effect": "lift"}),
        ("C(arm) + C(arm):past", "C(arm)[T.b]", [{"arm": "b"}, {"arm": "a"}], {"effect": "difference"}),
        ("I(t > 0)*past", "I(t > 0)", ARMS, {"effect": "lift"}),
        ("dose*past + I(dose**2) + np.log(dose)", "dose", None, {"effect": "difference"}),
    ],
)
def test_the_treatment_is_followed_through_a_formula(terms, treatment, arms, fields):
    query = Query.from_formula(f"y ~ {terms}", treatment, **fields)
    assert_refits(repair(FRAME, query), FRAME, lambda rows: margins(rows, terms, query, arms), 1e-4)


def test_interactions_beside_fixed_effects():
    query = Query.from_formula("y ~ t*past + group | day", "t", effect="lift", cluster_by="user")
    assert_refits(repair(FRAME, query), FRAME, lambda rows: margins(rows, "t*past + group + C(day)", query, ARMS))


def test_a_difference_is_the_coefficient_with_instruments():
    query = Query("dose", "y", ["past"], instruments=["t"], continuous=True, effect="difference")
    assert_refits(repair(FRAME, query), FRAME, lambda rows: fixest(rows, query))


def test_wild_values_and_needless_columns_cost_no_digits():
    frame = FRAME.assign(one=1.0, twice=2 * FRAME.past)
    frame.loc[frame.index[frame.t == 1][0], "y"] = 1e12
    query = Query("t", "y", ["past", "twice", "one"], denominator="one")
    result = repair(frame, query, Target.at_most(10.0))
    assert_refits(result, frame, lambda rows: ols(rows, Query("t", "y", ["past"])))
    assert result.removed == 1


def test_a_deletion_that_ends_the_baseline_is_no_repair():
    frame = FRAME[:40].assign(t=[1, 0] * 20, y=[1.0, 5.0] + [1.0, 0.0] * 19)
    result = repair(frame, Query("t", "y", effect="lift"), Target.at_least(100))
    assert result.status == "not_found" and result.arms_after["control"] > 0


@pytest.mark.parametrize(
    ("columns", "query", "words"),
    [
        ({"y": FRAME.y * FRAME.t}, Query("t", "y", ["past"], effect="lift"), "control arm's mean of 'y' is zero"),
        ({"y": -FRAME.y}, Query("t", "y", ["past"], effect="lift"), "mean of 'y' is negative"),
        ({"y": -FRAME.y}, replace(RATIO, fixed_effects=["day"]), "ratio of 'y' to 'sessions' is negative"),
        ({"sessions": 1 - FRAME.t}, RATIO, "treated arm's values of the denominator 'sessions' add up to zero"),
        (
            {"sessions": FRAME.t * FRAME.past},
            RATIO,
            "control arm's values of the denominator 'sessions' add up to zero",
        ),
        ({"sessions": 0}, RATIO, "denominator 'sessions' add up to zero"),
        ({"sessions": -1}, RATIO, "mean of the denominator 'sessions' is negative"),
        ({}, Query("arm", "y", treated="b", control="d"), "--control 'd' does not occur in 'arm'.*'a', 'b', 'c'"),
        ({}, Query("arm", "y", control="a"), "Name the arm"),
        ({}, Query("arm", "y", treated="A", control="a"), "both name the arm"),
        ({}, replace(RATIO, effect="coefficient"), "has no coefficient"),
        ({}, replace(RATIO, denominator="y"), "both the outcome and the denominator"),
        ({}, replace(RATIO, instruments=["dose"]), "does not go with --instruments"),
        ({}, Query("dose", "y", continuous=True, effect="lift"), "a dose has none"),
        ({}, Query("dose", "y", formula=None, continuous=True, control=1), "--control names an arm"),
        ({}, Query("dose", formula="y ~ dose + I(dose > 2)", effect="difference"), "cannot be followed through"),
        ({}, Query("t:day", formula="y ~ t*day*past", effect="lift"), "is part of t:day:past"),
        ({"t": FRAME.t * (FRAME.group != "z")}, Query("t", formula="y ~ t*group", effect="lift"), "cannot predict"),
    ],
)
def test_what_is_not_defined_is_refused_by_name(columns, query, words):
    with pytest.raises(InputError, match=words):
        repair(FRAME.assign(**columns), query)


def conversions(treated, control, size=5_000):
    rows = np.arange(2 * size)
    return pd.DataFrame({"t": rows // size, "y": (rows % size < np.where(rows < size, control, treated)) * 1})


@pytest.mark.full_search
def test_a_lift_is_significant_exactly_when_its_difference_is():
    frame, goal = conversions(60, 4), Target.lose_significance()
    lift, difference = (repair(frame, Query("t", "y", effect=effect), goal) for effect in ("lift", "difference"))
    assert lift.ate_before == pytest.approx(14) and lift.ate_before < 1.96 * lift.se_before
    assert (lift.status, lift.removed) == ("reached", difference.removed) and lift.low_before > 0 >= lift.low_after
    assert 1 < lift.lower_bound <= lift.removed


@pytest.mark.parametrize("counts", [(60, 4), (300, 200), (40, 90), (30, 2)])
def test_a_lift_s_interval_holds_the_values_that_a_test_accepts(counts):
    frame = conversions(*counts)
    result = repair(frame, Query("t", "y", effect="lift", errors="hc0"), Target.at_most(99))
    fit = smf.ols("y ~ t", frame).fit(cov_type="HC0")
    ends = [end for end in (result.low_before, result.high_before) if end is not None]
    assert [fit.t_test([-end, 1]).pvalue for end in ends] == pytest.approx([0.05] * len(ends))
    assert len(ends) == 1 + (fit.pvalues.Intercept < 0.05) and result.low_before < result.ate_before


def test_users_who_were_assigned_whole_are_clusters():
    by_user, by_row = (Query("t", "y", **errors) for errors in ({"cluster_by": "user"}, {"errors": "hc1"}))
    for frame, asked, meant in [
        (FRAME, Query("t", "y"), by_user),
        (FRAME, by_row, by_row),
        (FRAME.assign(t=FRAME.id % 2), Query("t", "y"), by_row),
    ]:
        assert repair(frame, asked, unit="user", max_removed=0).se_before == pytest.approx(fixest(frame, meant)[1])
