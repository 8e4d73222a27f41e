import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import ESTIMATORS, QUERY, confounder_matrix, examples, hajek, study
from sklearn.linear_model import LogisticRegression

from subcure_spark import Query, Target, repair
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block
from subcure_spark.estimators.tracker import Tracker
from subcure_spark.pipeline.fitting import prepare
from subcure_spark.spec.options import Options

ANYTHING = Target.at_least(-1e30)
both = pytest.mark.parametrize("estimator", ["ols", "ipw"])


def problem_of(frame, estimator):
    table = LocalTable(pa.Table.from_pandas(frame))
    problem = prepare(table, QUERY, Target.flip_sign(), Options(estimator=estimator), time.monotonic()).settled()
    return problem, problem.encoding(Block.of(table.data))


@both
@settings(max_examples=examples(15))
@given(seed=st.integers(0, 10**6), rows=st.integers(80, 600))
def test_effect_and_error_equal_statsmodels(estimator, seed, rows):
    frame = study(rows, seed)
    result = repair(frame, QUERY, ANYTHING, estimator=estimator)
    assert (result.ate_before, result.se_before) == pytest.approx(ESTIMATORS[estimator](frame), rel=1e-6, abs=1e-8)


@both
def test_a_table_of_several_blocks_larger_than_the_sample(estimator):
    frame = study(140_000)
    result = repair(frame, QUERY, ANYTHING, estimator=estimator)
    assert (result.ate_before, result.se_before) == pytest.approx(ESTIMATORS[estimator](frame), rel=1e-6)


@pytest.mark.parametrize("penalty", [0.1, 25])
def test_penalty_is_scikit_learns_on_unscaled_columns(penalty):
    frame = study().assign(x=lambda f: 7 * f.x + 3)
    z = confounder_matrix(frame, QUERY, drop_first=False)[:, 1:]
    model = LogisticRegression(C=1 / penalty, solver="newton-cg", tol=1e-12).fit(z, frame.t)
    expected = hajek(frame.t, frame.y, model.predict_proba(z)[:, 1])
    assert repair(frame, QUERY, ANYTHING, estimator="ipw", penalty=penalty).ate_before == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize(("estimator", "tolerance"), [("ols", 1e-9), ("ipw", 0.05)])
def test_shifts_are_leave_one_out_changes(estimator, tolerance):
    assert np.mean([missed_by_error_shifts(study(300, seed), estimator, tolerance) for seed in range(4)]) < 0.25


def missed_by_error_shifts(frame, estimator, tolerance):
    problem, rows = problem_of(frame, estimator)
    effect, error = ESTIMATORS[estimator](frame)
    leaders = np.argsort(-np.abs(problem.before.shifts(rows)))[:40]
    refits = np.array([ESTIMATORS[estimator](frame.drop(i)) for i in leaders])
    shifts = problem.before.shifts(rows)[leaders]
    assert np.abs(shifts - (refits[:, 0] - effect)).max() < tolerance * np.abs(shifts).max()
    error_shifts = problem.before.shifts(rows, error_factor=1)[leaders] - shifts
    return np.abs(error_shifts - (refits[:, 1] - error)).max() / np.abs(error_shifts).max()


@both
def test_incremental_state_equals_a_refit(estimator):
    frame = study(500)
    problem, rows = problem_of(frame, estimator)
    tracker = Tracker(problem.estimator, problem.estimator.summarise(rows, problem.before), problem.before, rows, True)
    kept = (np.arange(500) % 7 > 0) & (frame.group != "c").to_numpy()
    expected = ESTIMATORS[estimator](frame[kept])
    assert tracker.fit(kept * 1.0).effect == pytest.approx(expected[0], 1e-7)
    assert tracker.fit(kept * 1.0, with_error=True).error == pytest.approx(expected[1], 1e-5)
    assert tracker.fit(frame.t.to_numpy(float)) is None


@both
def test_collinear_and_constant_confounders_change_nothing(estimator):
    frame = study()
    extra = {f"is_{level}": (frame.group == level).astype(int) for level in "abc"}
    extra |= {"one": 1, "label": "same", "twice": 2 * frame.x + 1}
    wide = Query("t", "y", [*QUERY.confounders, *extra])
    plain, padded = (repair(frame.assign(**extra), query, estimator=estimator) for query in (QUERY, wide))
    assert (padded.ate_before, padded.se_before) == pytest.approx((plain.ate_before, plain.se_before), 1e-7)
    assert padded.removed_rows.equals(plain.removed_rows)


@both
@pytest.mark.parametrize(("scale", "shift"), [(1e12, 0), (1, 1e12), (1e-12, 0)])
def test_a_confounders_scale_changes_nothing(estimator, scale, shift):
    frame = study().assign(x=lambda f: (f.x * 64).round() / 64)
    plain = repair(frame, QUERY, estimator=estimator)
    scaled = repair(frame.assign(x=frame.x * scale + shift), QUERY, estimator=estimator)
    assert scaled.ate_after == pytest.approx(plain.ate_after, abs=1e-8)
    assert list(scaled.removed_rows.id) == list(plain.removed_rows.id)


@both
@pytest.mark.parametrize("column", ["x", "y"])
def test_the_fit_stays_exact_after_one_wild_value(estimator, column):
    frame = study(300)
    frame.loc[frame.index[frame.t == 1][0], column] = 1e12
    result = repair(frame, QUERY, Target.at_most(0.1), estimator=estimator)
    assert result.status == "reached"
    if result.kept_rows[column].max() < 1e12:
        assert result.ate_after == pytest.approx(ESTIMATORS[estimator](result.kept_rows)[0], abs=1e-7)
    else:
        assert column == "x" and result.ate_after <= 0.1


@pytest.mark.parametrize("rows", [400, 40_000])
def test_ipw_survives_propensities_of_zero_and_one(rows):
    frame = study(rows)
    frame.loc[:19, ["group", "t"]] = ["never", 0]
    frame.loc[20:39, ["group", "t"]] = ["always", 1]
    result = repair(frame, QUERY, Target.at_most(0.45), estimator="ipw")
    model = LogisticRegression(C=1e12, solver="newton-cg", tol=1e-12, max_iter=500)
    z = confounder_matrix(frame, QUERY)[:, 1:]
    assert result.ate_before == pytest.approx(
        hajek(frame.t, frame.y, model.fit(z, frame.t).predict_proba(z)[:, 1]), 1e-5
    )
    assert any("Overlap is poor: 40 of" in warning for warning in result.warnings)


def test_ipw_says_when_the_arms_are_separated_completely():
    frame = study().assign(t=lambda f: (f.x > 0).astype(int))
    result = repair(frame, QUERY, ANYTHING, estimator="ipw")
    assert result.ate_before == pytest.approx(frame.y[frame.t == 1].mean() - frame.y[frame.t == 0].mean(), 1e-4)
    assert any("no overlap" in warning for warning in result.warnings)


def test_good_overlap_gets_no_warning():
    assert repair(study(), QUERY, ANYTHING, estimator="ipw").warnings == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_ipw_is_quiet_where_an_arm_of_huge_outcomes_has_no_spread():
    for seed in range(12):
        frame = pd.DataFrame({"t": np.arange(10) < 2, "y": np.random.default_rng(seed).integers(0, 3, 10) * 1e30})
        result = repair(frame, Query("t", "y"), estimator="ipw", bound="none")
        assert result.ate_before == pytest.approx(frame.y[:2].mean() - frame.y[2:].mean(), abs=1e20)
