"""Any analysis, as a function. Each answer is confirmed by calling it again."""

import json
import logging
import threading
from itertools import combinations, count

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from subcure_spark import FragileError, InputError, Query, Target, cli, repair, repair_many
from subcure_spark.problem import calls


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(calls, "WORTH_PROCESSES", float("inf"))


def study(rows=400, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"id": range(rows), "t": np.arange(rows) % 2, "site": random.choice(list("abcdefgh"), rows)})
    return table.assign(y=0.4 * table.t + random.normal(size=rows))


def gap(table):
    t, y = np.asarray(table["t"]), np.asarray(table["y"])
    return y[t == 1].mean() - y[t == 0].mean()


def with_error(table):
    arms = table.groupby("t").y
    return gap(table), (arms.var() / arms.size()).sum() ** 0.5


def audit(function=gap, table=None, guide=None, **options):
    query = Query.from_function(function, ["t", "y"], guide)
    return repair(study() if table is None else table, query, **{"max_calls": 150} | options)


@pytest.mark.parametrize("guide", [None, Query("t", "y")])
@pytest.mark.parametrize(
    "target",
    [Target.flip_sign(), Target.at_least(0.7), Target.lose_significance(), Target.reverse(), Target.near(0.2, 0.02)],
)
def test_a_function_comes_near_the_models_own_repair(target, guide):
    result, best = audit(with_error, guide=guide, target=target, id="id"), repair(study(), Query("t", "y"), target)
    assert result.status == "reached" and result.removed <= 1.15 * best.removed + 1 and result.search["calls"] <= 150
    assert (result.ate_before, result.se_before) == with_error(study())
    assert (result.ate_after, result.se_after) == with_error(result.kept_rows) and result.lower_bound is None


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_it_gets_the_kind_of_frame_that_was_passed(convert):
    table, kinds = convert(study().drop(columns="site")), set()
    result = audit(lambda rows: kinds.add(type(rows)) or gap(rows), table, max_calls=60)
    assert kinds == {type(table)} and result.ate_after == gap(result.kept_rows) <= 0


def test_copies_without_an_id_go_first_to_last():
    def by_position(table):
        return gap(table) + 1e-3 * np.sin(table.y.to_numpy() @ np.arange(len(table)))

    result = audit(by_position, study()[["t", "y"]].round())
    assert result.status == "reached" and result.ate_after == by_position(result.kept_rows)


def test_a_quantile_among_ties_is_moved():
    def medians(table):
        return table.y[table.t == 1].median() - table.y[table.t == 0].median()

    table = study().assign(y=lambda rows: (rows.y + 0.6 * rows.t).round())
    result, best = audit(medians, table, id="id", max_calls=400), repair(table, Query("t", "y", quantile=0.5))
    assert result.ate_after == medians(result.kept_rows) <= 0 and result.removed <= 1.5 * best.removed


def test_few_units_are_all_tried():
    table, most = study(), gap(study()) - 0.1
    sets = (own for size in range(1, 8) for own in combinations("abcdefgh", size))
    best = next(len(own) for own in sets if gap(table[~table.site.isin(own)]) <= most)
    result = audit(unit="site", at_most=most, max_removed=6, max_calls=300)
    assert result.units["removed"] == result.units["lower_bound"] == best > 1
    unit = result.units["leading"][0]
    assert unit["shift"] == pytest.approx(gap(table[table.site != unit["unit"]]) - gap(table))
    assert "no such deletion exists" in str(audit(unit="site", at_most=-9, max_removed=2))


@pytest.mark.parametrize("guide", [None, Query("t", "y")])
def test_a_pattern_is_saved_and_applied(guide, tmp_path):
    table = study().assign(y=lambda rows: rows.y + 5 * rows.t * (rows.site == "c"))
    result = audit(table=table, guide=guide, mode="pattern", at_most=0.55, id="id", out=tmp_path / "out")
    assert result.pattern["sql"] == "site = 'c'" and result.ate_after == gap(table[table.site != "c"])
    study(seed=1).to_csv(tmp_path / "new.csv", index=False)
    assert cli.main(["apply", str(tmp_path / "out"), str(tmp_path / "new.csv"), f"--out={tmp_path}/kept.csv"]) == 0
    assert len(pd.read_csv(tmp_path / "kept.csv")) == (study(seed=1).site != "c").sum()


