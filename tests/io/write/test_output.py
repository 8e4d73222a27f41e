"""Saving and applying: nothing is lost, and output appears whole."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from references import QUERY, study

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.cli import main
from subcure_spark.io import local_folder as staging

FRAME = study(120)
STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def results():
    return [repair(FRAME, QUERY, Target.at_most(limit), id="id") for limit in (0.2, 0.0)]


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch, results):
    monkeypatch.chdir(tmp_path)
    FRAME.to_parquet("in.parquet")
    results[0].save("audit")


def refused(capsys, words, message):
    return main(words) == 2 and message in capsys.readouterr().err


def removed_in(folder):
    return json.loads(Path(folder, "result.json").read_text())["removed"], len(pd.read_parquet(f"{folder}/removed"))


@pytest.mark.parametrize("atomic", [True, False])
def test_output_is_replaced_only_with_overwrite(results, monkeypatch, atomic):
    if not atomic:
        monkeypatch.setattr(staging, "_exchange", lambda *_: False)
    with pytest.raises(InputError, match="--overwrite"):
        results[1].save("audit")
    results[1].save("audit", overwrite=True)
    assert removed_in("audit") == (results[1].removed,) * 2 and sorted(os.listdir()) == ["audit", "in.parquet"]


@pytest.mark.parametrize("foreign", ["mine/notes.txt", "mine/result.json", "mine/removed/a.txt", "audit/notes.txt"])
def test_other_peoples_files_are_never_replaced(results, foreign):
    Path(foreign).parent.mkdir(parents=True, exist_ok=True)
    Path(foreign).write_text("{}")
    with pytest.raises(InputError, match="did not write"):
        results[0].save(Path(foreign).parts[0], overwrite=True)
    assert Path(foreign).read_text() == "{}"


def test_the_working_folder_can_be_the_output(results, monkeypatch):
    monkeypatch.chdir("audit")
    results[1].save(".", overwrite=True)
    assert removed_in(".") == (results[1].removed,) * 2 and len(os.listdir()) == 3


@pytest.mark.parametrize(
    ("source", "out"), [("audit/removed", "audit"), ("audit/removed", "audit/removed/x"), ("in.parquet", ".")]
)
def test_an_output_that_overlaps_the_input_is_refused(capsys, source, out):
    assert refused(capsys, ["repair", source, "--treatment=t", "--outcome=y", "--out", out, "--overwrite"], "overlaps")


KILL = """
import os, sys
from subcure_spark.cli import main
from subcure_spark.io import local_folder
def die(*args, **kwargs):
    os.kill(os.getpid(), 9)
setattr(local_folder, sys.argv[1], die)
main(sys.argv[2:])
"""


@pytest.mark.parametrize(("step", "survivor"), [("write_parquet", 0), ("_exchange", 0), ("_remove", 1)])
def test_a_killed_run_leaves_the_old_output_or_the_new(results, step, survivor):
    words = [
        "repair",
        "in.parquet",
        "--treatment=t",
        "--outcome=y",
        "--confounders=x,group,flag",
        "--out=audit",
        "--overwrite",
    ]
    assert subprocess.run([sys.executable, "-c", KILL, step, *words]).returncode == -9
    assert removed_in("audit") == (results[survivor].removed,) * 2
    assert main(words) == 0 and sorted(os.listdir()) == ["audit", "in.parquet"]


def test_a_half_replaced_folder_is_rejected_and_can_be_rewritten(results, capsys):
    results[1].save("newer")
    shutil.copytree("newer/removed", "audit/removed", dirs_exist_ok=True)
    assert refused(capsys, ["apply", "audit", "in.parquet", "--out", "kept"], "does not match its result.json")
    Path("audit/result.json").unlink()
    results[1].save("audit")
    assert removed_in("audit") == (results[1].removed,) * 2


@pytest.mark.parametrize("out", ["kept", "kept.parquet", "kept.csv"])
def test_apply_writes_the_kept_rows(results, capsys, out):
    FRAME.sample(frac=1, random_state=0).to_parquet("shuffled.parquet", index=False)
    words = ["apply", "audit", "shuffled.parquet", "--out", out]
    assert main(words) == 0
    kept = (pd.read_csv if out.endswith(".csv") else pd.read_parquet)(out).sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(kept, results[0].kept_rows.reset_index(drop=True))
    assert refused(capsys, words, "--overwrite") and main([*words, "--overwrite"]) == 0


def test_apply_never_replaces_its_input_or_a_foreign_file(capsys):
    Path("mine.csv").write_text("a")
    assert refused(capsys, ["apply", "audit", "in.parquet", "--out", "mine.csv", "--overwrite"], "never replaced")
    assert refused(capsys, ["apply", "audit", "in.parquet", "--out", "in.parquet", "--overwrite"], "overlaps")
    assert refused(capsys, ["apply", "audit", "in.parquet", "--out", "audit/kept"], "overlaps")


@pytest.mark.parametrize(
    "change", [lambda f: f[1:], lambda f: f.assign(y=f.y[::-1].to_numpy()), lambda f: f.assign(id=f.id + 1)]
)
def test_apply_refuses_different_data(capsys, change):
    change(FRAME).to_parquet("other.parquet")
    assert refused(capsys, ["apply", "audit", "other.parquet", "--out", "kept"], "different data")
    assert not Path("kept").exists()


def test_apply_refuses_a_closest_attempt(capsys):
    repair(FRAME, QUERY, max_removed=1, out="missed")
    assert refused(capsys, ["apply", "missed", "in.parquet", "--out", "kept"], "not_found")


def test_apply_removes_copies_by_count_and_keeps_formulas_as_text():
    frame = pd.DataFrame({"t": [1] * 10 + [0] * 10, "y": [1] * 6 + [0] * 4 + [1] * 4 + [0] * 6, "note": "=1+1"})
    frame.to_parquet("copies.parquet")
    repair("copies.parquet", Query("t", "y"), out="copies")
    assert main(["apply", "copies", "copies.parquet", "--out", "kept.csv"]) == 0
    assert list(pd.read_csv("kept.csv").note) == ["'=1+1"] * 16


def test_a_result_of_format_1_still_applies():
    assert main(["apply", str(STORED / "result-1"), str(STORED / "table.csv"), "--out", "kept.csv"]) == 0
    assert list(pd.read_csv("kept.csv").y) == [1, 3, -4, 0, 0, 0]


def test_a_newer_format_is_refused(capsys):
    record = json.loads(Path("audit/result.json").read_text())
    Path("audit/result.json").write_text(json.dumps(record | {"format": 4}))
    assert refused(capsys, ["apply", "audit", "in.parquet", "--out", "kept"], "Upgrade")
