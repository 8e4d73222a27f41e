import numpy as np
import pandas as pd
import pytest
from references import QUERY, study

from subcure_spark import InputError, repair, repair_many
from subcure_spark.cli import main

SAVED = ["id", "t", "y", "x", "group", "flag", "spare1"]


def wide(rows=2_000, columns=45):
    frame = study(rows, effect=0.3)
    return frame.join(pd.DataFrame({f"spare{i}": frame.id % (i + 2) for i in range(columns)}))


@pytest.mark.parametrize("options", [{}, {"unit": "spare40"}], ids=str)
def test_only_the_named_columns_are_saved_and_the_repair_still_applies(tmp_path, options):
    frame, out = wide(), tmp_path / "result"
    frame.to_parquet(source := tmp_path / "in.parquet")
    usual = repair(frame, QUERY, id="id", **options)
    result = repair(frame, QUERY, id="id", save_columns=["SPARE1"], out=out, **options)
    saved = pd.read_parquet(out / "removed")
    pd.testing.assert_frame_equal(saved, usual.removed_rows[[*SAVED, *options.values()]].reset_index(drop=True))
    pd.testing.assert_frame_equal(result.removed_rows, usual.removed_rows)
    assert set(usual._gathered.comparison.tallies) > set(result._gathered.comparison.tallies) >= {"spare1", "x"}
    assert main(["apply", str(out), str(source), "--out", str(tmp_path / "kept.parquet")]) == 0
    assert pd.read_parquet(tmp_path / "kept.parquet").shape == usual.kept_rows.shape


def test_a_pattern_keeps_the_columns_that_it_tests(tmp_path):
    frame = wide(columns=4)
    frame["y"] += frame.t * np.where(frame.spare3 == 0, 2, -0.45)
    result = repair(frame, QUERY, id="id", mode="pattern", max_removed="25%", save_columns="", out=tmp_path / "out")
    tested = {predicate["column"] for predicate in result.pattern["predicates"]}
    assert "spare3" in tested and set(pd.read_parquet(tmp_path / "out/removed")) == {*SAVED[:-1], *tested}


def test_it_needs_an_id_and_real_columns():
    with pytest.raises(InputError, match="--save-columns needs --id"):
        repair(wide(), QUERY, save_columns=["spare1"])
    with pytest.raises(InputError, match="saved column 'spar1' is not a column"):
        repair(wide(), QUERY, id="id", save_columns=["spar1"])


def test_spark_saves_them_in_every_way_and_suggests_it(spark, tmp_path, limits):
    wide().to_parquet(tmp_path / "in.parquet")
    frame, expected = spark.read.parquet(str(tmp_path / "in.parquet")), repair(wide(), QUERY, id="id").removed_rows
    limits(long_rows=1_000, rest_rows=1_000, duplicate_rows=20)
    limits(fetched_bytes=30_000)  # the ids alone fit
    limits(surely_fetched_values=0)
    claims = {"all": {"query": QUERY}, "some": {"query": QUERY, "save_columns": ["spare1"]}}
    results = repair_many(frame, claims, id="id", out=tmp_path / "out")
    assert ["--save-columns" in "".join(result.notes) for result in results.values()] == [True, False]
    limits(fetched_bytes=0)
    alone = repair(frame, QUERY, id="id", save_columns=["spare1"], out=tmp_path / "alone")
    for folder in ("out/some", "alone"):
        saved = pd.read_parquet(tmp_path / folder / "removed").sort_values("id", ignore_index=True)
        pd.testing.assert_frame_equal(saved, expected[SAVED].reset_index(drop=True))
    assert alone.removed_rows.columns == frame.columns and not alone.warnings
