"""release_0_1/ was written by commit ff5df24, the first release, and must never be written again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import subcure_spark
from subcure_spark import cli

AUDIT = ["repair", "table.csv", "--config=audit.toml"]


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("release_0_1"), tmp_path / "stored"))


def record_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.parametrize("folder", ["rows", "pattern"])
def test_a_result_folder_is_applied(folder):
    assert cli.main(["apply", folder, "table.csv", "--out=kept.csv"]) == 0
    kept, removed = pd.read_csv("kept.csv").key, pd.read_parquet(f"{folder}/removed").key
    assert len(removed) == record_in(folder)["removed"] > 0 and sorted([*kept, *removed]) == list(range(60))


@pytest.mark.parametrize(
    ("folder", "flags"), [("rows", []), ("pattern", ["--mode=pattern", "--max-predicates=2", "--at-most=0.4"])]
)
@pytest.mark.full_search
def test_a_config_gives_the_same_record_and_may_replace_its_folder(folder, flags):
    then = record_in(folder)
    assert cli.main([*AUDIT, *flags, f"--out={folder}", "--overwrite"]) == 0
    now = record_in(folder)
    for key in ("query", "target", "fingerprints", "removed", "lower_bound", "pattern"):
        assert now[key] == then[key], key
    options = [record["input"].pop("options") for record in (now, then)]
    for new, old in [options, *((now[key], then[key]) for key in ("settings", "input"))]:  # these may gain keys
        assert new == new | old
    assert set(then) <= set(now) and now["ate_after"] == pytest.approx(then["ate_after"], rel=1e-9)


def test_an_offline_sample_is_used_and_drawn_again_alike():
    assert cli.main([*AUDIT, "--method=amplified", "--sample=sample", "--neighbors=2", "--out=new"]) == 0
    assert (record_in("new")["status"], record_in("new")["search"]["sample_rows"]) == ("reached", 30)
    assert (
        cli.main(["sample", "table.csv", "--columns=t,y,x,site", "--id=key", "--sample-share=0.5", "--out=again"]) == 0
    )
    assert Path("again/sample.json").read_text() == Path("sample/sample.json").read_text()


def test_a_history_grows():
    assert cli.main([*AUDIT, "--history=history"]) == 0
    history = pd.read_parquet("history")
    assert list(history.removed) == [record_in("rows")["removed"]] * 2 and list(history.format) == [1, 2]
    assert len({tuple(pd.read_parquet(file).columns) for file in Path("history").iterdir()}) == 1
    assert json.loads(history.result_json[1])["typical_removed"] > 0


def test_the_public_names_keep_their_paths():
    released = {"DataChangedError", "FragileError", "InputError", "Query", "Result", "SubcureError", "Target", "repair"}
    assert all(callable(getattr(subcure_spark, name)) for name in released)
    assert all(callable(getattr(cli, name)) for name in ("run", "job", "databricks"))
