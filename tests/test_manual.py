"""The code of the README and the guides runs, and prints what those pages show."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from subcure_spark import __version__, cli

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.full_search


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Returns how many outputs were compared. A TOML block is saved under the name that the page gave last."""
    monkeypatch.chdir(tmp_path)

    def run(page, status=0):
        text, names, compared = (ROOT / page).read_text("utf-8"), {}, 0
        for block in re.finditer(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            language, code = block.groups()
            if language == "python":
                exec(code, names)
            elif language == "toml":
                Path(re.findall(r"`(\w+\.toml)`", text[: block.start()])[-1]).write_text(code)
            elif language == "shell" and code.startswith("subcure "):
                assert cli.main(shlex.split(code)[1:]) == status
            elif language == "text":
                printed = re.sub(" +\n", "\n", capsys.readouterr().out)
                assert doctest.OutputChecker().check_output(code, printed, doctest.ELLIPSIS), printed
                compared += 1
        return compared

    return run


def report(folder):
    return Path(folder, "report.html").read_text("utf-8")


def test_the_readme(follow):
    assert follow("README.md") == 1


def test_the_appendix(follow):
    assert follow("docs/guides/paper.md") == 5 and Path("fragility.pdf").exists() and Path("fragility.tex").exists()
    assert "Leaving out one state at a time" in report("out/beer") and "since adoption" in report("out/castle")
    assert "balance" in report("out/smoking").lower()


def test_the_online_experiment(follow):
    assert follow("docs/guides/experiment.md", status=3) == 2
    history = pd.read_parquet("history").set_index("claim")
    assert history.gate_tripped.to_dict() == {"spend": True, "orders": False} and Path("audits/index.html").exists()


def test_any_other_analysis(follow, monkeypatch):
    monkeypatch.setattr("subcure_spark.problem.calls.WORTH_PROCESSES", float("inf"))  # each would import the libraries
    assert follow("docs/guides/functions.md") == 2


def test_the_clinical_trial(follow):
    assert follow("docs/guides/trial.md") == 1


def test_the_changelog_begins_with_this_version():
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1] == __version__


def test_progress_is_logged_only_on_request():
    """As in a guide, where importing pyfixest sets the root logger to INFO."""
    code = """
import logging, pandas, subcure_spark as s
logging.basicConfig(level=logging.INFO)
frame = pandas.DataFrame({"t": [1, 1, 1, 0, 0], "y": [1, -1, 5, 0, 0]})
s.repair(frame, s.Query("t", "y"))
logging.warning("asking")
logging.getLogger("subcure_spark").setLevel(logging.INFO)
s.repair(frame, s.Query("t", "y"))
"""
    before, after = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.split("asking")
    assert "Pass" not in before and "Pass 1" in after
