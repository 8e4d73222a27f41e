"""What --help shows."""

import re
import shlex
from pathlib import Path

import pytest
from references import study

from subcure_spark.cli import main
from subcure_spark.cli.commands import COMMANDS
from subcure_spark.spec.fields import flag


def help_of(capsys, *words):
    with pytest.raises(SystemExit):
        main([*words, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_it_opens_with_two_examples_and_a_few_options(capsys, command):
    text = help_of(capsys, *command)
    first, second = re.findall(r"^(\w[^\n]*):\n((?:  .*\n)+)", text, re.MULTILINE)[:2]
    assert first[0] == "examples" and first[1].count("  subcure ") == 2
    assert second[0].startswith("common options") and 2 <= len(re.findall("^  --", second[1], re.MULTILINE)) <= 8
    assert "TEXT" not in text


@pytest.mark.parametrize("command", COMMANDS)
def test_each_option_stands_once_and_only_columns_are_called_so(capsys, command):
    listed = re.findall(r"^  (--[\w-]+) ?(\S*)", help_of(capsys, command), re.MULTILINE)
    options = {flag(item.name): item for item in COMMANDS[command].options}
    assert sorted(name for name, _ in listed) == sorted([*options, "--config"])
    columns = {name for name, item in options.items() if "role" in item.metadata or name.endswith("columns")}
    columns |= {"--id", "--on", "--unit", "--categorical", "--numeric"} & set(options)
    assert {name for name, placeholder in listed if placeholder.startswith("COL")} == columns


def test_the_examples_run_as_they_are_printed(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = study(200).rename(columns={"t": "coupon", "y": "spend", "x": "age", "group": "region"})
    table.assign(user=table.id // 10).to_csv("sales.csv", index=False)
    Path("claims.toml").write_text(
        'treatment = "coupon"\noutcome = "spend"\n[claims.plain]\n[claims.adjusted]\nconfounders = ["age"]\n'
    )
    for command in COMMANDS:
        for example in re.findall(r"^  subcure (.*)", help_of(capsys, command).replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(example)) == 0, capsys.readouterr().err
    assert all(map(Path.exists, map(Path, ["audit/report.html", "audits/index.html", "kept.csv", "half/sample.json"])))
