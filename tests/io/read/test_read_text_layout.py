import gzip
import subprocess
import sys
from datetime import date

import pytest
from references import needs_of

from subcure_spark.errors import InputError
from subcure_spark.io.read.files import fits_in_memory, read_local
from subcure_spark.spec.read_options import ReadOptions

NEEDS = needs_of("treated", "wage", ["city", "hired"])
PLAIN = """city,treated,wage,hired
Zürich,1,1250.5,2024-01-31
Málaga,0,980.25,2023-12-01
São Paulo,1,7,2022-06-15
"""
EXPECTED = {
    "city": ["Zürich", "Málaga", "São Paulo"],
    "treated": [1, 0, 1],
    "wage": [1250.5, 980.25, 7.0],
    "hired": [date(2024, 1, 31), date(2023, 12, 1), date(2022, 6, 15)],
}
HEADER, *ROWS = PLAIN.splitlines()
SAVED_AS = {
    "plain": (PLAIN, {"encoding": "utf-8", "separator": ",", "skipped_lines": 0}),
    "byte-order mark": (PLAIN.encode("utf-8-sig"), {"encoding": "utf-8"}),
    "utf-16": (PLAIN.replace(",", "\t").encode("utf-16"), {"encoding": "utf-16", "separator": "\t"}),
    "utf-16 unmarked": (PLAIN.encode("utf-16-be"), {"encoding": "utf-16-be"}),
    "cp1252": (PLAIN.encode("cp1252"), {"encoding": "cp1252"}),
    "gzip": (gzip.compress(PLAIN.encode()), {}),
    "crlf": (PLAIN.replace("\n", "\r\n"), {}),
    "cr": (PLAIN.replace("\n", "\r"), {}),
    "no last line end": (PLAIN.strip(), {}),
    "pipes": (PLAIN.replace(",", "|"), {"separator": "|"}),
    "german": (PLAIN.replace(",", ";").replace(".", ",").replace("1250", "1.250"), {"separator": ";"}),
    "separator hint": ("sep=:\n" + PLAIN.replace(",", ":"), {"separator": ":", "skipped_lines": 1}),
    "title": ("Wages, 2024\n\n" + PLAIN, {"skipped_lines": 2}),
    "padded title": ("Wages,,,\nOutcome,wage,,\n,,,\n" + PLAIN, {"skipped_lines": 3}),
    "group names": ("Who,Who,Pay,Pay\n" + PLAIN, {"skipped_lines": 1}),
    "empty rows": ("\n".join([HEADER, ROWS[0], "", "  ", ",,,", *ROWS[1:], ","]), {"empty_rows": 3}),
    "footer": (PLAIN + "(3 rows)\n", {"note_lines": 1}),
    "totals": (PLAIN + "Total,2,2237.75,\n", {"totals_rows": 1}),
    "joined files": ("\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]), {"repeated_headers": 1}),
    "trailing separator": (PLAIN.replace("\n", ",\n"), {}),
    "trailing separator in rows": (HEADER + "\n" + ",\n".join(ROWS) + ",\n", {}),
    "spaces": (PLAIN.replace(",", " , "), {}),
    "spaces before quotes": ("".join('"' + r.replace(",", '", "') + '"\n' for r in [HEADER, *ROWS]), {}),
}


@pytest.fixture
def read(tmp_path):
    def read(data, needs=NEEDS, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_local(str(path), ReadOptions(**options), needs)

    return read


@pytest.mark.parametrize("way", SAVED_AS)
def test_one_table_however_it_was_saved(read, way):
    data, guesses = SAVED_AS[way]
    loaded = read(data)
    assert loaded.table.data.to_pydict() == EXPECTED
    assert guesses.items() <= loaded.guesses.items()


def test_only_guesses_are_noted(read):
    assert read(PLAIN).notes == []
    notes = " ".join(read(("Wages\n" + PLAIN.replace(",", ";")).encode("cp1252")).notes)
    assert "cp1252" in notes and "semicolons" in notes and "Skipped 1 line" in notes


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [
        ("cp1252", ["Besançon", "Århus", "Coruña", "Köln", "L’Haÿ"]),
        ("cp1250", ["Łódź", "Gdańsk", "Wrocław", "Częstochowa", "Białystok"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Казань", "Самара"]),
        ("cp932", ["東京都の会社員", "大阪府の学生", "さいたま市", "つくば市", "サービス業"]),
    ],
)
def test_code_pages(read, encoding, cities):
    pytest.importorskip("charset_normalizer")
    text = "city,wage\n" + "".join(f"{city},1\n" for city in cities)
    assert read(text.encode(encoding)).table.data["city"].to_pylist() == cities


def test_the_encoding_is_decided_from_the_whole_file(read):
    text = "city,wage\n" + "Bern,1\n" * 20_000 + "Zürich,2\n"
    assert read(text.encode("cp1252")).table.data["city"][-1].as_py() == "Zürich"


def test_options_override_guesses(read):
    text = "city,wage\ncity~wage\nΑθήνα~1.234\nTotal~2.000\n".encode("cp1253")
    loaded = read(text, encoding="cp1253", separator="~", skip_lines=1, decimal="comma", keep_totals=True)
    assert loaded.table.data.to_pydict() == {"city": ["Αθήνα", "Total"], "wage": [1234, 2000]}


def test_total_is_a_label_when_it_recurs(read):
    assert read("city,wage\nTotal,1\nBern,2\nTotal,3\n").table.data["wage"].to_pylist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('"two\r\n\r\nlines, ""quoted""",1', 'two\n\nlines, "quoted"'),
        ('"as \\"Spark\\", writes",1', 'as "Spark", writes'),
        ('"C:\\data\\",1', "C:\\data\\"),
        ("5'11\",1", "5'11\""),
    ],
)
def test_quotes(read, text, value):
    assert read(f"city,wage\n{text}\nBern,2\n").table.data["city"].to_pylist() == [value, "Bern"]


@pytest.mark.parametrize(
    "text", ['"","city","wage"\n"1","Bern",3\n"2","Chur",4\n', '"city" "wage"\n"1" "Bern" 3\n"2" "Chur" 4\n']
)
def test_row_names_from_r(read, text):
    assert read(text).table.data.to_pydict() == {"column_1": [1, 2], "city": ["Bern", "Chur"], "wage": [3, 4]}


def test_names_are_trimmed_and_made_distinct(read):
    assert read(" WAGE ,x,x\n1,2,3\n").table.data.column_names == ["WAGE", "x", "x_3"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("city,wage\n", "no rows"),
        ("1,2\n3,4\n", "no column names"),
        ("city~wage\nBern~1\n", "--separator"),
        ("wage,wage\n1,2\n", "two columns named 'wage'"),
        ("city,wage\nBern,1\n\nBern, BE,2\nChur,3\nZug,4\n", "Line 4 .* 3 fields"),
        ("city,treated,wage\nBern,1,1\nBern,1\n", "Line 3 .* 2 fields"),
        ("city,wage\nBern,1\nChur,2\nZug;3\n", "Line 4 .* 1 field"),
        ("city,wage\nBern,1,5\nChur,2,5\n", "Line 2 .* 3 fields"),
        ('wage,city\n1,Bern\n2,"Chur\n3,Zug\n', "Line 3 .* opens a quote"),
        ('wage,city\n1,"Bern\n2,Chur\n3,"Zug"\n', "Line 2 .* opens a quote"),
        ('city,wage\nBern,1\n"Chur,2\nZug,3\n', "Line 3 .* opens a quote"),
        ("city,wage\nZürich,1\n".encode() + "Zürich,2\n".encode("cp1252"), "'Zürich' \\(line 3\\), 'ZÃ¼rich'"),
        (gzip.compress(PLAIN.encode())[:-9], "damaged gzip"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls"),
    ],
)
def test_faults_name_their_cause(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "hex"}, {"separator": ";;"}, {"decimal": ";"}, {"date_order": "dd"}, {"skip_lines": -1}],
)
def test_bad_options(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        ReadOptions(**options)


def test_options_survive_a_saved_result():
    options = ReadOptions(separator="tab", decimal="comma", missing=[-99, "refused"])
    assert options == ReadOptions(separator="\t", decimal=",", missing=["-99", "refused"])


def test_a_folder_is_one_table(tmp_path):
    (tmp_path / "a.csv").write_text("city,wage\nBern,1\n")
    (tmp_path / "_b.csv").write_bytes("Title\nCity;Wage\nZürich;2.5\n".encode("cp1252"))
    (tmp_path / "_SUCCESS").write_text("{}")
    (tmp_path / "audit").mkdir()
    (stray := tmp_path / "audit" / "kept.csv").write_text("city,wage\nBern,1\n")
    with pytest.raises(InputError, match="also holds 'audit/kept.csv'"):
        read_local(str(tmp_path), ReadOptions(), NEEDS)
    stray.rename(tmp_path / "audit" / "notes.md")
    loaded = read_local(str(tmp_path), ReadOptions(), NEEDS)
    assert loaded.table.data.to_pydict() == {"City": ["Zürich", "Bern"], "Wage": [2.5, 1.0]}
    assert loaded.guesses["ignored_files"] == ["audit/notes.md"]

    (tmp_path / "c.csv").write_text("wage,city\n3,Chur\n")
    with pytest.raises(InputError, match="'c.csv' have different columns"):
        read_local(str(tmp_path), ReadOptions(), NEEDS)


def test_paths(tmp_path):
    path = tmp_path / "my wages.csv"
    path.write_text(PLAIN, encoding="utf-8")
    assert read_local(path.as_uri(), ReadOptions(), NEEDS).table.data.to_pydict() == EXPECTED
    with pytest.raises(InputError, match="Did you mean 'my wages.csv'"):
        read_local(str(tmp_path / "my wage.csv"), ReadOptions(), NEEDS)
    with pytest.raises(InputError, match="--engine spark"):
        read_local("s3a://bucket/wages.csv", ReadOptions(), NEEDS)


def test_fits_in_memory(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.write_text(PLAIN, encoding="utf-8")
    assert fits_in_memory(str(path))
    monkeypatch.setattr("subcure_spark.io.read.files._memory", lambda: 100)
    assert not fits_in_memory(str(path))
    assert fits_in_memory(str(tmp_path / "absent.csv"))


def test_a_clean_file_needs_no_heavy_import(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(PLAIN, encoding="utf-8")
    script = (
        "import sys; from subcure_spark.spec.read_options import *; from subcure_spark.spec.claim import ColumnRoles;"
        "assert 'pyarrow' not in sys.modules;"
        "from subcure_spark.io.read.files import read_local;"
        "read_local(sys.argv[1], ReadOptions(), ColumnRoles());"
        "print(sorted({'pandas', 'pyspark', 'openpyxl', 'charset_normalizer'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True).strip() == "[]"
