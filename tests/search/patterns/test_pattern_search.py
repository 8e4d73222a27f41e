import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pattern_references import QUERY, assert_honest, every_group, find, matches, planted_table, small_table
from references import ESTIMATORS, examples, lowered, ols

from subcure_spark import Query, Target
from subcure_spark.errors import InputError

COLUMNS = ["grade", "town", "member"]


def goal_for(kind, effect, error):
    """A target, and the same as a test of an effect and its standard error."""
    aim, side = effect - 0.5 * error, np.sign(effect)
    return {
        "side": (Target.at_most(aim), lambda after, _: after <= aim),
        "range": (Target.near(aim, error / 20), lambda after, _: abs(after - aim) <= error / 20),
        "significance": (Target.lose_significance(), lambda after, spread: side * after <= 1.959964 * spread),
    }[kind]


@pytest.mark.parametrize("way", ["auto", "screened", "exhaustive"])
@settings(max_examples=examples(16))
@given(st.integers(0, 10**6), st.sampled_from(["side", "range", "significance"]), st.sampled_from(["ols", "ipw"]))
def test_the_group_is_as_small_and_as_short_as_brute_force_finds(way, seed, kind, estimator):
    frame, fit = small_table(seed), ESTIMATORS[estimator]
    target, met = goal_for(kind, *fit(frame, QUERY))
    with lowered(lattice_work=0) if way == "screened" else lowered():
        method = "exhaustive" if way == "exhaustive" else "auto"
        result = find(frame, target, method=method, estimator=estimator, pattern_columns=COLUMNS, max_predicates=3)
    if met(*fit(frame, QUERY)):
        assert result.status == "already_met"
        return
    groups = every_group(frame, COLUMNS, 3, 12)
    best = next((group[:2] for group in groups if met(*fit(frame[~group[2]], QUERY))), None)
    assert best == ((result.removed, len(result.pattern["predicates"])) if result.status == "reached" else None)
    assert result.search["complete"] == (way != "screened")
    assert_honest(result, frame, estimator=estimator)


@pytest.mark.parametrize("method", ["auto", "exhaustive"])
def test_the_closest_group_is_returned_when_none_qualifies(method):
    frame = small_table(3)
    result = find(frame, Target.at_most(-50), method=method, pattern_columns=COLUMNS, equality_only=True)
    lowest = min(ols(frame[~mask], QUERY)[0] for _, _, mask in every_group(frame, COLUMNS, 3, 12, ranges=False))
    assert (result.status, result.ate_after) == ("not_found", pytest.approx(lowest))
    assert not any(other["meets_target"] for other in result.search["runners_up"])


def test_a_target_without_tolerance_is_hit():
    frame = small_table(5, rows=200)
    group = (frame.town == "east") & (frame.grade >= 2)
    result = find(frame, Target.near(ols(frame[~group], QUERY)[0], 0), pattern_columns=COLUMNS)
    assert result.removed_rows.index.equals(frame.index[group])


def test_a_threshold_is_refined_to_the_best_value_in_the_data():
    frame = planted_table(3000)[["t", "y", "x", "age"]]
    aim = 0.8 * ols(frame, QUERY)[0]
    options = {"pattern_columns": ["age"], "max_predicates": 1}
    with lowered(lattice_work=0):
        result = find(frame, Target.at_most(aim), **options)
    assert result.pattern == find(frame, Target.at_most(aim), method="exhaustive", **options).pattern
    assert result.pattern["predicates"][0]["value"] in set(frame.age)


