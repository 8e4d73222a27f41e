"""Weights, clusters, fixed effects, instruments and doses, against pyfixest, statsmodels and brute force."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_agrees, dense_effect, first_stage_f, fixest, panel, weighted_ipw
from references import examples
from scipy import stats

from subcure_spark import InputError, Query, Target, repair

FRAME = panel()
PLAIN = Query("t", "y", ["x", "group"])
DOSE = Query("dose", "y", ["x"], continuous=True)
EVERYTHING = replace(DOSE, weights="w", cluster_by="region", fixed_effects=["unit", "period"], instruments=["z"])
MODELS = {
    "weights": replace(PLAIN, weights="w"),
    "clusters": replace(PLAIN, cluster_by="unit"),
    "classical": replace(PLAIN, weights="w", errors="classical"),
    "dose": replace(DOSE, errors="hc0"),
    "one effect": replace(PLAIN, fixed_effects=["unit"], errors="classical"),
    "two effects": replace(PLAIN, fixed_effects=["period", "unit"], cluster_by="unit"),
    "crossed clusters": replace(DOSE, fixed_effects=["unit", "group", "lottery"], cluster_by="period", errors="hc0"),
    "instruments": replace(PLAIN, instruments=["z", "lottery"], weights="w"),
    "everything": EVERYTHING,
}
GOALS = [Target.flip_sign(), Target.lose_significance(), Target.reverse()]


@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal.kind)
@pytest.mark.parametrize("name", MODELS)
def test_each_model_agrees_with_pyfixest_before_and_after(name, goal):
    frame, query = panel(effect=0.6), MODELS[name]
    assert_agrees(repair(frame, query, goal, id="id"), frame, query)


@settings(max_examples=examples(25))
@given(st.integers(0, 10**6), *[st.booleans()] * 3, st.sampled_from(["hc1", "hc0", "classical"]), st.data())
def test_any_combination_agrees_with_pyfixest(seed, weighted, instrumented, dosed, errors, data):
    effects = data.draw(st.lists(st.sampled_from(["unit", "region", "period"]), unique=True))
    cluster = None if errors == "classical" else data.draw(st.sampled_from([None, "unit", "region", "period"]))
    roles = {"weights": "w" if weighted else None, "instruments": ["z", "lottery"] * instrumented, "errors": errors}
    query = replace(DOSE if dosed else PLAIN, **roles, fixed_effects=effects, cluster_by=cluster)
    frame = panel(150, seed, units=30)
    effect, error = fixest(frame, query)
    assert_agrees(repair(frame, query, Target.at_most(effect - error / 2), id="id"), frame, query)


def test_weighted_clustered_errors_and_their_interval_agree_with_statsmodels():
    result = repair(FRAME, replace(PLAIN, weights="w", cluster_by="period"))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": FRAME.period}, "use_t": True}
    fit = smf.wls("y ~ t + x + group", FRAME, weights=FRAME.w).fit(**options)
    assert (result.ate_before, result.se_before) == pytest.approx((fit.params["t"], fit.bse["t"]))
    low, high = fit.conf_int().loc["t"]
    assert f"[{low:.2f}, {high:.2f}]" in str(result) and result.clusters_before == 6


@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("rows", [500, 30_000])
@pytest.mark.parametrize("roles", [{"weights": "w"}, {"weights": "w", "cluster_by": "unit"}], ids=str)
@pytest.mark.parametrize("goal", GOALS[:2], ids=lambda goal: goal.kind)
def test_ipw_takes_weights_and_clusters(rows, roles, goal):
    frame, query = panel(rows, units=rows // 12), replace(PLAIN, **roles)
    frame["y"] -= frame.t * (weighted_ipw(frame, query) @ np.array([1, -4]))
    assert_agrees(repair(frame, query, goal, id="id", estimator="ipw"), frame, query, weighted_ipw)


@pytest.mark.parametrize("roles", [{}, {"errors": "classical"}, {"cluster_by": "region", "fixed_effects": ["unit"]}])
def test_the_first_stage_f_is_that_of_the_models_own_errors(roles):
    query = replace(MODELS["instruments"], **roles)
    result = repair(FRAME, query)
    expected = first_stage_f(FRAME, query), first_stage_f(result.kept_rows, query)
    assert (result.first_stage_f_before, result.first_stage_f_after) == pytest.approx(expected, rel=1e-5)


TINY = [
    Query("t", "y", weights="w"),
    Query("dose", "y", ["x"], continuous=True),
    Query("t", "y", fixed_effects=["unit"], weights="w"),
    Query("dose", "y", fixed_effects=["unit", "group"], continuous=True),
    Query("dose", "y", instruments=["z", "x"], continuous=True),
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("query", TINY, ids=range(len(TINY)))
def test_tiny_repairs_match_brute_force_and_its_bound(query, seed):
    frame = panel(12, seed, units=3)
    sign = np.sign(dense_effect(frame, query))
    deletions = (list(rows) for size in range(1, 5) for rows in combinations(range(12), size))
    fewest = next((len(rows) for rows in deletions if sign * dense_effect(frame.drop(rows), query) <= 0), None)
    found, tried = (repair(frame, query, max_removed=4, method=method) for method in ("auto", "exhaustive"))
    for result in (found, tried):
        assert (result.removed if result.status == "reached" else None) == fewest
    assert (found.lower_bound or 0) <= tried.lower_bound == (fewest or 5)


def test_the_shift_of_each_row_is_that_of_a_refit():
    frame = panel(60, units=8)
    for query in (TINY[0], TINY[2], replace(TINY[4], weights="w", fixed_effects=["unit"])):
        problem = repair(frame, query)._solved.problem
        expected = [dense_effect(frame.drop(row), query) - problem.before.effect for row in frame.index]
        assert np.sort(problem.before.shifts(problem.sample)) == pytest.approx(np.sort(expected), abs=1e-10)


def test_the_test_follows_the_clusters_that_remain():
    """One row is a cluster of its own. Without it the estimate hardly moves, but t has a degree of freedom less."""
    frame = pd.DataFrame({"g": np.repeat(range(5), 8), "t": [0, 1] * 20})
    frame["y"] = frame.t * np.array([0.2, 0.6, 1.0, 1.4, 1.8])[frame.g]
    frame.loc[40] = [5, 0, 0.0]
    query = Query("t", "y", cluster_by="g", errors="hc0")
    effect, error = fixest(frame, query)
    frame["y"] -= frame.t * (effect - 2.7 * error)
    assert stats.t(5).ppf(0.975) < 2.7 < stats.t(4).ppf(0.975)
    result = repair(frame, query, Target.lose_significance(), method="exhaustive")
    assert result.removed == 1
    result = repair(frame, query, Target.lose_significance(), mode="pattern", pattern_columns=["g"])
    assert (result.removed_rows.g.tolist(), result.clusters_before, result.clusters_after) == ([5], 6, 5)


@pytest.mark.parametrize("name", ["two effects", "instruments", "everything"])
@pytest.mark.parametrize("goal", GOALS[:2], ids=lambda goal: goal.kind)
def test_a_pattern_is_the_smallest_of_its_language(name, goal):
    frame, query = panel(2400, effect=0).assign(site=lambda f: f.id % 8), MODELS[name]
    frame["y"] += frame[query.treatment] * np.where(frame.site == 3, 9, -0.2)
    options = {"pattern_columns": ["site", "group"], "equality_only": True, "max_predicates": 1}
    result = repair(frame, query, goal, mode="pattern", id="id", **options)
    assert_agrees(result, frame, query)
    assert result.pattern["sql"] == "site = 3" and result.search["complete"]


@pytest.mark.parametrize(("method", "query"), [("single-update", EVERYTHING), ("first-order", MODELS["instruments"])])
def test_the_baselines_honour_the_roles(method, query):
    assert_agrees(repair(FRAME, query, method=method, id="id"), FRAME, query)


@pytest.mark.parametrize(
    ("role", "options", "words"),
    [
        ({"fixed_effects": ["unit"]}, {"estimator": "ipw"}, "ipw cannot take --fixed-effects.*--estimator ols"),
        ({"instruments": ["z"]}, {"estimator": "ipw"}, "ipw cannot take --instruments"),
        ({"continuous": True}, {"estimator": "ipw"}, "ipw cannot take --continuous"),
        ({"errors": "hc1"}, {"estimator": "ipw"}, "ipw cannot take --errors"),
        ({"weights": "w"}, {"method": "clustered"}, "clustered cannot take --weights"),
        ({"weights": "w"}, {"method": "amplified"}, "amplified cannot take --weights"),
        ({"weights": "w"}, {"method": "walk", "mode": "pattern"}, "walk cannot take --weights"),
        ({"cluster_by": "unit"}, {"method": "first-order"}, "first-order cannot take --cluster-by"),
        ({"weights": "w"}, {"method": "single-update", "update": "approx"}, "no approximate update"),
        ({"cluster_by": "unit"}, {"cross_check": True}, "--cross-check cannot take --cluster-by"),
    ],
)
def test_what_cannot_honour_a_role_refuses_it(role, options, words):
    with pytest.raises(InputError, match=words):
        repair(FRAME, replace(PLAIN, **role), **options)


def test_every_model_with_at_most_one_instrument_has_a_bound(limits):
    limits(proof_work=1e6)
    bounds = {name: repair(FRAME, query).lower_bound for name, query in MODELS.items()}
    assert bounds["clusters"] == repair(FRAME, PLAIN).lower_bound
    assert bounds.pop("instruments") is None and min(bounds.values()) > 1
