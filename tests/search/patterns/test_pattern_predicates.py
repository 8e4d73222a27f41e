import json
from datetime import date, datetime, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pattern_references import COMPARE, find, matches, planted_table

from subcure_spark import Target
from subcure_spark.cli import main
from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.scan import Block
from subcure_spark.errors import InputError
from subcure_spark.results.wording import in_words
from subcure_spark.search.patterns.predicates import Predicate, family, json_value, saved_selection
from subcure_spark.search.patterns.sql import describe

INSTANTS = [
    datetime(1969, 12, 31, 23, 59, 59, 500000),
    datetime(2021, 3, 14, 2, 30),
    datetime(2021, 3, 14, 2, 30, 0, 1),
]
AWKWARD = pa.table(
    {
        "it's `a`.b": ["O'Brien", "back\\slash\\", 'Zoë "%_"\n', None, "${x} ${env:HOME}"],
        "${x}": ["", " ", "a\\'b", "😀", None],
        "café": pa.array([0.1, 0.3, float("nan"), None, -2.5], pa.float32()),
        "order": [1e-320, 0.1 + 0.2, float("nan"), 1e300, -0.0],
        "current_date": [2**63 - 1, 2**63 - 2, -(2**63), None, 0],
        "1e3": pa.array([-128, 127, 0, None, 1], pa.int8()),
        "price": pa.array([Decimal("1" * 25 + ".10"), Decimal("1" * 25 + ".11"), Decimal("-0.05"), None, 0]),
        "null": [True, False, None, True, False],
        "day": [date(1900, 1, 1), date(2024, 2, 29), None, date(9999, 12, 31), date(1970, 1, 1)],
        "clock": [*INSTANTS, None, None],
        "instant": [None, None, *(instant.replace(tzinfo=timezone.utc) for instant in INSTANTS)],
    }
)


def every_predicate(table):
    """Each predicate's saved form after a trip through JSON, with the rows that Python says it matches."""
    for name in table.column_names:
        values = table[name].to_pylist()
        for scalar, value in zip(table[name], values, strict=True):
            for op in "=" if family(scalar.type) in ("text", "boolean") else COMPARE:
                if value is not None and value == value:
                    pattern = describe([Predicate(name, op, json_value(scalar))], table.schema, {})
                    expected = [other is not None and COMPARE[op](other, value) for other in values]
                    yield json.loads(json.dumps(pattern, allow_nan=False)), expected


def selected(pattern, table):
    return (saved_selection(pattern, table.schema, Complete(()))(Block.of(table)).quota > 0).tolist()


def saved(column, op, value):
    return {"predicates": [{"column": column, "op": op, "value": value}]}


def test_a_saved_predicate_matches_what_python_says():
    table = AWKWARD.append_column("huge", pa.array([2**64 - 1, 2**64 - 2, 0, None, 1], pa.uint64()))
    table = table.append_column("label", pa.array(["a", "b", None, "a", "c"]).dictionary_encode())
    for pattern, expected in every_predicate(table):
        assert selected(pattern, table) == expected, pattern


def test_nanoseconds_survive():
    table = pa.table({"at": pa.array([10**18, 10**18 + 1], pa.timestamp("ns"))})
    assert selected(saved("at", ">=", json_value(table["at"][1])), table) == [False, True]


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata"])
def test_the_sql_matches_the_same_rows_on_spark(spark, tmp_path, zone):
    pq.write_table(AWKWARD.append_column("place", pa.array(range(5))), tmp_path / "t.parquet")
    patterns, expected = zip(*every_predicate(AWKWARD), strict=True)
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        tests = ", ".join(f"({pattern['sql']}) IS TRUE" for pattern in patterns)
        rows = spark.sql(f"SELECT {tests} FROM parquet.`{tmp_path}/t.parquet` ORDER BY place").collect()
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    for i, pattern in enumerate(patterns):
        assert [row[i] for row in rows] == expected[i], pattern


@pytest.mark.parametrize("name", AWKWARD.column_names)
def test_a_search_can_use_a_column_of_any_type(name):
    rng = np.random.default_rng(0)
    places, t = np.arange(100) % 5, np.arange(100) // 5 % 2
    place = 4 if name in ("instant", "café") else 1
    y = 50 * t * (places == place) - t + rng.normal(size=100) / 10
    table = pa.table({"t": t, "y": y, "x": rng.normal(size=100), name: AWKWARD[name].take(places)})
    result = find(table, pattern_columns=[name], max_removed="45%")
    assert result.status == "reached" and len(result.pattern["predicates"]) == 1
    assert set(result.removed_rows[name].to_pylist()) == {AWKWARD[name][place].as_py()}


