import datetime
import decimal
import json
import os

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality
from precise import precise_fit
from references import QUERY, ols, study

from subcure_spark import DataChangedError, InputError, Query, SubcureError, Target, repair
from subcure_spark.cli import main
from subcure_spark.pipeline import audit as auditing

FRAME = study(300)
ASK = ["--treatment=t", "--outcome=y", "--confounders=x,group,flag", "--id=id"]


def load(spark, folder, frame):
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), folder / "in.parquet")
    return spark.read.parquet(str(folder / "in.parquet"))


def same_rows(first, second):
    assert_df_equality(first, second, ignore_row_order=True, ignore_nullable=True)


@pytest.mark.parametrize(("estimator", "partitions", "most_passes"), [("ols", 5, 8), ("ipw", 2, 16)])
def test_spark_gives_the_local_answer_in_few_passes(spark, tmp_path, estimator, partitions, most_passes):
    frame = study(40_000, effect=0.1)
    settings = dict(spark.sql("SET").collect())
    result = repair(load(spark, tmp_path, frame).repartition(partitions), QUERY, id="id", estimator=estimator)
    result.save(tmp_path / "out")
    local = repair(frame, QUERY, id="id", estimator=estimator)
    assert sorted(pd.read_parquet(tmp_path / "out/removed").id) == list(local.removed_rows.id)
    assert (result.ate_after, result.se_after) == pytest.approx((local.ate_after, local.se_after), abs=1e-10)
    assert (result.engine, result.lower_bound) == ("spark", local.lower_bound) and result.passes <= most_passes
    assert dict(spark.sql("SET").collect()) == settings


def test_a_result_that_spark_cuts_short_is_an_error(spark, tmp_path, monkeypatch):
    table = load(spark, tmp_path, FRAME).repartition(2)
    collect = type(table).collect
    monkeypatch.setattr(type(table), "collect", lambda self: collect(self)[:1])
    with pytest.raises(SubcureError, match="spark.driver.memory"):
        repair(table, QUERY)


def test_copies_are_removed_by_count_across_partitions(spark, tmp_path):
    frame = pd.DataFrame({"t": [1] * 10 + [0] * 10, "y": [1.0] * 6 + [0] * 4 + [1] * 4 + [0] * 6, "n": "a"})
    frame.loc[20] = [1, float("nan"), "a"]
    table = load(spark, tmp_path, frame).repartition(3)
    result = repair(table, Query("t", "y"), out=tmp_path / "out")
    assert (result.removed, result.rows_excluded, len(pd.read_parquet(tmp_path / "out/removed"))) == (4, 1, 4)
    same_rows(result.removed_rows, spark.createDataFrame(repair(frame, Query("t", "y")).removed_rows, table.schema))
    same_rows(result.kept_rows, table.exceptAll(result.removed_rows))


def test_odd_names_and_rich_types_come_back_unchanged(spark, tmp_path):
    names = ["inside", "quota", "a.b", "c`d", "c0", "copy of"]
    rich = "price decimal(38,10), day date, at timestamp, wall timestamp_ntz, s struct<k:array<int>,m:string>"
    rows = [
        (
            2**62 + row.id, row.t, row.y, row.x, row.group, row.flag,
            decimal.Decimal(10**25 + row.id) + decimal.Decimal("0.01"), datetime.date(2020, 1, 1 + row.id % 28),
            datetime.datetime(2021, 3, 4, 5, 6, 7, row.id), datetime.datetime(1999, 1, 1, 2), ([row.id, None], None),
        )
        for row in FRAME.itertuples()
    ]  # fmt: skip
    table = spark.createDataFrame(rows, f"i long, t int, y double, x double, g string, f boolean, {rich}")
    table = table.toDF(*names, *table.columns[6:])
    result = repair(table, Query("quota", "a.b", names[3:]), out=tmp_path / "out")
    assert result.removed == repair(FRAME, QUERY).removed
    removed, kept = result.removed_rows.collect(), result.kept_rows.collect()
    assert result.kept_rows.dtypes == table.dtypes and sorted(removed + kept) == sorted(table.collect())
    saved = spark.read.parquet(str(tmp_path / "out/removed"))
    assert saved.dtypes == table.dtypes and sorted(saved.collect()) == sorted(removed)


