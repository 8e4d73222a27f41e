"""second_release/ was written by commit 13efad6, and must never be written again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from subcure_spark import cli


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("second_release"), tmp_path / "stored"))


def record_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.parametrize("folder", ["formula", "units", "labelled", "labelled_pattern", "durations", "marks", "typed"])
def test_a_result_is_applied_although_its_file_is_now_read_or_coded_otherwise(folder):
    record = record_in(folder)
    assert cli.main(["apply", folder, record["input"]["source"], "--out=kept.parquet"]) == 0
    kept, removed = pd.read_parquet("kept.parquet"), pd.read_parquet(f"{folder}/removed")
    assert len(removed) == record["removed"] == 60 - len(kept) > 0
    assert kept.merge(removed[[name for name in removed if removed[name].dtype == kept[name].dtype]]).empty


def test_a_config_gives_the_same_record_and_its_history_grows():
    then = record_in("formula")
    assert (
        cli.main(["repair", "table.csv", "--config=audit.toml", "--out=formula", "--overwrite", "--history=history"])
        == 0
    )
    now = record_in("formula")
    assert [now[key] for key in ("query", "fingerprints", "removed")] == [
        then[k] for k in ("query", "fingerprints", "removed")
    ]
    assert set(then) <= set(now) and list(pd.read_parquet("history").removed) == [then["removed"]] * 2
    history = pd.read_parquet("history")
    assert list(history.format) == [1, 2] and list(history.typical_removed) == [
        r["typical_removed"] for r in (then, now)
    ]
    assert json.loads(history.result_json[1])["yardstick"]["method"] == "dealt residuals"


def test_an_offline_sample_is_used():
    flags = ["--treatment=t", "--outcome=y", "--confounders=x,site", "--id=key", "--at-most=0.2", "--neighbors=2"]
    assert cli.main(["repair", "table.csv", *flags, "--method=amplified", "--sample=sample", "--out=new"]) == 0
    assert record_in("new")["search"]["sample_rows"] == 30
