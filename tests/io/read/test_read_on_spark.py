"""Spark must give the table that the local engine gives."""

import gzip
import pickle
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from references import needs_of

from subcure_spark.errors import InputError
from subcure_spark.io.read.files import read_local
from subcure_spark.io.read.spark.routes import read_spark
from subcure_spark.spec.read_options import ReadOptions

NEEDS = needs_of("treated", "wage", ["city"], id="key")
MESSY = (
    "Wages\n;;;;;\nkey;treated;wage;city;a.`b`;seen\n"
    + "007;TRUE;1.250,5;Bern;9007199254740993;31.01.2024 02:30\n" * 3000
    + '\n;;;;;\n8;false;NA;"Zürich; ""ZH""";NA;\n9;true;1;bern ;1;\nTotal;;9;;;\nSource: none\n'
)


@pytest.fixture(autouse=True)
def large(limits, spark):
    """Treat every text file as too large for the driver."""
    limits(small_text_bytes=0)


@pytest.fixture
def remote(monkeypatch):
    """Let only Spark open the source."""
    monkeypatch.setattr("subcure_spark.io.read.spark.routes.is_remote", lambda source: True)


@pytest.fixture
def small_splits(spark):
    settings = {"spark.sql.files.maxPartitionBytes": "64k", "spark.sql.session.timeZone": "America/New_York"}
    before = {key: spark.conf.get(key) for key in settings}
    for key, value in settings.items():
        spark.conf.set(key, value)
    yield
    for key, value in before.items():
        spark.conf.set(key, value)


def assert_same(spark, path, **options):
    local, loaded = (
        read_local(str(path), ReadOptions(**options), NEEDS),
        read_spark(spark, str(path), ReadOptions(**options), NEEDS),
    )

    def pack(batches):
        return (pa.record_batch([[pickle.dumps(batch)]], ["piece"]) for batch in batches)

    names = loaded.table.frame.columns
    pieces = loaded.table.frame.toDF(*(f"c{i}" for i in range(len(names)))).mapInArrow(pack, "piece binary").collect()
    table = pa.Table.from_batches([pickle.loads(row.piece) for row in pieces]).rename_columns(names)
    assert names == local.table.data.column_names
    for mine, theirs in zip(local.table.data.schema.types, table.schema.types, strict=True):
        assert mine == theirs or (mine.tz and theirs.tz)  # Spark labels instants with the session's zone
    rows = table.cast(local.table.data.schema).to_pylist()
    assert sorted(map(repr, rows)) == sorted(map(repr, local.table.data.to_pylist()))
    assert (loaded.guesses, loaded.notes) == (local.guesses, local.notes)
    return loaded


