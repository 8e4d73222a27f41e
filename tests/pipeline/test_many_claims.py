import json
import os
import re
import threading
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from models import panel

from subcure_spark import ClaimsError, FragileError, InputError, Query, Target, cli, repair, repair_many
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.io.read import opening

PLAIN = Query("t", "y", ["x"])
CLAIMS = {
    "plain": {"query": PLAIN},
    "ipw": {"query": PLAIN, "estimator": "ipw", "target": Target.lose_significance()},
    "effects": {"query": Query("t", "y", ["x"], fixed_effects=["unit"], cluster_by="unit")},
    "other effects": {"query": Query("t", "y", ["x"], fixed_effects=["period"], weights="w")},
    "units": {"query": PLAIN, "unit": "region", "bound": "none"},
    "formula": {"query": Query.from_formula("y ~ t + I(x**2) + C(group)", "t")},
    "pattern": {"query": PLAIN, "mode": "pattern", "pattern_columns": ["group", "period"]},
    "met": {"query": PLAIN, "target": Target.at_least(-5)},
}
CONFIG = 'outcome = "y"\ntreatment = "t"\nconfounders = ["x"]\nid = "id"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel(300).to_parquet("in.parquet")


def answer(result):
    """All of the record but the cost, to the digits that do not depend on the blocks."""
    record = json.loads(result.to_json(), parse_float=lambda text: float(f"{float(text):.6g}"))
    return {key: value for key, value in record.items() if key not in ("seconds", "passes")}


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **named: calls.append(args) or original(*args, **named))
    return calls


def run(config, *flags):
    Path("claims.toml").write_text(config, encoding="utf-8")
    return cli.main(["repair-many", "in.parquet", "--config=claims.toml", "--out=out", *flags])


def saved(name):
    return json.loads(Path("out", name, "result.json").read_text())


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("wave", [3, 16])
def test_each_claim_gets_the_answer_that_it_gets_alone(wave, limits):
    limits(wave_claims=wave)
    table = panel(900, units=300)
    together = repair_many(table, CLAIMS, id="id")
    assert list(together) == list(CLAIMS)
    for name, claim in CLAIMS.items():
        alone = repair(table, id="id", **claim)
        assert answer(together[name]) == answer(alone) and together[name].curve == alone.curve
        pd.testing.assert_frame_equal(together[name].kept_rows, alone.kept_rows)


def test_the_table_is_scanned_as_often_as_for_the_longest_claim(monkeypatch):
    scans = counting(monkeypatch, LocalTable, "_scan")
    results = repair_many(panel(300), {y: {"query": Query("t", y, ["x"])} for y in ("y", "dose", "z", "w")})
    assert len(scans) == max(result.passes for result in results.values())


@pytest.mark.usefixtures("one_start")
def test_filters_and_large_effects_share_spark_s_passes(spark, limits, monkeypatch):
    limits(rest_rows=200, duplicate_rows=20)
    frame = spark.createDataFrame(panel(900, units=300)).repartition(3)
    claims = {name: CLAIMS[name] for name in ("plain", "effects")}
    claims |= {f"early {name}": claim | {"where": "period < 4"} for name, claim in claims.items()}
    cached = spark.sparkContext._jsc.getPersistentRDDs().size() if hasattr(spark, "_jsc") else None
    scans = counting(monkeypatch, SparkTable, "_scan")
    together = repair_many(frame, claims, id="id", out="out")
    assert len(scans) < 0.7 * sum(result.passes for result in together.values())
    assert cached is None or spark.sparkContext._jsc.getPersistentRDDs().size() == cached
    for name in ("plain", "early effects"):
        alone = repair(frame, id="id", out=f"alone/{name}", **claims[name])
        assert answer(together[name]) == answer(alone)
        assert together[name].kept_rows.count() == 900 - alone.removed


def test_a_filter_that_fails_in_a_pass_takes_no_other_claim_with_it(spark):
    claims = {"bad": {"query": PLAIN, "where": "raise_error('no') is null"}, "good": {"query": PLAIN}}
    claims["unknown"] = {"query": PLAIN, "where": "nothing > 1"}
    with pytest.raises(ClaimsError) as raised:
        repair_many("in.parquet", claims, engine="spark")
    good = raised.value.results["good"]
    assert list(raised.value.failures) == ["bad", "unknown"] and good.removed == repair("in.parquet", PLAIN).removed
    assert any("audited alone" in note for note in good.notes)


