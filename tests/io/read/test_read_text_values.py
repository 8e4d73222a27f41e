import csv
import json
from datetime import date, datetime, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import examples, needs_of

from subcure_spark.errors import InputError
from subcure_spark.io.read.files import read_local
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions

ROLES = {
    None: ColumnRoles(),
    "treatment": needs_of(treatment="X"),
    "outcome": needs_of(outcome="X"),
    "confounder": needs_of(confounders=["X"]),
    "categorical": needs_of(confounders=["X"], categorical=["X"]),
    "id": needs_of(id="X"),
}
DAY = date(2024, 1, 31)


@pytest.fixture
def read(tmp_path):
    """Read cells as the column `x`, beside a column `other`."""

    def read(cells, role="confounder", delimiter=",", other="1", **options):
        path = tmp_path / "table.csv"
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=delimiter).writerows([["other", "x"], *([other, c] for c in cells)])
        return read_local(str(path), ReadOptions(**options), ROLES[role])

    return read


def typed(values):
    return [(type(value), value) for value in values]


@pytest.mark.parametrize(
    ("role", "cells", "values"),
    [
        ("outcome", ["1.5", "NA", "n/a", "NULL", ".", "", "NaN", "None", " "], [1.5] + [None] * 8),
        ("confounder", ["a", "NA", "None", "Nan", ""], ["a", None, "None", "Nan", None]),
        ("confounder", ["DE", "NA", "ZA", ""], ["DE", "NA", "ZA", None]),
        ("confounder", ["EMEA", "NA"], ["EMEA", "NA"]),
        ("confounder", ["TX", "NY", "CA", "NA"], ["TX", "NY", "CA", None]),
        ("confounder", ["Red", " red ", "Red", "RED", "dark  red"], ["Red"] * 4 + ["dark  red"]),
        ("treatment", ["1.0", "0.0"], [1, 0]),
        ("treatment", ["TRUE", "false", "NA"], [True, False, None]),
        ("treatment", ["Yes", "no", "yes", "Yes"], ["Yes", "no", "Yes", "Yes"]),
        ("outcome", ["Yes", "no"], [True, False]),
        ("id", ["007", "7", "a", "A"], ["007", "7", "a", "A"]),
        ("id", ["9007199254740993", "1"], [9007199254740993, 1]),
        ("id", ["18446744073709551617", "1"], ["18446744073709551617", "1"]),
        ("id", ["1e5", "100000"], ["1e5", "100000"]),
        (None, ["01067", "80331"], ["01067", "80331"]),
        (None, ["+4930123456", "+4930123457"], ["+4930123456", "+4930123457"]),
        (None, ["9007199254740993", "0.5"], ["9007199254740993", "0.5"]),
        (None, ["1", "2", "many"], ["1", "2", "many"]),
        (None, ["01/02/2024"], ["01/02/2024"]),
        (None, ["0,061255794842068084", "1,5"], [0.061255794842068084, 1.5]),
        ("categorical", ["1", "2", "3+"], ["1", "2", "3+"]),
        ("categorical", ["1.1", "1.10"], ["1.1", "1.10"]),
        ("confounder", ["y1946", "y1948"], ["y1946", "y1948"]),
        ("confounder", ["1 year", "2 years", "1 year"], ["1 year", "2 years", "1 year"]),
        ("confounder", ["18-24", "25 to 34", "35 bis 44"], ["18-24", "25 to 34", "35 bis 44"]),
        ("outcome", ["1,234.5", "1,234", "12,34,567"], [1234.5, 1234.0, 1234567.0]),
        ("outcome", ["1.234,5", "1.234", "1 234", "1\u00a0234,5"], [1234.5, 1234.0, 1234.0, 1234.5]),
        ("outcome", ["1'234.5", "1E3", "+2", "-inf"], [1234.5, 1000.0, 2.0, float("-inf")]),
        ("outcome", ["($5.50)", "$-1", "2-", "\u22123", "１２"], [-5.5, -1.0, -2.0, -3.0, 12.0]),
        ("outcome", ["5%", "7.5 %"], [5.0, 7.5]),
        ("confounder", ["31/01/2024", "01/02/2024"], [DAY, date(2024, 2, 1)]),
        ("confounder", ["1/31/2024", "1/2/2024"], [DAY, date(2024, 1, 2)]),
        ("confounder", ["31jan2024", "January 31, 2024", "2024/1/31", "2024-01-31 00:00:00"], [DAY] * 4),
        ("confounder", ["Wednesday, January 31, 2024", "31st Jan 2024", "Jan-31-2024"], [DAY] * 3),
        ("confounder", ["1/31/2024 12:05 AM"], [datetime(2024, 1, 31, 0, 5)]),
        ("confounder", ["2024-01-31 01:00:00+01"], [datetime(2024, 1, 31, tzinfo=timezone.utc)]),
    ],
)
def test_values(read, role, cells, values):
    loaded = read(cells, role)
    assert typed(loaded.table.data["x"].to_pylist()) == typed(values)
    assert json.loads(json.dumps(loaded.guesses)) == loaded.guesses