def test_failures_are_counted_and_its_argument_may_be_changed():
    table, highest = study(), study().y.max()

    def fussy(rows):
        if rows.y.max() < highest:
            return float("nan")
        rows["y"] *= 2
        return gap(rows)

    result = audit(fussy, table)
    assert table.equals(study()) and result.ate_after == 2 * gap(result.kept_rows) <= 0
    assert highest in set(result.kept_rows.y) and "most often with ArithmeticError: it returned nan" in str(result)


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (lambda table: table["wage"].mean(), {}, "failed on the whole table. KeyError: 'wage'"),
        (lambda table: "0.5", {}, "returned a str"),
        (lambda table: np.random.default_rng().normal(), {}, "Fix every seed"),
        (gap, {"goal": "reverse"}, "needs a standard error"),
        (gap, {"estimator": "ipw"}, "does not go with --estimator"),
        (gap, {"fail_on": ["driver"]}, "--fail-on driver cannot act"),
        (gap, {"events": study(), "on": "id"}, "does not go with --events"),
    ],
)
def test_refusals_name_their_cause(function, options, cause):
    with pytest.raises(InputError, match=cause):
        audit(function, **options)


def test_other_refusals_point_to_functions():
    for refused in (lambda: repair(study(), Query("t", "y"), estimator="cox"), lambda: Query.from_fit(object(), "t")):
        with pytest.raises(InputError, match="from_function"):
            refused()
    with pytest.raises(InputError, match="--max-calls has no effect"):
        repair(study(), Query("t", "y"), max_calls=10)


def test_an_interrupt_or_a_limit_returns_the_best_so_far(caplog):
    made = count()

    def interrupted(table):
        if next(made) == 70:
            raise KeyboardInterrupt
        return gap(table)

    with caplog.at_level(logging.INFO, "subcure_spark"):
        result = audit(interrupted)
    assert "interrupted" in result.warnings[0] and result.ate_after == gap(result.kept_rows) < result.ate_before
    assert "of at most 150 calls: no repair yet" in caplog.text
    assert audit(max_calls=9).search["calls"] == 9 and audit(time_limit=0).search["calls"] == 2


def test_the_answer_does_not_depend_on_where_the_calls_run(spark, monkeypatch):
    lock, options = threading.Lock(), {"id": "id", "max_calls": 30}
    results = [audit(**options), audit(engine="spark", **options)]
    monkeypatch.setattr(calls, "WORTH_PROCESSES", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    results += [audit(**options), audit(lambda table: lock and gap(table), **options)]
    assert len({tuple(result.removed_rows.id) for result in results}) == 1 and results[1].engine == "spark"
    assert ["one at a time" in str(result) for result in results] == [False, False, False, True]


def test_sql_on_a_spark_frame_follows_its_guide(spark):
    def in_sql(frame):
        return spark.sql("SELECT avg(if(t = 1, y, NULL)) - avg(if(t = 0, y, NULL)) FROM {rows}", rows=frame).first()[0]

    frame = spark.createDataFrame(study(100))
    result = audit(in_sql, frame, Query("t", "y"), id="id", max_calls=10, at_most=gap(study(100)) - 0.15)
    assert result.status == "reached" and result.ate_after == pytest.approx(gap(result.kept_rows.toPandas()))
    with pytest.raises(InputError, match="needs a guide"):
        audit(in_sql, frame)


def test_reports_gates_and_histories_work_beside_a_model(tmp_path):
    claims = {
        "own": {"query": Query.from_function(gap, ["t", "y"]), "max_calls": 60},
        "model": {"query": Query("t", "y")},
    }
    options = {"id": "id", "out": tmp_path / "out", "history": tmp_path / "history", "overwrite": True}
    for _ in range(2):
        with pytest.raises(FragileError) as tripped:
            repair_many(study(), claims, fail_if_fragile="20%", **options)
    results = tripped.value.results
    assert results["own"].warnings == [] and results["own"].se_before is None and "own" in str(results)
    assert "function gap" in (tmp_path / "out/own/report.html").read_text("utf-8")
    assert (tmp_path / "out/index.html").read_text("utf-8").count('class="runs"') == 2
    assert list(results.to_frame().verdict) == ["none", "typical"]


@pytest.mark.parametrize("guide", [[], ["--treatment=t", "--outcome=y"]])
def test_the_command_loads_a_file_that_apply_does_not_need(guide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().to_csv("in.csv", index=False)
    (tmp_path / "mine.py").write_text("def gap(rows):\n    return rows.groupby('t').y.mean().diff()[1]\n")
    assert cli.main(["repair", "in.csv", "--function=mine.py:gaps"]) == 2
    assert cli.main(["repair", "in.csv", "--function=mine.py:gap", "--max-calls=80", "--out=out", *guide]) == 0
    (tmp_path / "mine.py").unlink()
    assert cli.main(["apply", "out", "in.csv", "--out=kept.csv"]) == 0
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert gap(pd.read_csv("kept.csv")) == pytest.approx(record["ate_after"]) and bool(
        record["query"]["guide"]
    ) == bool(guide)
