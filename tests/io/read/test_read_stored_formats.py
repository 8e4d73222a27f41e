from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from references import needs_of

from subcure_spark.errors import InputError
from subcure_spark.io.read.files import read_local
from subcure_spark.spec.read_options import ReadOptions

NEEDS = needs_of("treated", "wage", ["city"])


def read(path, needs=NEEDS, **options):
    return read_local(str(path), ReadOptions(**options), needs)


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_workbook(workbook):
    rows = [
        ["Wages"],
        [],
        [None, "Treated ", "wage", "city", "hired", "zip"],
        [None, True, 1.234, "Bern", datetime(2024, 1, 2), "01067"],
        [],
        [None, False, "NA", " bern", date(2024, 2, 1), 80331],
    ]
    loaded = read(workbook(About=[["A survey"], ["of wages"]], Data=rows))
    assert loaded.table.data.to_pydict() == {
        "Treated": [True, False],
        "wage": [1.234, None],
        "city": ["Bern", "Bern"],
        "hired": [date(2024, 1, 2), date(2024, 2, 1)],
        "zip": ["01067", "80331"],
    }
    assert (loaded.guesses["sheet"], loaded.guesses["skipped_lines"]) == ("Data", 2)


def test_workbook_faults_name_the_cell(workbook):
    with pytest.raises(InputError, match=r"'#DIV/0!' \(cell B3\)"):
        read(workbook(Data=[["treated", "wage"], [1, 2], [0, "#DIV/0!"]]))


def test_stored_numbers_do_not_settle_typed_ones(workbook):
    path = workbook(Data=[["treated", "wage"], [1, 2.5], [0, "1,234"]])
    with pytest.raises(InputError, match="--decimal"):
        read(path)
    assert read(path, decimal="comma").table.data["wage"].to_pylist() == [2.5, 1.234]


def test_sheets_that_look_alike_need_a_choice(workbook):
    path = workbook(Old=[["treated", "wage"], [1, 2]], New=[["treated", "wage"], [1, 3]])
    with pytest.raises(InputError, match="'Old', 'New'.*--sheet"):
        read(path)
    assert read(path, sheet="new").table.data["wage"].to_pylist() == [3]
    assert read(path, sheet="1").table.data["wage"].to_pylist() == [2]


def test_large_or_damaged_workbooks_are_refused(workbook, limits):
    path = workbook(Data=[["treated", "wage"], [1, 2]])
    limits(workbook_bytes=10)
    with pytest.raises(InputError, match="Save the sheet as CSV"):
        read(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.DataFrame(
        {
            "treated": pd.Categorical(["yes", "no", None], ["yes", "no"]),
            "wage": [1.0, 2.0, None],
            "city": [1, 2, 99],
            "name": ["Zoë", "", "NA"],
            "hired": pd.to_datetime(["2024-01-31", None, "1950-01-01"]),
        }
    )
    labels = {"wage": {1: "low", 2: "high"}, "city": {99: "refused"}}
    path = tmp_path / "table.dta"
    frame.to_stata(path, write_index=False, version=version, convert_dates={"hired": "td"}, value_labels=labels)
    with pytest.raises(InputError, match="holds 99, which the file labels 'refused'"):
        read(path)
    loaded = read(path, not_missing=["99"])
    assert loaded.table.data.to_pydict() == {
        "treated": ["yes", "no", None],
        "wage": [1.0, 2.0, None],
        "city": [1, 2, 99],
        "name": ["Zoë", None, "NA"],
        "hired": [date(2024, 1, 31), None, date(1950, 1, 1)],
    }
    assert read(path, stata_codes=True, missing=["99"]).table.data["treated"].to_pylist() == [0, 1, None]


def test_parquet_from_pandas(tmp_path):
    frame = pd.DataFrame(
        {
            "key": np.array([2**64 - 1, 1], np.uint64),
            "city": pd.Categorical(["NA", " na"]),
            "seen": pd.to_datetime(["2024-01-31 10:00:00.000001999", None]),
        },
        index=[7, 7],
    )
    frame.to_parquet(tmp_path / "table.parquet")
    assert read(tmp_path / "table.parquet").table.data.to_pydict() == {
        "key": [Decimal(2**64 - 1), Decimal(1)],
        "city": ["NA", " na"],
        "seen": [datetime(2024, 1, 31, 10, 0, 0, 1), None],
    }


def test_a_range_index_is_named_as_the_cause(tmp_path):
    pd.DataFrame({"wage": [1, 2]}).rename_axis("key").to_parquet(tmp_path / "table.parquet")
    with pytest.raises(InputError, match="reset_index"):
        read(tmp_path / "table.parquet", needs_of(id="key"))


def test_parquet_files_are_joined_by_name(tmp_path):
    pq.write_table(pa.table({"wage": [1], "city": [None]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"city": ["Bern"], "wage": [2.5]}), tmp_path / "b.parquet")
    assert read(tmp_path).table.data.to_pydict() == {"wage": [1.0, 2.5], "city": [None, "Bern"]}
    pq.write_table(pa.table({"wage": ["3"]}), tmp_path / "c.parquet")
    with pytest.raises(InputError, match="'wage' has different types"):
        read(tmp_path)


def test_parquet_faults(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"wage": [1]}), path)
    with pytest.raises(InputError, match="--sheet cannot be used with Parquet"):
        read(path, sheet="a")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="not a whole Parquet file"):
        read(path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        read(tmp_path)
