import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import examples

from subcure_spark import FragileError, InputError, Query, Target, cli, repair
from subcure_spark.estimators.residuals import Histogram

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
    assert "about as sturdy as clean data" in str(result).splitlines()[0]


def experiment(outcome, rows=8_000, share=0.5, seed=0):
    random = np.random.default_rng(seed)
    t, user = (random.random(rows) < share).astype(int), np.arange(rows)
    return pd.DataFrame({"t": t, "y": outcome(random, t) * 1.0, "user": user, "site": user % 20})


def revenue(random, t):
    return random.lognormal(0, 1.2, len(t)) * (random.random(len(t)) < 0.6) + 0.4 * t


def conversions(random, t):
    return random.random(len(t)) < 0.005 + 0.025 * t


def staggered(effect, wild=0, units=400):
    random, (unit, period) = np.random.default_rng(1), np.divmod(np.arange(units * 6), 6)
    t = ((unit % 5 < 2) & (period >= 3)).astype(int)
    return pd.DataFrame(
        {"t": t, "y": (effect + wild * (unit < 30)) * t + random.normal(size=len(t)), "unit": unit, "period": period}
    )


def pairs():
    random, (pair, t) = np.random.default_rng(2), np.divmod(np.arange(2_000), 2)
    return pd.DataFrame(
        {"t": t, "pair": pair, "y": 0.25 * t + random.normal(size=1_000)[pair] + random.normal(size=2_000)}
    )


def weakly_instrumented():
    """The sign changes soonest through the first stage."""
    z, error, other = np.random.default_rng(3).normal(size=(3, 2_000))
    t = 0.09 * z + error
    return pd.DataFrame({"z": z, "t": t, "y": 3 * t + error + 0.1 * other})


