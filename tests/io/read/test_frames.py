"""In-memory frames as people build them."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from references import QUERY, ols, study

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.engine.hashing import value_words
from subcure_spark.engine.identity import fingerprint
from subcure_spark.engine.local import LocalTable

FRAME = study(200).assign(x=lambda f: (f.x * 10).round())
TARGET = Target.at_most(0.3)


@pytest.fixture(scope="module")
def plain():
    return repair(FRAME, QUERY, TARGET, id="id")


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.set_axis(f.id * 3 + 7).rename_axis(None),
        lambda f: f.set_axis([0] * len(f)),
        lambda f: f.set_axis(pd.MultiIndex.from_arrays([f.id % 3, f.id % 5], names=[None, None])),
        lambda f: f.convert_dtypes(),
        lambda f: f.astype({"group": "category", "t": "category", "flag": "category"}),
        lambda f: f.assign(group=pd.Categorical(f.group, ["z", "c", "b", "a"])),
        lambda f: f.assign(group=f.group.map({"a": 1, "b": 5, "c": 6}).astype("category")),
        lambda f: f.assign(group=pd.cut(f.group.map({"a": 1, "b": 2, "c": 3}), 3)),
        lambda f: f.assign(flag=pd.arrays.SparseArray(f.flag)),
        lambda f: f.assign(t=f.t.astype(bool)),
        lambda f: f.assign(t=f.t.astype(float)),
        lambda f: f.assign(t=f.t.map({1: "Yes", 0: "no"})),
        lambda f: f.assign(x=pd.Timestamp("2024-03-01") + pd.to_timedelta(f.x, "D")),
        lambda f: f.assign(x=[datetime.date(2024, 3, 1) + datetime.timedelta(x) for x in f.x]),
        lambda f: f.assign(x=[decimal.Decimal(int(x)) / 4 for x in f.x]),
        lambda f: f.assign(note=[1, "a"] * 100, nested=[[1, 2]] * 200),
        lambda f: f.rename(columns={"x": " X ", "group": "GROUP"}),
    ],
)
def test_the_same_table_in_other_types_gives_the_same_repair(plain, change):
    frame = change(FRAME)
    original = frame.copy()
    result = repair(frame, QUERY, TARGET, id="id")
    assert result.ate_after == pytest.approx(plain.ate_after)
    pd.testing.assert_frame_equal(result.removed_rows, frame[FRAME.id.isin(plain.removed_rows.id).to_numpy()])
    pd.testing.assert_frame_equal(frame, original)


def test_index_levels_may_have_roles(plain):
    result = repair(FRAME.set_index(["id", "group"]), QUERY, TARGET, id="id")
    assert list(result.removed_rows.index.get_level_values("id")) == list(plain.removed_rows.id)


def test_arrow_in_gives_arrow_out(plain):
    table = pa.Table.from_pandas(FRAME)
    result = repair(table, QUERY, TARGET, id="id")
    assert result.kept_rows.schema == table.schema
    assert result.removed_rows["id"].to_pylist() == list(plain.removed_rows.id)


def test_nullable_columns_with_missing_values_and_huge_ids():
    frame = FRAME.convert_dtypes().assign(id=lambda f: f.id + 2**62)
    frame.loc[:2, "x"], frame.loc[3, "flag"], frame.loc[4, "t"] = pd.NA, pd.NA, pd.NA
    result = repair(frame, QUERY, TARGET, id="id")
    assert result.rows_excluded == 5 and len(result.removed_rows) == result.removed
    assert result.ate_after == pytest.approx(ols(FRAME.loc[result.kept_rows.dropna().index])[0])


def test_a_boolean_outcome_and_a_named_arm():
    frame = FRAME.assign(y=FRAME.y > 1)
    result = repair(frame, Query("group", "y", ["x"], treated="b"), TARGET)
    assert result.ate_before == pytest.approx(ols(frame.assign(t=frame.group == "b"), Query("t", "y", ["x"]))[0])


def test_labels_are_read_as_in_a_file():
    frame = FRAME.assign(group=np.where(FRAME.id % 2, FRAME.group, FRAME.group.str.upper()))
    assert repair(frame, QUERY, TARGET).ate_before == pytest.approx(ols(FRAME)[0])
    assert repair(frame, QUERY, TARGET, spellings="keep").ate_before == pytest.approx(ols(frame)[0])


def test_mixed_types_and_repeated_names_are_refused():
    with pytest.raises(InputError, match="'x' mixes types"):
        repair(FRAME.assign(x=[1, "a"] * 100), QUERY)
    with pytest.raises(InputError, match="More than one column is named 'x'"):
        repair(pd.concat([FRAME, FRAME.x], axis=1), QUERY)


def test_an_unknown_keyword_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'max_removed'"):
        repair(FRAME, QUERY, max_remove=3)


@pytest.mark.parametrize(
    "arrays",
    [
        [pa.array([1, None, -3], kind) for kind in (pa.int8(), pa.int64(), pa.float32(), pa.decimal128(30, 4))],
        [pa.array([0.1, float("nan")]), pa.array([decimal.Decimal("0.10"), None])],
        [pa.array(["é", "", None]), pa.array(["x", "é", "", None], pa.large_string())[1:].dictionary_encode()],
        [pa.array([datetime.datetime(2024, 1, 1)], kind) for kind in (pa.timestamp("s"), pa.timestamp("ns", "UTC"))],
        [pa.array([[1, 2], None, []]), pa.array([[9], [1, 2], None, []], pa.large_list(pa.int8()))[1:]],
    ],
)
def test_a_value_hashes_the_same_in_every_storage_type(arrays):
    first, *others = map(value_words, arrays)
    assert len(set(first)) == len(first) and all((first == other).all() for other in others)


def test_fingerprints_never_change():
    """Saved results and samples hold them."""
    columns = {
        "a": [1, None],
        "b": [0.5, -2.0],
        "c": ["x", "é"],
        "d": [datetime.date(2020, 1, 2), None],
        "e": [decimal.Decimal("12345678901234567890.5"), decimal.Decimal("1.5")],
        "f": [{"k": [1, 2]}, None],
        "g": [True, False],
    }
    assert str(LocalTable(pa.table(columns)).scan(fingerprint(tuple(columns)))) == "2:1960c0c879d614b6"


def test_ids_from_files_in_any_order_need_no_pass_of_their_own(limits):
    limits(block_rows=70)
    frame = study(400)
    shuffled = pd.concat([frame[start : start + 100] for start in (300, 0, 200, 100)])
    assert repair(shuffled, QUERY, id="id").passes == repair(frame, QUERY, id="id").passes
    with pytest.raises(InputError, match="not unique"):
        repair(shuffled.replace({"id": {5: 395}}), QUERY, id="id")