def test_an_infinite_value_is_matched_through_a_finite_threshold():
    frame = planted_table(300)
    frame["ratio"] = np.where(frame.y > 6, np.inf, frame.id % 3)
    frame["member"] = frame.ratio != 2
    result = find(frame, Target.at_most(0.3), pattern_columns=["ratio", "member"])
    assert result.pattern["sql"] == "member = TRUE AND ratio >= 2.0D AND NOT isnan(ratio)"


@pytest.mark.parametrize(
    ("op", "value", "column", "expected"),
    [
        ("<=", 1.5, pa.array([1, 2]), [True, False]),
        ("=", 1.5, pa.array([1, 2]), [False, False]),
        (">=", 1000, pa.array([1, 127], pa.int8()), [False, False]),
        ("=", 2, pa.array([1.0, 2.0]), [False, True]),
        ("=", 0.1, pa.array([Decimal("0.10"), Decimal("0.11")]), [True, False]),
        ("=", "0.10", pa.array([0.1, 0.11]), [True, False]),
        ("<=", "1970-01-01T00:00:01.5", pa.array([1, 2], pa.timestamp("s")), [True, False]),
        ("=", "new", pa.nulls(2), [False, False]),
    ],
)
def test_newer_data_may_store_a_column_differently(op, value, column, expected):
    assert selected(saved("Size", op, value), pa.table({"size": column})) == expected


@pytest.mark.parametrize(
    ("pattern", "complaint"),
    [
        (saved("prize", "=", 1), "'prize' is not a column.*Did you mean 'price'"),
        (saved("${x}", "=", 1), "has the type string"),
        (saved("${x}", "<=", "2020-01-01"), "has the type string"),
        (saved("1e3", "=", "north"), "has the type int8"),
        (saved("1e3", "=", True), "has the type int8"),
        (saved("day", "=", "north"), "has the type date"),
        (saved("clock", "<=", "2020-01-01T00:00:00+00:00"), "has the type timestamp"),
        (saved("day", "<", "2020-01-01"), "damaged"),
    ],
)
def test_a_pattern_that_does_not_fit_the_table_is_refused(pattern, complaint):
    with pytest.raises(InputError, match=complaint):
        saved_selection(pattern, AWKWARD.schema, [])


def test_a_pattern_in_words():
    parts = [saved("town", "=", "north"), saved("member", "=", True), saved("age", "<=", 40.5)]
    pattern = {"predicates": [part["predicates"][0] for part in parts]}
    assert in_words(pattern) == 'town is "north", member is true and age is at most 40.5'


def test_apply_deletes_the_group_from_newer_data(tmp_path):
    result = find(planted_table(500), Target.at_most(0.4), id="id", max_predicates=2, out=tmp_path / "audit")
    newer = planted_table(700, seed=1)
    newer.loc[::4, "y"] = np.nan
    newer.to_parquet(tmp_path / "newer.parquet")
    main(["apply", str(tmp_path / "audit"), str(tmp_path / "newer.parquet"), "--out", str(tmp_path / "kept.parquet")])
    gone = matches(newer, result.pattern["predicates"]) & newer.y.notna()
    assert gone.any() and sorted(pd.read_parquet(tmp_path / "kept.parquet").id) == list(newer.id[~gone])


@pytest.mark.parametrize("options", [{"max_predicates": 2}, {"method": "walk", "sample_share": 0.5}])
def test_spark_gives_the_local_answer(spark, tmp_path, limits, options):
    limits(pattern_rows=1000)
    frame = planted_table(3000)
    frame.to_parquet(tmp_path / "t.parquet")
    data = spark.read.parquet(str(tmp_path / "t.parquet")).repartition(2)
    local, distributed = (find(table, Target.at_most(0.6), id="id", **options) for table in (frame, data))
    assert (distributed.engine, distributed.status, distributed.pattern) == ("spark", "reached", local.pattern)
    assert distributed.ate_after == pytest.approx(local.ate_after, rel=1e-9)
    assert sorted(row.id for row in data.where(local.pattern["sql"]).collect()) == list(local.removed_rows.id)