def test_a_file_is_read_again_only_for_a_claim_that_types_it_otherwise(monkeypatch):
    panel(300).assign(won=lambda rows: np.where(rows.y > 0, "yes", "no"), bad="5 kg").to_csv("in.csv", index=False)
    claims = {y: {"query": Query("t", y, ["x"])} for y in ("bad", "y", "won", "dose")}
    reads = counting(monkeypatch, opening, "read_local")
    with pytest.raises(ClaimsError, match="'bad'.*unit") as raised:
        repair_many("in.csv", claims)
    assert len(reads) == 3
    for name, result in raised.value.results.items():
        alone = repair("in.csv", **claims[name])
        assert answer(result) == answer(alone) and result.removed_rows == alone.removed_rows


def test_bad_claims_of_every_kind_are_listed_and_the_others_saved(capsys):
    panel(300).assign(none=0, endless=np.inf).to_parquet("in.parquet")
    bad = {"arm": 'treatment = "none"', "kernel": 'outcome = "endless"', "column": 'outcome = "nope"'}
    bad |= {"key": "estimater = 1", "value": 'seed = "a"', "target": "epsilon = 1", "place": 'out = "x"'}
    config = CONFIG + "".join(f"[claims.{name}]\n{line}\n" for name, line in bad.items())
    assert run(config + '[claims.good]\n[claims.gated]\nfail-if-fragile = "50%"', "--history=history") == 2
    said, index = capsys.readouterr(), Path("out/index.html").read_text()
    assert all(f"'{name}': " in said.err and f"<b>{name}</b> was not audited" in index for name in bad)
    assert "1 of 9 claims tripped a gate" in said.err and "good" in said.out
    assert sorted(os.listdir("out")) == ["gated", "good", "index.html"]
    history = pd.read_parquet("history")
    assert (
        list(history.claim) == ["good", "gated"]
        and list(history.typical_removed) == [saved("good")["typical_removed"]] * 2
    )
    assert cli.main(["apply", "out/good", "in.parquet", "--out=kept.parquet"]) == 0
    assert len(pd.read_parquet("kept.parquet")) == 300 - saved("good")["removed"]


def test_gates_apply_to_each_claim():
    claims = {"open": {"fail_if_fragile": "0%"}, "shut": {}}
    with pytest.raises(FragileError, match="1 of 2 claims.*\n.*'shut'") as raised:
        repair_many("in.parquet", claims, query=PLAIN, fail_if_fragile="50%")
    assert list(raised.value.results) == ["open", "shut"] and raised.value.result is raised.value.results["shut"]
    assert run(CONFIG + "[claims.a]", "--fail-if-fragile=50%") == 3


def test_a_claim_s_keys_replace_the_defaults_that_they_contradict(capsys):
    config = CONFIG + 'target = 0\nepsilon = 0.1\nweights = "w"\nseed = 1\n[claims.a]\n'
    config += '[claims.b]\ngoal = "reverse"\nformula = "y ~ t + z"\nweights = ""\nseed = 3'
    assert run(config, "--seed=2", "--json") == 0
    a, b = json.loads(capsys.readouterr().out).values()
    assert (a["target"]["kind"], a["query"]["weights"], a["settings"]["seed"]) == ("near", "w", 2)
    assert (b["target"]["kind"], b["query"]["confounders"], b["settings"]["seed"]) == ("reverse", ["z"], 3)
    assert "weights" not in b["query"] and b == saved("b")


@pytest.mark.parametrize(
    "name",
    [
        "..",
        "../up",
        "a/b",
        "a\\b",
        "/abs",
        "%2e%2e",
        ".hidden",
        "",
        "c:",
        "a\0",
        "x" * 300,
        "INDEX.html",
        "GOOD",
        "link",
    ],
)
def test_a_name_never_leads_outside_the_folder(name, tmp_path):
    Path("outside").mkdir()
    Path("out").mkdir()
    Path("out/link").symlink_to(tmp_path / "outside")
    with pytest.raises(ClaimsError) as raised:
        repair_many("in.parquet", {"good": {}, name: {}}, query=PLAIN, out=(tmp_path / "out").as_uri(), max_removed=1)
    assert list(raised.value.failures) == [name]
    written = {file.parts[:2] for file in Path().rglob("*") if file.is_file()}
    assert written == {("in.parquet",), ("out", "good"), ("out", "index.html")}