def test_catalog_tables_where_and_history(spark, tmp_path, capsys):
    table = load(spark, tmp_path, FRAME.assign(year=[2023, 2024, None] * 100))
    table.write.mode("overwrite").partitionBy("group").saveAsTable("patients")
    out = str(tmp_path / "out")
    assert (
        main(
            ["repair", "table:patients", *ASK, "--where", "year = 2024", "--out", out, "--history=table:log", "--json"]
        )
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert (record["rows"], record["ate_before"]) == (100, pytest.approx(ols(FRAME[1::3])[0]))
    assert spark.table("log").select("source", "removed").collect() == [("table:patients", record["removed"])]

    applying = ["apply", out, "table:patients", "--overwrite", "--out"]
    assert main([*applying, "table:default.trimmed"]) == 0 == main([*applying, "table:default.trimmed"])
    gone = pd.read_parquet(f"{out}/removed").id.tolist()
    same_rows(spark.table("trimmed"), spark.table("patients").where(f"id not in ({', '.join(map(str, gone))})"))
    for target, message in {
        "default.patients": "overlaps",
        "log": "never replaced",
        "a; DROP": "not a table name",
    }.items():
        assert main([*applying, f"table:{target}"]) == 2 and message in capsys.readouterr().err
    assert main(["repair", "table:nowhere", *ASK]) == 2 and "Cannot read the table" in capsys.readouterr().err
    assert main(["repair", "table:patients", *ASK, "--where=yaer = 1"]) == 2 and "--where" in capsys.readouterr().err


def test_output_on_a_file_system_that_only_spark_reaches(spark, mounted, capsys):
    remote = "viewfs://test/data"
    FRAME.to_parquet(mounted / "in.parquet")
    repairing = ["repair", f"{remote}/in.parquet", *ASK, f"--out={remote}/audit"]
    assert main(repairing) == 0
    assert main(repairing) == 2 and "--overwrite" in capsys.readouterr().err
    expected = repair(FRAME, QUERY, id="id")
    assert sorted(pd.read_parquet(mounted / "audit/removed").id) == list(expected.removed_rows.id)

    applying = ["apply", f"{remote}/audit", f"{remote}/in.parquet", "--overwrite"]
    assert main([*applying, f"--out={remote}/kept"]) == 0 == main([*applying, f"--out={remote}/kept"])
    assert sorted(pd.read_parquet(mounted / "kept").id) == list(expected.kept_rows.id)
    spark.range(1).write.parquet(f"{remote}/theirs")
    assert main([*applying, f"--out={remote}/theirs"]) == 2 and "never replaced" in capsys.readouterr().err

    spark.read.parquet(f"{remote}/in.parquet").limit(3).write.mode("overwrite").parquet(f"{remote}/audit/removed")
    assert main([*applying, f"--out={remote}/kept"]) == 2 and "does not match" in capsys.readouterr().err
    expected.save(f"{remote}/audit", overwrite=True)
    assert len(pd.read_parquet(mounted / "audit/removed")) == expected.removed


def test_a_table_that_changes_is_detected(spark, serverless, tmp_path, monkeypatch):
    def write(frame):
        frame.to_csv(tmp_path / "live.csv", index=False, header=False)

    def swap_two_outcomes_then_solve(problem, solve=auditing.search):
        write(FRAME.assign(y=FRAME.y[[1, 0, *range(2, 300)]].to_numpy()))
        return solve(problem)

    write(FRAME)
    live = spark.read.csv(str(tmp_path / "live.csv"), "id long, t int, y double, x double, group string, flag boolean")
    result = repair(live, QUERY, Target.at_most(0.2))
    monkeypatch.setattr(auditing, "search", swap_two_outcomes_then_solve)
    with pytest.raises(DataChangedError, match="changed between two passes"):
        repair(live, QUERY)
    with pytest.raises(DataChangedError):
        result.save(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_bad_input_is_named_on_spark_too(spark, tmp_path):
    table = load(spark, tmp_path, FRAME)
    with pytest.raises(InputError, match="not unique"):
        repair(table.union(table.where("id = 7")), QUERY, id="id")
    with pytest.raises(InputError, match="infinite"):
        repair(table.replace(FRAME.y[0].item(), float("inf")), QUERY)
    with pytest.raises(InputError, match="empty"):
        repair(table.where("false"), QUERY)
    with pytest.raises(InputError, match="overlaps"):
        repair(table, QUERY, out=tmp_path, overwrite=True)


def test_a_frame_keeps_its_kind_on_the_other_engine(spark, tmp_path):
    on_spark = repair(FRAME.astype({"group": "category"}), QUERY, id="id", engine="spark", bound="none")
    in_memory = repair(load(spark, tmp_path, FRAME), QUERY, id="id", engine="local")
    assert (on_spark.engine, in_memory.engine) == ("spark", "local")
    assert list(on_spark.removed_rows.id) == sorted(row.id for row in in_memory.removed_rows.collect())


@pytest.mark.parametrize("estimator", ["ols", "ipw"])
def test_an_ill_conditioned_table_with_a_code_gives_the_precise_answer(spark, tmp_path, estimator, limits):
    limits(sample_cells=100)
    frame = FRAME.assign(start=lambda f: 1.4e9 + 1e6 * f.id, end=lambda f: f.start + (100 * f.x).round())
    frame.loc[frame.index[frame.t == 1][0], "y"] = 999_999_999_999
    query, target = Query("t", "y", ["start", "end"]), Target.at_most(5)
    result = repair(load(spark, tmp_path, frame).repartition(2), query, target, estimator=estimator, bound="none")
    assert (result.removed, result.ate_before) == (1, pytest.approx(precise_fit(frame, query, estimator)[0], 1e-6))
    assert (result.ate_after, result.se_after) == pytest.approx(
        precise_fit(frame[frame.y < 1e9], query, estimator), 1e-5
    )


def test_a_result_beyond_spark_s_limit_names_the_setting(spark):
    from subcure_spark.engine.spark.table import SparkTable

    class Large:
        columns, merge = ("id",), staticmethod(max)

        def __call__(self, block):
            return os.urandom(70 << 20)

    with pytest.raises(SubcureError, match="exceed spark.driver.maxResultSize. Raise it.*--max-removed"):
        SparkTable(spark.range(1, numPartitions=1), stored_bytes=8).scan(Large())


@pytest.mark.parametrize(
    ("said", "remedy"),
    [
        ("Job aborted: java.lang.OutOfMemoryError: Java heap space", "ran out of memory"),
        ("Serialized task 0:0 was 9 bytes, which exceeds max allowed: spark.rpc.message.maxSize", "A task exceeds"),
        ("StatusCode.RESOURCE_EXHAUSTED: Sent message larger than max", "that Spark Connect allows"),
        ("java.io.IOException: No space left on device", "disk"),
    ],
)
def test_other_limits_of_spark_get_their_remedy(said, remedy):
    from pyspark.errors import PySparkException

    from subcure_spark.engine.spark.errors import computing

    with pytest.raises(SubcureError, match=remedy), computing(None):
        raise PySparkException(message=said)