PANEL = {"fixed_effects": ["unit", "period"]}
MEASURED = "outcomes, measured from the model's prediction"
SHAPES = {
    "revenue": (experiment(revenue), {}, {}),
    "revenue, significance": (experiment(revenue), {}, {"target": Target.lose_significance()}),
    "even odds": (experiment(lambda random, t: random.random(len(t)) < 0.5 + 0.06 * t), {}, {}),
    "a sixfold rate": (experiment(conversions), {}, {}),
    "a sixfold rate, coded 1 and 3": (experiment(lambda *given: 3 - 2 * conversions(*given)), {}, {}),
    "a sixfold rate, by site": (experiment(conversions), {"fixed_effects": ["site"]}, {}),
    "a sixfold rate, by user": (experiment(conversions), {}, {"unit": "user"}),
    "a sixfold rate, IPW": (experiment(conversions), {}, {"estimator": "ipw"}),
    "six times the buyers": (
        experiment(lambda random, t: conversions(random, t) * random.lognormal(size=len(t))),
        {},
        {},
    ),
    "rare counts": (experiment(lambda random, t: random.poisson(0.01 + 0.05 * t)), {}, {}),
    "a small arm": (experiment(lambda random, t: t + random.normal(size=len(t)), 2_000, 0.05), {}, {}),
    "a noisy small arm": (experiment(lambda random, t: t + random.normal(0, 1 + 2 * t), 4_000, 0.05), {}, {}),
    "pairs": (pairs(), {"fixed_effects": ["pair"]}, {}),
    "a policy": (staggered(0.6), PANEL, {"unit": "unit"}),
    "a weak instrument": (weakly_instrumented(), {"instruments": ["z"], "continuous": True}, {}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_clean_tables_of_any_shape_are_typical(shape):
    table, model, options = SHAPES[shape]
    result = repair(table, Query("t", "y", **model), bound="none", **options)
    low, high = result.typical_range
    assert 0.8 < share_of_typical(result) < 1.25 and low <= result.typical_removed <= high


def fewest_to_flip(treated, controls):
    """Over every split of the deletions between two arms."""
    left = [np.cumsum(arm) / np.arange(1, len(arm) + 1) for arm in (np.sort(treated), np.sort(controls)[::-1])]
    kept = np.argwhere(left[0][:, None] <= left[1]).sum(axis=1).max() + 2
    return len(treated) + len(controls) - kept


@settings(max_examples=examples(16))
@given(seed=st.integers(0, 99), share=st.floats(0.1, 0.5), skew=st.floats(0.1, 1))
def test_the_histograms_give_what_shuffled_tables_need(seed, share, skew):
    table = experiment(lambda random, t: random.lognormal(0, skew, len(t)), 600, share, seed)
    t, random = table.t.to_numpy() == 1, np.random.default_rng(seed)
    residuals, sizes = (table.y - table.groupby("t").y.transform("mean")).to_numpy(), []

    def error(values):
        return np.sqrt(values[t].var() / t.sum() + values[~t].var() / (~t).sum())

    effect = 4 * error(residuals)
    for dealt in (random.permutation(residuals) for _ in range(99)):
        dealt *= error(residuals) / error(dealt)
        sizes.append(fewest_to_flip(dealt[t] - dealt[t].mean() + effect, dealt[~t] - dealt[~t].mean()))
    result = repair(table.assign(y=residuals + effect * t), Query("t", "y"), bound="none")
    assert result.typical_removed == pytest.approx(np.median(sizes), rel=0.15, abs=1)
    low, high = result.typical_range
    assert np.mean([low - 1 <= size <= high + 1 for size in sizes]) > 0.7


def test_a_histogram_of_blocks_is_that_of_the_whole():
    values, marks = np.random.default_rng(0).standard_t(2, 5_000).round(1), np.arange(5_000) % 3 == 0

    def binned(part):
        return Histogram.of(np.ones(5_000)[part], {"x": values[part], "mark": marks[part]}, {"x": 3})

    whole, parts = (
        Histogram.total([binned(slice(None))]),
        Histogram.total([binned(slice(i, None, 7)) for i in range(7)]),
    )
    assert list(whole.counts) == list(parts.counts) and whole["x"] == pytest.approx(parts["x"])
    assert (parts.counts @ parts["x"], parts.counts @ parts["mark"]) == pytest.approx((values.sum(), marks.sum()))


def test_a_table_too_large_to_shuffle_draws_with_replacement(limits):
    shuffled = repair(trial(), QUERY, bound="none")
    limits(dealt_residuals=100)
    drawn = repair(trial(), QUERY, bound="none")
    assert drawn.typical_removed == pytest.approx(shuffled.typical_removed, rel=0.05)


def test_the_seed_decides_the_deals():
    table = experiment(revenue)
    first, again, other = (repair(table, Query("t", "y"), seed=seed, bound="none").typical_range for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("table", "query", "options", "finding"),
    [
        (
            contaminated(),
            QUERY,
            {},
            f"15 rows with the largest {MEASURED}, 15 lie in the treated arm. Chance would make that about 8.",
        ),
        (
            contaminated().assign(t=lambda rows: 1 - rows.t, y=lambda rows: -rows.y),
            QUERY,
            {},
            f"15 rows with the smallest {MEASURED}, 15 lie in the control arm.",
        ),
        (
            staggered(0, wild=20),
            Query("t", "y", **PANEL),
            {"unit": "unit"},
            f"12 units with the most extreme {MEASURED}, 12 push the effect up.",
        ),
    ],
    ids=["treated", "control", "units"],
)
def test_a_few_wild_members_are_called_unusual_and_described(table, query, options, finding):
    result = repair(table, query, **options)
    assert share_of_typical(result) < 0.5
    for text in (str(result), html.unescape(result._repr_html_())):
        assert text.index("rests on a few unusual") < text.index(finding) < text.index("proven")
        assert "{:,} to {:,} by chance".format(*result.typical_range) in text and "skewed" not in text


def test_wild_amounts_among_few_buyers_are_unusual():
    table = experiment(lambda random, t: (random.random(len(t)) < 0.02) * random.lognormal(size=len(t)))
    table.loc[table.index[table.t == 1][:25], "y"] += 100
    assert re.search("few unusual rows.*largest.* in the treated arm", str(repair(table, Query("t", "y"))))


def test_the_report_draws_the_repair_and_the_range_to_one_scale():
    result = repair(contaminated(), QUERY)
    track = re.search(r'<div class="track".*?</div>', result._repr_html_())[0]
    low, width, bar, line = map(float, re.findall(r"([\d.]+)%", track))
    sizes = np.array([*result.typical_range, result.removed]) / result.typical_removed
    assert np.array([low, low + width, bar]) / line == pytest.approx(sizes, abs=0.01)


def test_one_wild_row_falls_in_either_arm_by_chance():
    table = trial(effect=0.05)
    table.loc[table.t.idxmax(), "y"] += 3_000
    results = (repair(table, QUERY, seed=seed, bound="none") for seed in range(9))
    small = next(result for result in results if share_of_typical(result) < 0.5)
    assert small.typical_range[0] <= small.removed and "unusual" not in str(small)
    gated = repair(table, QUERY, seed=small.settings["seed"], bound="none", fail_below_typical="50%")
    assert gated.removed == small.removed


@pytest.mark.parametrize(
    ("effect", "target", "words"),
    [
        (0.15, Target.lose_significance(0.1), ", and then it is no longer significant at the 10% level."),
        (0.15, Target.reverse(), ", and then it is significant with the opposite sign, at the 5% level."),
        (0.0, Target.lose_significance(), " is not significant at the 5% level to begin with. No rows need"),
    ],
)
def test_the_headline_says_what_becomes_of_significance(effect, target, words):
    assert words in str(repair(trial(effect=effect), QUERY, target, bound="none")).splitlines()[1]


def test_a_history_names_the_method_and_the_range(tmp_path):
    result = repair(trial(), QUERY, bound="none", history=tmp_path / "history")
    (row,) = pd.read_parquet(tmp_path / "history").itertuples()
    assert (row.format, row.yardstick, [row.typical_low, row.typical_high]) == (
        2,
        "dealt residuals",
        result.typical_range,
    )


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
    assert f"it would take about {missed.typical_removed} rows (" in str(missed)


def test_a_gate_without_a_yardstick_is_refused():
    with pytest.raises(InputError, match="cannot act, because a pattern"):
        repair(trial(), QUERY, mode="pattern", pattern_columns=["site"], fail_below_typical="50%")
    with pytest.raises(InputError, match="cannot act.*standard error is zero"):
        repair(trial().assign(y=lambda rows: rows.t + rows.x), QUERY, fail_below_typical="50%", max_removed=5)


def test_a_target_beyond_clean_data_has_all_rows_as_its_typical_size():
    result = repair(trial(300), QUERY, Target.at_least(1e3), max_removed=5)
    assert result.typical_removed == 300 and "no deletion would be expected" in str(result)


def test_the_gate_takes_only_a_share():
    with pytest.raises(InputError, match="--fail-below-typical takes a share"):
        repair(trial(), QUERY, fail_below_typical=50)


def test_both_engines_give_one_size(spark):
    table = trial(by_user=True, effect=0.3)
    table["yes"] = table.y > 1.5
    frames = table, spark.createDataFrame(table).repartition(3)
    for query, options in [(QUERY, {}), (QUERY, {"unit": "user"}), (Query("t", "yes", fixed_effects=["site"]), {})]:
        local, on_spark = (repair(frame, query, bound="none", **options) for frame in frames)
        assert (local.typical_removed, local.typical_range) == (on_spark.typical_removed, on_spark.typical_range)


def test_no_tail_is_named_where_none_is_lopsided():
    """The effect rests on rows of high dose that the line fits well, and the extreme outcomes work against it."""
    random, dose, y = np.random.default_rng(0), np.zeros(5_000), np.zeros(5_000)
    dose[:30], y[:30] = 4 + random.random(30), 2 + random.random(30) / 5
    y[30:400], dose[400:420] = random.exponential(2, 370), 1
    result = repair(pd.DataFrame({"dose": dose, "y": y}), Query("dose", "y", continuous=True), bound="none")
    assert "rests on a few unusual rows" in str(result)
    assert result.yardstick["tail"] is None and "Chance would make that" not in str(result)


def test_the_gate_needs_a_repair_below_the_range_of_chance():
    def run(seed):
        table = pd.DataFrame({"t": np.arange(400) % 2, "y": np.random.default_rng(seed).lognormal(0, 1.5, 400)})
        return repair(table, Query("t", "y"), fail_below_typical="90%", bound="none")

    assert any(result.removed <= 0.9 * result.typical_removed for result in map(run, range(12)))
