"""Folders and types of a warehouse give the rows and the labels that Spark sees in them."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from references import ols, study

from subcure_spark import DataChangedError, InputError, Query, Target, cli, repair

FRAME, QUERY, MET = study(240), Query("t", "y", ["x"]), Target.at_most(9)


@pytest.fixture
def home(mounted, request):
    (folder := mounted / request.function.__name__).mkdir()
    return folder


def is_whole_everywhere(home):
    sources = [(home, "local"), (home, "spark"), (f"viewfs://test/data/{home.name}", "spark")]
    found = [repair(source, QUERY, MET, engine=engine) for source, engine in sources]
    return [(each.rows, each.ate_before) for each in found] == [(240, pytest.approx(ols(FRAME, QUERY)[0]))] * 3


def test_a_streaming_job_s_folder(spark, home, tmp_path):
    (frame := spark.createDataFrame(FRAME)).write.parquet(incoming := str(tmp_path / "incoming"))
    stream = spark.readStream.schema(frame.schema).parquet(incoming).writeStream.trigger(availableNow=True)
    stream.start(f"viewfs://test/data/{home.name}", checkpointLocation=str(tmp_path / "state")).awaitTermination()
    shutil.copy(next(home.glob("part-*")), home / "part-00000-crashed-c000.snappy.parquet")
    assert is_whole_everywhere(home)


def test_writes_that_databricks_did_not_commit(spark, home):
    names = {write: f"part-00000-tid-{write}-a-1-c000.snappy.parquet" for write in (1, 2, 3)}
    commits = {1: {"added": [names[1]], "removed": []}, 2: {"added": [names[2]], "removed": [names[1]]}}
    if ".connect." in type(spark).__module__:  # which cannot read the lists
        del names[1], commits[1]
    for write, name in names.items():
        FRAME.to_parquet(home / name)
        (home / f"_started_{write}").touch()
    for write, commit in commits.items():
        (home / f"_committed_{write}").write_text(json.dumps(commit))
    assert is_whole_everywhere(home)


def test_files_from_hive_and_with_names_in_another_case(spark, home):
    FRAME[:100].to_parquet(home / "part-00000-a.c000", index=False)
    FRAME[100:].rename(columns=str.upper).to_parquet(home / "part-00001-b.c000.snappy.parquet", index=False)
    assert is_whole_everywhere(home)


def test_a_hudi_table_is_refused(spark, home):
    FRAME.to_parquet(file := home / "5f1c-0_0-1-1_20240101000000000.parquet")
    (home / ".hoodie").mkdir()
    for source in (home, file, f"viewfs://test/data/{home.name}"):
        with pytest.raises(InputError, match="Hudi table"):
            repair(source, QUERY)


def test_structs_keep_their_types(spark):
    plan = F.struct(F.lit("month").alias("billing_interval"), F.lit(1).alias("n"), F.lit(2).alias("n"))
    frame = spark.createDataFrame(FRAME).withColumn("plan", plan)
    kept = repair(frame, QUERY).kept_rows
    assert (
        kept.dtypes == frame.dtypes
        and kept.select(F.to_json("plan")).first() == frame.select(F.to_json("plan")).first()
    )


def test_a_collation_says_which_labels_are_one(spark):
    if spark.version < "4":
        pytest.skip("Collations came with Spark 4")
    user = F.expr("concat(if(id < 120, 'aB', 'Ab'), id % 60) collate UTF8_LCASE")
    frame = spark.createDataFrame(FRAME).withColumn("user", user)
    result = repair(frame, QUERY, unit="user", where="user != 'ab7'")
    assert (result.units["count"], result.rows) == (59, 236) and result.kept_rows.exceptAll(frame).isEmpty()


def test_bytes_that_are_no_text_are_named(spark):
    city = F.expr("cast(if(id % 3 = 0, X'4BF66C6E', X'426F6E6E') as string)")
    frame = spark.createDataFrame(FRAME).withColumn("city", city)
    for query, options in [(Query("t", "y", ["city"]), {}), (QUERY, {"mode": "pattern"})]:
        with pytest.raises(InputError, match="'city' holds bytes that are not UTF-8"):
            repair(frame, query, **options)
    result = repair(frame, QUERY)
    assert "Who was removed" in result._repr_html_() and not result.warnings


def test_files_that_are_replaced_under_a_frame(spark, tmp_path):
    spark.createDataFrame(FRAME).write.parquet(folder := str(tmp_path / "table"))
    result = repair(spark.read.parquet(folder), QUERY, id="id")
    spark.createDataFrame(FRAME).write.mode("overwrite").parquet(folder)
    with pytest.raises(DataChangedError, match="is gone"):
        _ = result.kept_rows


def test_names_that_differ_in_case_in_a_remote_result(spark, tmp_path):
    FRAME.assign(ID=-FRAME.id, Group="b").to_parquet(source := tmp_path / "in.parquet")
    removed = repair(source, QUERY, out=(out := "viewfs://test/data/cased")).removed
    assert cli.main(["apply", out, str(source), f"--out={tmp_path / 'kept.parquet'}"]) == 0
    assert len(pd.read_parquet(tmp_path / "kept.parquet")) == 240 - removed


def tiers():
    """The effect rests on the gold tier, whose members are the youngest."""
    frame = study(600, effect=0).assign(tier=["gold", "free", "plus", "team", "edu", "trial"] * 100)
    frame["y"] += frame.t * ((frame.tier == "gold") * 6 - 0.5)
    return frame.assign(age=np.select([frame.tier == "gold", frame.tier == "free"], [18 + frame.id // 6 % 8, -99], 40))


@pytest.mark.parametrize(
    ("change", "query", "options"),
    [
        ({"account": "struct(tier)"}, Query("t", "y", ["account.tier"]), {"pattern_columns": ["account.tier"]}),
        ({}, QUERY, {"pattern_columns": ["age"], "missing": [-99]}),
        (
            {"age": "string(age)"},
            Query("t", "y", ["age"]),
            {"pattern_columns": ["age"], "missing": [-99], "numeric": ["age"], "at_most": -0.2},
        ),
        ({"tier": "if(id % 5 = 0, concat(upper(tier), '\\t'), tier)"}, Query("t", "y", ["tier"]), {}),
        (
            {"x": "if(id % 7 = 0, double('nan'), x)", "arm": "if(id % 11 = 0, 2, t)", "w": "id % 13"},
            Query("arm", "y", ["x"], treated=1, control=0, weights="w"),
            {"where": "id > 30 OR id < 5"},
        ),
    ],
    ids=["field", "code", "text", "spellings", "excluded"],
)
def test_a_pattern_s_sql_selects_exactly_the_removed_rows(change, query, options, spark):
    frame = spark.createDataFrame(tiers()).withColumns(
        {"id": F.col("id")} | {name: F.expr(sql) for name, sql in change.items()}
    )
    result = repair(frame, query, id="id", mode="pattern", max_predicates=1, **{"pattern_columns": ["tier"]} | options)
    selected, removed = (
        {row.id for row in rows.collect()} for rows in (frame.where(result.pattern["sql"]), result.removed_rows)
    )
    assert selected == removed and removed


def test_a_condition_on_a_spelling_that_was_merged_is_refused(spark):
    frame = spark.createDataFrame(FRAME.assign(group=FRAME.group.mask(FRAME.id < 20, FRAME.group.str.upper())))
    with pytest.raises(InputError, match="'A', which is read as 'a'"):
        repair(frame, Query("t", "y", ["group"]), where="group != 'A' OR id < 10")
