from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import ESTIMATORS, QUERY, awkward_table, effects_without, examples, fewest_rows, ols, study

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.search.exhaustive import count_subsets, subsets

METHODS = ["clustered", "amplified", "single-update", "first-order"]


def run(frame, target, method, query=QUERY, **options):
    extra = {"sample_share": 0.3, "neighbors": 5} if method == "amplified" else {}
    return repair(frame, query, target, method=method, bound="none", **extra | options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("estimator", ["ols", "ipw"])
@pytest.mark.parametrize("move", [-0.3, 0.3])
def test_each_method_lands_in_a_range_on_either_side(method, estimator, move):
    frame = study()
    goal = ESTIMATORS[estimator](frame)[0] + move
    result = run(frame, Target.near(goal, 0.01), method, estimator=estimator)
    effect, error = ESTIMATORS[estimator](result.kept_rows)
    assert result.status == "reached"
    assert abs(effect - goal) <= 0.01
    assert (result.ate_after, result.se_after) == pytest.approx((effect, error), rel=1e-5)
    assert result.removed <= (70 if method == "amplified" else 25)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_serves_a_significance_goal(method):
    effect, error = ols(run(study(), Target.reverse(), method).kept_rows)
    assert effect <= -1.959 * error


@pytest.mark.parametrize("method", METHODS)
def test_an_unreachable_target_gives_the_closest_attempt(method):
    result = run(study(), Target.at_most(-50), method, max_removed=12)
    assert (result.status, result.removed) == ("not_found", 12)
    assert result.ate_after == pytest.approx(ols(result.kept_rows)[0])
    assert result.ate_after < result.ate_before


@pytest.mark.parametrize("method", [*METHODS, "exhaustive"])
def test_the_time_limit_gives_a_verified_answer(method):
    result = run(study(), Target.flip_sign(), method, time_limit=0)
    assert result.status == "not_found"
    assert result.ate_after == pytest.approx(ols(result.kept_rows)[0])
    assert any("time limit" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("key", ["id", None])
def test_row_order_and_blocks_do_not_matter(method, key, limits):
    frame = study(600).round({"x": 0, "y": 0})
    frame = frame if key else frame.drop(columns="id")
    first = run(frame, Target.flip_sign(), method, id=key)
    limits(block_rows=97)
    second = run(frame.sample(frac=1, random_state=1), Target.flip_sign(), method, id=key)
    assert first.status == "reached"
    assert sorted(first.removed_rows.values.tolist()) == sorted(second.removed_rows.values.tolist())


def test_single_update_deletes_in_the_order_of_leave_one_out():
    frame = study(120)
    result = run(frame, Target.flip_sign(), "single-update")
    order = np.argsort(effects_without(frame, QUERY, 1))
    needed = next(count for count in range(60) if ols(frame.drop(index=order[:count]))[0] <= 0)
    assert sorted(result.removed_rows.id) == sorted(order[:needed])


def test_clustered_with_a_row_per_cluster_is_plain_greedy():
    frame = left = study(60, effect=1)
    while ols(left)[0] > 0:
        left = left.drop(index=left.index[effects_without(left, QUERY, 1).argmin()])
    result = run(frame, Target.flip_sign(), "clustered", clusters=60, refresh=1)
    assert list(result.kept_rows.id) == list(left.id)


@pytest.mark.parametrize("method", ["clustered", "single-update"])
def test_the_search_goes_on_when_an_approximation_misleads(method):
    results = [run(study(60, seed, effect=2), Target.flip_sign(), method, update="approx") for seed in range(12)]
    misled = [result for result in results if any("went on" in note for note in result.notes)]
    assert misled
    assert all(ols(result.kept_rows)[0] <= 0 for result in misled)


def test_amplified_goes_on_when_the_neighbours_run_out(limits):
    frame = study(2000)
    result = run(frame, Target.near(0, 1e-3), "amplified", neighbors=1, sample_share=0.5)
    assert abs(ols(result.kept_rows)[0]) <= 1e-3
    limits(neighbor_rounds=1)
    cut = run(frame, Target.near(0, 1e-3), "amplified", neighbors=1, sample_share=0.5)
    assert cut.status == "not_found"
    assert any("rounds" in warning for warning in cut.warnings)


def test_collecting_in_slices_changes_nothing(limits):
    whole = run(study(), Target.flip_sign(), "single-update")
    limits(sample_cells=100, slice_values=1000)
    sliced = run(study(), Target.flip_sign(), "single-update")
    assert sliced.passes >= whole.passes + 4
    assert list(sliced.removed_rows.id) == list(whole.removed_rows.id)


def test_limits_are_refused_with_a_remedy(limits):
    with pytest.raises(InputError, match="exhaustive would have to try .* --method auto"):
        run(study(1000), Target.at_most(-5), "exhaustive")
    with pytest.raises(InputError, match="Raise --sample-share"):
        run(study(), Target.flip_sign(), "amplified", sample_share=0.001)
    with pytest.raises(InputError, match="--neighbors can be at most"):
        run(study(), Target.flip_sign(), "amplified", neighbors=10**7)
    with pytest.raises(InputError, match="--clusters can be at most"):
        run(study(), Target.flip_sign(), "clustered", clusters=10**5)
    limits(clustered_rows=399)
    with pytest.raises(InputError, match="at most 399 rows"):
        run(study(), Target.flip_sign(), "clustered")


@settings(max_examples=examples(60))
@given(st.lists(st.integers(1, 3), min_size=1, max_size=6), st.integers(1, 5), st.integers(1, 9))
def test_subsets_lists_each_deletion_once(copies, size, batch):
    expected = sorted(set(combinations(np.repeat(range(len(copies)), copies).tolist(), size)))
    assert [tuple(row) for part in subsets(np.array(copies), size, batch) for row in part.tolist()] == expected
    assert count_subsets(np.array(copies), size) == len(expected)


@settings(max_examples=examples(70))
@given(st.integers(0, 10_000), st.sampled_from([0.03, 0.3, np.inf]))
def test_exhaustive_is_the_optimum_and_no_method_beats_it(seed, width):
    frame, query = awkward_table(seed)
    effect = effects_without(frame, query, 0)[0]
    if np.isnan(effect):
        return
    high = effect - 0.7371
    target = Target.at_most(high) if width == np.inf else Target.near(high - width, width)
    fewest, most = fewest_rows(frame, query, high - 2 * width, high, len(frame) // 2), len(frame) // 2
    result = repair(frame, query, target, method="exhaustive")
    assert result.lower_bound == fewest
    assert result.removed == fewest if fewest <= most else result.status == "not_found"
    other = run(frame, target, ["clustered", "single-update", "first-order"][seed % 3], query)
    assert other.ate_after == pytest.approx(effects_without(other.kept_rows, query, 0)[0], abs=1e-6)
    assert other.status == "not_found" or other.removed >= fewest


def test_exhaustive_with_ipw_is_the_optimum():
    frame, query = study(22, seed=3), Query("t", "y", ["x"])
    effects = [
        min(ESTIMATORS["ipw"](frame.drop(index=list(gone)), query)[0] for gone in combinations(range(22), count))
        for count in (1, 2)
    ]
    result = repair(frame, query, Target.at_most(np.mean(effects)), method="exhaustive", estimator="ipw")
    assert (result.status, result.removed, result.lower_bound) == ("reached", 2, 2)


@pytest.mark.parametrize(
    ("estimator", "update", "published"), [("ols", "exact", 42), ("ols", "approx", 42), ("ipw", "approx", 35)]
)
def test_german_credit_needs_no_more_rows_than_in_the_paper(data_folder, estimator, update, published):
    frame = pd.read_csv(data_folder / "german_credit.csv")
    query = Query("housing", "credit_risk", ["personal_status", "age"])
    result = run(frame, Target.near(0, 0.01), "clustered", query, estimator=estimator, update=update)
    assert abs(ESTIMATORS[estimator](result.kept_rows, query)[0]) <= 0.01
    assert result.removed <= published
