"""Whole units, against brute force, pyfixest and the row search."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_agrees, dense_effect, fixest, panel, weighted_ipw
from references import examples
from scipy import stats

from subcure_spark import InputError, Query, Target, repair

PLAIN = Query("t", "y", ["x", "group"])
PANEL = replace(PLAIN, fixed_effects=["unit", "period"], cluster_by="unit")
MODELS = {
    "plain": PLAIN,
    "no confounders": Query("t", "y"),
    "the cluster": replace(PLAIN, cluster_by="unit", weights="w"),
    "a fixed effect": PANEL,
    "neither": replace(PLAIN, fixed_effects=["group", "period"], confounders=["x"], cluster_by="lottery"),
    "instruments": Query("dose", "y", ["x"], continuous=True, instruments=["z"], cluster_by="region"),
}
GOALS = [Target.flip_sign(), Target.lose_significance(), Target.reverse()]


def weak(frame, query, errors):
    """With an effect of so many standard errors."""
    effect, error = fixest(frame, query)
    return frame.assign(y=frame.y - (effect - errors * error) * frame[query.treatment])


def assert_whole(result, frame, column="unit"):
    gone = frame.id.isin(result.removed_rows.id)
    assert gone.equals(frame[column].isin(result.removed_units.unit)) and result.lower_bound is None
    assert dict(result.removed_units[["unit", "rows"]].values) == dict(frame[gone][column].value_counts())
    assert (result.units["count"], result.units["removed"]) == (frame[column].nunique(), len(result.removed_units))


def smallest(frame, meets):
    units = frame.unit.unique()
    sets = (chosen for size in range(1, len(units) // 2 + 1) for chosen in combinations(units, size))
    return next((len(chosen) for chosen in sets if meets(frame[~frame.unit.isin(chosen)])), None)


@pytest.fixture
def no_proof(monkeypatch):
    monkeypatch.setattr("subcure_spark.search.units.removal.try_every_set", lambda *_: None)


@pytest.fixture
def small_driver(limits):
    """The table no longer fits, and a unit of over 40 rows comes as sums."""
    limits(sample_cells=256, all_held=100, large_unit=40, block_rows=700)


@pytest.mark.half_long
@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal.kind)
@pytest.mark.parametrize("name", MODELS)
def test_every_model_and_goal_agrees_with_pyfixest(name, goal):
    query = MODELS[name]
    frame = weak(panel(3_000, units=400), query, 3.6)
    result = repair(frame, query, goal, id="id", unit="unit")
    assert_agrees(result, frame, query)
    assert_whole(result, frame)


@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal.kind)
def test_ipw_too(goal):
    query = replace(PLAIN, weights="w", cluster_by="unit")
    frame = weak(panel(3_000, units=400), query, 3.6)
    result = repair(frame, query, goal, id="id", unit="unit", estimator="ipw")
    assert_agrees(result, frame, query, weighted_ipw)
    assert_whole(result, frame)


@settings(max_examples=examples(40))
@given(st.integers(0, 10**6), st.sampled_from(list(MODELS)), st.sampled_from([1, 1, 1e9]))
def test_few_units_give_the_optimum_of_brute_force(seed, name, wildness):
    query, frame = replace(MODELS[name], cluster_by=None), panel(70, seed, units=9, effect=0.2)
    frame.loc[0, "y"] *= wildness
    sign = np.sign(dense_effect(frame, query))
    optimum = smallest(frame, lambda kept: sign * dense_effect(kept, query) <= 0)
    result = repair(frame, query, id="id", unit="unit")
    if optimum is None:
        assert result.status == "not_found" and "It is proven that no such deletion exists" in str(result)
    else:
        assert (result.units["removed"], result.units["lower_bound"]) == (optimum, optimum)
        assert "This deletion is optimal" in str(result)


@pytest.mark.full_search
def test_so_does_losing_significance_as_clusters_go():
    frame = weak(panel(200, units=8), PANEL, 4.5)

    def meets(kept):
        effect, error = fixest(kept, PANEL)
        return effect <= stats.t(kept.unit.nunique() - 1).ppf(0.975) * error

    units = repair(frame, PANEL, Target.lose_significance(), unit="unit", method="exhaustive").units
    assert units["removed"] == units["lower_bound"] == smallest(frame, meets) > 1


def test_trying_every_set_mends_a_poor_search(monkeypatch):
    frame = weak(panel(300, units=14), PLAIN, 2)
    monkeypatch.setattr("subcure_spark.search.rounds._propose", lambda space, state, *_, **__: state)
    result = repair(frame, PLAIN, id="id", unit="unit")
    assert result.units["removed"] == smallest(frame, lambda kept: dense_effect(kept, PLAIN) <= 0)
    assert_whole(result, frame)


@pytest.mark.half_long
@pytest.mark.parametrize("rows", [400, 60_000])
@pytest.mark.parametrize("goal", GOALS[:2], ids=lambda goal: goal.kind)
@pytest.mark.parametrize("estimator", ["ols", "ipw"])
def test_units_of_one_row_give_the_row_answer(estimator, goal, rows):
    frame = weak(panel(rows), PLAIN, 4)
    by_row, by_unit = (repair(frame, PLAIN, goal, estimator=estimator, unit=unit) for unit in (None, "id"))
    assert by_unit.removed == by_unit.units["removed"] == by_row.removed


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("goal", GOALS[:2], ids=lambda goal: goal.kind)
@pytest.mark.parametrize("name", MODELS)
def test_large_units_as_sums_do_as_well_as_their_rows(name, goal, request, no_proof):
    query, frame = MODELS[name], panel(4_000, units=40)
    frame = weak(frame[(frame.unit % 3 > 0) | (frame.id % 5 == 0)], query, 3.6)
    held = repair(frame, query, goal, id="id", unit="unit")
    request.getfixturevalue("small_driver")
    summed = repair(frame, query, goal, id="id", unit="unit")
    assert_agrees(summed, frame, query)
    assert summed.units["removed"] <= held.units["removed"] + bool(goal.alpha)
    for unit, shift in summed.removed_units[["unit", "shift"]].values[:2]:
        assert shift == pytest.approx(dense_effect(frame[frame.unit != unit], query) - summed.ate_before, rel=0.02)


def test_the_joint_effect_of_a_large_unit_is_exact(small_driver):
    frame = panel(3_000, units=12)
    frame = weak(frame.assign(x=frame.x * np.where(frame.unit == 3, 6, 1), unit=frame.unit.clip(3)), PLAIN, 1)
    result = repair(frame, PLAIN, id="id", unit="unit")
    alone = {unit: dense_effect(frame[frame.unit != unit], PLAIN) for unit in frame.unit.unique()}
    for unit, shift, exact in result.removed_units[["unit", "shift", "exact"]].values:
        assert exact and shift == pytest.approx(alone[unit] - result.ate_before, rel=1e-5)
    spread = result.units["leave_one_out"]
    assert (spread["low"]["ate"], spread["high"]["ate"]) == pytest.approx((min(alone.values()), max(alone.values())))
    assert (spread["low"]["unit"], spread["exact"]) == (str(min(alone, key=alone.get)), True)
    assert result.units["lower_bound"] == smallest(frame, lambda kept: dense_effect(kept, PLAIN) <= 0)


def test_a_staggered_rollout_over_large_states(request, no_proof):
    frame = panel(6_000, units=30)
    frame = weak(frame.assign(t=(frame.period > frame.unit % 7).astype(int)), PANEL, 2)
    held = repair(frame, PANEL, id="id", unit="unit")
    request.getfixturevalue("small_driver")
    summed = repair(frame, PANEL, id="id", unit="unit")
    assert summed.units["removed"] == held.units["removed"] > 2
    for unit, shift in summed.removed_units[["unit", "shift"]].values:
        assert shift == pytest.approx(dense_effect(frame[frame.unit != unit], PANEL) - summed.ate_before, rel=0.02)


@pytest.mark.parametrize("name", ["the cluster", "a fixed effect"])
def test_a_repair_that_no_pool_can_hold(name, request, limits):
    query = MODELS[name]
    frame = weak(panel(20_000, units=2_000), query, 12)
    held = repair(frame, query, id="id", unit="unit")
    request.getfixturevalue("small_driver")
    limits(pool_values=40_000)
    pooled = repair(frame, query, id="id", unit="unit")
    assert_agrees(pooled, frame, query)
    assert pooled.removed > 2_000 and pooled.units["removed"] <= 1.02 * held.units["removed"]


def test_a_wild_large_unit_takes_no_digits_from_the_others(small_driver, no_proof):
    frame = weak(panel(3_000, units=30), PLAIN, -3)
    frame.loc[frame.unit == 7, "x"] *= 1e9
    frame.loc[(frame.unit == 7) & (frame.t == 1), "y"] += 1e6
    result = repair(frame, PLAIN, id="id", unit="unit")
    assert list(result.removed_units.unit) == [7] and result.ate_after == pytest.approx(
        dense_effect(result.kept_rows, PLAIN)
    )


@pytest.mark.full_search
def test_a_narrow_range_is_hit():
    frame = weak(panel(60_000, units=9_000), PLAIN, 6)
    effect, error = fixest(frame, PLAIN)
    result = repair(frame, PLAIN, Target.near(effect / 2, error / 1000), id="id", unit="unit")
    assert result.status == "reached" and abs(fixest(result.kept_rows, PLAIN)[0] - effect / 2) <= error / 999


def test_the_cap_counts_units():
    frame = weak(panel(3_000, units=400), PLAIN, 6)
    for cap, most in (("3", 3), ("1%", 4)):
        result = repair(frame, PLAIN, unit="unit", max_removed=cap)
        assert (result.status, result.units["removed"], result.search["most_removed"]) == ("not_found", most, most)


def test_the_only_treated_unit_cannot_go():
    frame = panel(300, units=10).assign(
        t=lambda rows: (rows.unit == 4).astype(int), y=lambda rows: rows.x + rows.t * 50
    )
    result = repair(frame.assign(y=frame.y + frame.z), PLAIN, unit="unit")
    assert result.status == "not_found" and result.units["leave_one_out"]["unidentified"] == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mode": "pattern"}, "--mode pattern cannot take --unit.*--pattern-columns"),
        ({"method": "clustered"}, "--method clustered .* cannot take --unit. Use --method auto"),
        ({"method": "first-order"}, "--method first-order .* cannot take --unit"),
        ({"unit": "unti"}, "The unit 'unti' is not a column.*Did you mean 'unit'"),
        ({"unit": "all"}, "lie in one unit of 'all'"),
        ({"method": "exhaustive"}, "cannot cover the units of 'unit'. Trying every deletion of 4 would take too long"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        repair(panel(3_000, units=250).assign(all=1), PLAIN, **{"unit": "unit", **options})


def test_spark_gives_the_local_answer(spark, tmp_path):
    frame = panel(70_000, units=9_000)
    frame = weak(frame.assign(unit=frame.unit.where(frame.id % 4 > 0, frame.id % 28)), PANEL, 4)
    frame = frame.assign(unit="u" + frame.unit.astype(str))
    frame.to_parquet(tmp_path / "in.parquet")
    options = {"id": "id", "unit": "unit"}
    result = repair(spark.read.parquet(str(tmp_path / "in.parquet")).repartition(3), PANEL, **options)
    local = repair(frame, PANEL, **options)
    assert_agrees(local, frame, PANEL)
    pd.testing.assert_frame_equal(result.removed_units.toPandas(), local.removed_units, check_dtype=False)
    assert result.kept_rows.count() == len(local.kept_rows) and result.se_after == pytest.approx(local.se_after)
