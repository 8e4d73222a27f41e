"""The tutorial's code runs, and prints what the page shows."""

import re
from pathlib import Path

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"


def test_each_step_prints_what_the_page_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    steps, names = re.findall(r"```python\n(.*?)```\s*```text\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL), {}
    for code, shown in steps:
        exec(code, names)
        assert capsys.readouterr().out.startswith(shown)
    assert len(steps) == 3 and "Leaving out one state at a time" in Path("out/beer/report.html").read_text("utf-8")
