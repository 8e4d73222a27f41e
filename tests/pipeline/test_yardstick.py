import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import examples
from scipy import optimize, stats

from subcure_spark import FragileError, InputError, Query, Target, cli, repair
from subcure_spark.estimators.spreads import Spreads
from subcure_spark.pipeline.yardstick import expected_deletions

QUERY = Query("t", "y", ["x"])


def trial(rows=6_000, share=0.5, by_user=False, effect=0.15):
    random = np.random.default_rng(4)
    user, x = (1_000 * random.random(rows) ** 1.5).astype(int), random.normal(size=rows)
    t = ((random.random(1_000)[user] if by_user else random.random(rows)) < share).astype(int)
    y = x + effect * t + random.normal(size=rows) + by_user * random.normal(size=1_000)[user] / 2
    offer, weight = t ^ (random.random(rows) < 0.1), random.lognormal(0, 0.5, rows)
    return pd.DataFrame({"t": t, "x": x, "y": y, "user": user, "site": user % 20, "w": weight, "offer": offer})


def contaminated():
    table = trial(effect=0)
    table.loc[table.index[table.t == 1][:15], "y"] += 30
    return table


def share_of_typical(result):
    return (result.units or result.to_dict())["removed"] / result.typical_removed


@pytest.mark.parametrize(
    ("made", "model", "options"),
    [
        ({}, {}, {}),
        ({"effect": 0.9}, {}, {}),
        ({"share": 0.1, "effect": 0.3}, {"errors": "classical"}, {}),
        ({}, {}, {"target": Target.lose_significance()}),
        ({}, {}, {"target": Target.reverse()}),
        ({}, {}, {"target": Target.at_least(0.4)}),
        ({}, {}, {"estimator": "ipw"}),
        ({}, {"weights": "w"}, {}),
        ({}, {"instruments": ["offer"]}, {}),
        ({}, {"fixed_effects": ["site"], "continuous": True}, {}),
        ({"by_user": True, "effect": 0.3}, {"cluster_by": "user"}, {}),
        ({"by_user": True, "effect": 0.3}, {"cluster_by": "user"}, {"unit": "user"}),
        ({"by_user": True, "effect": 0.3}, {}, {"unit": "user"}),
    ],
)
def test_clean_tables_need_about_the_typical_size(made, model, options):
    result = repair(trial(**made), Query("t", "y", ["x"], **model), bound="none", **options)
    assert 0.85 < share_of_typical(result) < 1.15
    assert "about as sturdy as clean data" in str(result).splitlines()[1]


@settings(max_examples=examples(20))
@given(st.floats(0, 1), st.floats(1, 30))
def test_the_histogram_gives_the_size_that_each_row_s_own_spread_gives(unevenness, gap):
    spread = np.random.default_rng(0).lognormal(0, unevenness, 20_000)
    spread /= np.linalg.norm(spread)

    def missing(cut):
        return spread @ stats.norm.pdf(cut / spread) / (1 - spread**2 @ stats.norm.sf(cut / spread)) - gap

    exact = stats.norm.sf(optimize.brentq(missing, 0, 40) / spread).sum()
    halves = [Spreads.of(part**2, part**2, np.ones(len(part))) for part in np.array_split(spread, 2)]
    assert expected_deletions(Spreads.total(halves), gap, 0.0) == pytest.approx(exact, rel=0.01, abs=1)


def test_a_few_wild_rows_are_called_unusual_in_the_summary_and_the_report():
    result = repair(contaminated(), QUERY)
    assert share_of_typical(result) < 0.4
    for text in (str(result), result._repr_html_()):
        assert text.index("rests on a few unusual rows") < text.lower().index("proven")
        assert "skewed outcome" in text and "history" in text


def test_the_gate_trips_at_the_share_and_not_below_it(tmp_path):
    table = contaminated()
    percent = 100 * share_of_typical(repair(table, QUERY))
    with pytest.raises(FragileError, match="unusually small") as tripped:
        repair(table, QUERY, fail_below_typical=f"{percent + 1e-6}%", out=tmp_path / "out")
    assert json.loads((tmp_path / "out/result.json").read_text()) == tripped.value.result.to_dict()
    assert repair(table, QUERY, fail_below_typical=f"{percent - 1e-6}%").status == "reached"


def test_only_the_old_gate_fails_a_clean_table(tmp_path):
    trial().to_parquet(tmp_path / "in.parquet")
    ask = ["repair", str(tmp_path / "in.parquet"), "--treatment=t", "--outcome=y", "--confounders=x"]
    assert [cli.main([*ask, gate]) for gate in ("--fail-below-typical=50%", "--fail-if-fragile=5%")] == [0, 3]


def test_without_a_repair_the_gate_stays_open():
    met = repair(trial(), QUERY, Target.at_least(0), fail_below_typical="100%")
    missed = repair(contaminated(), QUERY, max_removed=1, fail_below_typical="100%")
    assert (met.status, met.typical_removed, missed.status) == ("already_met", 0, "not_found")
    assert f"it would take about {missed.typical_removed} rows." in str(missed)


def test_a_gate_without_a_yardstick_is_warned_of():
    pattern = repair(trial(), QUERY, mode="pattern", pattern_columns=["site"], fail_below_typical="50%")
    exact = repair(trial().assign(y=lambda rows: rows.t + rows.x), QUERY, fail_below_typical="50%", max_removed=5)
    for result, cause in ((pattern, "a pattern"), (exact, "standard error is zero")):
        assert result.typical_removed is None
        assert any("--fail-below-typical has no effect" in text and cause in text for text in result.warnings)


def test_a_target_beyond_clean_data_has_all_rows_as_its_typical_size():
    result = repair(trial(300), QUERY, Target.at_least(1e3), max_removed=5)
    assert result.typical_removed == 300 and "no deletion would be expected" in str(result)


def test_the_gate_takes_only_a_share():
    with pytest.raises(InputError, match="--fail-below-typical takes a share"):
        repair(trial(), QUERY, fail_below_typical=50)


def test_both_engines_give_one_size(spark):
    table = trial(by_user=True, effect=0.3)
    frames = table, spark.createDataFrame(table).repartition(3)
    for options in ({}, {"unit": "user"}):
        assert len({repair(frame, QUERY, bound="none", **options).typical_removed for frame in frames}) == 1
