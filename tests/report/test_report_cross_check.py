import numpy as np
import pandas as pd
import pytest
from report_cases import QUERY, ipw, ols, page, table

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.report import cross_check


@pytest.fixture
def learners(monkeypatch):
    """Few, quick trees."""
    pytest.importorskip("doubleml")
    from subcure_spark.report import learners

    monkeypatch.setattr(learners, "_TREES", learners._TREES | {"max_iter": 15, "learning_rate": 0.4})


def estimates(result):
    return {estimate["estimator"]: estimate for estimate in result.cross_check["estimates"]}


def test_a_missing_extra_is_refused_before_the_table_is_read(monkeypatch):
    monkeypatch.setattr(cross_check, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install doubleml"):
        repair("no such file.csv", QUERY, cross_check=True)


def test_other_estimators_recover_the_truth_and_follow_the_repair(learners):
    frame = table(3000)
    result = repair(frame, QUERY, id="id", cross_check=True)
    found, passes = estimates(result), result.passes
    assert list(found) == ["ipw", "dr", "dml"]
    assert (found["ipw"]["ate_before"], found["ipw"]["ate_after"]) == pytest.approx(
        (ipw(frame), ipw(result.kept_rows)), abs=1e-6
    )
    for name in ("dr", "dml"):
        assert found[name]["ate_before"] == pytest.approx(0.5, abs=0.1)
        assert found[name]["ate_after"] == pytest.approx(0, abs=0.1)
        assert found[name]["se_before"] == pytest.approx(result.se_before, rel=0.2)
    assert "Cross-check on all 3,000 rows" in str(result) and "Doubly robust: " in str(result)
    assert page(result).row("Doubly robust") and result.passes == passes


def test_unweighted_estimates_are_doublemls_own(learners, monkeypatch):
    from doubleml import DoubleMLIRM, DoubleMLPLR

    models = []
    for kind in (DoubleMLIRM, DoubleMLPLR):
        monkeypatch.setattr(kind, "fit", lambda self, fit=kind.fit: models.append(self) or fit(self))
    found = estimates(repair(table(), QUERY, Target.at_least(0), cross_check=True))
    for name, model in zip(("dr", "dml"), models, strict=True):
        assert (found[name]["ate_before"], found[name]["se_before"]) == pytest.approx((model.coef[0], model.se[0]))


def test_the_worst_case_effect_has_its_known_value(learners):
    frame = table(6000, effect=0)
    frame["y"] += frame["t"] * np.where(frame["region"] == "north", 6, 0)
    result = repair(frame, QUERY, Target.at_most(1), id="id", cross_check=True, bound="none")
    worst = result.cross_check["worst_case"]
    assert (worst["side"], worst["share"]) == ("lowest", 1 - result.removed / 6000)
    truth = 6 * (worst["share"] - (frame["region"] != "north").mean()) / worst["share"]
    assert worst["ate"] == pytest.approx(truth, abs=0.08)
    assert truth < estimates(result)["dr"]["ate_before"] - 0.15


def test_a_sample_keeps_the_removed_rows_and_is_the_same_for_any_blocks(learners, limits):
    limits(cross_check_rows=1500)
    frame = table(12_000, effect=0)
    target = Target.at_most(ols(frame)[0] + 0.02)
    frame.loc[frame.index[frame["t"] == 1][:20], "y"] += 300
    options = {"target": target, "id": "id", "cross_check": True, "bound": "none"}
    result = repair(frame, QUERY, **options)
    assert result.cross_check["removed_used"] == result.removed
    assert f"a weighted sample of {1500 + result.removed:,} of the 12,000 rows" in str(result)
    change = result.ate_before - ols(result.kept_rows)[0]
    for estimate in estimates(result).values():
        assert estimate["ate_before"] - estimate["ate_after"] == pytest.approx(change, rel=0.25)
    assert estimates(result)["ols"]["se_after"] == pytest.approx(result.se_after * 8**0.5, rel=0.15)
    limits(block_rows=1000)
    assert repair(frame.iloc[::-1], QUERY, **options).notes == result.notes


def test_a_sample_that_copies_would_distort_is_refused(learners, limits):
    limits(cross_check_rows=1000)
    frame = table(20_000)
    frame["y"] = frame["y"].clip(lower=0.5)
    result = repair(frame[["t", "y"]], Query("t", "y"), cross_check=True)
    assert result.cross_check["estimates"] == [] and "--id" in str(result) and "--id" in page(result).text


def test_a_tiny_table_gets_no_cross_fitted_estimate(learners):
    frame = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0], "y": [1, 3, 5, -4, 0, 0, 0]})
    result = repair(frame, Query("t", "y"), cross_check=True)
    assert estimates(result)["ipw"]["ate_before"] == pytest.approx(1.25)
    assert estimates(result)["dr"]["ate_before"] is None and "not available" in page(result).text


def test_a_rare_treatment_keeps_its_doubly_robust_error(learners):
    frame = table(20_000, effect=0)
    frame["t"] = (np.random.default_rng(5).random(20_000) < 0.003).astype(int)
    result = repair(frame, QUERY, Target.at_least(-9), cross_check=True)
    assert 0.9 < estimates(result)["dr"]["se_before"] / result.se_before < 2


def test_a_constant_arm_is_cross_checked(learners):
    frame = table(1500).assign(y=lambda f: f.t * (f.y > 2.5))
    result = repair(frame, QUERY, Target.at_least(0), cross_check=True)
    assert estimates(result)["dr"]["ate_before"] == pytest.approx(result.ate_before, abs=2 * result.se_before)
