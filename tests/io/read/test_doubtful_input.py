"""A table that could mean two things is refused until an option says which, be it a frame or a file."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from references import study

from subcure_spark import InputError, Query, Target, repair

FRAME = study(240)[["id", "t", "y", "x"]]
MET = Target.at_most(1e9)
BESIDE_V = Query("t", "y", ["v"])
FLAGS, FORMULA = Query("arm", "y"), Query.from_formula("y ~ arm", "arm")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(frame, name="in.csv", **options):
    {".csv": frame.to_csv, ".parquet": frame.to_parquet}[Path(name).suffix](name, index=False, **options)
    return name


def holders(frame):
    return frame, saved(frame), saved(frame, "in.parquet")


def cycled(cells):
    return FRAME.assign(v=np.resize(np.array(cells, object), len(FRAME)))


def effect(source, query=BESIDE_V, **options):
    return repair(source, query, MET, **options).ate_before


def fitted(formula, frame):
    return pytest.approx(smf.ols(formula, frame).fit().params["t"])


@pytest.mark.parametrize("query", [FLAGS, FORMULA])
@pytest.mark.parametrize(
    "arm",
    [
        FRAME.t.map({1: "drug", 0: "placebo"}),
        FRAME.t.map({1: "drug", 0: "placebo"}).astype("category"),
        FRAME.t.map({1: "Coaching", 0: "Control group"}).astype("category"),
        pd.Categorical.from_codes(FRAME.t, ["old", "new"]),
    ],
)
def test_the_treated_arm_is_the_one_that_its_name_or_a_chosen_order_shows(arm, query):
    frame = FRAME.assign(arm=arm)
    assert effect(frame, query) == fitted("y ~ t", FRAME) == effect(saved(frame, "in.parquet"), query)


@pytest.mark.parametrize("query", [FLAGS, FORMULA])
def test_the_alphabet_declares_no_arm(query):
    for source in holders(FRAME.assign(arm=FRAME.t.map({1: "blue", 0: "red"}).astype("category"))):
        with pytest.raises(InputError, match="unclear which arm.*--treated"):
            effect(source, query)
        assert effect(source, Query("arm", "y", treated="blue")) == fitted("y ~ t", FRAME)


def untidy():
    arm = FRAME.t.map({1: "Drug", 0: "Placebo"})
    arm = arm.mask(FRAME.id % 7 == 0, arm.str.lower() + " ").mask(FRAME.id < 20, "")
    return FRAME.assign(arm=arm, x=FRAME.x.astype(str)), Query("arm", "y", ["x"], treated="Drug")


def test_a_frame_is_read_as_its_file_is():
    frame, query = untidy()
    assert all(effect(source, query) == fitted("y ~ t + x", FRAME[20:]) for source in holders(frame))
    result = repair(frame, query)
    pd.testing.assert_frame_equal(pd.concat([result.kept_rows, result.removed_rows]).sort_index(), frame)


def test_so_is_a_spark_frame(spark):
    frame, query = untidy()
    result = repair(spark.createDataFrame(frame), query, id="id", where="id < 200")
    assert result.ate_before == fitted("y ~ t + x", FRAME[20:200])
    removed = result.removed_rows.toPandas().set_index("id").sort_index()
    assert list(removed.arm) == list(frame.arm[removed.index]) and len(removed) == result.removed


def test_text_outside_the_condition_is_not_judged(spark):
    frame = cycled(["North", "South"]).assign(v=lambda f: f.v.mask(f.id == 239, "North."))
    assert effect(spark.createDataFrame(frame), where="id < 200") == fitted("y ~ t + v", frame[:200])


def test_keys_that_differ_in_case_stay_apart():
    frame = cycled([f"{prefix}{number}" for prefix in ("aB", "Ab", "AB") for number in range(8)])
    expected = fitted("y ~ t + v", frame)
    assert all(effect(source, Query("t", "y", fixed_effects=["v"])) == expected for source in holders(frame))


@pytest.mark.parametrize(
    ("cells", "numbers", "cause"),
    [
        (["2.1", "2.10", "2.2", "3.5"], [2.1, 2.1, 2.2, 3.5], "two releases"),
        (["01067", "80331", "20095"], [1067, 80331, 20095], "leading zeros"),
        (["2,500-", "3,000.5", "7"], [-2500, 3000.5, 7], "negative number"),
    ],
)
def test_what_may_be_numbers_or_labels_needs_an_option(cells, numbers, cause):
    path = saved(cycled(cells))
    with pytest.raises(InputError, match=f"{cause}.*--numeric"):
        effect(path)
    assert effect(path, numeric=["v"]) == fitted("y ~ t + v", cycled(numbers).astype({"v": float}))
    assert effect(path, Query("t", "y", ["v"], categorical=["v"])) == fitted("y ~ t + v", cycled(cells))


def test_a_point_beside_hundreds_may_group_thousands():
    path = saved(cycled(["987", "1.150", "2.300", "45"])[["t", "v"]].assign(y=(FRAME.y * 1000).round().astype(int)))
    with pytest.raises(InputError, match="--decimal"):
        effect(path)
    meant = pd.read_csv(path, thousands=".")
    assert effect(path, decimal="comma") == fitted("y ~ t + v", meant) and meant.v.max() == 2300


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [(["1.150", "0.375", "12.004"], [1.15, 0.375, 12.004]), (["1 048,432", "2,5", "17"], [1048.432, 2.5, 17])],
)
def test_ordinary_decimals_need_no_option(cells, numbers):
    assert effect(saved(cycled(cells))) == fitted("y ~ t + v", cycled(numbers).astype({"v": float}))


def test_an_answer_that_was_refused_is_no_number():
    frame = FRAME.assign(y=np.where(FRAME.id < 12, 9, FRAME.y.rank(pct=True) * 5 // 1).astype("int32"))
    frame.to_stata("in.dta", write_index=False, value_labels={"y": {9: "Refused"}})
    query = Query("t", "y")
    with pytest.raises(InputError, match="labels 'Refused'. Pass --missing=9"):
        effect("in.dta", query)
    assert effect("in.dta", query, missing=[9]) == fitted("y ~ t", frame[12:])
    assert effect("in.dta", query, not_missing=["9"]) == fitted("y ~ t", frame)


def test_an_empty_outcome_that_may_be_zero_needs_an_option():
    spend = FRAME.assign(y=FRAME.y.where(FRAME.y > 1.5))
    for source in holders(spend):
        with pytest.raises(InputError, match="never zero.*--missing-outcome"):
            effect(source, Query("t", "y"))
        for choice, meant in {"zero": spend.fillna(0), "drop": spend.dropna()}.items():
            assert effect(source, Query("t", "y"), missing_outcome=choice) == fitted("y ~ t", meant)


def test_a_formula_compares_a_boolean_with_its_spelling():
    frame = cycled(["TRUE", "FALSE", "FALSE"])
    assert effect(saved(frame), Query.from_formula("y ~ t + I(v == 'TRUE')", "t")) == fitted("y ~ t + v", frame)


def sheet_with(change):
    FRAME.to_excel("in.xlsx", index=False)
    change((book := openpyxl.load_workbook("in.xlsx")).active)
    book.save("in.xlsx")
    return "in.xlsx"


def test_a_stray_cell_far_from_a_table_is_passed_over():
    path = sheet_with(lambda sheet: sheet.cell(60_000, 16_384, "note"))
    assert effect(path, Query("t", "y")) == fitted("y ~ t", FRAME)


def test_an_outcome_that_is_merged_over_rows_is_refused():
    with pytest.raises(InputError, match="Cell C2 .* merged"):
        effect(sheet_with(lambda sheet: sheet.merge_cells("C2:C4")), Query("t", "y"))


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich", "Genève", "São Paulo"]),
        ("cp1250", ["Łódź", "Gdańsk", "Poznań"]),
        ("cp1251", ["Москва", "Казань", "Самара"]),
        ("cp932", ["東京都", "大阪府", "さいたま市"]),
        ("utf-16", ["Zürich", "Łódź", "東京都"]),
    ],
)
def test_labels_come_through_any_encoding(encoding, towns):
    result = repair(saved(cycled(towns), encoding=encoding), BESIDE_V, MET)
    assert set(result.kept_rows["v"].to_pylist()) == set(towns)