def test_a_messy_file_is_read_in_parts(spark, tmp_path, small_splits, remote):
    path = tmp_path / "wages 1.csv"
    path.write_bytes(MESSY.encode("cp1252"))
    for options, is_split in [({}, False), ({"encoding": "cp1252"}, True)]:  # only the whole file tells its code page
        parts = assert_same(spark, path, **options).table.frame.selectExpr("spark_partition_id()").distinct().count()
        assert (parts > 1) == is_split


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("wages [1].csv.gz", gzip.compress(MESSY.replace("\n", "\r\n").encode("utf-8-sig"))),
        ("_hidden.csv", MESSY.encode()),
    ],
    ids=["gzip", "hidden name"],
)
def test_unusual_file_names(spark, tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert_same(spark, tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-8-sig"])
def test_a_large_file_reaches_one_task_as_lines(spark, tmp_path, small_splits, limits, encoding):
    limits(file_cell_bytes=100)
    rows = "".join(f'{key},"{key}\r\n\n1,Ċ"\n' for key in range(8000))
    (tmp_path / "large.csv").write_bytes(f"wage,text\n{rows}".encode(encoding))
    (tmp_path / "small.csv").write_text("wage,text\n1,a\n")
    assert_same(spark, tmp_path)


def test_a_partitioned_folder_of_text(spark, tmp_path):
    for city in ("Bern", "New%20York"):
        (tmp_path / f"city={city}").mkdir()
        (tmp_path / f"city={city}" / "part.csv").write_text("treated,wage\n1,2.5\n")
    assert_same(spark, tmp_path)


def test_faults_are_input_errors(spark, tmp_path):
    (tmp_path / "a.csv").write_text("key,wage\n1,2\n2,3\n3,about 4\n")
    with pytest.raises(InputError, match=r"'about 4' \(in the row with key = 3,"):
        read_spark(spark, str(tmp_path), ReadOptions(), NEEDS)
    (tmp_path / "b.csv").write_text("wage,key\n5,4\n")
    with pytest.raises(InputError, match="different columns"):
        read_spark(spark, str(tmp_path), ReadOptions(), NEEDS)
    with pytest.raises(InputError, match="no file or folder"):
        read_spark(spark, str(tmp_path / "absent.csv"), ReadOptions(), NEEDS)


def test_limits(spark, tmp_path, limits):
    limits(whole_file_bytes=10, driver_bytes=10)
    for name, cause in (("a.csv", "in one piece.*utf-16"), ("_a.csv", "through the driver.*Rename")):
        (tmp_path / name).write_text(MESSY, encoding="utf-16")
        with pytest.raises(InputError, match=cause):
            read_spark(spark, str(tmp_path / name), ReadOptions(), NEEDS)


def test_a_file_that_only_the_driver_sees(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("subcure_spark.io.read.spark.files.paths_of", lambda files: [str(tmp_path / "absent")])
    pq.write_table(pa.table({"wage": [1, None]}), tmp_path / "a.parquet")
    assert_same(spark, tmp_path / "a.parquet")


def test_a_remote_workbook(spark, tmp_path, remote, limits):
    limits(file_cell_bytes=100)
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["key", "wage", "day"], ["01", 1.5, date(2024, 1, 31)], ["02", None, None]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_same(spark, tmp_path / "book.xlsx")


PLAIN_TYPES = {
    "key": pa.array([2**64 - 1, None], pa.uint64()),
    "a.`b`": pa.array([255, 0], pa.uint8()),
    "city": pa.array(["NA", None]).dictionary_encode(),
    "wage": [Decimal("1.50"), None],
    "day": [date(1500, 1, 31), None],
    "naive": pa.array([datetime(2024, 3, 10, 2, 30), None], pa.timestamp("ms")),
    "__index_level_0__": [5, 5],
}
NANOSECONDS = {
    "local": pa.array([1710037800123456789, -1500], pa.timestamp("ns")),
    "zoned": pa.array([1710037800123456789, -1500], pa.timestamp("ns", "Europe/Berlin")),
    "spent": [timedelta(days=1), None],
    "nothing": [None, None],
}


@pytest.mark.parametrize(
    ("where", "extra"),
    [("driver", NANOSECONDS), ("remote", {}), ("remote", {**NANOSECONDS, "clock": [time(1), None]})],
    ids=["declared", "inferred", "through Arrow"],
)
def test_parquet_types(spark, tmp_path, request, small_splits, extra, where):
    if where == "remote":
        request.getfixturevalue("remote")
    pq.write_table(pa.table({**PLAIN_TYPES, **extra}), tmp_path / "table.parquet")
    assert_same(spark, tmp_path / "table.parquet")


@pytest.mark.parametrize("where", ["driver", "remote"])
def test_parquet_as_spark_partitions_it(spark, tmp_path, request, where):
    if where == "remote":
        request.getfixturevalue("remote")
    frame = spark.sql(
        "SELECT *, TIMESTAMP '2024-01-31 10:00:00' AS seen FROM VALUES "
        "(1.5D, 2024, '01067', 'a/b c', DATE '2024-01-31', true), (2.5D, NULL, '80331', NULL, NULL, false) "
        "AS t(wage, year, zip, city, day, treated)"
    )
    frame.write.partitionBy("year", "zip", "city", "day", "treated").parquet(str(tmp_path / "table"))
    types = dict(assert_same(spark, tmp_path / "table").table.frame.dtypes)
    assert [types[key] for key in ("year", "zip", "day", "treated")] == [
        "bigint",
        "string",
        "date",
        "boolean",
    ]
