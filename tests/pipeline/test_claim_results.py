"""What `repair_many` returns, as a dict, as a frame and on display."""

import pandas as pd
import pytest
from models import panel

from subcure_spark import ClaimsError, FragileError, Query, Results, repair_many

FRAME, PLAIN = panel(300), Query("t", "y", ["x"])
CLAIMS = {"<b>plain</b>": {}, "met": {"at_least": -5}, "unproven": {"bound": "none"}}


@pytest.fixture(scope="module")
def results():
    return repair_many(FRAME, CLAIMS, query=PLAIN, max_removed=60)


def test_the_frame_has_the_scalar_keys_of_each_record(results):
    records, frame = {name: result.to_dict() for name, result in results.items()}, results.to_frame()
    assert isinstance(results, dict) and list(frame.index) == list(CLAIMS) and frame.index.name == "claim"
    for name, record in records.items():
        assert {key for key, value in record.items() if isinstance(value, int | float | str)} <= set(frame)
        record["typical_low"], record["typical_high"] = record["typical_range"] or (None, None)
        assert {key: None if pd.isna(value) else value for key, value in frame.loc[name].items()} == {
            key: record[key] for key in frame
        }
    assert str(frame.lower_bound.dtype) == "Int64" and list(frame.lower_bound.isna()) == [False, False, True]


def test_units_are_counted_beside_rows():
    results = repair_many(FRAME, {"rows": {}, "units": {"unit": "region"}}, query=PLAIN, at_most=0.3)
    frame, units = results.to_frame(), results["units"].units
    columns = ["unit", "units_count", "units_removed", "units_lower_bound"]
    assert list(frame.loc["units", columns]) == [
        "region",
        FRAME.region.nunique(),
        units["removed"],
        units["lower_bound"],
    ]
    assert frame.loc["units", "removed"] > units["removed"] > 0 and frame.loc["rows", columns].isna().all()


def test_it_shows_as_one_table_in_which_names_stay_text(results):
    page, lines = results._repr_html_(), str(results).splitlines()
    assert page.count("<tr>") == len(lines) == 4 and lines[0].split()[:3] == ["claim", "verdict", "effect"]
    assert "<td>&lt;b&gt;plain&lt;/b&gt;</td>" in page and "<b>" not in page
    assert f"<td>{results['unproven'].removed} rows</td>" in page and "already meets its target" in lines[-1]


def test_a_joint_repair_shows_its_verdict():
    results = repair_many(FRAME, {"a": {}, "b": {"query": Query("t", "y")}}, query=PLAIN, at_most=0.3, jointly=True)
    assert f"<p>One deletion of {results['a'].removed} rows" in results._repr_html_()
    assert results.to_frame().removed.nunique() == 1


def test_other_values_show_as_in_any_dict():
    changed = Results(a=1)
    assert (repr(changed), changed._repr_html_()) == ("{'a': 1}", None)


def test_the_errors_carry_the_same_kind_of_dict(results):
    with pytest.raises(FragileError) as fragile:
        repair_many(FRAME, {"a": {}}, query=PLAIN, fail_if_fragile="50%", bound="none")
    assert fragile.value.results.to_frame().loc["a", "removed"] == fragile.value.result.removed
    with pytest.raises(ClaimsError) as failed:
        repair_many(FRAME, {"a": {"query": Query("t", "nothing")}})
    assert failed.value.results == {} and list(failed.value.results.to_frame()) == list(results.to_frame())
