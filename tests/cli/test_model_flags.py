import json

import pandas as pd
import pytest
from models import fixest, panel

from subcure_spark import InputError, Query, repair
from subcure_spark.cli import main
from subcure_spark.cli.arguments import parse

FRAME = panel().assign(w=lambda rows: rows.w.mask(rows.id < 20, 0))
ROLES = {"weights": "w", "cluster_by": "region", "errors": "hc0", "fixed_effects": ["unit"], "instruments": ["z"]}
QUERY = Query("dose", "y", ["x"], **ROLES, continuous=True)
CONFIG = """
treatment = "dose"
outcome = "y"
confounders = ["x"]
weights = "W"
cluster-by = "region"
errors = "hc0"
fixed-effects = ["unit"]
instruments = ["z"]
continuous = true
"""


@pytest.mark.parametrize("mode", ["rows", "pattern"])
def test_a_config_its_history_report_and_apply(mode, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("in.csv", index=False, sep=";", decimal=",")
    (tmp_path / "audit.toml").write_text(CONFIG)
    aim = f"--at-most={fixest(FRAME[20:], QUERY)[0] - 0.03}"
    assert main(["repair", "in.csv", "--config=audit.toml", aim, f"--mode={mode}", "--out=out", "--history=log"]) == 0
    assert main(["apply", "out", "in.csv", "--out=kept.parquet"]) == 0
    record, kept = json.loads((tmp_path / "out/result.json").read_text()), pd.read_parquet("kept.parquet")
    assert Query(**record["query"]) == QUERY and (kept.w == 0).sum() == 20
    assert (record["ate_after"], record["se_after"]) == pytest.approx(fixest(kept[kept.w > 0], QUERY))
    assert json.loads(pd.read_parquet("log").result_json[0])["query"] == record["query"]
    for text in (capsys.readouterr().out, (tmp_path / "out/report.html").read_text()):
        assert "Effect of one unit of dose on y (2SLS)" in text and "Fixed effects: unit (40). Instruments: z." in text
    assert "dose above" in text and "failed" not in text


def test_an_empty_value_leaves_a_role_unset():
    flags = ["--weights=", "--cluster-by=", "--errors=", "--sample=", "--fixed-effects=", "--continuous=False"]
    _, values = parse(["repair", "in.csv", "--treatment=t", "--outcome=y", *flags])
    assert not {"weights", "cluster_by", "errors", "sample"} & set(values) and values["continuous"] is False


@pytest.mark.parametrize("typed", ["--cluster=unit", "--clustered=unit", "--cluster_by=unit", "--clusters=unit"])
def test_a_mistyped_cluster_flag_leads_to_cluster_by(typed, capsys):
    assert main(["repair", "in.csv", "--treatment=t", "--outcome=y", typed]) == 2
    message = capsys.readouterr().err
    assert "--cluster-by" in message and "'--clusters'" not in message


def test_so_does_a_mistyped_keyword():
    with pytest.raises(InputError, match="Query\\(.*cluster_by="):
        repair(FRAME, Query("t", "y"), cluster="unit")
    with pytest.raises(InputError, match="Query\\(.*weights="):
        repair(FRAME, Query("t", "y"), weights="w")
