"""An experiment from the command line: its config, its words, and applying its repair."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt
from margins import experiment

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.cli import main
from subcure_spark.pipeline.checks import p_value

FRAME = experiment()
ARMS = ["--treatment=arm", "--treated=b", "--control=a"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(y=FRAME.y.where(FRAME.id >= 30)).to_csv("in.csv", index=False)
    return pd.read_csv("in.csv")


def test_a_lift_is_given_and_shown_as_a_percentage(table, capsys):
    assert main(["repair", "in.csv", *ARMS, "--outcome=y", "--effect=lift", "--at-most", "2%", "--out=out"]) == 0
    means, words, page = table.groupby("arm").y.mean(), capsys.readouterr().out, Path("out/report.html").read_text()
    for text in (f"the lift from {means.b / means.a - 1:.1%} to", "at most 2%", f"{means.b:.2f}", f"{means.a:.2f}"):
        assert text in words and text in page
    missing, others = ((table.y.isna() & (table.arm != "c")).sum(), (table.arm == "c").sum())
    assert f"missing values: {missing} rows (y: {missing}). Excluded in other arms: {others} rows." in words
    assert json.loads(Path("out/result.json").read_text())["target"]["value"] == 0.02


def test_a_percentage_is_only_for_a_lift():
    assert Target.near("1.5%", "0.1%") == Target.near(0.015, 0.001)
    with pytest.raises(InputError, match="only for --effect lift"):
        repair(FRAME, Query("t", "y"), Target.at_most("2%"))
    with pytest.raises(InputError, match="finite number"):
        Target.at_most("much%")


@pytest.mark.parametrize("model", [["--outcome=y"], ["--formula=y ~ arm*past"]])
@pytest.mark.parametrize("way", [[], ["--unit=day"], ["--mode=pattern", "--pattern-columns=day,group"]], ids=str)
def test_apply_leaves_the_other_arms_alone(table, model, way, capsys):
    asked = ["in.csv", *ARMS, *model, "--denominator=sessions", "--effect=lift", "--json"]
    main(["repair", *asked, "--at-least=0"])
    limit = json.loads(capsys.readouterr().out)["ate_before"] - 0.005
    assert main(["repair", *asked, f"--at-most={limit}", *way, "--out=out"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert main(["apply", "out", "in.csv", "--out=kept.csv"]) == 0
    kept = pd.read_csv("kept.csv")
    assert len(table) - len(kept) == result["removed"] > 0 and (kept.arm == "c").sum() == (table.arm == "c").sum()
    capsys.readouterr(), main(["repair", "kept.csv", *asked[1:], "--at-least=0"])
    assert json.loads(capsys.readouterr().out)["ate_before"] == pytest.approx(result["ate_after"])


def test_arms_may_be_numbers_and_need_no_treated_among_two():
    coded = FRAME.assign(arm=FRAME.arm.map({"a": 2, "b": 0, "c": 1}))
    expected = repair(FRAME[FRAME.arm != "c"], Query("t", "y", ["past"])).ate_before
    queries = [
        Query("arm", "y", ["past"], "0", control="2"),
        Query("C(arm)[T.0]", formula="y ~ C(arm) + past", control=2),
    ]
    queries.append(Query("arm", formula="y ~ arm + past", treated=0, control=2))
    assert [repair(coded, query).ate_before for query in queries] == pytest.approx([expected] * 3)
    assert repair(coded[coded.arm != 1], Query("arm", "y", ["past"], control=2)).ate_before == pytest.approx(expected)


@pytest.mark.parametrize(("unit", "things"), [(None, "rows"), ("user", "users")])
def test_a_repair_that_unbalances_the_arms_gets_a_warning(unit, things):
    def warnings(lift, rows=4_000):
        frame = experiment(4_000, lift=lift).assign(user=lambda f: f.id // 2, t=lambda f: f.id // 2 % 2)
        frame["y"] = np.random.default_rng(0).exponential(1 + lift * frame.t)
        frame = frame[(frame.t == 0) | (frame.id < rows)]
        return [text for text in repair(frame, Query("t", "y", effect="lift"), unit=unit).warnings if "ratio" in text]

    assert f"control {things} do not fit a split of 1:1" in warnings(1.0)[0]
    assert warnings(0.1) == warnings(1.0, 3_300) == []  # it still passes, or it failed before


def test_the_sample_ratio_test_is_that_of_tea_tasting():
    frame = pd.DataFrame({"arm": [1] * 2_100 + [0] * 3_900})
    expected = tt.SampleRatio(0.5, method="norm", correction=False).analyze(frame, 0, 1, "arm").pvalue
    assert p_value(np.array([2_100, 3_900]), 1 / 3) == pytest.approx(expected)


def test_the_example_config_audits_each_metric(tmp_path, capsys):
    from benchmarks.checkout import synthetic_checkout

    synthetic_checkout(rows=6_000).to_parquet(table := tmp_path / "checkout.parquet")
    config = Path(__file__).parents[2] / "conf" / "experiment.toml"
    assert main(["repair-many", str(table), f"--config={config}", "--json", "--fail-below-typical="]) == 0
    results = json.loads(capsys.readouterr().out)
    assert len(results) == 4 and all(each["arms_before"] and each["units"] for each in results.values())
