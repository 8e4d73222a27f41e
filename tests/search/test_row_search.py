import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import ESTIMATORS, QUERY, awkward_table, effects_without, examples, fewest_rows, ols, study

from subcure_spark import InputError, Query, Target, repair

both = pytest.mark.parametrize("estimator", ["ols", "ipw"])


def test_the_papers_subset_sum_example_deletes_the_five():
    frame = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0], "y": [1, 3, 5, -4, 0, 0, 0]})
    result = repair(frame, Query("t", "y"), Target.near(0, epsilon=0))
    assert result.removed_rows.to_dict("records") == [{"t": 1, "y": 5}]
    assert (result.status, result.ate_before, result.lower_bound) == ("reached", pytest.approx(1.25), 1)


@both
@pytest.mark.parametrize(
    ("target", "holds"),
    [
        (Target.near(0.2, 0.01), lambda effect, error: abs(effect - 0.2) <= 0.01),
        (Target.near(1.1, 1e-6), lambda effect, error: abs(effect - 1.1) <= 1.001e-6),
        (Target.at_most(0.1), lambda effect, error: effect <= 0.1),
        (Target.at_least(1), lambda effect, error: effect >= 1),
        (Target.flip_sign(), lambda effect, error: effect <= 0),
        (Target.lose_significance(), lambda effect, error: 0 < effect <= 1.959964 * error),
        (Target.lose_significance(0.01), lambda effect, error: 1.96 * error < effect <= 2.575830 * error),
        (Target.reverse(), lambda effect, error: effect <= -1.959963 * error),
    ],
)
def test_an_independent_refit_meets_the_target(estimator, target, holds):
    result = repair(study(600, seed=1, effect=0.7), QUERY, target, estimator=estimator)
    effect, error = ESTIMATORS[estimator](result.kept_rows)
    assert result.status == "reached" and holds(effect, error)
    assert (result.ate_after, result.se_after) == pytest.approx((effect, error), rel=1e-5, abs=1e-8)
    assert len(result.removed_rows) == result.removed == 600 - len(result.kept_rows)


@pytest.mark.parametrize("target", [Target.flip_sign(), Target.lose_significance(), Target.reverse()])
def test_a_negative_effect_is_the_mirror_image(target):
    frame = study()
    upward, downward = (repair(frame.assign(y=sign * frame.y), QUERY, target) for sign in (-1, 1))
    assert upward.removed == downward.removed > 0 > upward.ate_before


def test_tiny_tables_get_the_brute_force_optimum():
    sizes = []
    for seed in range(100):
        frame, query = awkward_table(seed)
        effect = effects_without(frame, query, 0)[0]
        if effect > 1e-6 and (fewest := fewest_rows(frame, query, -np.inf, 1e-9 * effect, 4)) <= 4:
            result = repair(frame, query, bound="none")
            sizes.append((result.removed if result.status == "reached" else 99, fewest))
    found, fewest = np.transpose(sizes)
    assert len(sizes) > 30 and (found >= fewest).all() and (found == fewest).mean() >= 0.95


@settings(max_examples=examples(60))
@given(
    treated=st.lists(st.integers(-9, 20), min_size=1, max_size=6),
    controls=st.lists(st.integers(-9, 9), min_size=1, max_size=6),
    threshold=st.integers(-6, 6),
    estimator=st.sampled_from(["ols", "ipw"]),
)
def test_without_confounders_the_repair_is_the_proven_optimum(treated, controls, threshold, estimator):
    frame = pd.DataFrame({"t": [1] * len(treated) + [0] * len(controls), "y": treated + controls})
    most = len(frame) - 2
    fewest = fewest_rows(frame, Query("t", "y"), -np.inf, threshold + 1e-11, most)
    result = repair(frame, Query("t", "y"), Target.at_most(threshold), max_removed="100%", estimator=estimator)
    assert result.lower_bound == fewest
    assert result.status == "not_found" if fewest > most else result.removed == fewest


@both
def test_small_pools_are_refreshed_and_lose_almost_nothing(estimator, limits):
    frame = study(30_000)
    roomy = repair(frame, QUERY, estimator=estimator, bound="none")
    limits(first_pool=256)
    cramped = repair(frame, QUERY, estimator=estimator, bound="none")
    assert roomy.removed > 1000 and cramped.removed <= 1.005 * roomy.removed
    assert ESTIMATORS[estimator](cramped.kept_rows)[0] <= 1e-8


def test_the_exact_optimum_grows_its_pool(limits):
    frame = study(5000)
    expected = repair(frame, Query("t", "y"))
    limits(arm_pool=16)
    result = repair(frame, Query("t", "y"))
    assert result.removed == result.lower_bound == expected.removed > 16


@pytest.mark.parametrize(("rows", "coded"), [(2000, 10), (300_000, 400)])
def test_rows_that_mask_each_other_are_found(rows, coded):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    t = (x + rng.normal(size=rows) > 0).astype(int)
    frame = pd.DataFrame({"t": t, "x": x, "y": -0.2 * t + x + rng.normal(size=rows)})
    frame.loc[: coded - 1, ["x", "y"]] = [999, 0]
    result = repair(frame, Query("t", "y", ["x"]))
    assert result.ate_before > 0.5 and list(result.removed_rows.index) == list(range(coded))


