"""Runs that overlap or are killed: each output has one winner, and nothing is lost."""

import json
import random
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from references import study

from subcure_spark import ClaimsError, InputError, Query, repair, repair_many
from subcure_spark.cli import main
from subcure_spark.io import folders
from subcure_spark.io.write import export
from subcure_spark.io.write import results as saved
from subcure_spark.pipeline import audit

FRAME, QUERY = study(200, effect=1), Query("t", "y", ["x"])
WORKER = """
import sys
from subcure_spark import Query, repair
for run in range(int(sys.argv[2])):
    seed = 1000 * int(sys.argv[1]) + run
    repair("in.parquet", Query("t", "y"), at_most=run / 50, seed=seed, out="audit", overwrite=True, history="log")
    print(seed, flush=True)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_parquet("in.parquet")


def test_processes_that_share_an_output_and_a_history_lose_nothing_when_some_are_killed():
    def start(number, runs):
        return subprocess.Popen(
            [sys.executable, "-c", WORKER, str(number), str(runs)], stdout=subprocess.PIPE, text=True
        )

    doomed, steady, done = [start(n, 900) for n in range(3)], [start(n, 15) for n in (3, 4)], []
    for number, worker in enumerate(doomed):
        done.append(worker.stdout.readline())
        while (
            not any(Path().glob(["log/.*/new", ".audit*/new", ".audit*/new/removed"][number])) and worker.poll() is None
        ):
            time.sleep(random.Random(number).random() / 1000)
        worker.kill()
    done += [line for worker in (*doomed, *steady) for line in [*worker.stdout]]
    assert [worker.wait() for worker in (*doomed, *steady)] == [-9, -9, -9, 0, 0]
    assert main(["apply", "audit", "in.parquet", "--out=kept"]) == 0  # which checks that the folder is one run's
    repair("in.parquet", QUERY, seed=9_000, out="audit", overwrite=True, history="log")
    seeds = [json.loads(text)["settings"]["seed"] for text in pd.read_parquet("log").result_json]
    assert set(map(int, done)) < set(seeds) and len(seeds) == len(set(seeds)) and not list(Path().rglob(".*"))


def meanwhile(monkeypatch, module, name, other_run):
    """The other run starts and ends when this one first calls that function."""
    own = getattr(module, name)

    def interrupted(*arguments, **options):
        monkeypatch.setattr(module, name, own)
        other_run()
        return own(*arguments, **options)

    monkeypatch.setattr(module, name, interrupted)


def one_save_wins(monkeypatch, out):
    slow, quick = (repair(FRAME, QUERY, at_most=limit) for limit in (0.5, 0.0))
    meanwhile(monkeypatch, saved, "to_json", lambda: quick.save(out, overwrite=False))
    with pytest.raises(InputError, match="holds earlier output|Another run"):
        slow.save(out)
    assert main(["apply", out, "in.parquet", "--out=kept.parquet"]) == 0
    assert len(pd.read_parquet("kept.parquet")) == 200 - quick.removed


def test_of_two_saves_the_first_to_finish_wins(monkeypatch):
    one_save_wins(monkeypatch, "audit")


def test_so_it_does_on_remote_storage(spark, monkeypatch):
    one_save_wins(monkeypatch, "viewfs://test/data/raced")


def test_only_abandoned_staging_folders_are_removed_there(spark, mounted):
    if ".connect." in type(spark).__module__:
        pytest.skip("Spark Connect cannot rename")
    (abandoned := mounted / "race/.subcure_staging_1_a").mkdir(parents=True)
    (living := abandoned.with_name(f".{folders.staging_name()}")).mkdir()
    repair(FRAME, QUERY, out="viewfs://test/data/race/audit")
    assert set((mounted / "race").iterdir()) == {living, mounted / "race/audit"}


def test_a_file_that_appears_during_apply_stays(monkeypatch):
    repair(FRAME, QUERY, out="audit")
    meanwhile(monkeypatch, export, "write_delimited", lambda: Path("kept.csv").write_text("mine"))
    assert main(["apply", "audit", "in.parquet", "--out=kept.csv", "--overwrite"]) == 2
    assert Path("kept.csv").read_text() == "mine"


CLAIMS = {"a": {"query": QUERY}, "b": {"query": Query("t", "y")}}


def test_a_batch_that_was_cut_short_needs_no_overwrite_but_other_results_do(monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    repair(FRAME, QUERY, out="out/c")
    meanwhile(monkeypatch, audit, "_index", die)
    with pytest.raises(KeyboardInterrupt):
        repair_many(FRAME, CLAIMS, out="out")
    with pytest.raises(ClaimsError) as failed:
        repair_many(FRAME, CLAIMS | {"c": CLAIMS["a"]}, out="out")
    assert list(failed.value.failures) == ["c"]
    with pytest.raises(InputError, match="--overwrite"):
        repair_many(FRAME, CLAIMS, out="out")


def test_of_two_batches_the_later_wins(monkeypatch):
    meanwhile(monkeypatch, audit, "_index", lambda: repair_many(FRAME[:150], CLAIMS, out="out"))
    with pytest.raises(InputError, match="Another run"):
        repair_many(FRAME, CLAIMS, out="out")
    assert [json.loads(file.read_text())["rows"] for file in Path("out").glob("*/result.json")] == [150, 150]


def test_a_deferred_gate_is_only_recorded():
    assert (
        main(
            [
                "repair",
                "in.parquet",
                *["--treatment=t", "--outcome=y", "--fail-if-fragile=90%", "--defer-gates", "--out=a"],
            ]
        )
        == 0
    )
    record = json.loads(Path("a/result.json").read_text())
    assert record["gate_tripped"] and "The gate calls it fragile" in record["gate_message"]
    results = repair_many(FRAME, CLAIMS | {"c": {"query": QUERY, "fail_if_fragile": "90%"}}, defer_gates=True)
    assert [result.gate_tripped for result in results.values()] == [False, False, True]


@pytest.fixture
def catalog(spark):
    spark.createDataFrame(FRAME).write.saveAsTable("nightly")
    yield lambda *flags: main(["apply", "audit", *flags])
    for table in spark.catalog.listTables():
        if table.name.startswith(("nightly", "published")):
            spark.sql(f"DROP {'VIEW' if table.isTemporary else 'TABLE'} IF EXISTS {table.name}")


def test_of_two_applies_to_a_table_one_wins(catalog, spark, monkeypatch):
    from subcure_spark.io.write import tables

    removed, line = repair(FRAME, QUERY, id="id", out="audit").removed, ("table:nightly", "--out=table:published")
    spark.range(1).write.saveAsTable("published__subcure_staging_1_a")
    meanwhile(monkeypatch, tables, "_create", lambda: catalog(*line))
    assert catalog(*line) == 2
    meanwhile(monkeypatch, tables, "_ran", lambda: catalog(*line, "--overwrite"))
    assert catalog(*line, "--overwrite") == 0 and spark.table("published").count() == 200 - removed
    assert [table.name for table in spark.catalog.listTables() if "published" in table.name] == ["published"]


@pytest.mark.parametrize(
    ("view", "is_replaced"),
    [
        ("SELECT * FROM nightly", True),
        ("WITH own AS (SELECT * FROM nightly) SELECT * FROM own WHERE id IN (SELECT id FROM range(200))", True),
        ("SELECT * FROM nightly WHERE id < 9 + (SELECT count(*) FROM published) * 100", False),
        ("SELECT * FROM nightly UNION SELECT * FROM published", False),
    ],
)
def test_a_table_is_replaced_only_if_it_does_not_feed_the_input(view, is_replaced, catalog, spark):
    repair(FRAME, QUERY, id="id", out="audit")
    assert catalog("table:nightly", "--out=table:published") == 0
    spark.sql(f"CREATE TEMPORARY VIEW nightly_view AS {view}")
    spark.sql("CACHE TABLE nightly_view")
    assert catalog("table:nightly_view", "--out=table:published", "--overwrite") == (0 if is_replaced else 2)


def test_a_cached_frame_keeps_output_out_of_its_folder(spark, tmp_path):
    spark.createDataFrame(FRAME).write.parquet(str(tmp_path / "table"))
    frame = spark.read.parquet(str(tmp_path / "table")).cache()
    with pytest.raises(InputError, match="overlaps"):
        repair(frame, QUERY, out="table/audit")
    frame.unpersist()


@pytest.mark.parametrize("is_table", [False, True])
def test_an_append_spares_the_row_that_another_run_is_writing(is_table, catalog, spark, mounted):
    place, home = "viewfs://test/data/appended", mounted / "appended"
    if is_table:
        place, home = (
            "table:nightly_log",
            Path(spark.conf.get("spark.sql.warehouse.dir").removeprefix("file:"), "nightly_log"),
        )
    repair(FRAME, QUERY, history=place)
    (unfinished := home / "_temporary/0/_temporary/attempt").mkdir(parents=True)
    spark.conf.set("spark.sql.sources.default", "orc")
    try:
        assert not repair(FRAME, QUERY, history=place).warnings
    finally:
        spark.conf.unset("spark.sql.sources.default")
    assert unfinished.exists() and len(pd.read_parquet(home)) == 2
