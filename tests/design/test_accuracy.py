"""Odd tables: ill-conditioned confounders, wild values and empty evidence."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import assert_precise, hostile_table, precise_fit
from references import ESTIMATORS, LONG, QUERY, examples, study, uncapped_bound

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.estimators import newton

ANYTHING = Target.at_least(-1e30)
both = pytest.mark.parametrize("estimator", ["ols", "ipw"])


def confounded_by(cause, seed=0, effect=0.4):
    rng = np.random.default_rng(seed)
    z = (cause - cause.mean()) / cause.std()
    t = (z + 1.5 * rng.normal(size=len(z)) > 0).astype(int)
    return pd.DataFrame({"t": t, "y": effect * t + z + rng.normal(size=len(z))})


def trend(rows, power=3):
    """Also returns columns of the same span that are well conditioned."""
    year = np.random.default_rng(1).integers(2010, 2021, rows).astype(float)
    frame = confounded_by(np.polynomial.Legendre.basis(power)((year - 2015) / 5))
    odd, tame = ({f"x{k}": base**k for k in range(1, power + 1)} for base in (year, (year - 2015) / 5))
    return frame.assign(**odd), frame.assign(**tame)


def visits(rows):
    rng = np.random.default_rng(2)
    start, seconds = rng.uniform(1.4e9, 1.7e9, rows).round(), (60 * rng.gamma(4, 1, rows)).round()
    frame = confounded_by(seconds)
    return frame.assign(x1=start, x2=start + seconds), frame.assign(x1=start / 1e8 - 15, x2=seconds / 100)


def query_of(frame):
    return Query("t", "y", [name for name in frame if name not in ("t", "y")])


def fitted(result, when):
    return getattr(result, f"ate_{when}"), getattr(result, f"se_{when}")


@both
@pytest.mark.parametrize("tables", [trend, visits])
@pytest.mark.parametrize("rows", [600, 40_000])
def test_nearly_collinear_confounders_give_the_well_conditioned_answer(estimator, tables, rows):
    odd, tame = tables(rows)
    query, reference = query_of(odd), ESTIMATORS[estimator]
    result = repair(odd, query, Target.at_most(reference(tame, query)[0] - 0.1), estimator=estimator)
    assert fitted(result, "before") == pytest.approx(reference(tame, query), rel=1e-6)
    assert fitted(result, "after") == pytest.approx(reference(tame.loc[result.kept_rows.index], query), rel=1e-6)
    assert result.status == "reached" and not any(term["dropped"] for term in result.terms)
    assert estimator == "ipw" or 0.8 * result.removed <= result.lower_bound
    assert uncapped_bound(result) <= result.removed


@both
@pytest.mark.parametrize(
    "options",
    [
        {"method": "clustered"},
        {"method": "clustered", "update": "approx"},
        {"method": "amplified", "sample_share": 0.5, "neighbors": 2},
        {"method": "single-update"},
        {"method": "first-order"},
        {"mode": "pattern", "max_predicates": 1},
        {"mode": "pattern", "method": "walk", "walks": 30},
    ],
    ids=str,
)
def test_every_method_solves_in_the_good_basis(estimator, options):
    odd, tame = trend(400)
    query, reference = query_of(odd), ESTIMATORS[estimator]
    result = repair(odd, query, Target.at_most(reference(tame, query)[0] - 0.02), estimator=estimator, **options)
    assert result.status == "reached"
    assert fitted(result, "after") == pytest.approx(reference(tame.loc[result.kept_rows.index], query), rel=1e-6)
    assert result.curve[0]["ate"] == result.ate_before


def test_exhaustive_and_the_bound_agree_with_brute_force_on_a_cubic_trend():
    odd, tame = trend(16)
    query = query_of(odd)
    lowest = min(ESTIMATORS["ols"](tame.drop(list(pair)), query)[0] for pair in itertools.combinations(range(16), 2))
    for method in ("exhaustive", "auto"):
        result = repair(odd, query, Target.at_most(lowest + 1e-6), method=method)
        assert uncapped_bound(result) <= result.removed == 2 and result.ate_after == pytest.approx(lowest)


@both
@pytest.mark.parametrize("code", [99_999_999, 1e15])
@pytest.mark.parametrize("sampled", [16_384, 50])
def test_one_code_in_two_confounders(estimator, code, sampled, limits):
    limits(sample_cells=sampled)  # the smaller sample misses the row
    x, w = np.random.default_rng(3).normal(size=(2, 200))
    frame = confounded_by(w + x / 2).assign(x=x, w=w)
    frame.loc[7, ["x", "w"]] = code
    result = repair(frame, query_of(frame), estimator=estimator)
    assert result.status == "reached"
    assert_precise(result, frame, query_of(frame), estimator)


@both
def test_one_row_that_hides_a_collinearity(estimator):
    frame, _ = visits(200)
    for arm in (0, 1):
        coded = frame.assign(x2=frame.x2.where(frame.index != frame.index[frame.t == arm][0], 0))
        assert_precise(repair(coded, query_of(frame), estimator=estimator), coded, query_of(frame), estimator)


@both
@pytest.mark.parametrize("code", [999_999_999_999, 1e30])
@pytest.mark.parametrize("rows", [500, 30_000])
def test_a_code_in_the_outcome_does_not_widen_the_target(estimator, code, rows):
    frame = study(rows, effect=0.3 if rows < 1000 else 0.05)
    frame.loc[frame.index[frame.t == 1][0], "y"] = code
    result = repair(frame, QUERY, estimator=estimator)
    effect, error = ESTIMATORS[estimator](result.kept_rows)
    assert result.status == "reached" and result.removed > 1 and effect <= 1e-7 * error
    assert fitted(result, "after") == pytest.approx((effect, error), abs=1e-5 * error)
    assert "mostly from the outcomes of about 1 row" in " ".join(result.warnings)


def test_the_tolerance_is_judged_by_the_kept_rows_alone():
    frame = pd.DataFrame({"t": [1] * 40 + [0] * 40, "y": np.r_[[1e12] * 4, 1, 1, np.zeros(74)]})
    result = repair(frame, Query("t", "y"))
    assert (result.status, result.removed, result.ate_after) == ("reached", 6, 0)


@both
@pytest.mark.parametrize("method", ["auto", "clustered"])
def test_no_effect_with_no_error_is_no_reversal(estimator, method):
    frame = pd.DataFrame({"t": [1] * 30 + [0] * 30, "y": [1] * 8 + [0] * 52})
    result = repair(frame, Query("t", "y"), Target.reverse(), estimator=estimator, method=method)
    assert result.status == "not_found"


def test_a_model_without_residuals_is_no_reversal_and_says_so():
    frame = pd.DataFrame({"t": [1, 1, 0, 0], "y": [9, 0, 1, 1]})
    assert repair(frame, Query("t", "y"), Target.reverse(), max_removed="100%").status == "not_found"
    assert "After the deletion, the standard error is zero" in repair(frame, Query("t", "y")).warnings[-1]


@pytest.mark.parametrize(("rows", "seed"), [(5000, 0), (5000, 3), (5000, 7), (100_000, 1)])
def test_incomes_in_the_wrong_unit_are_found_together(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.2, rows)
    t = (rng.random(rows) < np.where(x > 1, 0.7, 0.3)).astype(int)
    frame = pd.DataFrame({"t": t, "y": 0.5 * x - 0.3 * t + rng.normal(size=rows), "x": x})
    frame.loc[:19, "x"] *= 1000
    result = repair(frame, Query("t", "y", ["x"]), bound="none")
    assert result.ate_before > 0 and result.status == "reached" and result.removed <= 20


@pytest.mark.parametrize("rows", [2000, 60_000])
@pytest.mark.parametrize("code", [99_999_999, 1e14])
def test_a_single_coded_row_that_carries_the_effect_is_the_repair(rows, code):
    x = np.random.default_rng(5).normal(size=rows)
    frame = confounded_by(x, effect=-0.2).assign(x=np.r_[code, x[1:]])
    result = repair(frame, Query("t", "y", ["x"]))
    assert list(result.removed_rows.index) == [0] and "1 row of leverage near 1" in " ".join(result.warnings)
    assert result.ate_after == pytest.approx(ESTIMATORS["ols"](frame[1:], Query("t", "y", ["x"]))[0], rel=1e-9)


@both
@pytest.mark.parametrize("treated", [1, 4])
def test_an_error_that_rests_on_a_few_treated_rows_gets_a_warning(estimator, treated):
    frame = study().assign(t=lambda f: (f.id < treated).astype(int))
    warnings = repair(frame, Query("t", "y"), ANYTHING, estimator=estimator).warnings
    assert any(f"rests on only {treated} treated row" in warning for warning in warnings)


def test_an_arm_that_the_deletion_thins_out_gets_a_warning():
    frame = study(300).assign(t=lambda f: (f.id < 14).astype(int), y=lambda f: np.where(f.t, f.id - 4, f.y))
    result = repair(frame, Query("t", "y"), Target.at_most(-0.3), max_removed=8)
    (warning,) = result.warnings
    assert f"After the deletion, the standard error rests on only {result.kept_rows.t.sum()} treated" in warning


def test_a_category_of_one_row_is_no_cause_for_a_warning():
    frame = study()
    frame.loc[0, "group"] = "alone"
    assert repair(frame, QUERY, ANYTHING).warnings == []


@both
def test_terms_say_how_each_column_was_taken(estimator):
    frame = study().assign(twice=lambda f: 2 * f.x + 1, one=1.5, is_a=lambda f: f.group == "a")
    result = repair(frame, Query("t", "y", ["x", "group", "twice", "one", "is_a"]), ANYTHING, estimator=estimator)
    assert [tuple(term.values()) for term in result.terms] == [
        ("t", "treatment", "categories", 2, 0),
        ("y", "outcome", "number", None, 0),
        ("x", "confounder", "number", None, 0),
        ("group", "confounder", "categories", 3, 0),
        ("twice", "confounder", "number", None, 1),
        ("one", "confounder", "number", None, 1),
        ("is_a", "confounder", "categories", 2, 1),
    ]
    assert "'twice' was dropped from the model: it is collinear with 'x'." in result.notes
    assert "numbers: x; categories: group (3), is_a (2, 1 dropped as collinear); dropped as" in str(result)


def test_a_sum_that_passed_through_a_spreadsheet_is_collinear():
    shares = np.random.default_rng(0).dirichlet([2, 2, 2], 400)
    frame = study().assign(**{f"s{i}": [float(f"{value:.15g}") for value in shares[:, i]] for i in range(3)})
    result = repair(frame, Query("t", "y", ["s0", "s1", "s2"]), ANYTHING)
    assert fitted(result, "before") == pytest.approx(ESTIMATORS["ols"](frame, Query("t", "y", ["s0", "s1"])))
    assert [term["column"] for term in result.terms if term["dropped"]] == ["s2"]


@both
def test_a_column_that_is_collinear_only_in_the_sample_is_kept(estimator, limits):
    limits(sample_cells=30)
    frame = study(300).assign(copy=lambda f: f.x)
    frame.loc[[*frame.index[frame.t == 0][:2], *frame.index[frame.t == 1][:2]], "copy"] += [1e-4, -2e-4, 3e-4, -1e-4]
    query = Query("t", "y", ["x", "copy"])
    result = repair(frame, query, ANYTHING, estimator=estimator)
    assert fitted(result, "before") == pytest.approx(precise_fit(frame, query, estimator), rel=1e-6)


def test_a_direction_that_the_deletion_takes_away_is_noted():
    frame = study().assign(rare=lambda f: (f.id < 2) * 1.0, pick=lambda f: f.id < 2)
    frame.loc[:1, ["t", "y"]] = [[1, 500], [0, -500]]
    result = repair(frame, Query("t", "y", ["x", "rare"]), Target.at_most(1), mode="pattern", pattern_columns=["pick"])
    assert result.removed == 2 and any("fewer coefficients for 'rare'" in note for note in result.notes)


@both
def test_what_float64_cannot_tell_from_rounding_is_refused_by_name(estimator):
    odd, _ = trend(500, power=5)
    with pytest.raises(InputError, match="'x4', 'x5' are so nearly collinear"):
        repair(odd, query_of(odd), estimator=estimator)


def test_an_outcome_whose_residuals_drown_in_rounding_is_refused():
    with pytest.raises(InputError, match="The outcome 'y' holds values so much larger"):
        repair(study().assign(y=lambda f: f.y + 2e13 * f.x), QUERY)


@pytest.mark.parametrize("value", [-900, 900, -1e12, 1e12])
@pytest.mark.parametrize("sampled", [16_384, 50])
def test_ipw_converges_beside_a_wild_value(value, sampled, limits):
    limits(sample_cells=sampled)
    frame, query = study(150), Query("t", "y", ["x"])
    frame.loc[5, "x"] = value
    assert_precise(repair(frame, query, estimator="ipw"), frame, query, "ipw")


def test_a_fit_that_does_not_converge_says_so_and_obeys_the_time_limit(monkeypatch):
    monkeypatch.setattr(newton, "SETTLED", 0)
    with pytest.raises(InputError, match="did not converge in 80 passes. Look for wild values in 'x'"):
        repair(study(), QUERY, estimator="ipw")
    with pytest.raises(InputError, match="did not converge in 15 passes, and the time limit is over"):
        repair(study(), QUERY, estimator="ipw", time_limit=0)


@pytest.mark.parametrize(
    ("broken", "name"),
    [
        ("subcure_spark.report.page.fragility_chart", "The chart"),
        ("subcure_spark.report.gathering._scanned", "The report"),
        ("subcure_spark.report.cross_check.cross_check", "The cross-check"),
        ("subcure_spark.pipeline.audit.append_history", "The history"),
    ],
)
def test_a_failed_extra_is_a_warning_and_the_result_is_saved(broken, name, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("<disk> full")

    monkeypatch.setattr(broken, fail)
    out = tmp_path / "out"
    result = repair(study(), QUERY, out=out, history=tmp_path / "log", cross_check=name == "The cross-check")
    (warning,) = json.loads((out / "result.json").read_text())["warnings"]
    assert warning.startswith(name) and warning.endswith("<disk> full") and result.warnings == [warning]
    assert len(pd.read_parquet(out / "removed")) == result.removed > 0
    assert "&lt;disk&gt; full" in (out / "report.html").read_text()


@pytest.mark.parametrize(("estimator", "count"), [("ols", 60 if LONG else 20), ("ipw", 12 if LONG else 5)])
def test_hostile_designs_agree_with_a_precise_reference_or_are_refused(estimator, count):
    answered = []

    @settings(max_examples=count)
    @given(seed=st.integers(0, 10**6), target=st.sampled_from([Target.flip_sign(), Target.lose_significance()]))
    def check(seed, target):
        frame, query = hostile_table(seed)
        try:
            result = repair(frame, query, target, estimator=estimator)
        except InputError as refusal:
            assert "'x" in str(refusal)
        else:
            assert_precise(result, frame, query, estimator)
            answered.append(seed)

    check()
    assert len(answered) >= 0.8 * count


@both
@settings(max_examples=examples(8))
@given(seed=st.integers(0, 10**6))
def test_an_invertible_change_of_the_confounders_changes_no_answer(estimator, seed):
    rng = np.random.default_rng(seed)
    columns = rng.integers(-1000, 1000, (200, 3)).astype(float)
    frame = confounded_by(columns.sum(axis=1), seed)
    lower, upper = (np.eye(3) + np.tril(rng.integers(-100, 100, (3, 3)), -1) for _ in range(2))
    changed = (columns @ lower @ upper.T + rng.integers(0, 10**12, 3)) * 2.0 ** rng.integers(-30, 30, 3)  # all exact
    first, second = (
        repair(frame.join(pd.DataFrame(z, columns=list("abc"))), Query("t", "y", list("abc")), estimator=estimator)
        for z in (columns, changed)
    )
    assert fitted(second, "before") == pytest.approx(fitted(first, "before"), rel=1e-6)
    assert list(second.removed_rows.index) == list(first.removed_rows.index)
    assert fitted(second, "after") == pytest.approx(fitted(first, "after"), abs=1e-6)
