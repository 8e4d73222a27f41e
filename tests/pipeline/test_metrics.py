"""Events, caps and quantiles, beside pandas, statsmodels and brute force."""

import json
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

from benchmarks.app import app_test
from subcure_spark import DataChangedError, InputError, Query, Target, cli, repair, repair_many

LIFT = Query("arm", "amount", effect="lift")


@cache
def shop(fault=None, customers=1_500, lift=0.3, seed=0):
    tables = app_test(fault, lift=lift, customers=customers, seed=seed)
    people, bought = (table.astype(dict.fromkeys(table.select_dtypes("category"), str)) for table in tables)
    people = people.assign(t=(people.arm == "treated") * 1, home=people.customer // 3, w=1 + people.customer % 3)
    return people, bought.drop(columns="planted").assign(items=1 + bought.purchase % 4)


def summed(people, bought, aggregate="sum"):
    own = bought.groupby("customer")
    sums = {"y": own.amount.sum() if aggregate == "sum" else own.amount.count(), "items": own["items"].sum()}
    table = people.assign(**{name: people.customer.map(values).fillna(0.0) for name, values in sums.items()})
    return table.assign(y=(table.y > 0) * 1) if aggregate == "any" else table


def arms(table, statistic):
    return [statistic(table[table.t == arm]) for arm in (1, 0)]


def lift(table, statistic=lambda rows: rows.y.mean()):
    treated, control = arms(table, statistic)
    return treated / control - 1


def capped(table, share):
    return table.assign(y=table.y.clip(upper=table.y.quantile(share)))


def regression(formula, model=smf.ols, **fitting):
    def fitted(table):
        fit = model(formula, table).fit(**{"cov_type": "HC1"} | fitting)
        return fit.params["t"], fit.bse["t"]

    return fitted


def adjusted_lift(table):
    effect = regression("y ~ t + spent_before")(table)[0]
    return effect / (table.y.mean() - effect * table.t.mean())


def by_home(table):
    return regression("y ~ t", cov_type="cluster", cov_kwds={"groups": table.home})(table)


def weighted_by_propensity(table):
    chance = smf.logit("t ~ spent_before", table).fit(disp=0).predict()
    weights = pd.Series(np.where(table.t, 1 / chance, 1 / (1 - chance)), table.index)
    return np.subtract(*arms(table, lambda rows: np.average(rows.y, weights=weights[rows.index])))


MODELS = {  # the query's fields, the options, the analysis of the sums, and whether the optimum is proven
    "lift": ({"effect": "lift"}, {}, lift, True),
    "lift at most": ({"effect": "lift"}, {"at_most": "10%"}, lift, True),
    "adjusted": ({"confounders": ["spent_before"]}, {}, regression("y ~ t + spent_before"), True),
    "adjusted lift": ({"confounders": ["spent_before"], "effect": "lift"}, {"at_least": 0.6}, adjusted_lift, True),
    "fixed effects": ({"fixed_effects": ["country"]}, {}, regression("y ~ t + country"), True),
    "weighting": ({"confounders": ["spent_before"]}, {"estimator": "ipw"}, weighted_by_propensity, True),
    "ratio of the subjects": (
        {"denominator": "w", "effect": "lift"},
        {},
        lambda all: lift(all, lambda own: own.y.sum() / own.w.sum()),
        True,
    ),
    "ratio of the events": (
        {"denominator": "items", "effect": "lift"},
        {"at_least": 0.2},
        lambda all: lift(all, lambda own: own.y.sum() / own["items"].sum()),
        False,
    ),
    "count": ({"aggregate": "count", "effect": "lift"}, {}, lift, True),
    "Poisson": ({"aggregate": "count", "family": "poisson"}, {}, lambda all: np.log1p(lift(all)), False),
    "logit": (
        {"aggregate": "any", "family": "logit", "confounders": ["spent_before"]},
        {"at_most": -0.1},
        lambda all: regression("y ~ t + spent_before", smf.logit, disp=0)(all)[0],
        False,
    ),
    "clustered test": ({"cluster_by": "home"}, {"goal": "lose-significance"}, by_home, False),
    "reversal": ({}, {"goal": "reverse"}, regression("y ~ t"), False),
    "narrow range": ({}, {"target": Target.near(5, 0.002)}, regression("y ~ t"), True),
    "cap": ({"cap": "97%", "effect": "lift"}, {}, lambda all: lift(capped(all, 0.97)), False),
    "fixed cap": (
        {"cap": 100, "fixed_effects": ["os"]},
        {},
        lambda all: regression("y ~ t + os")(all.assign(y=all.y.clip(upper=100))),
        False,
    ),
    "quantile": (
        {"quantile": 0.8, "effect": "lift"},
        {},
        lambda all: lift(all, lambda own: own.y.quantile(0.8)),
        False,
    ),
    "by seller": ({"effect": "lift"}, {"unit": "seller"}, lift, True),
    "by customer": ({}, {"unit": "customer", "goal": "lose-significance"}, regression("y ~ t"), False),
    "pattern": ({"effect": "lift"}, {"mode": "pattern", "at_most": 0.2, "max_predicates": 2}, lift, False),
    "capped union": (
        {"cap": "97%"},
        {"mode": "pattern", "at_most": 12, "max_predicates": 1, "max_groups": 2},
        lambda all: regression("y ~ t")(capped(all, 0.97)),
        False,
    ),
}


def audit(people, bought, query=LIFT, **options):
    return repair(people, query, events=bought, on="customer", **{"id": "purchase"} | options)


def agrees(result, before, after):
    assert result.status == "reached" and not any("failed" in warning for warning in result.warnings)
    for when, expected in (("before", before), ("after", after)):
        ours = [getattr(result, f"{name}_{when}") for name in ("ate", "se")]
        assert ours[: np.size(expected)] == pytest.approx(np.ravel(expected), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_events_give_the_fit_of_their_sums(name, tmp_path):
    (fields, options, analysis, is_proven), (people, bought) = MODELS[name], shop()
    result = audit(people, bought, Query("arm", "amount", **fields), out=tmp_path / "out", **options)
    agrees(
        result, *(analysis(summed(people, rows, fields.get("aggregate", "sum"))) for rows in (bought, result.kept_rows))
    )
    saved, counts = pd.read_parquet(tmp_path / "out/removed"), result.units or result.to_dict()
    assert list(saved) == list(bought) and sorted(saved.purchase) == sorted(result.removed_rows.purchase)
    assert len(saved) == result.removed == len(bought) - len(result.kept_rows)
    assert not is_proven or counts["removed"] - ("target" in options) <= counts["lower_bound"] <= counts["removed"]


@pytest.mark.parametrize("name", [name for name, (fields, *_) in MODELS.items() if {"cap", "quantile"} & set(fields)])
@pytest.mark.parametrize("how", [{"id": "customer"}, {}, {"unit": "home"}])
def test_a_cap_or_a_quantile_is_made_again_from_the_kept_rows(name, how):
    (fields, options, analysis, _), table = MODELS[name], summed(*shop())
    table = table[["arm", "t", "os", "country", "items", "y", *how.values()]].round({"y": -1})  # many rows are copies
    options = {} if "unit" in how else options
    result = repair(table, Query("arm", "y", **fields, errors="hc1"), **options, **how)
    agrees(result, analysis(table), analysis(result.kept_rows))
    assert "<h1>" in result._repr_html_() and len(result.removed_rows) == result.removed


@pytest.mark.parametrize("name", ["adjusted lift", "clustered test", "cap", "quantile", "by seller", "pattern"])
def test_spark_gives_the_same_repair(name, spark, tmp_path, limits):
    limits(rest_rows=500, fewest_rest_rows=500, driver_rows=500, ordered_bins=64, many_keys=100)
    fields, options, *_ = MODELS[name]
    limits(stepwise_items=0)
    frames = []
    for place, table in enumerate(shop()):
        table.to_parquet(tmp_path / f"{place}.parquet", index=False)
        frames.append(spark.read.parquet(str(tmp_path / f"{place}.parquet")).repartition(2))
    here, there = (audit(*tables, Query("arm", "amount", **fields), **options) for tables in (shop(), frames))
    agrees(there, (here.ate_before, here.se_before), (here.ate_after, here.se_after))
    there.save(tmp_path / "out")
    assert sorted(pd.read_parquet(tmp_path / "out/removed").purchase) == sorted(here.removed_rows.purchase)
    assert there.kept_rows.count() == len(here.kept_rows) and there.findings[0]["text"] == here.findings[0]["text"]


def fewest(items, is_met):
    sets = (gone for size in range(len(items)) for gone in combinations(items, size))
    return next((len(gone) for gone in sets if is_met(list(gone))), None)


@pytest.mark.parametrize("seed", range(6))
def test_events_match_brute_force(seed):
    random = np.random.default_rng(seed)
    people = pd.DataFrame({"customer": range(8), "t": [0, 1] * 4, "x": random.normal(size=8)})
    bought = pd.DataFrame({"customer": random.integers(0, 8, 10), "amount": random.integers(-1, 4, 10) * 1.0})
    loading = np.linalg.pinv(np.column_stack([people.t, people.x, np.ones(8)]))[0][bought.customer] * bought.amount
    most = loading.sum() - 0.6
    best = fewest(range(10), lambda gone: loading.drop(gone).sum() <= most)
    result = repair(people, Query("t", "amount", ["x"]), events=bought, on="customer", at_most=most, max_removed=8)
    assert (result.removed, result.lower_bound) == (best, best) if best else result.lower_bound == 9
    assert result.ate_after == pytest.approx(loading[result.kept_rows.index].sum())


@pytest.mark.parametrize("seed", range(8))
def test_a_quantile_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"t": [0, 1] * 6, "y": random.integers(1, 9, 12) + random.random(12) * (seed % 2)})
    share, effect = random.choice([0.25, 0.5, 0.9]), ["difference", "lift"][seed // 4]

    def effect_of(rows):
        treated, control = arms(rows, lambda own: np.quantile(own.y, share) if len(own) else np.nan)
        return treated - control if effect == "difference" else treated / control - 1

    least = effect_of(table) + (1.1 if effect == "difference" else 0.27)
    result = repair(table, Query("t", "y", quantile=share, effect=effect), at_least=least, max_removed=9)
    assert result.removed == result.lower_bound == fewest(range(12), lambda gone: effect_of(table.drop(gone)) >= least)
    assert result.ate_after == pytest.approx(effect_of(result.kept_rows))


def test_order_statistics_are_exact_with_few_bins(limits):
    table, query = summed(*shop(customers=6_000)), Query("arm", "y", quantile=0.9)
    exact = repair(table, query, id="customer")
    limits(ordered_bins=32, sample_cells=300, block_rows=1_000)
    binned = repair(table, query, id="customer")
    assert (binned.ate_before, binned.se_before) == pytest.approx((exact.ate_before, exact.se_before), rel=1e-9)
    assert binned.lower_bound <= exact.lower_bound == exact.removed <= binned.removed
    assert binned.ate_after == pytest.approx(np.subtract(*arms(binned.kept_rows, lambda own: own.y.quantile(0.9))))


def test_a_quantiles_clustered_error_is_that_of_the_bootstrap():
    random, home = np.random.default_rng(0), np.arange(6_000) // 10
    table = pd.DataFrame({"home": home, "t": home % 2, "y": random.normal(size=600)[home] + random.normal(size=6_000)})
    by_arm = table.y.to_numpy().reshape(300, 2, 10)
    draws = [[np.median(by_arm[random.integers(0, 300, 300), arm]) for arm in (0, 1)] for _ in range(400)]
    result = repair(table, Query("t", "y", quantile=0.5, cluster_by="home"), at_most=9)
    assert result.se_before == pytest.approx(np.diff(draws).std(), rel=0.25)


@pytest.mark.parametrize("unit", [None, "pair"])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_for_an_adjusted_lift_is_below_the_optimum(seed, unit):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"t": [0, 1] * 12, "spent_before": random.normal(size=24), "pair": np.arange(24) // 2})
    table["y"] = 5 + 2 * table.t + random.normal(size=24)
    query, most = Query("t", "y", ["spent_before"], effect="lift"), adjusted_lift(table) - 0.1
    best = repair(table, query, at_most=most, unit=unit, method="exhaustive", bound="none")
    found = repair(table, query, at_most=most, unit=unit)
    assert 1 <= (found.units or found.to_dict())["lower_bound"] <= (best.units or best.to_dict())["removed"]


@pytest.mark.parametrize("unit", [None, "home"])
def test_an_adjusted_lift_is_proven_nearly_minimal(unit):
    query = Query("arm", "y", ["age_days"], effect="lift")
    result = repair(summed(*shop(customers=20_000)), query, at_most="10%", unit=unit)
    counts = result.units or result.to_dict()
    assert 0.7 * counts["removed"] <= counts["lower_bound"] <= counts["removed"]


def test_a_driver_may_use_both_tables():
    people, bought = shop(customers=30_000, lift=0.0)
    joined = bought.merge(people)
    group = (joined.os == "web") & joined.day.between(5, 7)
    bought = bought.assign(amount=np.where(group & (joined.t == 1), 5, 1) * bought.amount)
    driver = audit(people, bought).driver
    assert (driver["sql"], driver["rows"]) == ("day >= 5 AND day <= 7 AND os = 'web'", group.sum())
    assert driver["ate_after"] == pytest.approx(lift(summed(people, bought[~group])))


@pytest.mark.parametrize("fields", [{}, {"aggregate": "count"}, {"cap": "99%"}])
def test_clean_events_need_about_the_typical_number(fields):
    result = audit(*shop(customers=20_000, lift=0.1), Query("arm", "amount", effect="lift", **fields))
    assert result.verdict == "typical" and 0.6 < result.removed / result.typical_removed < 1.5


@pytest.mark.parametrize("fields", [{"quantile": 0.6}, {"quantile": 0.9}, {"cap": "95%"}])
def test_a_uniform_lift_of_a_quantile_or_under_a_cap_has_no_driver(fields):
    table = summed(*shop(customers=30_000)).drop(columns="t")
    assert repair(table, Query("arm", "y", **fields), at_most=1e9).driver is None


def test_wild_events_are_unusual():
    people, bought = shop(customers=20_000, lift=0.0)
    wild = bought.customer.map(people.t).cumsum().between(1, 40) & (bought.customer.map(people.t) == 1)
    result = audit(people, bought.assign(amount=bought.amount + 2_000 * wild), drivers="none")
    assert result.verdict == "unusual-rows" and "unusual events" in str(result)


def test_events_that_are_left_out_are_counted():
    people, bought = shop()
    people, bought = (
        people.assign(w=people.w.mask(people.customer == 700)),
        bought.assign(amount=bought.amount.mask(bought.purchase == 999)),
    )
    result = audit(people[100:], bought, Query("arm", "amount", ["w"]))
    strays, incomplete = (bought.customer < 100).sum(), (bought.customer == 700).sum() + 1
    assert (result.input["unmatched_events"], result.input["subjects"]) == (strays, len(people) - 101)
    assert result.rows_excluded == strays + incomplete and f"One has customer {bought.customer.min()}" in str(result)
    assert result.ate_before == pytest.approx(regression("y ~ t + w")(summed(people[100:], bought))[0])


def test_spark_counts_strays_and_filters_the_subjects(spark):
    people, bought = shop(customers=300)
    bought = bought.assign(customer=bought.customer.astype("Int64").mask(bought.purchase == 200))
    frames = [spark.createDataFrame(pa.table(table).to_pylist()) for table in (people[10:], bought)]
    result = audit(*frames, where="os != 'web'", id=None, drivers="none")
    assert result.input["unmatched_events"] == (bought.customer < 10).sum() + 1
    kept = result.kept_rows.toPandas()
    assert result.ate_after == pytest.approx(lift(summed(people[10:].query("os != 'web'"), kept)))


@pytest.mark.parametrize(
    ("change", "query", "options", "cause"),
    [
        (lambda people: pd.concat([people, people[7:8]]), LIFT, {}, "'customer' is not unique: it repeats 7"),
        (lambda people: people.assign(customer="c" + people.customer.astype(str)), LIFT, {}, "such as 'c0'"),
        (
            lambda people: people.assign(customer=people.customer + 10**6),
            Query("arm", "amount"),
            {},
            "No event belongs",
        ),
        (None, LIFT, {"id": "day"}, "'day' is not unique"),
        (None, LIFT, {"method": "exhaustive"}, "does not go with --method"),
        (None, Query("arm", "spent_before"), {}, "outcome of the events"),
        (None, Query("arm", "amount", ["w"], quantile=0.5), {}, "cannot take --confounders"),
        (None, Query("arm", "amount", cap="120%"), {}, "--cap takes"),
        (None, Query("arm", formula="np.log1p(amount) ~ arm"), {}, "one column"),
    ],
)
def test_bad_input_is_refused_by_name(change, query, options, cause):
    people, bought = shop()
    with pytest.raises(InputError, match=cause):
        audit(change(people) if change else people, bought, query, **options)


def test_options_that_need_events_are_refused_without():
    for query, options in ((Query("arm", "y", aggregate="sum"), {}), (Query("arm", "y"), {"on": "customer"})):
        with pytest.raises(InputError, match="--events"):
            repair(summed(*shop()), query, **options)


def test_a_formula_a_text_count_and_a_column_of_both_tables(tmp_path):
    people, bought = shop()
    bought = bought.assign(arm="stale", purchase="p" + bought.purchase.astype(str))
    query = Query("t", formula="purchase ~ t + np.log1p(spent_before)", aggregate="count", cluster_by="arm^home")
    result = audit(people, bought, query, out=tmp_path / "out")
    expected = [
        regression("y ~ t + np.log1p(spent_before)")(summed(people, rows, "count"))[0]
        for rows in (bought, result.kept_rows)
    ]
    agrees(result, *expected)
    assert set(pd.read_parquet(tmp_path / "out/removed").arm) == {"stale"}


def test_several_claims_share_one_join():
    claims = {name: {"query": Query("arm", "amount", **MODELS[name][0])} for name in ("lift", "count", "cap")}
    results = repair_many(shop()[0], claims, events=shop()[1], on="customer", id="purchase")
    assert len({id(result._solved.joined.table) for result in results.values()}) == 1
    for name, result in results.items():
        assert result.ate_after == audit(*shop(), claims[name]["query"]).ate_after
    with pytest.raises(InputError, match="--jointly does not take --events"):
        repair_many(shop()[0], claims, events=shop()[1], on="customer", jointly=True)


@pytest.mark.parametrize("flags", [["--id=purchase"], [], ["--unit=country", "--at-most=0.25"]])
def test_the_command_saves_events_and_applies_them(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people, bought = shop()
    bought = bought if flags else pd.concat([bought.drop(columns="purchase")] * 2)
    people.to_csv("people.csv", index=False), bought.to_csv("bought.csv", index=False)
    model = ["--events=bought.csv", "--on=Customer", "--treatment=arm", "--outcome=amount", "--effect=lift"]
    assert cli.main(["repair", "people.csv", *model, *flags, "--out=out"]) == 0
    assert cli.main(["apply", "out", "bought.csv", "--out=kept.csv"]) == 0
    assert cli.main(["apply", "out", "people.csv", "--events=bought.csv", "--out=kept.parquet"]) == 0
    record = json.loads((tmp_path / "out/result.json").read_text())
    for kept in (pd.read_csv("kept.csv"), pd.read_parquet("kept.parquet")):
        assert lift(summed(people, kept)) == pytest.approx(record["ate_after"]) and list(kept) == list(bought)
    bought.assign(amount=bought.amount + 1).to_csv("bought.csv", index=False)
    assert cli.main(["apply", "out", "bought.csv", "--out=other.csv"]) == DataChangedError._exit_status
    assert cli.main(["repair", "people.csv", *model, "--out=people.csv", "--overwrite"]) == 2
