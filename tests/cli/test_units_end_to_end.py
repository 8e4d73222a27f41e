import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from models import fixest, panel

from subcure_spark import Query, Target, repair
from subcure_spark.cli import main
from subcure_spark.results.wording import item_noun

QUERY = Query("t", "y", ["x"], cluster_by="state")
FRAME = panel(600, units=20, effect=-0.17).drop(columns="id")
FRAME = FRAME.assign(state=("<b>" + FRAME.unit.astype(str)).mask(FRAME.index < 7), x=FRAME.x.mask(FRAME.index > 560))
AUDIT = ["repair", "in.csv", "--treatment=t", "--outcome=y", "--confounders=x", "--cluster-by=state", "--unit=STATE"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("in.csv", index=False)


def test_summary_report_history_and_apply(capsys):
    assert main([*AUDIT, "--out=out", "--history=log"]) == 0
    assert main(["apply", "out", "in.csv", "--out=kept.parquet"]) == 0
    record, page = json.loads(Path("out/result.json").read_text()), Path("out/report.html").read_text()
    removed, kept, units = pd.read_parquet("out/removed"), pd.read_parquet("kept.parquet"), record["units"]
    assert (units["column"], units["count"], units["removed"]) == ("state", 20, removed.state.nunique())
    assert (
        Query(**record["query"]) == replace(QUERY, treated=1)
        and record["rows_excluded"] == 46
        and len(kept) + len(removed) == 600
    )
    assert kept.x[kept.state.isin(removed.state)].isna().all() and record["lower_bound"] is None
    assert (record["ate_after"], record["se_after"]) == pytest.approx(fixest(kept.dropna(), QUERY))
    assert json.loads(pd.read_parquet("log").result_json[0])["units"] == units

    for text in (capsys.readouterr().out, page):
        assert f"Removing {units['removed']} of 20 states ({len(removed)} rows) moves" in text
        assert "Leaving out one state at a time" in text and "state: 7" in text and "failed" not in text
    assert "&lt;b&gt;" in page and "States removed" in page and "Random deletion" not in page
    assert [point["units"] for point in record["curve"]] == list(range(units["removed"] + 1))
    without_first = FRAME[FRAME.state != units["leading"][0]["unit"]].dropna()
    assert (record["curve"][1]["ate"], record["curve"][1]["se"]) == pytest.approx(fixest(without_first, QUERY))


def test_apply_refuses_other_units():
    assert main([*AUDIT[:5], "--unit=state", "--out=out"]) == 0
    FRAME.assign(state=FRAME.state.replace("<b>3", "<b>4")).to_csv("in.csv", index=False)
    assert main(["apply", "out", "in.csv", "--out=kept.parquet"]) == 2


def test_the_gate_counts_units(capsys):
    removed = repair(FRAME, QUERY, unit="state").units["removed"]
    assert main([*AUDIT, f"--fail-if-fragile={5 * removed - 0.1}%"]) == 0
    assert main([*AUDIT, f"--fail-if-fragile={5 * removed}%"]) == 3
    assert f"removing {removed} states ({5 * removed}.0%)" in capsys.readouterr().err


def test_hidden_rows_hide_the_units():
    assert main([*AUDIT, "--out=out", "--hide-rows"]) == 0
    assert "&lt;b&gt;" not in Path("out/report.html").read_text()


def test_a_target_that_is_met_counts_the_units():
    result = repair(pa.Table.from_pandas(FRAME), QUERY, Target.at_most(99), unit="state", out="out")
    assert (result.status, result.units["count"], result.removed_units.num_rows) == ("already_met", 20, 0)
    assert repair(FRAME, QUERY).removed_units is None and not result.warnings


@pytest.mark.parametrize(
    ("column", "noun"),
    [("user_id", "users"), ("userId", "users"), ("Country", "countries"), ("day", "days")]
    + [("villnum", "villnum values"), ("statefips", "statefips values"), ("store no.", "'store no.' values")],
)
def test_units_are_called_by_their_column(column, noun):
    assert item_noun(column, 2) == noun
