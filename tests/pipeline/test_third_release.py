"""third_release/ was written by commit 4cd8680, and must never be written again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from subcure_spark import cli

FOLDERS = sorted(file.parent.name for file in Path(__file__).with_name("third_release").glob("*/result.json"))


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("third_release"), tmp_path / "stored"))


def record_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_result_is_applied_although_its_audit_would_now_be_refused(folder):
    record = record_in(folder)
    assert cli.main(["apply", folder, record["input"]["source"], "--out=kept.parquet"]) == 0
    kept, removed = pd.read_parquet("kept.parquet"), pd.read_parquet(f"{folder}/removed")
    assert len(removed) == record["removed"] == record["rows"] + record["rows_excluded"] - len(kept) > 0
    assert kept.merge(removed[[name for name in removed if removed[name].dtype == kept[name].dtype]]).empty


def test_a_config_gives_the_same_record_and_its_history_grows():
    then = record_in("plain")
    assert (
        cli.main(["repair", "table.csv", "--config=audit.toml", "--out=plain", "--overwrite", "--history=history"]) == 0
    )
    now = record_in("plain")
    assert all(now[key] == then[key] for key in ("query", "fingerprints", "removed")) and set(then) <= set(now)
    assert list(pd.read_parquet("history").removed) == [then["removed"]] * 2


def test_an_offline_sample_is_used():
    flags = ["--config=audit.toml", "--at-most=0.2", "--neighbors=2", "--method=amplified", "--sample=sample"]
    assert cli.main(["repair", "table.csv", *flags, "--out=new"]) == 0
    assert record_in("new")["search"]["sample_rows"] == len(pd.read_parquet("sample/rows"))
