"""The verdict names what a claim rests on, on both engines."""

import json
from functools import cache
from statistics import NormalDist

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from scipy.stats import chisquare

from benchmarks.app import app_test, by_customer
from subcure_spark import FragileError, InputError, Query, cli, repair, repair_many
from subcure_spark.pipeline import explain
from subcure_spark.search.drivers.scan import surprise

pytestmark = pytest.mark.usefixtures("one_start")
LIFT = Query("arm", "spent", effect="lift")
RELEASE = "os = 'android' AND release = '7.2'"


@cache
def shop(fault=None, lift=0.0, seed=0):
    table = by_customer(*app_test(fault, lift=lift, customers=20_000, seed=seed)).drop(columns="planted")
    return table.astype(dict.fromkeys(table.select_dtypes("category"), str))


def audit(table, query=LIFT, **options):
    return repair(table, query, bound="none", **options)


def lift_of(table):
    means = table.groupby("arm").spent.mean()
    return means["treated"] / means["control"] - 1


def kinds(result):
    return [finding["kind"] for finding in result.findings]


def study(rows=3_000, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"t": random.integers(0, 2, rows), "x": random.normal(size=rows), "g": np.arange(rows) % 60})
    return table.assign(y=0.3 * table.t + table.x + random.normal(size=rows), z=random.normal(size=rows))


def lost_rows():
    table = shop()
    return table[(table.arm == "control") | (table.spent > 0) | (table.customer % 4 > 0)]


def one_shop():
    table = study(12_000).assign(shop=lambda rows: "s" + rows.g.astype(str)).drop(columns="g")
    return table.assign(y=table.y + 30 * (table.shop == "s42") * table.t)


