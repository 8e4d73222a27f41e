"""One table gives one audit, however it is held or saved."""

import datetime
import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from references import LONG, ols, study

from subcure_spark import InputError, Query, cli, repair

QUERY = Query("t", "y", ["x", "group"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(rows=120, seed=0):
    return study(rows, seed, effect=1).drop(columns="flag").round(4).astype({"group": object})


def saved(name, write):
    def save(frame):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            write(frame, name)
        return name

    return save


def survey(frame, name):
    head, body = frame.to_csv(index=False).split("\n", 1)
    Path(name).write_text(f'{head}\nYour number,"Which\narm?",Score?,Age?,Where?\n{body}')


def with_row_names(frame, name):
    frame = frame[["t", "y", "x", "group", "id"]].set_axis(range(1, len(frame) + 1))
    Path(name).write_text("\t".join(frame.columns) + "\n" + frame.to_csv(sep="\t", header=False))


def zipped_spss(frame, name):
    pyreadstat.write_sav(frame, "plain.sav")
    Path(name).write_bytes(gzip.compress(Path("plain.sav").read_bytes()))


def as_views(frame):
    data = pa.Table.from_pandas(frame)
    kind = getattr(pa, "string_view", pa.large_string)()
    return data.set_column(4, "group", pa.array(data["group"].to_pylist(), kind))


STORAGES = {
    "arrow": as_views,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).with_columns(pl.col("group").cast(pl.Categorical)).lazy(),
    "outcome as text": lambda frame: frame.assign(y=frame.y.map("{:,.4f}".format)),
    "csv": saved("in.csv", lambda frame, name: frame.to_csv(name, index=False)),
    "european": saved("eu.csv", lambda f, name: f.to_csv(name, sep=";", decimal=",", float_format="%.4f", index=False)),
    "survey": saved("survey.csv", survey),
    "r": saved("r.tsv", with_row_names),
    "parquet": saved("in.parquet", lambda frame, name: frame.to_parquet(name)),
    "delta": saved("lake", lambda frame, name: write_deltalake(name, pa.Table.from_pandas(frame), mode="overwrite")),
    "workbook": saved("in.xlsx", lambda frame, name: frame.to_excel(name, index=False)),
    "stata": saved("in.dta.gz", lambda frame, name: frame.to_stata(name, write_index=False, version=118)),
    "spss": saved("in.sav", pyreadstat.write_sav),
    "zipped spss": saved("in.sav.gz", zipped_spss),
    "sas": saved("in.xpt", pyreadstat.write_xport),
}


def columns_of(frame):
    return (frame.to_arrow() if isinstance(frame, pl.DataFrame) else pa.table(frame)).to_pydict()


def answer(result):
    ids = sorted(map(int, columns_of(result.removed_rows)["id"]))
    return result.rows, result.rows_excluded, round(result.ate_after, 8), result.lower_bound, result.warnings, ids


@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("name", STORAGES)
@settings(max_examples=3 if LONG else 1, phases=[Phase.generate])  # shrinking would take minutes
@given(seed=st.integers(0, 1_000), codes=st.integers(0, 4))
def test_every_storage_gives_the_same_audit(name, seed, codes):
    frame = table(seed=seed)
    coded, gaps = frame.copy(), frame.copy()
    coded.loc[: codes - 1, ["x", "y"]], gaps.loc[: codes - 1, ["x", "y"]] = -99.0, np.nan
    coded.loc[10 : 9 + codes, "group"], gaps.loc[10 : 9 + codes, "group"] = "Refused", None
    result = repair(STORAGES[name](coded), QUERY, id="id", missing=["-99", "refused"])
    assert answer(result) == answer(repair(gaps, QUERY, id="id"))


def test_results_keep_the_kind_and_the_values_of_the_frame():
    frame = table().assign(y=lambda f: np.where(f.y > 1, "Yes", "no"), x=lambda f: f.x.where(f.id > 2, -99))
    for given_frame in (frame, pl.from_pandas(frame), as_views(frame)):
        result = repair(given_frame, QUERY, id="id", missing=[-99], unit="id", out="out", overwrite=True)
        assert type(result.kept_rows) is type(result.removed_units) is type(given_frame)
        kept = columns_of(result.kept_rows)
        assert set(kept["y"]) == {"Yes", "no"} and kept["x"][:3] == [-99] * 3 and result.rows_excluded == 3
    assert result.ate_before == pytest.approx(ols(frame[3:].assign(y=frame.y == "Yes"), QUERY)[0])


def test_apply_writes_the_stored_values_of_a_parquet_file():
    frame = table().assign(x=lambda f: f.x.where(f.id > 2, -99))
    frame.to_parquet("in.parquet")
    gone = repair("in.parquet", QUERY, missing=[-99], out="out").removed_rows["id"].to_pylist()
    assert cli.main(["apply", "out", "in.parquet", "--out=kept.parquet"]) == 0
    assert pd.read_parquet("kept.parquet").to_dict("list") == frame[~frame.id.isin(gone)].to_dict("list")


def test_a_field_of_a_struct_may_have_a_role():
    frame = table()
    nested = pa.table({"id": frame.id, "t": frame.t, "y": frame.y, "user": [{"Home": {"x": x}} for x in frame.x]})
    result = repair(nested, Query("t", "y", ["user.home.x"]), id="id", out="out")
    assert answer(result) == answer(repair(frame, Query("t", "y", ["x"]), id="id"))
    assert result.kept_rows.schema == nested.schema and result.query["confounders"] == ["user.Home.x"]


def test_unused_columns_cannot_break_an_audit():
    frame, rows = table(), 120
    odd = {0: 1.0, "0": 2, "tags": [{}] * rows, "z": 1j, "huge": 10**30, "any": object(), "bad": ["\ud800"] * rows}
    wide = pd.concat([frame, pd.DataFrame(odd, index=frame.index, dtype=object), frame.id.rename("tags")], axis=1)
    polars = pl.from_pandas(frame).with_columns(thing=pl.Series([object()] * rows, dtype=pl.Object), none=None)
    arrow = as_views(frame).append_column("span", pa.array([(1, 2, 3)] * rows, pa.month_day_nano_interval()))
    expected = repair(frame, QUERY, id="id")
    for given_frame in (wide, polars, arrow.append_column("span", arrow["id"])):
        result = repair(given_frame, QUERY, id="id", out="out", overwrite=True)
        assert (result.ate_after, result.warnings) == (expected.ate_after, expected.warnings)
        assert result.kept_rows.shape == (rows - expected.removed, given_frame.shape[1])


def test_codes_of_a_pandas_categorical_stay_categories_in_parquet():
    frame = table().assign(group=lambda f: pd.Categorical(f.group.map({"a": 1, "b": 7, "c": 3})))
    frame.to_parquet("in.parquet")
    assert answer(repair("in.parquet", QUERY, id="id")) == answer(repair(table(), QUERY, id="id"))


def test_text_that_cannot_be_an_outcome_is_named_and_an_idle_option_is_refused():
    with pytest.raises(InputError, match="'y' holds numbers.*'oops'"):
        repair(table().assign(y=lambda f: f.y.astype(str).where(f.id > 0, "oops")), QUERY)
    with pytest.raises(InputError, match="--sheet cannot be used with a frame"):
        repair(table(), QUERY, sheet="a")


# Labels


def labelled(kind, frame, labels, missing=None):
    if kind == "stata":
        frame.to_stata("in.dta", write_index=False, value_labels=labels)
        return "in.dta"
    pyreadstat.write_sav(frame, "in.sav", variable_value_labels=labels, missing_ranges=missing)
    return "in.sav"


@pytest.mark.parametrize("kind", ["stata", "spss"])
def test_the_treated_arm_is_known_by_its_code_or_its_label(kind):
    frame, effect = table(), ols(table(), QUERY)[0]

    def audited(codes, labels, treated):
        source = labelled(kind, frame.assign(t=frame.t + codes), {"t": dict(enumerate(labels, codes))})
        return repair(source, Query("t", "y", ["x", "group"], treated), max_removed=0).ate_before

    for treated in (None, 1, "drug"):
        assert audited(0, ["Placebo", "Drug"], treated) == pytest.approx(effect)
    assert audited(1, ["No", "Yes"], None) == audited(1, ["No", "Yes"], 2) == pytest.approx(effect)
    with pytest.raises(InputError, match="could mean 'No'.*or 'Yes'"):
        audited(1, ["No", "Yes"], 1)


@pytest.mark.parametrize("kind", ["stata", "spss"])
def test_codes_that_share_a_label_stay_apart_and_a_label_can_be_missing(kind):
    frame = table().assign(group=lambda f: f.group.map({"a": 1, "b": 2, "c": 3}).where(f.id > 3, 9))
    source = labelled(kind, frame, {"group": {1: "farm", 2: "other", 3: "other", 9: "Refused"}})
    assert repair(source, QUERY, missing=["refused"]).ate_before == pytest.approx(ols(table()[4:], QUERY)[0])


def test_kinds_of_missing_value_are_named_with_their_labels():
    frame = table().assign(y=lambda f: f.y.where(f.id > 2, 98))
    result = repair(labelled("spss", frame, {"y": {98: "Refused"}}, {"y": [{"lo": 97, "hi": 99}]}), QUERY)
    assert result.rows_excluded == 3 and "3 × 98 'Refused'" in str(result)
    marked = frame.assign(y=frame.y.astype(object).where(frame.id > 2, "b"))
    pyreadstat.write_dta(
        marked, "in.dta", missing_user_values={"y": ["b"]}, variable_value_labels={"y": {"b": "Moved"}}
    )
    result = repair("in.dta", QUERY)
    assert result.rows_excluded == 3 and "3 × .b 'Moved'" in str(result)


@pytest.mark.parametrize(("name", "start"), [("a.sav", b"$FL2"), ("a.xpt", b"HEADER RECORD*******LIB")])
def test_a_damaged_research_file_is_named(name, start):
    Path(name).write_bytes(start + bytes(300))
    with pytest.raises(InputError, match="cannot be read as SPSS or SAS"):
        repair(name, QUERY)


# Workbooks


def workbook(frame, change):
    import openpyxl

    frame.to_excel("in.xlsx", index=False)
    book = openpyxl.load_workbook("in.xlsx")
    change(book.active)
    book.save("in.xlsx")
    return "in.xlsx"


def test_a_merged_cell_holds_for_all_its_rows():
    frame = table().sort_values("group", ignore_index=True)
    last = int((frame.group == "a").sum()) + 1
    result = repair(workbook(frame, lambda sheet: sheet.merge_cells(f"E2:E{last}")), QUERY, id="id")
    assert answer(result) == answer(repair(frame, QUERY, id="id")) and "merged cell" in str(result)


def test_hidden_rows_need_a_choice_and_percentages_are_named():
    def change(sheet):
        sheet.row_dimensions[5].hidden = sheet.row_dimensions[6].hidden = True
        sheet["C2"].number_format = "0.0%"

    with pytest.raises(InputError, match="2 of its rows hidden.*--filtered-rows"):
        repair(path := workbook(table(), change), QUERY)
    for choice, rows in {"keep": table(), "drop": table().drop([3, 4])}.items():
        result = repair(path, QUERY, filtered_rows=choice)
        assert result.ate_before == pytest.approx(ols(rows, QUERY)[0]) and "5% is 0.05" in result.warnings[0]


def test_a_formula_without_a_value_is_refused_only_where_it_matters():
    with pytest.raises(InputError, match="Cell C7.*'y'.*never stored"):
        repair(workbook(table(), lambda sheet: sheet.cell(7, 3, "=1+1")), QUERY)
    assert repair(workbook(table(), lambda sheet: sheet.cell(7, 1, "=1+1")), QUERY).rows == 120


def test_a_workbook_s_durations_and_subheadings_are_noted():
    def change(sheet):
        for row in range(2, 122):
            sheet.cell(row, 4, datetime.timedelta(hours=row % 17)).number_format = "[h]:mm"
        sheet.insert_rows(2)
        for column, text in enumerate(["Number", "Arm?", "Score?", "Stay?", "Where?"], 1):
            sheet.cell(2, column, text)

    result = repair(workbook(table(), change), QUERY)
    assert result.rows == 120 and "numbers of days" in str(result) and "1 row of questions" in str(result)


def test_a_first_row_of_refusals_is_not_taken_for_a_heading():
    table()[["group", "y", "x"]].astype(object).where(lambda f: f.notna() & (f.index > 0)[:, None], "refused").to_csv(
        "in.csv", index=False
    )
    with pytest.raises(InputError, match="'refused'"):
        repair("in.csv", Query("group", "y", ["x"], "a"))


def test_an_id_beside_a_column_without_a_name_is_not_taken_for_row_names():
    Path("in.csv").write_text("id,t,y,x\n" + table().to_csv(index=False, header=False))
    with pytest.raises(InputError, match="row names"):
        repair("in.csv", QUERY)


# Tables with a log


@pytest.mark.parametrize("features", [{}, {"delta.enableDeletionVectors": "true"}])
def test_a_delta_table_is_read_at_one_recorded_version(features):
    pytest.importorskip("deltalake", minversion="1.7" if features else None)
    data = pa.Table.from_pandas(table().assign(user=[{"tags": ["a"], "raw": b"b"}] * 120))
    write_deltalake("lake", data, partition_by=["group"], configuration=features)
    DeltaTable("lake").delete("id < 20")
    latest, first = (repair("lake", QUERY, table_version=v, out=f"out{v}") for v in (None, 0))
    assert [(r.rows, r.input["guessed"]["table_version"]) for r in (latest, first)] == [(100, "1"), (120, "0")]
    assert cli.main(["apply", "out0", "lake", "--out=kept.parquet"]) == 0
    assert len(pd.read_parquet("kept.parquet")) == 120 - first.removed
    with pytest.raises(InputError, match="--table-version"):
        repair("lake", QUERY, table_version=7)


@pytest.mark.parametrize(
    ("log", "data", "kind"),
    [("_delta_log/0.json", "day=1", "Delta"), ("metadata/00001-0a1b.metadata.json", "data/day=1", "Iceberg")],
)
def test_the_files_of_such_a_table_are_neither_read_nor_written_among(log, data, kind):
    for file in (Path("big/t", log), Path("big/t", data, "part-0.parquet")):
        file.parent.mkdir(parents=True)
        table().to_parquet(file)
    for place in ("big", f"big/t/{data}", f"big/t/{data}/part-0.parquet"):
        with pytest.raises(InputError, match=kind):
            repair(place, QUERY)
    with pytest.raises(InputError, match=f"lies in the {kind} table"):
        repair(table(), QUERY, out="big/t/audit")


def test_other_metadata_makes_no_iceberg_table():
    Path("metadata").mkdir()
    Path("metadata/survey.metadata.json").write_text("{}")
    table().to_parquet("in.parquet")
    assert repair("in.parquet", QUERY, out="out").rows == 120


def test_a_duration_of_spss_may_pass_a_day():
    frame = table().assign(wait=lambda f: f.id * 3600.0, start=lambda f: f.id * 60.0)
    pyreadstat.write_sav(frame, "in.sav", variable_format={"wait": "TIME9", "start": "TIME8"})
    kept = repair("in.sav", QUERY).kept_rows.to_pandas()
    assert list(kept.wait) == list(kept.id * 3600) and kept.start.str.match(r"\d\d:\d\d").all()


def test_the_missing_codes_of_stata_are_missing_among_labels_too():
    table().assign(group=lambda f: f.group.where(f.id > 3, ".d")).to_csv("in.csv", index=False)
    assert repair("in.csv", QUERY).ate_before == pytest.approx(ols(table()[4:], QUERY)[0])
    assert repair("in.csv", QUERY, not_missing=[".d"]).rows_excluded == 0


@pytest.mark.parametrize("end", ["20-", "100+"])
def test_the_end_of_a_scale_is_no_signed_number(end):
    table().assign(x=lambda f: (21 + f.id % 70).astype(str).where(f.id > 3, end)).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match=f"'x'.*'{re.escape(end)}'.*--categorical"):
        repair("in.csv", QUERY)


