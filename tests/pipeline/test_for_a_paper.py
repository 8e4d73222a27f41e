"""What an analyst takes from a result: a figure, a table, the rows' shifts, and errors in Python's words."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from subcure_spark import ClaimsError, InputError, Query, cli, repair, repair_many

QUERY = Query("t", "y", ["x"])


@cache
def study(rows=600):
    rng, place = np.random.default_rng(2), np.arange(rows)
    t, x = rng.integers(2, size=rows), rng.normal(size=rows)
    columns = {"id": place, "t": t, "x": x, "y": 4 + 0.4 * t + x + rng.normal(size=rows), "shift": place % 3}
    table = pd.DataFrame(columns | {"town": rng.choice(["Ely", "Rye", "Usk", "Wem"], rows), "day": place // 8})
    return table.assign(cell=table.town + ", " + table.day.astype(str))


@pytest.mark.parametrize("query", [QUERY, Query("t", "y", effect="lift")])
def test_the_figure_has_the_curve_and_the_reported_intervals(query):
    result = repair(study(), query, goal="lose-significance")
    (axes,) = pickle.loads(pickle.dumps(result)).plot().axes
    assert axes.lines[0].get_xydata().tolist() == [[point["removed"], point["ate"]] for point in result.curve]
    band = axes.collections[0].get_paths()[0].vertices
    assert np.unique(band[band[:, 0] == 0, 1]) == pytest.approx([result.low_before, result.high_before])
    assert axes.get_xlabel() == "Rows removed"


def test_a_function_and_a_target_that_is_met_have_a_figure_too():
    function = Query.from_function(lambda table: table.y.mean(), ["y"])
    result = repair(study(), function, at_most=study().y.mean() - 0.01, max_calls=40)
    assert len(result.plot().axes[0].lines[0].get_xdata()) == 2 and result.influence is None
    met = repair(study(), QUERY, at_most=9)
    assert len(met.plot().axes[0].lines[0].get_xdata()) == 1 and met.influence.empty


def test_the_table_has_statsmodels_test_and_interval():
    line = repair_many(study(), {"a": {}}, query=QUERY).to_frame().loc["a"]
    fit = smf.ols("y ~ t + x", study()).fit(cov_type="HC1")
    assert [line.p_before, line.low_before, line.high_before] == pytest.approx(
        [fit.pvalues.t, *fit.conf_int().loc["t"]]
    )
    assert line.typical_low <= line.typical_removed <= line.typical_high and line.verdict == "typical"


def test_each_shift_is_that_of_a_refit():
    result = repair(study(), QUERY, id="id")
    ranked, refit = result.influence, lambda key: smf.ols("y ~ t + x", study().query(f"id != {key}")).fit().params.t
    assert sorted(ranked.id) == sorted(result.removed_rows.id) and ranked["shift"].is_monotonic_increasing
    assert list(ranked["shift"][:5]) == pytest.approx([refit(key) - result.ate_before for key in ranked.id[:5]])
    assert (ranked.shift_ == ranked.id % 3).all()


@pytest.mark.parametrize(
    "query, options",
    [
        (Query("t", "y", fixed_effects=["day"]), {"unit": "cell"}),
        (Query("t", "y"), {"mode": "edit"}),
        (Query("t", "y"), {"events": study()[["id", "y"]], "on": "id"}),
    ],
)
def test_every_removed_row_has_a_shift(query, options):
    result = repair(study(), query, **options)
    assert sorted(result.influence.y) == sorted(result.removed_rows.y) and result.influence["shift"].sum() < 0


def test_only_the_removed_copies_of_a_row_have_a_shift():
    result = repair(pd.DataFrame({"t": [1] * 10 + [0] * 10, "y": [1] * 7 + [0] * 8 + [1] * 5}), Query("t", "y"))
    assert len(result.influence) == result.removed


def test_spark_has_the_same_shifts_and_units(spark):
    here, there = (
        repair(table, QUERY, id="id", unit="town^day") for table in (study(), spark.createDataFrame(study()))
    )
    pd.testing.assert_frame_equal(there.influence.toPandas(), here.influence, check_dtype=False)
    assert there.units["leading"][0]["unit"] == here.units["leading"][0]["unit"]


def mean_difference(table):
    return table.y[table.t == 1].mean() - table.y[table.t == 0].mean()


@pytest.mark.parametrize(
    "query, options",
    [
        (QUERY, {}),
        (Query.from_formula("y ~ t + x", "t"), {}),
        (Query("t", "y", cap="99%"), {}),
        (Query("t", "y"), {"events": study()[["id", "y"]], "on": "id"}),
        (Query.from_function(mean_difference, ["t", "y"]), {"at_most": 0.35, "max_calls": 700}),
    ],
)
def test_a_unit_of_two_columns_is_like_one_that_was_glued(query, options):
    combined, glued = (repair(study(), query, unit=unit, **options) for unit in ("Town^day", "cell"))
    assert combined.units["count"] == glued.units["count"] and combined.ate_after == pytest.approx(glued.ate_after)
    assert sorted(combined.removed_units.unit) == sorted(glued.removed_units.unit)


def test_such_a_repair_is_saved_and_applied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().to_csv("in.csv", index=False)
    flags = "--treatment=t", "--outcome=y", "--unit=town^day", "--id=id", "--out=out"
    assert cli.main(["repair", "in.csv", *flags]) == cli.main(["apply", "out", "in.csv", "--out=kept.csv"]) == 0
    record = json.loads((tmp_path / "out/result.json").read_text("utf-8"))
    assert mean_difference(pd.read_csv("kept.csv")) == pytest.approx(record["ate_after"]) and not record["warnings"]


@pytest.mark.keywords
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: repair(study(), Query("town", "y")), "`treated=`"),
        (lambda: repair(study(), QUERY, mode="edit", unit="day"), '`mode="edit"` does not go with `unit=`'),
        (lambda: repair(study(), QUERY, equality_only=True), "`equality_only=True`"),
        (lambda: Query.from_formula("y ~ t", "t", errors="hc9"), "`errors=` must be one of"),
    ],
)
def test_python_errors_name_keywords(call, message):
    with pytest.raises(InputError, match=message) as raised:
        call()
    assert "--" not in str(raised.value)


@pytest.mark.keywords
def test_a_batch_names_keywords_and_the_command_line_flags(tmp_path, capsys):
    with pytest.raises(ClaimsError, match="`treated=`") as raised:
        repair_many(study(), {"a": {"query": Query("town", "y")}})
    assert "`treated=`" in str(raised.value.failures["a"])
    study().to_csv(tmp_path / "in.csv", index=False)
    assert cli.main(["repair", str(tmp_path / "in.csv"), "--treatment=town", "--formula=y ~ t", "--errors=hc9"]) == 2
    assert "--errors" in capsys.readouterr().err