PLAIN = Query("t", "y", ["x"])
CASES = {  # the table, the model and the options
    "driver": (lambda: shop("release"), LIFT, {"id": "customer"}),
    "driver, of one unit": (one_shop, PLAIN, {"unit": "shop"}),
    "arms-mismatched": (lost_rows, LIFT, {}),
    "no-overlap": (lambda: study().assign(t=lambda rows: (rows.x > 0) * 1), PLAIN, {"estimator": "ipw"}),
    "weak-instrument": (study, Query("t", "y", instruments=["z"]), {}),
    "suspect-values": (lambda: study().assign(y=lambda rows: rows.y.mask(rows.index < 5, 999)), PLAIN, {}),
    "unreliable-error": (lambda: study().assign(t=lambda rows: (rows.g < 2) * 1), Query("t", "y", cluster_by="g"), {}),
    "unusual-rows": (
        lambda: study().assign(y=lambda rows: rows.y + 25 * rows.t * (rows.index < 60) - 0.3 * rows.t),
        PLAIN,
        {},
    ),
    "not-significant": (lambda: study().assign(y=lambda rows: rows.y - 0.3 * rows.t), PLAIN, {}),
    "typical": (lambda: shop(lift=0.2), LIFT, {"id": "customer"}),
    "none": (study, PLAIN, {"mode": "pattern", "max_predicates": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_kind_leads_the_summary_the_report_and_the_gate(case, tmp_path):
    (make, query, options), kind = CASES[case], case.partition(",")[0]
    with pytest.raises(FragileError) as tripped:
        audit(make(), query, fail_on=[kind], history=tmp_path / "history", **options)
    result, row = tripped.value.result, pd.read_parquet(tmp_path / "history").iloc[0]
    text = result.findings[0]["text"]
    assert result.verdict == kinds(result)[0] == row.verdict == kind and row.gate_tripped
    assert str(result).startswith(text) and str(result).count(text) == 1 and str(tripped.value).startswith(text)
    assert f"<h1>{text[:6]}" in result._repr_html_() and ("sturdy" in str(result)) == (kind == "typical")
    assert not any("failed" in warning for warning in result.warnings)


@pytest.mark.parametrize("case", CASES)
def test_spark_finds_the_same(case, spark, tmp_path, limits):
    limits(driver_rows=4_000, rest_rows=1_000, fewest_rest_rows=1_000)
    make, query, options = CASES[case]
    make().to_parquet(tmp_path / "in.parquet", index=False)
    frame, local = spark.read.parquet(str(tmp_path / "in.parquet")).repartition(2), audit(make(), query, **options)
    found = audit(frame, query, **options)
    assert found.verdict == case.partition(",")[0]
    assert [each["text"] for each in found.findings] == [each["text"] for each in local.findings]
    assert found.driver is None or frame.where(found.driver["sql"]).count() == found.driver["rows"]


@pytest.mark.parametrize("sampled", [None, 5_000])
def test_a_drivers_effects_are_fresh_fits(sampled, limits):
    limits(driver_rows=sampled or 100_000)
    result, table = audit(shop("release"), id="customer"), shop("release")
    group, driver = (table.os == "android") & (table.release == "7.2"), result.driver
    assert (driver["sql"], driver["rows"]) == (RELEASE, group.sum())
    assert (driver["ate_inside"], driver["ate_after"]) == pytest.approx((lift_of(table[group]), lift_of(table[~group])))
    assert bool(result.search["driver_sampled_rows"]) == bool(sampled) and "In the group" in result._repr_html_()


@pytest.mark.parametrize(
    ("query", "options"),
    [
        (Query("arm", "spent", ["spent_before"]), {}),
        (Query("arm", "spent", ["spent_before"]), {"estimator": "ipw"}),
        (Query("arm", "spent", ["spent_before"]), {"estimator": "aipw"}),
        (Query("arm", "spent", family="poisson"), {}),
        (Query("arm", "spent", fixed_effects=["age_days"]), {}),
        (Query("arm", "spent", denominator="purchases", effect="lift"), {}),
        (Query(formula="spent ~ arm + np.log1p(spent_before)", treatment="arm"), {}),
        (LIFT, {"unit": "customer", "goal": "lose-significance"}),
    ],
)
def test_every_model_names_the_release(query, options):
    assert audit(shop("release"), query, **options).driver["sql"] == RELEASE


def test_a_logit_is_refitted_without_its_driver():
    table = study(12_000).assign(site=lambda rows: rows.g % 12).drop(columns="g")
    table["y"] = (table.y - 0.3 * table.t + 2 * table.t * (table.site == 3) > 1) * 1
    driver = audit(table, Query("t", "y", ["x"], family="logit")).driver
    expected = smf.logit("y ~ t + x", table[table.site != 3]).fit(disp=False).params["t"]
    assert (driver["sql"], driver["ate_after"]) == ("site = 3", pytest.approx(expected, abs=1e-6))


def test_a_uniform_lift_has_no_driver_although_heavy_buyers_carry_most_of_it():
    assert [audit(shop(lift=0.5, seed=seed)).verdict for seed in range(5)] == ["typical"] * 5


def test_the_scans_options_act():
    table = shop("release")
    assert audit(table, pattern_columns=["OS", "country"]).search["driver_columns"] == ["country", "os"]
    skipped = audit(table, drivers="none")
    assert skipped.driver is None and "but not for a group" in str(skipped)
    for options, cause in [
        ({"pattern_columns": ["relase"]}, "release"),
        ({"drivers": "none", "fail_on": ["driver"]}, "cannot act"),
        ({"fail_on": ["drivers"]}, "no kind of finding"),
        ({"planned_share": "50"}, "between 0 and 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            audit(table, **options)


def test_a_failed_scan_is_a_warning_unless_a_gate_needs_it(monkeypatch):
    monkeypatch.setattr(explain, "scan_for_driver", lambda *_: 1 / 0)
    result = audit(study(), PLAIN)
    assert "scan for drivers failed" in result.warnings[0] and "but not for a group" in str(result)
    with pytest.raises(ZeroDivisionError):
        audit(study(), PLAIN, fail_on=["driver"])


def test_the_arms_are_held_to_the_planned_share():
    table = lost_rows()
    finding = audit(table).findings[0]
    assert finding["assumed"] and finding["p_value"] == pytest.approx(chisquare(table.arm.value_counts()).pvalue)
    assert not audit(table, planned_share=0.5).findings[0]["assumed"]
    for options in ({"planned_share": "none"}, {"planned_share": (table.arm == "treated").mean()}):
        assert "arms-mismatched" not in kinds(audit(table, **options))
    assert "arms-mismatched" not in kinds(audit(table, Query("arm", "spent")))
    assert audit(table, Query("arm", "spent"), planned_share="50%").verdict == "arms-mismatched"


def test_arms_are_counted_in_what_was_assigned():
    people, bought = app_test(lift=0.15, customers=10_000)
    table, query = bought.merge(people), Query("arm", "amount", effect="lift", cluster_by="customer")
    buyers = table.drop_duplicates("customer").arm.value_counts()
    assert chisquare(table.arm.value_counts()).pvalue < 1e-9 < 1e-3 < chisquare(buyers).pvalue
    assert "arms-mismatched" not in kinds(audit(table, query))
    finding = audit(table, query, planned_share=0.4).findings[0]
    assert (finding["treated"], finding["control"]) == (buyers["treated"], buyers["control"])
    table.loc[table.purchase % 100 == 0, "arm"] = "treated"
    crossed = (table.groupby("customer").arm.nunique() > 1).sum()
    assert audit(table, query).findings[0]["in_both_arms"] == crossed


def test_a_code_that_does_not_matter_is_only_a_warning():
    table = study().assign(z=lambda rows: rows.z.mask(rows.index < 5, 999))
    result = audit(table, Query("t", "y", ["x", "z"]))
    assert result.verdict == "typical" and "holds 999" in result.warnings[0]


def test_a_pattern_is_told_from_chance():
    options = {"mode": "pattern", "max_predicates": 2, "pattern_columns": ["os", "release", "country"]}
    broken = audit(shop("release"), at_most=-0.2, **options)
    assert (broken.status, broken.verdict, broken.search["beyond_chance"]) == ("not_found", "driver", True)
    clean = audit(shop(lift=0.1), at_most=lift_of(shop(lift=0.1)) - 0.003, **options)
    assert clean.search["beyond_chance"] is False and "chance alone could" in str(clean)


def test_hidden_rows_hide_a_driver_that_is_one_unit(tmp_path):
    claims = {"sales": {"query": PLAIN, "unit": "shop"}}
    options = {"hide_rows": True, "fail_on": ["driver"], "defer_gates": True, "bound": "none"}
    assert "s42" in repair_many(one_shop(), claims, out=tmp_path / "out", **options)["sales"].driver["sql"]
    pages = [file.read_text("utf-8") for file in (tmp_path / "out").rglob("*.html")]
    assert len(pages) == 2 and all("comes from one group" in page and "s42" not in page for page in pages)


@pytest.mark.parametrize("is_old", [False, True])
def test_the_index_draws_each_claims_history(is_old, tmp_path):
    claims, history = {"spend": {"query": LIFT}}, tmp_path / "history"
    for fault in (None, None, "release"):
        options = {"out": tmp_path / "out", "overwrite": True, "history": history, "bound": "none"}
        results = repair_many(shop(fault, lift=0.1), claims, **options)
        for file in history.glob("*.parquet") if is_old else ():
            rows = pq.read_table(file)
            pq.write_table(rows.select(range(rows.column_names.index("result_json") + 1)), file)
    page = (tmp_path / "out/index.html").read_text("utf-8")
    assert (page.count('<g class="clear">'), page.count('<g class="found">')) == (2, 1)
    assert str(results).splitlines()[1].split()[:2] == ["spend", "driver"] and "%, " in str(results)


def test_the_command_fails_on_a_finding(tmp_path, capsys):
    shop("release").to_csv(tmp_path / "in.csv", index=False)
    flags = ["--treatment=arm", "--outcome=spent", "--fail-on=driver,unusual-rows", "--json", "--bound=none"]
    assert cli.main(["repair", str(tmp_path / "in.csv"), *flags]) == 3
    printed = capsys.readouterr()
    assert json.loads(printed.out)["verdict"] == "driver" and "android" in printed.err


def test_the_surprise_never_overstates():
    z = np.linspace(0, 7, 50)
    exact = -np.log([NormalDist().cdf(-value) for value in z])
    assert (surprise(z) <= exact + 1e-4).all() and (surprise(z) > exact - 0.1).all()