@pytest.mark.parametrize(
    ("role", "cells", "cause"),
    [
        ("outcome", ["1", "2", "#DIV/0!", "about 3"], r"'#DIV/0!' \(line 4\), 'about 3' \(line 5\)"),
        ("confounder", ["1", "2", "-"], "'-' .*--missing.*--categorical"),
        ("confounder", [*map(str, range(30)), *["refused"] * 70], "'refused'"),
        ("treatment", ["0", "1", "?"], "treatment 'x'"),
        ("outcome", ["1,234", "950"], "'1,234' .*--decimal"),
        ("outcome", ["1.5", "2.5", "3,5"], "'3,5' \\(line 4\\)"),
        ("outcome", ["$1", "€2"], "mixes"),
        ("outcome", ["5%", "0.05"], "mixes"),
        ("confounder", [f"{n}.5 kg" for n in range(30)], "unit"),
        ("confounder", ["01/02/2024", "03/04/2024"], "--date-order"),
        ("confounder", [f"'{n}.5'" for n in range(30)], "other marks"),
        ("confounder", ["31/01/24"], "two-digit years"),
        ("confounder", ["31/01/2024", "30/01/2024", "01/31/2024"], "'01/31/2024'"),
        ("confounder", ["2024-01-31", "2024-02-01", "2023-02-30"], "'2023-02-30'"),
        ("confounder", ["3. März 2024", "4. März 2024"], "dates that cannot be read"),
        ("confounder", ["2024-01-31T10:00Z", "2024-01-31T10:00"], "time zone"),
    ],
)
def test_doubtful_values_are_refused(read, role, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(cells, role)


def test_a_point_before_three_digits(read):
    with pytest.raises(InputError, match="--decimal"):
        read(["1.234"], delimiter=";")
    for arguments, value in (({}, 1.234), ({"delimiter": ";", "other": "0,5"}, 1234)):
        loaded = read(["1.234"], **arguments)
        assert loaded.table.data["x"].to_pylist() == [value]
        assert any("--decimal" in note for note in loaded.notes)


def test_options_settle_doubts(read):
    assert read(["01/02/2024"], date_order="mdy").table.data["x"].to_pylist() == [date(2024, 1, 2)]
    assert read(["31/01/24"], date_order="dmy").table.data["x"].to_pylist() == [DAY]
    assert read(["1,234"], decimal="point").table.data["x"].to_pylist() == [1234]
    assert read(["1", "-99.0", "Refused"], missing=["-99", "refused"]).table.data["x"].to_pylist() == [
        1,
        None,
        None,
    ]
    assert read(["1", "99"], "id", missing=["99"]).table.data["x"].to_pylist() == [1, 99]
    assert read(["DE", "ZA", "NA"], missing=["NA"]).table.data["x"].to_pylist() == ["DE", "ZA", None]
    assert read(["a", "NA"], not_missing=["NA"]).table.data["x"].to_pylist() == ["a", "NA"]


def test_changes_are_reported(read):
    loaded = read(["a", "a", "A", "NA"])
    assert loaded.guesses["merged_labels"] == {"x": {"A": "a"}}
    assert loaded.guesses["missing"] == {"x": ["NA"]}
    assert len(loaded.notes) == 2
    assert read(["1", "2", "many"], None).notes == [
        "Kept 'x' as text; 'x' holds numbers, but 1 of its cells is something else."
    ]
    assert "dates" in read(["20240131"]).notes[0]


def test_a_late_value_decides_the_type(read, limits):
    limits(text_piece_rows=100)
    assert read(["1.000"] * 500 + ["2,5"], delimiter=";").table.data["x"].to_pylist() == [1000.0] * 500 + [2.5]


def test_row_order_does_not_choose_the_spelling(read):
    for cells in (["ab", "AB", "Ab"], ["Ab", "ab", "AB"]):
        assert set(read(cells).table.data["x"].to_pylist()) == {"AB"}


LABELS = ["Zürich", 'the "best"', "a,b;c", "two\nlines", "tab\there", "x|y"]
ROWS = st.tuples(
    st.integers(-(2**59), 2**59),
    st.none() | st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(LABELS),
    st.none() | st.dates(date(1700, 1, 1)),
)


@settings(max_examples=examples(100))
@given(
    rows=st.lists(ROWS, max_size=12),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    date_format=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"]),
    gap=st.sampled_from(["", "NA", "NULL", "."]),
    title=st.sampled_from([[], [["Survey, wave 2"], []]]),
)
def test_round_trip(tmp_path, rows, delimiter, decimal, line_end, encoding, date_format, gap, title):
    rows = [*rows, (0, 0.5, "Zürich", DAY)]  # settles the decimal mark and the order of dates
    path = tmp_path / "table.csv"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([*title, ["key", "wage", "label", "day"]])
        for key, wage, label, day in rows:
            wage = gap if wage is None else repr(wage).replace(".", decimal)
            writer.writerow([key, wage, label, day.strftime(date_format) if day else gap])
    table = read_local(str(path), ReadOptions(), needs_of(None, "wage", ["label", "day"], id="key")).table.data
    assert [tuple(row.values()) for row in table.to_pylist()] == rows