@pytest.mark.full_search
def test_rows_that_mask_each_other_are_found_as_a_group(limits):
    limits(lattice_work=0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    t = (x + rng.normal(size=2000) > 0).astype(int)
    frame = pd.DataFrame({"t": t, "y": 2 * x - 0.5 * t + rng.normal(size=2000), "x": x, "z": rng.integers(0, 9, 2000)})
    frame.loc[:9, "x"] = 999
    result = find(frame)
    assert (result.status, list(result.removed_rows.index)) == ("reached", list(range(10)))


def test_a_whole_category_of_a_confounder_can_go_but_not_a_whole_arm():
    frame = small_table(1, rows=100).fillna({"town": "west"})
    frame.loc[(frame.town == "west") & (frame.t == 1), "y"] += 40
    query = Query("t", "y", ["x", "town"])
    result = find(frame, Target.at_most(2), query, pattern_columns=["town"])
    assert result.pattern["sql"] == "town = 'west'"
    assert_honest(result, frame, query)
    result = find(frame.assign(arm=frame.t), pattern_columns=["arm"], max_removed="90%")
    assert (result.status, result.removed, result.pattern) == ("not_found", 0, None)


def test_rows_with_a_missing_model_value_are_never_removed():
    frame = planted_table(600)
    frame.loc[::3, "x"] = np.nan
    result = find(frame, Target.at_most(0.5), id="id", pattern_columns=["town", "age"], max_predicates=2)
    assert matches(frame, result.pattern["predicates"]).sum() > result.removed
    assert len(result.kept_rows) == len(frame) - result.removed
    assert_honest(result, frame)


def test_runners_up_differ_from_the_best_and_are_no_smaller():
    frame = small_table(2, rows=400)
    effect, error = ols(frame, QUERY)
    result = find(frame, Target.at_most(effect - error / 4), pattern_columns=COLUMNS)
    best, others = matches(frame, result.pattern["predicates"]), result.search["runners_up"]
    assert len(others) == 3
    for other in others:
        mask = matches(frame, other["predicates"])
        assert (mask & best).sum() < (mask | best).sum() / 2
        assert other["meets_target"] and other["removed"] >= result.removed
        assert other["sql"] in repr(result)


@pytest.mark.half_long
@pytest.mark.parametrize(("estimator", "kind"), [("ols", "range"), ("ipw", "range"), ("ols", "significance")])
def test_a_table_larger_than_the_sample_gives_an_exact_answer_near_the_best(limits, estimator, kind):
    frame = planted_table(12_000)
    target = Target.near(0.4, 0.002) if kind == "range" else Target.lose_significance()
    options = {"id": "id", "estimator": estimator, "max_predicates": 2, "drivers": "none"}
    unsampled = find(frame, target, **options)
    limits(pattern_rows=1500)
    result = find(frame, target, **options)
    assert result.status == "reached" and result.removed <= 1.1 * unsampled.removed
    assert not result.search["complete"] and "sample of 1,500 rows" in repr(result)
    assert result.passes <= 12
    assert_honest(result, frame, estimator=estimator)
    assert find(frame.sample(frac=1, random_state=1), target, **options).pattern == result.pattern


def test_keys_and_free_text_are_left_out_unless_named():
    frame = small_table(0, rows=80)
    frame = frame.assign(row=range(80), remark=[f"note {i}" for i in range(80)], tags=[[1]] * 80)
    result = find(frame, Target.at_most(0), equality_only=True)
    assert result.search["pattern_columns"] == sorted(COLUMNS)
    assert result.search["columns_left_out"]["keys or free text"] == ["remark", "row"]
    assert "'remark', 'row'" in repr(result)
    assert find(frame, Target.at_most(0), pattern_columns=["Remark"]).removed == 1


def test_codes_take_no_ranges():
    frame = planted_table(500).assign(code=lambda rows: rows.age // 10)
    result = find(frame, Target.at_most(0), Query("t", "y", ["x"], categorical=["code"]), pattern_columns=["code"])
    assert [predicate["op"] for predicate in result.pattern["predicates"]] == ["="]


def test_a_table_without_a_usable_column_says_so():
    result = find(small_table(0)[["t", "y"]], query=Query("t", "y"))
    assert (result.status, result.pattern) == ("not_found", None)
    assert any("No column can describe a group" in warning for warning in result.warnings)


def test_bad_pattern_columns_are_reported_together():
    with pytest.raises(InputError, match=r"(?s)Did you mean 'town'.*'tags' has the type list"):
        find(small_table(0).assign(tags=[[1]] * 60), pattern_columns=["towns", "tags"])


def test_exhaustive_refuses_a_large_lattice_and_a_large_table(limits):
    frame = planted_table(3000)
    with pytest.raises(InputError, match="lattice is too large.*--max-predicates"):
        find(frame, id="id", method="exhaustive")
    limits(pattern_rows=1000)
    with pytest.raises(InputError, match="distinct rows in memory"):
        find(frame, id="id", method="exhaustive", max_predicates=1)


@pytest.mark.parametrize("method", ["auto", "walk", "exhaustive"])
def test_a_search_cut_short_claims_no_coverage(method):
    result = find(small_table(0), Target.at_most(-50), method=method, time_limit=0, pattern_columns=COLUMNS)
    assert (result.status, result.search["complete"]) == ("not_found", False)
    assert any("time limit" in warning for warning in result.warnings)


def test_stack_overflow_has_a_group_of_2262(data_folder):
    frame = pd.read_csv(data_folder / "stackoverflow.csv")
    query = Query("FormalEducation", "ConvertedSalary", ["Continent", "Gender", "RaceEthnicity"])
    result = find(frame, Target.near(8236, 100), query, equality_only=True)
    assert (result.status, result.removed) == ("reached", 2262)
    assert_honest(result, frame, query)