def test_earlier_output_needs_overwrite_and_a_foreign_index_is_never_replaced(capsys):
    config = CONFIG + "[claims.a]"
    assert [run(config), run(config), run(config, "--overwrite")] == [0, 2, 0]
    Path("out/index.html").write_text("mine")
    assert run(config, "--overwrite") == 2 and "did not write" in capsys.readouterr().err
    assert Path("out/index.html").read_text() == "mine"


def test_the_index_ranks_the_claims_and_names_what_they_share():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(2_000), "t": np.arange(2_000) % 2, "user": np.arange(2_000) // 4})
    noise = {name: random.normal(size=2_000) for name in ("clean", "a", "b")}
    bots = np.isin(table.id, [7, 11, 15])
    table = table.assign(
        clean=noise["clean"] + 0.3 * table.t, a=noise["a"] + 200 * bots, b=noise["b"] + 90 * bots + table.t / 9
    )
    claims = {
        "clean & 'neat'": {"query": Query("t", "clean")},
        "a": {"query": Query("t", "a")},
        "b": {"query": Query("t", "b")},
    }
    claims |= {f"{name} by user": claims[name] | {"unit": "user"} for name in "ab"}
    results = repair_many(table, claims, id="id", out="out")
    index = Path("out/index.html").read_text()
    links = re.findall(r'href="\./(.*?)/report.html"', index)
    shares = {name: (r.units or r.to_dict())["removed"] / r.typical_removed for name, r in results.items()}
    assert [unquote(link) for link in links] == sorted(claims, key=shares.get)
    assert all(Path("out", unquote(link), "report.html").exists() for link in links) and "clean &amp; &#39;" in index
    common = set(results["a"].removed_rows.id) & set(results["b"].removed_rows.id)
    assert f"</span> b</td><td>{len(common)}</td>" in index and "id = 11<" in index and "user = 2<" in index
    repair_many(table, claims, id="id", out="out", overwrite=True, hide_rows=True)
    assert not re.search("id = |user = ", Path("out/index.html").read_text())


def test_an_interrupted_run_leaves_no_thread_behind(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    earlier = set(threading.enumerate())
    monkeypatch.setattr(LocalTable, "_scan", interrupt)
    with pytest.raises(KeyboardInterrupt):
        repair_many("in.parquet", {"a": {}, "b": {}}, query=PLAIN)
    for thread in set(threading.enumerate()) - earlier:
        thread.join(10)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["repair-many", "in.parquet"], "needs --config"),
        (["repair", "in.parquet", "--config=claims.toml"], "subcure repair-many"),
        (["repair-many", "absent.parquet", "--config=claims.toml"], "no file or folder"),
    ],
)
def test_wrong_usage_is_named(words, message, capsys):
    Path("claims.toml").write_text(CONFIG + "[claims.a]")
    assert cli.main(words) == 2 and message in capsys.readouterr().err


def test_an_unknown_default_is_refused_at_once():
    with pytest.raises(InputError, match="estimator"):
        repair_many("in.parquet", {"a": {"query": PLAIN}}, estimater="ipw")


def test_metrics_on_one_design_encode_it_once_and_keep_their_own_answers(spark, monkeypatch):
    frame = panel(20_000).assign(y2=lambda rows: rows.y * rows.w, y3=lambda rows: rows.y.where(rows.id % 9 > 0))
    frame["age"] = frame.id * 7 % 1_001
    asked = [("t", "y", None), ("t", "y2", None), ("t", "y3", None), ("t", "y", "w")]
    queries = {str(i): Query(t, y, ["x", "age", "group"], weights=w) for i, (t, y, w) in enumerate(asked)}
    claims = {name: {"query": query, "target": Target.at_most(0.95)} for name, query in queries.items()}
    results = repair_many(spark.createDataFrame(frame), claims, id="id")
    assert len({result._solved.problem.encoding._design_request() for result in results.values()}) == 1
    for name, result in results.items():
        alone = repair(frame, **claims[name], id="id")
        assert (result.removed, result.lower_bound) == (alone.removed, alone.lower_bound) and result.removed > 0
        assert (result.ate_after, result.se_after) == pytest.approx((alone.ate_after, alone.se_after), rel=1e-9)
