import doctest
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from references import QUERY, ols, study

from subcure_spark import FragileError, InputError, api, cli, repair
from subcure_spark.cli import main
from subcure_spark.cli.arguments import parse
from subcure_spark.results.summary import repair_words
from subcure_spark.spec import query, target

ROOT = Path(__file__).parents[2]
ASK = ["repair", "in.parquet", "--treatment", "t", "--outcome", "y", "--confounders", "x,group,flag"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study(200).to_parquet("in.parquet")


def as_json(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_result_folder_follows_the_contract(capsys):
    printed = as_json(capsys, *ASK, "--id", "id", "--out", "audit")
    record, removed = json.loads(Path("audit/result.json").read_text()), pd.read_parquet("audit/removed")
    frame = pd.read_parquet("in.parquet")
    assert printed == record and sorted(os.listdir("audit")) == ["removed", "report.html", "result.json"]
    assert (record["format"], record["status"], record["rows"], record["pattern"]) == (3, "reached", 200, None)
    assert {"query", "target", "settings", "version", "engine", "passes", "seconds", "warnings"} <= set(record)
    pd.testing.assert_frame_equal(removed, frame[frame.id.isin(removed.id)].reset_index(drop=True))
    assert (record["ate_after"], record["se_after"]) == pytest.approx(ols(frame[~frame.id.isin(removed.id)]))


@pytest.mark.parametrize(
    ("before", "after", "removed", "rows", "words"),
    [
        (0.1302, 0.00984, 41, 1000, "Removing 41 of 1,000 rows (4.1%) moves the effect from 0.130 to 0.010."),
        (13236.2, 8269.4, 66, 38090, "Removing 66 of 38,090 rows (0.17%) moves the effect from 13,236 to 8,269."),
        (4.55, -0.00031, 1, 16560, "Removing 1 of 16,560 rows (0.0060%) moves the effect from 4.55 to -0.00031."),
        (-6.3661, -6.3668, 9, 90, "Removing 9 of 90 rows (10.0%) moves the effect from -6.3661 to -6.3668."),
    ],
)
def test_the_verdict_shows_the_digits_that_matter(before, after, removed, rows, words):
    record = replace(repair(study(), QUERY)._record, ate_before=before, ate_after=after, removed=removed, rows=rows)
    assert repair_words(record) == words


@pytest.mark.parametrize("flags", [["--at-most", "-1e-3"], ["--at-most=-1e-3"], ["--at-most", "-.001"]])
def test_negative_numbers_work_in_every_form(flags):
    assert float(parse([*ASK, *flags])[1]["at_most"]) == -0.001


def test_switches_take_true_and_false_and_the_input_may_come_last():
    _, values = parse(["repair", "--overwrite=false", "--json", "in.csv", "--treatment=t", "--outcome", "y"])
    assert (values["overwrite"], values["json"], values["input"]) == (False, True, "in.csv")


def test_flags_win_over_the_config_file(capsys):
    Path("a.toml").write_text(
        'input = "in.parquet"\ntreatment = "t"\noutcome = "y"\nconfounders = ["x"]\ntreated = true\n'
        'target = 0.1\nepsilon = 0.05\nmax-removed = 90\nestimator = "ipw"\n'
    )
    saved = as_json(capsys, "repair", "--config", "a.toml")
    assert (saved["target"]["value"], saved["settings"]["estimator"], saved["search"]["most_removed"]) == (
        0.1,
        "ipw",
        90,
    )
    changed = as_json(capsys, "repair", "--config=a.toml", "--estimator", "ols", "--at-least", "1")
    assert (changed["target"]["kind"], changed["settings"]["estimator"]) == ("at-least", "ols")


@pytest.mark.parametrize(
    ("text", "words"),
    [("epsilom = 1", "Did you mean 'epsilon'"), ("a = ", "not valid TOML"), ("config-version = 2", "Upgrade")],
)
def test_a_bad_config_file_is_explained(capsys, text, words):
    Path("a.toml").write_text(text)
    assert main([*ASK, "--config", "a.toml"]) == 2 and words in capsys.readouterr().err


def test_the_example_config_runs(capsys):
    names = {"t": "morekids", "y": "work", "x": "age", "group": "afam", "flag": "hispanic"}
    study(200).rename(columns=names).assign(other=0).to_parquet("fertility.parquet")
    record = as_json(capsys, "repair", "fertility.parquet", "--config", str(ROOT / "conf" / "audit.toml"))
    assert record["query"]["treatment"] == "morekids" and record["status"] == "reached"


def test_fail_if_fragile_exits_3_after_saving(capsys):
    removed = as_json(capsys, *ASK)["removed"]
    assert main([*ASK, f"--fail-if-fragile={removed / 2}%", "--out", "audit"]) == 3
    assert "Removing" in capsys.readouterr().out and Path("audit/result.json").exists()
    assert main([*ASK, f"--fail-if-fragile={removed / 2 - 0.01}%"]) == 0
    assert main([*ASK, "--at-least=0", "--fail-if-fragile=0%"]) == 3
    assert main([*ASK, "--max-removed=1", "--fail-if-fragile=100%"]) == 0
    with pytest.raises(FragileError) as raised:
        repair("in.parquet", QUERY, fail_if_fragile="50%")
    assert raised.value.result.removed == removed


def test_history_gains_one_row_per_run(capsys):
    records = [as_json(capsys, *ASK, f"--at-most={limit}", "--history", "log") for limit in (0.3, 0.2)]
    history = pd.read_parquet("log").sort_values("finished_at")
    assert list(history.removed) == [record["removed"] for record in records]
    assert list(history.target) == ["at most 0.3", "at most 0.2"]
    Path("other").mkdir()
    study(10).to_parquet("other/data.parquet")
    assert main([*ASK, "--history", "other"]) == 2 and os.listdir("other") == ["data.parquet"]


def test_an_option_without_effect_is_refused(capsys):
    assert main([*ASK, "--penalty", "1"]) == 2
    assert "--penalty has no effect with --estimator ols." in capsys.readouterr().err


def test_progress_goes_to_standard_error(capsys, monkeypatch):
    monkeypatch.setattr(cli.entry_points, "QUIET_SECONDS", 0)
    main(ASK)
    printed = capsys.readouterr()
    assert "Pass 2: fitting the model" in printed.err and "Pass" not in printed.out


def test_the_databricks_entry_point_raises_and_never_exits(monkeypatch):
    monkeypatch.setattr(
        sys, "argv", ["task", "--input=in.parquet", "--command=repair", *ASK[2:], "--engine=local", "--out=a"]
    )
    assert cli.databricks() is None and Path("a/result.json").exists()
    with pytest.raises(InputError, match="--overwrite"):
        cli.databricks()


@pytest.mark.parametrize("words", [["--help"], ["repair", "--help"], [*ASK, "--target=0"], [*ASK, "--seed=x"]])
def test_help_and_usage_errors_import_nothing_heavy(words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "subcure_spark", *words], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == (0 if "--help" in words else 2) and "subcure_spark.cli" in imported
    assert not imported & {"pyspark", "sklearn", "matplotlib", "pygal", "numpy", "pyarrow", "pandas"}


def test_spark_without_java_names_the_remedy():
    pytest.importorskip("pyspark")
    env = {name: value for name, value in os.environ.items() if name != "JAVA_HOME" and "SPARK" not in name}
    command = [sys.executable, "-m", "subcure_spark", *ASK, "--engine=spark"]
    done = subprocess.run(command, capture_output=True, text=True, env=env | {"PATH": ""})
    assert done.returncode == 2 and "Install Java" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("module", [api, query, target])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_a_closed_pipe_changes_nothing(tmp_path):
    (tmp_path / "in.csv").write_text("t,y\n1,1\n1,3\n1,-2\n0,0\n0,1\n")
    words = ["repair", tmp_path / "in.csv", "--treatment=t", "--outcome=y", "--fail-if-fragile=50%"]
    with subprocess.Popen(
        [sys.executable, "-m", "subcure_spark", *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdout.close()
        assert b"The gate calls it fragile" in run.stderr.read() and run.wait() == 3
