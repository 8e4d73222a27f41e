import numpy as np
import pandas as pd
import pytest
from references import ols, study

from subcure_spark import InputError, Query, repair

FRAME = study(600)


def said(frame, confounders=("v",), **model):
    result = repair(frame, Query("t", "y", confounders, **model), max_removed=0, bound="none")
    return " ".join(text for text in result.warnings if "standard error" not in text)


def with_values(values):
    return FRAME.assign(v=np.random.default_rng(0).choice(np.array(values, object), len(FRAME)))


@pytest.mark.parametrize(
    "labels",
    [
        [f"{hour}:{minute}0:00" for hour in range(1, 5) for minute in range(6)],
        [f"0 days 0{hour}:{minute}0:00" for hour in range(1, 5) for minute in range(6)],
        [f"{hour}h {minute}m" for hour in range(1, 5) for minute in range(6)],
        [f"${amount}.5K" for amount in range(30)],
        ["<5", *map(str, range(5, 20))],
        ["1", "2", "3", "..", ".."],
    ],
)
def test_text_that_is_a_quantity_is_refused_unless_it_is_declared(labels):
    with pytest.raises(InputError, match="'v' (is text that looks like a quantity|holds numbers or dates as text)"):
        said(with_values(labels))
    assert not said(with_values(labels), categorical=["v"])


@pytest.mark.parametrize(
    "labels",
    [
        ["<18", "18-34", "35-64", "65+"],
        ["01", "02", "03", "11"],
        ["A+", "A-", "A", "C++", "C"],
        ["1st", "2nd", "3rd"],
        ["Q1", "Q2", "Q3"],
        ["Total", "Partial", "None of it"],
        ["<5", ">5"],
        ["1", "2", "3", "new", "other"],
    ],
)
def test_ordinary_labels_raise_nothing(labels):
    assert not said(with_values(labels))


@pytest.mark.parametrize("pair", [("North", "North."), ("Zürich", "Zurich"), ("Ｓｏｕｔｈ", "South"), ("a_b", "A b")])
def test_nearly_equal_labels_are_named(pair):
    with pytest.raises(InputError) as refusal:
        said(with_values([*pair, "other"]))
    assert all(repr(label) in str(refusal.value) for label in pair)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (range(18, 60), [997, 999]),
        (range(18, 90), [-9]),
        (range(0, 90_000, 50), [-9]),
        (range(1, 6), [-99, 99]),
        (range(500), [123_456]),
        (range(9), [-666_666]),
    ],
)
def test_codes_at_either_end_are_named(values, codes):
    frame = with_values(values).astype({"v": float})
    frame.loc[: 4 * len(codes) - 1, "v"] = codes * 4
    assert all(f"{code:,}" in said(frame) for code in codes) and "--missing" in said(frame)


def test_a_code_that_the_sample_lacks_is_named_too():
    frame = study(60_000)
    frame.loc[5, "x"] = 9_999
    assert "9,999" in said(frame, ["x"])


@pytest.mark.parametrize("seed", range(20))
def test_clean_numbers_raise_nothing(seed):
    rng, rows = np.random.default_rng(seed), len(FRAME)
    columns = [rng.lognormal(0, 2, rows), rng.poisson(1.5, rows), rng.integers(0, 100, rows), rng.integers(-3, 4, rows)]
    columns += [rng.choice([0, 10, 20, 100], rows), np.rint(rng.normal(9, 3, rows)), rng.integers(1990, 2000, rows)]
    names = [f"v{i}" for i in range(len(columns))]
    assert not said(FRAME.assign(**dict(zip(names, columns, strict=True))), names)


def test_rows_of_totals_need_a_choice_in_files_and_frames(tmp_path):
    frame = FRAME.assign(site="A", y=FRAME.y.abs())[["site", "t", "y", "x"]]
    totals = frame.groupby("t", as_index=False).sum().assign(site=["North Total", "Subtotal"])
    pd.concat([frame, totals]).to_csv(tmp_path / "in.csv", index=False)
    both, query = pd.concat([frame, totals]), Query("t", "y", ["x"])
    for source, cause in [
        (tmp_path / "in.csv", "In 2 of the rows"),
        (both, "'site'"),
        (both.iloc[:, 1:], "sum of many"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*--keep-totals"):
            repair(source, query)
        assert repair(source, query, keep_totals=True, max_removed=0).rows == len(both)
    dropped = repair(tmp_path / "in.csv", query, drop_totals=True, max_removed=0)
    assert dropped.ate_before == pytest.approx(ols(frame, query)[0])


def test_a_third_arm_is_named_among_the_controls():
    result = repair(FRAME, Query("group", "y", treated="a"), max_removed=0)
    assert any("controls mix" in note and "'b'" in note and "'c'" in note for note in result.notes)
    assert not any("controls mix" in note for note in repair(FRAME, Query("t", "y"), max_removed=0).notes)
