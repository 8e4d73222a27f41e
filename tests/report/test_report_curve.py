import json

import numpy as np
import pytest
import statsmodels.api as sm
from report_cases import QUERY, design, ipw, ols, page, table

from subcure_spark import Query, Target, repair


def in_order_of_influence(frame, result):
    influence = sm.OLS(frame["y"], design(frame)).fit().get_influence().dfbeta[:, 1]
    removed = result.removed_rows.index.to_numpy()
    return removed[np.argsort(-influence[removed])]


@pytest.fixture
def partly_sampled(limits):
    """The driver then holds too little of a small table to refit it."""
    limits(sample_cells=300)


def test_every_point_on_a_small_table_is_a_refit():
    frame = table(400)
    result = repair(frame, QUERY, id="id")
    order = in_order_of_influence(frame, result)
    assert [point["removed"] for point in result.curve] == list(range(result.removed + 1))
    for point in result.curve[::5]:
        assert (point["ate"], point["se"]) == pytest.approx(ols(frame.drop(order[: point["removed"]])), abs=1e-9)
        assert point["ate_exact"] and point["se_exact"]


@pytest.mark.parametrize("held_values", [10**6, 500], ids=["rows", "sums"])
def test_ols_effects_stay_exact_on_a_large_table(partly_sampled, limits, held_values):
    limits(curve_values=held_values)
    frame = table(3000)
    result = repair(frame, QUERY, id="id")
    order, (first, *between, last) = in_order_of_influence(frame, result), result.curve
    assert len(between) >= 5
    for point in between[::4]:
        effect, error = ols(frame.drop(order[: point["removed"]]))
        assert point["ate"] == pytest.approx(effect, abs=1e-9)
        assert point["se"] == pytest.approx(error, rel=0.08)
        assert point["ate_exact"] and not point["se_exact"]
    assert (first["ate"], first["se"]) == (result.ate_before, result.se_before)
    assert (last["ate"], last["se"], last["removed"]) == (result.ate_after, result.se_after, result.removed)
    assert "interval (approximate)" in page(result).text


def ipw_curve_and_refits(frame):
    result = repair(frame, QUERY, id="id", estimator="ipw")
    rows = result._solved.problem.encoding(result._solved.problem.table._blocks()[0])
    removed = result.removed_rows.index.to_numpy()
    order = removed[np.argsort(result._solved.problem.before.shifts(rows)[removed])]
    points = result.curve[1:-1:6]
    return result, points, [ipw(frame.drop(order[: point["removed"]])) for point in points]


def test_ipw_is_exact_on_a_small_table():
    _, points, refits = ipw_curve_and_refits(table())
    assert [point["ate"] for point in points] == pytest.approx(refits, abs=1e-6)
    assert all(point["ate_exact"] for point in points)


def test_ipw_is_close_and_labelled_on_a_large_table(partly_sampled):
    result, points, refits = ipw_curve_and_refits(table(3000))
    assert [point["ate"] for point in points] == pytest.approx(refits, abs=0.02)
    assert not any(point["ate_exact"] for point in points)
    assert "Effect (approximate)" in page(result).text


def test_copies_are_deleted_by_count():
    frame = {"t": [1] * 40 + [0] * 30, "y": [10.0] * 20 + [0.0] * 20 + [2.0] * 30}
    result = repair(table(70).assign(**frame)[["t", "y"]], Query("t", "y"))
    assert result.removed == 15
    assert [point["ate"] for point in result.curve] == pytest.approx([10 * (20 - k) / (40 - k) - 2 for k in range(16)])


def test_a_wild_value_costs_no_digits(partly_sampled):
    frame = table(2000)
    frame.loc[frame.index[frame["t"] == 1][0], "y"] = 1e9
    result = repair(frame, QUERY, id="id")
    order, point = in_order_of_influence(frame, result), result.curve[len(result.curve) // 2]
    assert point["ate"] == pytest.approx(ols(frame.drop(order[: point["removed"]]))[0], abs=1e-7)


def test_the_curve_is_saved_and_costs_one_pass_on_first_use(tmp_path):
    result = repair(table(), QUERY, Target.at_most(0.3), id="id")
    passes = result.passes
    assert "rows" in str(result) and result.passes == passes
    assert result.to_dict()["curve"][-1]["ate"] == result.ate_after
    result._repr_html_()
    result.save(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "result.json").read_text())["curve"] == result.curve
    assert result.passes == passes + 1
