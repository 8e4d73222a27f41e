"""Each pitfall of a richer model gets the right number, or a message with the column and the remedy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from models import assert_agrees, dense_effect, fixest, panel

from subcure_spark import InputError, Query, Target, repair

FRAME = panel()
PLAIN = Query("t", "y", ["x"])
WEIGHTED, WITHIN = replace(PLAIN, weights="w"), replace(PLAIN, fixed_effects=["unit", "period"])
INSTRUMENTED = Query("dose", "y", ["x"], continuous=True, instruments=["z"])


def said(result):
    return " ".join(result.warnings + result.notes)


def test_rows_of_zero_or_missing_weight_are_excluded_counted_and_kept():
    frame = FRAME.assign(w=FRAME.w.mask(FRAME.id < 7, 0).mask(FRAME.id > 496))
    result = repair(frame, WEIGHTED, id="id")
    assert_agrees(result, frame[frame.w > 0], WEIGHTED)
    assert (result.rows, result.rows_excluded, len(result.kept_rows)) == (490, 10, 500 - result.removed)
    assert "missing values: 3 rows (w: 3). Excluded for a weight of zero: 7 rows." in str(result)
    group = repair(frame, WEIGHTED, Target.at_most(result.ate_before - 0.02), mode="pattern", max_predicates=1)
    assert len(group.removed_rows) == group.removed and (group.removed_rows.w > 0).all()


@pytest.mark.parametrize("estimator", ["ols", "ipw"])
@pytest.mark.parametrize("scale", [1e-30, 3.7e20])
def test_the_scale_of_the_weights_changes_nothing(estimator, scale):
    first, second = (repair(f, WEIGHTED, estimator=estimator) for f in (FRAME, FRAME.assign(w=FRAME.w * scale)))
    assert (first.removed, first.ate_after, first.se_after) == pytest.approx(
        (second.removed, second.ate_after, second.se_after), abs=1e-8
    )


@pytest.mark.parametrize("effects", [[], ["unit"], ["unit", "period"]])
def test_weights_over_twelve_orders_of_magnitude_give_the_right_effect_and_a_warning(effects):
    frame = FRAME.assign(w=10 ** np.random.default_rng(0).normal(0, 2, len(FRAME)))
    query = replace(WEIGHTED, confounders=["x", "group"], fixed_effects=effects)
    result = repair(frame, query)
    assert result.ate_before == pytest.approx(dense_effect(frame, query), abs=1e-5 * result.se_before)
    assert result.ate_after == pytest.approx(dense_effect(result.kept_rows, query), abs=1e-5 * result.se_after)
    assert "The standard error rests on the equivalent of only" in said(result)


@pytest.mark.parametrize(
    ("columns", "query", "words"),
    [
        ({"w": FRAME.w - 1}, WEIGHTED, "weight 'w' is negative"),
        ({"w": 0}, WEIGHTED, "weight of zero"),
        ({"w": FRAME.w.mask(FRAME.id == 0, 1e12)}, WEIGHTED, "'w' reaches 1e\\+12.*cap the weights"),
        ({"w": "heavy"}, WEIGHTED, "weight 'w' holds text"),
        ({"region": "north"}, replace(PLAIN, cluster_by="region"), "one cluster of 'region'"),
        ({"unit": FRAME.unit + 2.0**60}, WITHIN, "'unit' holds ids as floating-point numbers"),
        ({"t": FRAME.unit % 2}, WITHIN, "fixed effects \\('unit', 'period'\\) determine.*'t'.*--cluster-by"),
        ({"dose": FRAME.unit / 7 + FRAME.period / 3}, replace(WITHIN, treatment="dose", continuous=True), "determine"),
        ({"z": 4.2}, INSTRUMENTED, "instruments \\('z'\\) predict nothing.*must vary"),
        ({"z": 3 * FRAME.x + 1}, INSTRUMENTED, "instruments \\('z'\\) predict nothing"),
        ({"z": np.sqrt(FRAME.unit)}, replace(INSTRUMENTED, fixed_effects=["unit"]), "instruments.*fixed effects"),
        ({"dose": 2.5}, INSTRUMENTED, "'dose' has only one value"),
        ({}, Query("dose", "y"), "'dose'.*--continuous"),
        ({}, Query("group", "y", continuous=True), "treatment 'group' holds text"),
        ({}, replace(INSTRUMENTED, treated=1), "--treated.*--continuous"),
        ({}, replace(PLAIN, errors="hc4"), "--errors must be one of"),
        ({}, replace(PLAIN, errors="classical", cluster_by="unit"), "does not go with --cluster-by"),
        ({}, replace(PLAIN, instruments=["x"]), "both the confounder and the instrument"),
        ({"x": "x" + FRAME.id.astype(str)}, WITHIN, "limit is 300 beside fixed effects. 'x'.*--fixed-effects"),
        ({"z": "z" + FRAME.id.astype(str)}, INSTRUMENTED, "instruments make 500 encoded columns"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(columns, query, words):
    with pytest.raises(InputError, match=words):
        repair(FRAME.assign(**columns), query)


def test_a_role_of_one_column_refuses_a_list():
    with pytest.raises(InputError, match="weight is one column"):
        replace(PLAIN, weights=["w", "x"])


def test_too_many_values_point_to_the_right_flag():
    frame = panel(3000).assign(name=lambda rows: "n" + rows.id.astype(str))
    with pytest.raises(InputError, match="'dose'.*--continuous"):
        repair(frame, Query("dose", "y"))
    with pytest.raises(InputError, match="'name'.*--fixed-effects"):
        repair(frame, Query("t", "y", ["name"]))


def test_few_clusters_and_few_treated_clusters_are_warned_of():
    assert "only 6 clusters of 'period'" in said(repair(FRAME, replace(PLAIN, cluster_by="period")))
    clustered = replace(PLAIN, cluster_by="unit")
    few = repair(FRAME.assign(t=FRAME.t * (FRAME.unit < 3)), clustered)
    assert "treated rows in only 3 of the 40 clusters of 'unit'" in said(few)
    assert "cluster" not in said(repair(FRAME, clustered))


def test_two_clusters_that_are_the_arms_give_no_evidence():
    result = repair(FRAME, Query("t", "y", cluster_by="t"), Target.reverse())
    assert result.status == "not_found" and "is zero, because the model fits the mean of each cluster" in said(result)


def test_singletons_and_disconnected_effects_give_pyfixests_numbers():
    frame = FRAME.assign(unit=FRAME.unit.mask(FRAME.id < 9, FRAME.id + 100))
    frame["period"] += 10 * (frame.unit % 3)
    result = repair(frame, WITHIN, id="id")
    assert_agrees(result, frame, WITHIN)
    assert "9 of the 49 levels of 'unit' have only one row" in said(result)


@pytest.mark.parametrize("spelling", ["{}", "9007199254740993{:03}", "99999999999999999999{:03}", "u-{:x}", "00{}"])
def test_ids_may_be_long_integers_or_text(spelling, tmp_path):
    FRAME.assign(unit=FRAME.unit.map(spelling.format)).to_csv(tmp_path / "in.csv", index=False)
    query = replace(WITHIN, cluster_by="unit")
    result = repair(tmp_path / "in.csv", query, id="id")
    assert (result.ate_before, result.se_before) == pytest.approx(fixest(FRAME, query))
    assert result.clusters_before == 40


def test_absorbed_and_collinear_controls_are_dropped_with_a_note():
    frame = FRAME.assign(age=np.sqrt(FRAME.unit) + FRAME.period / 3, kind="k" + FRAME.region.astype(str))
    frame["shifted"] = 0.3 * frame.x + np.log(frame.unit + 1)
    result = repair(frame, replace(WITHIN, confounders=["x", "age", "shifted", "kind"]), id="id")
    assert_agrees(result, frame, WITHIN)
    assert "'age' was dropped from the model: it is absorbed by the fixed effects ('unit', 'period')" in said(result)
    assert [term["dropped"] for term in result.terms if term["role"] == "confounder"] == [0, 1, 1, 19]


def test_a_control_that_the_effects_nearly_absorb_is_kept():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(x=np.rint(1000 * FRAME.x))
    stamps = frame.assign(x=frame.x + rng.integers(0, 10**9, 40)[frame.unit] + 10**8 * frame.period)
    result = repair(stamps, WITHIN, id="id")
    assert_agrees(result, frame, WITHIN)


def test_powers_of_a_year_beside_fixed_effects():
    year = 2000 + FRAME.id % 17
    frame = FRAME.assign(a=year, b=year**2, c=year**3, y=FRAME.y + 0.01 * (year - 2008) ** 3)
    query = replace(WITHIN, confounders=["a", "b", "c"])
    centred = frame.assign(a=year - 2008, b=(year - 2008) ** 2, c=(year - 2008) ** 3)
    assert_agrees(repair(frame, query, id="id"), centred, query)


@pytest.mark.parametrize("rows", [500, 20_000])
def test_a_wild_outcome_that_makes_the_effect_is_the_whole_repair(rows):
    frame = panel(rows, units=rows // 12, effect=-0.6)
    frame.loc[frame.dose[frame.t == 1].idxmin(), "y"] = 99_999_999_999
    result = repair(frame, WITHIN, id="id")
    assert (result.ate_after, result.se_after) == pytest.approx(fixest(result.kept_rows, WITHIN))
    assert result.removed == 1 and (rows > 500 or result.ate_before == pytest.approx(dense_effect(frame, WITHIN)))


def test_a_wild_row_that_pulls_the_way_of_the_others_is_turned_around():
    frame = panel(units=41, effect=-0.6)
    frame.loc[wild := frame.index[frame.t == 1][0], "y"] = 99_999_999_999
    assert dense_effect(frame, WITHIN) < dense_effect(frame.drop(wild), WITHIN) < -0.3
    result = repair(frame, WITHIN, id="id")
    assert result.removed <= 3 and dense_effect(result.kept_rows, WITHIN) > 0


def test_a_control_may_be_absorbed_after_the_deletion():
    frame = panel(effect=-0.3)
    row = frame.index[frame.t == 1][0]
    frame = frame.assign(size=np.sqrt(frame.unit) + (frame.id.isin([row, frame.index[frame.t == 0][0]])))
    frame.loc[frame["size"] != np.sqrt(frame.unit), "y"] += np.where(frame.t == 1, 900, -900)[
        frame["size"] != np.sqrt(frame.unit)
    ]
    query = replace(WITHIN, confounders=["x", "size"])
    result = repair(
        frame.assign(odd=frame["size"] != np.sqrt(frame.unit)), query, mode="pattern", pattern_columns=["odd"]
    )
    assert (result.ate_after, result.se_after) == pytest.approx(fixest(result.kept_rows, WITHIN))
    assert "fewer coefficients for 'size'" in said(result)


def test_a_deletion_after_which_the_effects_absorb_the_treatment_is_no_repair():
    frame = FRAME.assign(t=(FRAME.unit % 2).mask(FRAME.id == 0, 1 - FRAME.unit[0] % 2))
    result = repair(frame, replace(PLAIN, fixed_effects=["unit"]), Target.at_least(1e6), id="id")
    assert result.status == "not_found" and 0 not in result.removed_rows.id.tolist()


def test_redundant_instruments_are_dropped_with_a_note():
    frame = FRAME.assign(
        twice=2 * FRAME.z + FRAME.x, flat=1.0, code=FRAME.lottery.map("wxyz".index), same=FRAME.lottery
    )
    lean = replace(INSTRUMENTED, instruments=["z", "lottery"])
    result = repair(frame, replace(lean, instruments=["z", "twice", "flat", "code", "lottery", "same"]), id="id")
    assert_agrees(result, frame, lean)
    assert [term["dropped"] for term in result.terms if term["role"] == "instrument"] == [0, 1, 1, 1, 0, 3]
    assert result.first_stage_f_before == pytest.approx(repair(frame, lean).first_stage_f_before)


def test_a_control_that_an_instrument_determines_stays_a_control():
    frame = FRAME.assign(x=FRAME.lottery.map("wxyz".index) % 2 * 1.0)
    result = repair(frame, replace(INSTRUMENTED, instruments=["lottery"]))
    spelled = frame.assign(a=frame.lottery == "w", b=frame.lottery == "x")
    assert result.ate_before == pytest.approx(dense_effect(spelled, replace(INSTRUMENTED, instruments=["a", "b"])))


def test_weak_instruments_and_a_destroyed_first_stage_are_warned_of():
    assert "instruments ('w') are weak" in said(repair(FRAME, replace(INSTRUMENTED, instruments=["w"])))
    assert not repair(FRAME, INSTRUMENTED).warnings
    frame = FRAME.assign(z=FRAME.z.where(FRAME.id < 40, FRAME.z.to_numpy()[::-1] / 3))
    assert "destroying the first stage of 'z'" in said(repair(frame, INSTRUMENTED, Target.at_least(5)))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_a_dose_only_scales_the_effect(scale):
    query = Query("dose", "y", ["x"], continuous=True, fixed_effects=["unit"])
    first, second = repair(FRAME, query), repair(FRAME.assign(dose=(FRAME.dose + 1000) * scale), query)
    assert (first.removed, first.se_after) == pytest.approx((second.removed, second.se_after * scale))


def test_copies_go_by_count_under_fixed_effects():
    frame = pd.concat(
        [FRAME.drop(columns="id").assign(y=FRAME.y.round(), x=FRAME.x > 0)[[*"tyx", "unit", "period"]]] * 3
    )
    query = replace(WITHIN, cluster_by="unit")
    result = repair(frame.reset_index(drop=True), query, Target.near(fixest(frame, query)[0] - 0.04, 0.002))
    assert_agrees(result, frame, query)
    assert result.removed % 3 and "Who was removed" in result._repr_html_()
