"""Clusters and units that are too many for the driver. The limits are lowered, so that small tables have many."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from models import assert_agrees, fixest

from subcure_spark import Query, Target, repair
from subcure_spark.cli import main
from subcure_spark.engine.local import LocalTable

BY_USER = Query("t", "y", ["x"], cluster_by="user")
WITHIN = replace(BY_USER, fixed_effects=["user", "day"])
LOSE, FLIP, USERS = Target.lose_significance(), Target.flip_sign(), {"unit": "user"}
PATTERN = {"mode": "pattern", "pattern_columns": ["country", "day"]}
COHORTS = Query("first", "y", period="day")
STAGES = Query("on", "y", fixed_effects=["user", "day"], cluster_by="user")


def visits(users=7_000, giant=0):
    """Each user has three days, and shares a home with another. The `giant` rows belong to one more."""
    rng, rows = np.random.default_rng(0), 3 * users
    order = rng.permutation(rows)
    user, day, t, x = order // 3, order % 3 + 1, rng.integers(0, 2, rows), rng.normal(size=rows)
    first = np.array([0, 2, 3, 0, 2])[user % 5]
    on, arm, country = ((first > 0) & (day >= first)) * 1, user % 2, user % 7
    effect = t * (0.2 + 9 * (country == 3)) + 1.5 * arm + 2 * on
    y = x / 2 + rng.normal(size=rows) + rng.normal(size=users)[user] / 2 + effect * 7 / rows**0.5
    user[:giant] = -1
    columns = {"t": t, "arm": arm, "x": x, "y": y, "day": day, "first": first, "on": on, "country": country}
    keys = {"id": np.arange(rows), "user": user, "home": user // 2, "shop": rng.integers(0, 250, rows)}
    return pd.DataFrame(keys | columns | {"z": t + rng.normal(size=rows) / 4, "buys": (y > 0) * 1})


@pytest.fixture(autouse=True)
def proofs_in_passes(limits):
    limits(proof_rows=0)


@pytest.fixture
def small_limits(limits, few_sets):
    limits(many_keys=1_000, block_rows=4_000, sample_cells=1_000, all_held=1_000, pattern_rows=5_000, arm_pool=50)
    limits(first_pool=900, leading_units=400, levered_units=150, arbitrary_items=40, slight_items=20)
    limits(driver_rows=2_000)


CASES = {
    "rows": (BY_USER, LOSE, {}),
    "users": (BY_USER, LOSE, USERS),
    "a proof by user": (BY_USER, FLIP, USERS),
    "two arms": (Query("arm", "y", errors="hc1"), FLIP, USERS),
    "fixed effects": (WITHIN, LOSE, {}),
    "users in homes": (replace(WITHIN, cluster_by="home"), LOSE, USERS),
    "a smaller effect": (replace(BY_USER, fixed_effects=["shop"]), FLIP, USERS),
    "large units": (BY_USER, LOSE, {"unit": "country"}),
    "an instrument": (replace(BY_USER, instruments=["z"]), LOSE, {}),
    "a pattern": (BY_USER, LOSE, PATTERN),
}


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("giant", [0, 4_500])
@pytest.mark.parametrize("case", CASES)
def test_fits_agree_with_pyfixest(small_limits, case, giant):
    (query, target, options), frame = CASES[case], visits(giant=giant)
    assert_agrees(repair(frame, query, target, id="id", **options), frame, query)


@pytest.mark.half_long
@pytest.mark.parametrize(
    ("query", "target", "options", "is_proven"),
    [
        (*CASES["a proof by user"], True),
        (*CASES["two arms"], True),
        (replace(BY_USER, cluster_by=["user", "shop"]), FLIP, {}, True),
        (replace(BY_USER, fixed_effects=["home"], singletons="drop"), LOSE, USERS, True),
        (replace(BY_USER, outcome="buys", family="logit"), LOSE, USERS, False),
        (COHORTS, FLIP, USERS | {"estimator": "callaway-santanna"}, False),
        (STAGES, FLIP, USERS | {"estimator": "did2s"}, False),
    ],
)
def test_the_answer_is_that_with_all_keys_on_the_driver(request, query, target, options, is_proven):
    frame = visits().iloc[1_500:]  # so that some users are left out, or alone
    usual = (result := repair(frame, query, target, id="id", **options)).to_dict()
    events = [point["before"] for point in result.event_study or ()]
    assert bool(events) == ("estimator" in options) and usual["typical_removed"] > 0
    request.getfixturevalue("small_limits")
    found = (result := repair(frame, query, target, id="id", **options)).to_dict()
    assert [point["before"] for point in result.event_study or ()] == pytest.approx(events, abs=1e-7)
    assert found["status"] == "reached" and found["rows"] == usual["rows"]
    assert found["se_before"] == pytest.approx(usual["se_before"], rel=1e-7)
    assert found["typical_removed"] == pytest.approx(usual["typical_removed"], rel=0.02)
    ours, theirs = found["units"] or found, usual["units"] or usual
    assert ours["removed"] == pytest.approx(theirs["removed"], rel=0.01, abs=1)
    assert ((ours["lower_bound"] or 0) > 1) == ((theirs["lower_bound"] or 0) > 1) == is_proven
    assert (ours["lower_bound"] or 0) == pytest.approx(theirs["lower_bound"] or 0, rel=0.03)


@pytest.mark.parametrize("giant", [0, 4_500])
def test_two_way_clusters_agree_with_pyfixest(small_limits, giant):
    frame = visits(giant=giant)
    result = repair(frame, replace(BY_USER, cluster_by=["shop", "user"]), LOSE, id="id")
    for rows, error in ((frame, result.se_before), (result.kept_rows, result.se_after)):
        assert error == pytest.approx(fixest(rows, replace(BY_USER, cluster_by="shop+user"))[1], rel=1e-6)
    assert result.status == "reached"


def test_a_large_effect_gives_way_to_far_more_users(small_limits, limits):
    limits(iterated_cost=0)
    frame, query = visits().assign(shop=lambda rows: rows.id % 600), replace(BY_USER, fixed_effects=["shop"])
    result = repair(frame, query, LOSE, id="id", **USERS)
    assert result._solved.problem.estimator.variance.has_many_clusters
    assert_agrees(result, frame, query)


def test_a_repair_beyond_the_leaders_is_found_in_several_rounds(small_limits):
    frame, target = visits(), Target.at_most(-0.25)
    result = repair(frame, BY_USER, target, id="id", **USERS)
    assert_agrees(result, frame, BY_USER)
    scores = ((frame.t - frame.t.mean()) * (frame.y - frame.x / 2)).groupby(frame.user).sum()
    rival = scores.nlargest(int(0.97 * result.units["removed"])).index
    assert result.units["removed"] > 800 and fixest(frame[~frame.user.isin(rival)], BY_USER)[0] > -0.25


def test_one_user_in_two_homes_is_not_taken_for_nested(small_limits):
    frame, query = visits(), replace(WITHIN, cluster_by="home")
    for user in range(6):  # some lie outside the sample of keys
        moved = frame.assign(home=frame.home.where((frame.user != user) | (frame.day > 1), 1_234))
        result = repair(moved, query, Target.at_most(9), id="id")
        assert (result.ate_before, result.se_before) == pytest.approx(fixest(moved, query), rel=1e-7)


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("case", [*CASES, "cohorts", "stages"])
def test_no_task_or_result_grows_with_the_users(small_limits, monkeypatch, case):
    from pyspark import cloudpickle

    panels = {"cohorts": (COHORTS, "callaway-santanna"), "stages": (STAGES, "did2s")}
    query, target, options = CASES.get(case) or (panels[case][0], LOSE, USERS | {"estimator": panels[case][1]})
    scan, arrays = LocalTable.scan, []

    def measured(table, kernel, purpose=""):
        result = scan(table, kernel, purpose)
        cloudpickle.dumps((kernel, result), 5, lambda buffer: arrays.append(memoryview(buffer)))
        return result

    monkeypatch.setattr(LocalTable, "scan", measured)
    frame = visits(20_000)
    assert repair(frame, query, target, id="id", **options).status == "reached"
    keys = [np.asarray(array) for array in arrays if array.format == "L" and array.ndim == 1]
    assert 0 < max(map(len, keys)) <= 5_000


def test_spark_gives_the_local_answer(small_limits, spark, tmp_path):
    frame, query = visits(giant=4_500), replace(WITHIN, cluster_by="home")
    frame.to_parquet(tmp_path / "in.parquet")
    table = spark.read.parquet(str(tmp_path / "in.parquet")).repartition(3)
    local, result = (repair(each, query, LOSE, id="id", **USERS) for each in (frame, table))
    assert result.units["removed"] == local.units["removed"] and result.units["count"] == frame.user.nunique()
    assert (result.se_before, result.se_after) == pytest.approx((local.se_before, local.se_after), rel=1e-7)


def test_a_staggered_repair_of_many_units_applies_on_spark(small_limits, spark, tmp_path):
    visits().iloc[1_500:].to_parquet(source := tmp_path / "in.parquet")
    result = repair(source, COHORTS, id="id", estimator="callaway-santanna", out=tmp_path / "result", **USERS)
    words = ["apply", tmp_path / "result", source, "--engine=spark", "--out", tmp_path / "kept.parquet"]
    assert main(list(map(str, words))) == 0 and result.rows_excluded > 0
    assert sorted(pd.read_parquet(tmp_path / "kept.parquet").id) == sorted(result.kept_rows["id"].to_pylist())