def test_jumping_over_the_range_and_coming_back():
    frame = study(2000, effect=-0.02)
    frame.loc[frame.index[frame.t == 1][0], "y"] = 5000
    target = ols(frame[frame.y < 5000])[0] + 0.01
    result = repair(frame, QUERY, Target.near(target, 0.001))
    assert result.status == "reached" and result.removed <= 5


@pytest.mark.half_long
@pytest.mark.parametrize(
    "estimator, rows",
    [("ols", 5000), ("ols", 50_000), pytest.param("ipw", 5000, marks=pytest.mark.long), ("ipw", 50_000)],
)
@pytest.mark.full_search
def test_a_range_of_no_width_is_hit_on_continuous_data(estimator, rows):
    result = repair(study(rows), QUERY, Target.near(0.4, 0), estimator=estimator)
    assert result.status == "reached" and ESTIMATORS[estimator](result.kept_rows)[0] == pytest.approx(0.4, abs=1e-9)


@both
def test_an_unreachable_target_gives_the_closest_attempt(estimator):
    result = repair(study(), QUERY, Target.at_least(1e6), estimator=estimator, max_removed=30)
    assert (result.status, result.removed) == ("not_found", 30)
    assert result.ate_after == pytest.approx(ESTIMATORS[estimator](result.kept_rows)[0], 1e-6)
    assert result.ate_after > result.ate_before + 0.3
    assert "closest attempt" in str(result)


@both
def test_an_arm_is_never_emptied(estimator):
    frame = pd.DataFrame({"t": [1, 0, 0, 0, 0, 0], "y": [9.0, 1, 2, 1, 2, 3], "x": [1.0, 0, 2, 1, 3, 1]})
    result = repair(frame, Query("t", "y", ["x"]), estimator=estimator, max_removed="100%")
    assert result.status == "not_found" and set(result.kept_rows.t) == {0, 1}


def test_a_target_that_is_met_removes_nothing():
    result = repair(study(), QUERY, Target.at_least(0))
    assert (result.status, result.removed, result.ate_after) == ("already_met", 0, result.ate_before)
    assert result.removed_rows.empty and len(result.kept_rows) == 400


def test_the_time_limit_returns_a_verified_answer_and_says_so():
    result = repair(study(), QUERY, time_limit=0)
    assert result.ate_after == pytest.approx(ols(result.kept_rows)[0])
    assert any("time limit" in warning for warning in result.warnings)


@pytest.mark.half_long
@both
@pytest.mark.parametrize("id_column", ["id", None])
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_row_order_changes_nothing_even_with_ties(estimator, id_column, seed):
    frame = study(300, seed).assign(y=lambda f: (f.y > 1).astype(int), x=lambda f: f.x.round())
    first, second = (
        repair(f, QUERY, id=id_column, estimator=estimator) for f in (frame, frame.sample(frac=1, random_state=1))
    )
    assert sorted(first.removed_rows.id) == sorted(second.removed_rows.id)


def test_exact_copies_are_removed_by_count():
    frame = pd.DataFrame({"t": [1] * 10 + [0] * 10, "y": [1] * 6 + [0] * 4 + [1] * 4 + [0] * 6})
    result = repair(frame, Query("t", "y"))
    assert result.removed == len(result.removed_rows) == 4 and len(result.kept_rows) == 16
    means = result.kept_rows.groupby("t").y.mean()
    assert means[1] <= means[0]


def test_incomplete_rows_are_counted_and_kept():
    frame = study()
    frame.loc[:4, "y"], frame.loc[3:9, "group"] = np.nan, None
    result = repair(frame, QUERY)
    assert (result.rows, result.rows_excluded) == (390, 10)
    assert set(range(10)) <= set(result.kept_rows.id)
    assert result.ate_after == pytest.approx(ols(result.kept_rows.dropna())[0])
    assert "Excluded for missing values: 10 rows (group: 7, y: 5)" in str(result)


def test_a_wrong_kind_of_argument_is_named():
    with pytest.raises(InputError, match="Cannot audit a builtins.list"):
        repair([1, 2], QUERY)


@pytest.mark.parametrize(("estimator", "most"), [("ols", 41), ("ipw", 34)])
def test_german_credit_beats_the_paper(data_folder, estimator, most):
    query = Query("housing", "credit_risk", ["personal_status", "age"])
    result = repair(data_folder / "german_credit.csv", query, Target.near(0, 0.01), estimator=estimator)
    assert result.removed <= most and abs(ESTIMATORS[estimator](result.kept_rows.to_pandas(), query)[0]) <= 0.01


@pytest.mark.full_search
@pytest.mark.parametrize(
    ("table", "columns", "published"),
    [("genomics", "vip gad1", 173), ("housing", "PoolArea SalePrice", 3), ("birds", "head tarsus wingcrd culmen", 1)],
)
def test_the_best_repairs_of_huang_et_al_are_found_and_proven_minimal(data_folder, table, columns, published):
    treatment, outcome, *confounders = columns.split()
    result = repair(data_folder / f"failure_{table}.parquet", Query(treatment, outcome, confounders, continuous=True))
    assert result.removed == result.lower_bound == published
