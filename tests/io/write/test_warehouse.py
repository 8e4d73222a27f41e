"""Catalogs, mounts and DataFrames as warehouses have them. Iceberg and Delta catalogs are played by stand-ins."""

import pickle
import re
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from chispa import assert_df_equality
from deltalake import write_deltalake
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from references import study

from subcure_spark import InputError, Query, cli, repair
from subcure_spark.engine import session
from subcure_spark.engine.spark import shipping
from subcure_spark.engine.spark import shipping as portable
from subcure_spark.io import catalog, places
from subcure_spark.io.read.listing import File
from subcure_spark.io.read.spark import files as spark_files
from subcure_spark.io.write import tables

FRAME, QUERY = study(200, effect=1), Query("t", "y", ["x"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Lake:
    """A session whose current catalog, `lake`, shows no files and cannot rename. `mirror` is a second name for it."""

    def __init__(self, **described):
        self.described, self.statements = described, []
        self.conf = {"spark.sql.catalog.lake": "x", "spark.sql.catalog.mirror": "x"}
        self.catalog = SimpleNamespace(
            currentCatalog=lambda: "lake",
            currentDatabase=lambda: "db",
            databaseExists=lambda name: name.endswith(".db"),
            tableExists=lambda name: self._details(name) is not None,
        )

    def _details(self, name):
        return self.described.get(name.replace("`", "").lower().rpartition(".")[2])

    def table(self, name):
        return MagicMock(
            inputFiles=list, schema="schema", sparkSession=self, explain=lambda mode: print(self.plan(name))
        )

    def plan(self, name):
        leaf = self._details(name).get("View Text", f"RelationV2[id#1L] {name} {name}")
        return f"== Analyzed Logical Plan ==\nid: bigint\nSubqueryAlias a\n+- {leaf}\n"

    def sql(self, statement):
        self.statements.append(statement)
        rows = [{"version": 7}]
        if "RENAME" in statement:
            raise AnalysisException("Cannot rename Hadoop tables")
        if statement.startswith("DESCRIBE TABLE"):
            rows = [
                ("Location", "a column"),
                ("# Detailed Table Information", ""),
                *self._details(statement.split()[-1]).items(),
            ]
        if statement.startswith("SHOW"):
            rows = [("subcure.writer", "subcure-spark")]
        return SimpleNamespace(collect=lambda: rows, schema="schema")


def inputs_of(lake, name):
    return [f"table:{name}", *catalog.CatalogEntry.of(lake, name).places]


@pytest.mark.parametrize("spelling", ["events", "DB.events", "`lake`.db.`Events`", "mirror.db.events", "twin"])
def test_no_spelling_of_the_input_is_replaced(spelling):
    lake = Lake(
        events={"Location": "s3a://b/events"}, twin={"Location": "s3://b/events/"}, other={"Location": "s3://b/e"}
    )
    with pytest.raises(InputError, match="overlaps the input"):
        tables.check_table(lake, spelling, True, inputs_of(lake, "lake.db.events"))
    tables.check_table(lake, "other", True, inputs_of(lake, "lake.db.events"))


@pytest.mark.parametrize(("source", "output"), [("recent", "events"), ("lake.db.events", "mirror.db.events")])
def test_a_table_that_the_input_may_read_is_not_replaced(source, output):
    lake = Lake(events={}, recent={"Type": "VIEW", "View Text": "LogicalRDD [id#1L], false"})
    with pytest.raises(InputError, match="does not show whether"):
        tables.check_table(lake, output, True, inputs_of(lake, source))
    tables.check_table(lake, "fresh", True, inputs_of(lake, source))


@pytest.mark.parametrize("fails", [False, True])
def test_a_catalog_that_cannot_rename_is_left_without_a_staging_table(fails):
    def verify(count):
        if fails:
            raise InputError("changed")

    lake = Lake()
    with pytest.raises(InputError) if fails else nullcontext():
        tables.write_table(rows := lake.table("rows"), "lake.db.kept", verify, lambda: None)
    assert lake.statements == [f"DROP TABLE IF EXISTS {rows.writeTo.call_args.args[0]}"]


@pytest.mark.parametrize(("provider", "asked"), [("iceberg", r"FROM t\.refs"), ("delta", "DESCRIBE HISTORY t")])
def test_the_latest_version_is_pinned_and_a_named_one_is_read(provider, asked):
    lake = Lake(t={"Provider": provider})
    assert catalog.read_table(lake, "t", None)[1] == {"table_version": "7"} and re.search(asked, lake.statements[-2])
    assert lake.statements[-1] == "SELECT * FROM t VERSION AS OF 7"
    assert catalog.read_table(lake, "t", "q4")[1] == {"table_version": "q4"} and lake.statements[-1].endswith("OF 'q4'")
    with pytest.raises(InputError, match="--table-version"):
        repair(FRAME, QUERY, table_version="1'; DROP")


@pytest.mark.parametrize(
    ("out", "source"),
    [
        ("hdfs:///data/t/kept", "hdfs://node:8020/data/t"),
        ("abfss://c@a.dfs.core.windows.net/t/x/../k", "wasbs://c@a.blob.core.windows.net/t"),
        ("table:lake.db.t", "table:LAKE.db.`t`.branch_main"),
    ],
)
def test_one_place_is_known_under_its_other_names(out, source):
    with pytest.raises(InputError, match="overlaps"):
        places.refuse_overlap(out, [source])
    places.refuse_overlap(out.replace("/t/", "/t2/").replace("db.t", "db.t2"), [source])


def test_a_databricks_volume_is_named_for_spark_and_written_without_renaming(monkeypatch, tmp_path):
    file = File("/Volumes/main/a/in.csv", "in.csv", 1)
    assert spark_files.as_uris([file])[0].path == "file:/Volumes/main/a/in.csv"
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    assert spark_files.as_uris([file])[0].path == "dbfs:/Volumes/main/a/in.csv"
    monkeypatch.setattr("subcure_spark.io.local_folder.mounted_uri", lambda path: "dbfs:/Volumes")
    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, None)
    FRAME.to_parquet("in.parquet")
    for _ in range(2):
        result = repair("in.parquet", QUERY, out="out", history="history", overwrite=True)
        assert cli.main(["apply", "out", "in.parquet", "--out=kept", "--overwrite"]) == 0
    assert (len(pd.read_parquet("kept")), len(pd.read_parquet("history"))) == (200 - result.removed, 2)


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize("core", [b"numpy.core", b"numpy._core"])
def test_a_pickle_of_either_numpy_loads(core):
    content = re.sub(rb"numpy\._?core", core, pickle.dumps(np.arange(3.0), protocol=2))
    assert portable.loads(content).tolist() == [0, 1, 2]


def test_executors_without_the_package_get_it_once(monkeypatch):
    import zipfile

    bare = MagicMock()
    monkeypatch.setattr(shipping, "_is_installed", lambda _: False)
    shipping.ship_package(bare), shipping.ship_package(bare)
    ((path,),) = [call.args for call in bare.sparkContext.addPyFile.call_args_list]
    assert "subcure_spark/engine/spark/tasks.py" in zipfile.ZipFile(path).namelist()


def test_output_tables_in_spark_s_own_catalog(spark, monkeypatch, capsys):
    spark.createDataFrame(FRAME).write.saveAsTable("visits")
    removed = repair("table:visits", QUERY, id="id", out="out").removed
    applying, home = ["apply", "out", "table:visits", "--overwrite", "--out"], catalog.CatalogEntry.of(spark, "visits")
    assert [cli.main([*applying, "table:spark_catalog.default.kept"]) for _ in range(2)] == [0, 0]
    monkeypatch.setattr(tables, "_ran", lambda spark, text, ran=tables._ran: "RENAME" not in text and ran(spark, text))
    assert cli.main([*applying, "table:kept"]) == 0 and spark.table("kept").count() == 200 - removed
    assert not [table for table in spark.catalog.listTables() if "staging" in table.name]
    for place in ("table:SPARK_CATALOG.default.`visits`", f"{home.location}/kept"):
        assert cli.main([*applying, place]) == 2 and "overlaps" in capsys.readouterr().err
    with pytest.raises(InputError, match="overlaps"):
        repair(spark.table("visits"), QUERY, out=f"{home.location}/audit")
    with pytest.raises(InputError, match="--table-version needs a Delta or Iceberg table"):
        repair("table:visits", QUERY, table_version=1)
    monkeypatch.setattr(tables, "ends_with_this_run", lambda _: True)
    assert cli.main([*applying, "table:lost"]) == 2 and "only in memory" in capsys.readouterr().err
    assert not session.ends_with_this_run(spark)


@pytest.mark.parametrize("place", ["table:nowhere.log", "table:a b", "nofs://bucket/log", "damaged"])
def test_a_bad_history_is_refused_before_the_audit(place, spark, monkeypatch):
    Path("damaged").mkdir()
    Path("damaged/a.parquet").write_text("no")
    monkeypatch.setattr("subcure_spark.pipeline.audit.fit", None)
    with pytest.raises(InputError):
        repair(FRAME, QUERY, history=place)


def test_a_dataframe_gets_the_rules_of_a_file_and_keeps_its_values(spark):
    plain = FRAME.assign(x=FRAME.x.where(FRAME.id > 2, -99), y=np.where(FRAME.y > 1, "yes", "No"))
    extras = F.lit(0).alias("seen"), F.lit("n").alias("seen"), F.expr("make_ym_interval(1, 2) term")
    frame = spark.createDataFrame(plain).select("id", "t", "y", F.struct("x").alias("user"), *extras)
    options = {"id": "id", "missing": ["-99"]}
    result = repair(frame, Query("t", "y", ["user.x"]), where="term > INTERVAL 1 YEAR", out="out", **options)
    expected = repair(plain, QUERY, **options)
    assert (result.rows, result.ate_after, result.warnings) == (
        197,
        pytest.approx(expected.ate_after),
        expected.warnings,
    )
    assert result.kept_rows.dtypes == frame.dtypes
    kept = frame.where(~F.col("id").isin(list(map(int, expected.removed_rows.id))))
    assert_df_equality(
        *(rows.select("id", "y", "user") for rows in (result.kept_rows, kept)),
        ignore_row_order=True,
        ignore_nullable=True,
    )
    with pytest.raises(InputError, match="More than one column is named 'seen'"):
        repair(frame, Query("t", "y", ["seen"]))


def test_apply_on_spark_writes_the_stored_values(spark):
    frame = FRAME.assign(x=FRAME.x.where(FRAME.id > 2, -99))
    frame.to_parquet("in.parquet")
    gone = repair("in.parquet", QUERY, missing=[-99], out="out").removed_rows["id"].to_pylist()
    assert cli.main(["apply", "out", "in.parquet", "--out=kept.parquet", "--engine=spark"]) == 0
    assert pd.read_parquet("kept.parquet").sort_values("id").to_dict("list") == frame[~frame.id.isin(gone)].to_dict(
        "list"
    )


def test_a_filter_that_fails_on_a_row_names_the_value(spark):
    frame = spark.createDataFrame(FRAME.assign(code=["7", "n/a"] * 100))
    spark.conf.set("spark.sql.ansi.enabled", "true")  # the default from Spark 4 on
    try:
        with pytest.raises(InputError, match="--where.*fails on a row.*n/a"):
            repair(frame, QUERY, where="cast(code as int) > 3")
    finally:
        spark.conf.unset("spark.sql.ansi.enabled")


def test_a_pattern_s_sql_ignores_a_collation(spark):
    if spark.version < "4":
        pytest.skip("Collations came with Spark 4")
    cities = FRAME.assign(city=["Oslo", "OSLO", "Bern", "Rome"] * 50)
    cities["y"] = cities.x + cities.t * ((cities.city == "Oslo") * 9 - 1) + cities.y / 10
    frame = spark.createDataFrame(cities).withColumn("city", F.expr("city collate UTF8_LCASE"))
    result = repair(frame, QUERY, mode="pattern", pattern_columns=["city"], max_removed="50%")
    assert frame.where(result.pattern["sql"]).count() == result.removed == 50


def test_tables_with_a_log_on_spark(spark, mounted):
    write_deltalake(mounted / "lake", pa.Table.from_pandas(FRAME), partition_by=["group"])
    assert repair(mounted / "lake", QUERY, engine="spark", max_removed=0).rows == 200
    for place in ("lake", "lake/group=a"):
        with pytest.raises(InputError, match="Delta table"):
            repair(f"viewfs://test/data/{place}", QUERY)
    for file in ("ice/metadata/v1.metadata.json", "ice/data/a.parquet"):
        (mounted / file).parent.mkdir(parents=True)
        FRAME.to_parquet(mounted / file)
    for place in ("ice", "ice/data"):
        with pytest.raises(InputError, match="Iceberg table"):
            repair(f"viewfs://test/data/{place}", QUERY)


def test_a_name_of_two_parts_needs_no_setting_that_serverless_hides(spark, monkeypatch):
    from pyspark.errors import AnalysisException

    from subcure_spark.io.catalog import full_name

    def hidden(self, key, *_):
        raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available.")

    monkeypatch.setattr(type(spark.conf), "get", hidden)
    assert full_name(spark, "default.events") == ["spark_catalog", "default", "events"]