def test_many_trailing_minus_signs_are_negative_numbers():
    frame = table().assign(x=lambda f: (10 * f.x).round())
    frame.assign(x=[f"{abs(x):.0f}{'-' * (x < 0)}" for x in frame.x]).to_csv("in.csv", index=False)
    result = repair("in.csv", QUERY)
    assert result.ate_before == pytest.approx(ols(frame, QUERY)[0]) and "as negative numbers" in str(result)


@pytest.mark.parametrize("marks", [",.", ".,"])
def test_text_cells_of_a_workbook_settle_each_others_marks_beside_stored_numbers(marks):
    frame = table().assign(x=lambda f: (1500 + 100 * f.x).round(), y=lambda f: (5000 + 500 * f.y).round(2), z=1.125)
    typed = {name: [f"{value:,.10g}".translate(str.maketrans(",.", marks)) for value in frame[name]] for name in "xy"}
    typed["y"][0] = frame.y[0]
    frame.assign(**typed).to_excel("in.xlsx", index=False)
    result = repair("in.xlsx", QUERY)
    assert result.ate_before == pytest.approx(ols(frame, QUERY)[0])
    assert min(result.kept_rows["x"].to_pylist()) > 1000 and set(result.kept_rows["z"].to_pylist()) == {1.125}


def test_a_deltalake_that_is_too_old_for_a_table_says_to_upgrade(monkeypatch):
    import deltalake

    def refuse(*_, **__):
        raise deltalake.exceptions.DeltaProtocolError("The table has set these reader features: deletionVectors")

    deltalake.write_deltalake("delta", pa.Table.from_pandas(table()))
    monkeypatch.setattr(deltalake.DeltaTable, "to_pyarrow_table", refuse)
    with pytest.raises(InputError, match="Upgrade deltalake"):
        repair("delta", QUERY)
