"""One meaning for a column, wherever it comes from: orders of levels, value labels and time zones."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from models import panel

from subcure_spark import InputError, Query, Target, repair, repair_many
from subcure_spark.cli import main

ORDERS = {"arm": ["placebo", "drug"], "site": ["low", "mid", "high"]}
PLAIN = panel(400)[["id", "t", "y", "x", "period"]].assign(site=lambda rows: rows.period % 3)
PLAIN = PLAIN.assign(arm=PLAIN.t + 1, y=PLAIN.y + PLAIN.t * PLAIN.site, site=PLAIN.site + 1)
FRAME = PLAIN.assign(**{name: pd.Categorical.from_codes(PLAIN[name] - 1, order) for name, order in ORDERS.items()})
LABELS = {name: dict(enumerate(order, 1)) for name, order in ORDERS.items()}
MET = Target.at_most(1e9)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stata(frame=PLAIN, labels=LABELS):
    frame.to_stata("in.dta", write_index=False, value_labels=labels)
    return "in.dta"


def spss(frame=PLAIN, labels=LABELS):
    pyreadstat.write_sav(frame, "in.sav", variable_value_labels=labels)
    return "in.sav"


def enums():
    return pl.from_pandas(FRAME.astype(dict.fromkeys(ORDERS, str))).cast({k: pl.Enum(v) for k, v in ORDERS.items()})


STORAGES = {
    "pandas": lambda: FRAME,
    "arrow": lambda: pa.Table.from_pandas(FRAME),
    "parquet": lambda: FRAME.to_parquet("in.parquet") or "in.parquet",
    "polars": enums,
    "parquet of polars": lambda: enums().write_parquet("in.parquet") or "in.parquet",
    "stata": stata,
    "spss": spss,
}


def effect(source, query, **options):
    return repair(source, query, MET, **options).ate_before


def coefficient(formula, name, frame=FRAME):
    return pytest.approx(smf.ols(formula, frame).fit().params[name])


@pytest.mark.parametrize("storage", STORAGES)
def test_flags_formulas_and_fits_take_the_declared_reference(storage):
    source, fit = STORAGES[storage](), smf.ols("y ~ arm + site", FRAME).fit()
    for query in (Query("arm", "y", ["site"]), Query.from_formula("y ~ arm + site", "arm"), Query.from_fit(fit, "arm")):
        result = repair(source, query, MET)
        assert result.ate_before == pytest.approx(fit.params["arm[T.drug]"]) and "'placebo'" in " ".join(result.notes)
    many = repair_many(source, {"one": {"query": Query.from_formula("y ~ t*site", "t"), "target": MET}})
    assert many["one"].ate_before == coefficient("y ~ t*site", "t")


def test_spark_takes_it_too_even_from_a_remote_file(spark, mounted):
    FRAME.to_parquet(mounted / "declared.parquet")
    for source in (FRAME, mounted / "declared.parquet", "viewfs://test/data/declared.parquet"):
        query = Query.from_formula("y ~ arm*site", "arm")
        assert effect(source, query, engine="spark") == coefficient("y ~ arm*site", "arm[T.drug]")


def test_a_dictionary_that_only_stores_values_declares_nothing():
    texts = FRAME.astype({"site": str})
    table = pa.table({"y": texts.y, "t": texts.t, "site": pa.array(texts.site).dictionary_encode()})
    assert effect(table, Query.from_formula("y ~ t*site", "t")) == coefficient("y ~ t*site", "t", texts)


def test_yes_is_treated_although_it_comes_first():
    frame = PLAIN.assign(arm=pd.Categorical.from_codes(1 - PLAIN.t, ["Yes", "No"]))
    file, yes = (
        stata(PLAIN.assign(arm=2 - PLAIN.t), {"arm": {1: "Yes", 2: "No"}}),
        smf.ols("y ~ t", PLAIN).fit().params.t,
    )
    flags, formula = Query("arm", "y"), Query.from_formula("y ~ arm", "arm")
    for source, query in product([file, frame], [flags, formula]):
        assert repair(source, query, MET).ate_before == pytest.approx(yes)


@pytest.mark.parametrize("save", [stata, spss])
@pytest.mark.parametrize(
    ("formula", "treatment", "fields", "on_codes", "name"),
    [
        ("y ~ arm", "arm", {"treated": 1}, "y ~ I(1 - t)", "I(1 - t)"),
        ("y ~ arm", "arm[T.2]", {}, "y ~ t", "t"),
        ("y ~ t*C(site, Treatment(2))", "t", {}, "y ~ t*C(site, Treatment(2))", "t"),
        ("y ~ t*C(site, levels=[3, 'low', 2])", "t", {}, "y ~ t*C(site, Treatment(3))", "t"),
        ("y ~ t*I(site == 2)", "t", {}, "y ~ t*I(site == 2)", "t"),
        ("y ~ t*I(site > 'low')", "t", {}, "y ~ t*I(site > 1)", "t"),
        ("y ~ t*I(site.isin([1, 'high']))", "t", {}, "y ~ t*I(site != 2)", "t"),
        ("y ~ t*np.log(site)", "t", {}, "y ~ t*np.log(site)", "t"),
        ("y ~ site + t", "site", {"continuous": True}, "y ~ site + t", "site"),
    ],
)
def test_a_labelled_column_answers_to_codes_and_labels(save, formula, treatment, fields, on_codes, name):
    assert effect(save(), Query.from_formula(formula, treatment, **fields)) == coefficient(on_codes, name, PLAIN)


def test_so_does_one_that_is_read_as_codes():
    partly = stata(labels={"site": {3: "high"}})
    assert effect(partly, Query.from_formula("y ~ t*I(site == 'high')", "t")) == coefficient(
        "y ~ t*I(site == 'high')", "t"
    )
    assert effect(stata(), Query("arm", "y", treated="drug"), stata_codes=True) == coefficient("y ~ t", "t")
    with pytest.raises(InputError, match="label 'hihg' with a column that is read as numbers"):
        effect(stata(labels={"site": {3: "high"}}), Query.from_formula("y ~ t*I(site == 'hihg')", "t"))


@pytest.mark.parametrize("formula", ["y ~ t*site", "y ~ t*C(site)"])
def test_a_fit_on_the_codes_is_audited_on_the_labelled_file(formula):
    result = repair(stata(), Query.from_fit(smf.ols(formula, PLAIN).fit(), "t"), MET)
    assert result.ate_before == coefficient(formula, "t", PLAIN) and "differs" not in str(result)


@pytest.mark.parametrize(
    ("labels", "term"),
    [
        (["0 (none)", "1", "2", "3", "4", "5+"], "period"),
        (["none", "1 year", "2 years", "3 years", "4 years", "5 years"], "period"),
        (["0. farm", "1. mine", "2. shop", "3. bank", "4. mill", "5. port"], "C(period)"),
    ],
)
def test_labels_that_repeat_their_numbers_are_no_categories(labels, term):
    source = stata(labels={"period": dict(enumerate(labels))})
    assert effect(source, Query("t", "y", ["period"])) == coefficient(f"y ~ t + {term}", "t")


def test_a_repair_on_codes_is_applied():
    flags = ["--formula=y ~ arm + I(site >= 2)", "--treatment=arm", "--at-most=1", "--out=audit"]
    assert main(["repair", stata(), *flags]) == main(["apply", "audit", "in.dta", "--out=kept.csv"]) == 0
    kept = FRAME[FRAME.id.isin(pd.read_csv("kept.csv").id)]
    assert smf.ols("y ~ t + I(site >= 'mid')", kept.assign(site=kept.site.cat.as_ordered())).fit().params.t <= 1


LAUNCH, ZONE = "y ~ t*I(ts >= '2024-03-01')", "America/Los_Angeles"
TIMED = PLAIN.assign(ts=pd.Timestamp("2024-02-29", tz=ZONE) + pd.to_timedelta(np.arange(len(PLAIN)) % 48, "h"))


def test_a_date_is_read_in_the_zone_of_its_column():
    TIMED.to_parquet("in.parquet")
    for source in (TIMED, pl.from_pandas(TIMED), "in.parquet"):
        result = repair(source, Query.from_formula(LAUNCH, "t"), MET)
        assert result.ate_before == coefficient(LAUNCH, "t", TIMED) and ZONE in " ".join(result.notes)
    own = "y ~ t*I(ts >= '2024-03-01T00:00+00:00')"
    assert effect(TIMED, Query.from_formula(own, "t")) == coefficient(own, "t", TIMED)


@pytest.mark.parametrize("zone", [ZONE, "GMT-8"])
def test_on_spark_it_is_read_in_the_zone_of_the_session(spark, zone):
    TIMED.to_parquet(path := "in.parquet", coerce_timestamps="us")
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        frame = spark.read.parquet(str(Path(path).resolve()))
        assert effect(frame, Query.from_formula(LAUNCH, "t")) == coefficient(LAUNCH, "t", TIMED)
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


@pytest.mark.parametrize("other", ["St Louis.", "St. Louis", "Ｓｔ Louis"])
@pytest.mark.parametrize(
    ("query", "options"),
    [
        (Query("t", "y", ["city"]), {}),
        (Query("t", "y", fixed_effects=["city"]), {}),
        (Query("t", "y", cluster_by="city"), {}),
        (Query("t", "y"), {"unit": "city"}),
        (Query.from_formula("y ~ t + x:city | period^city", "t"), {}),
    ],
)
def test_nearly_equal_labels_need_a_choice_in_every_role(other, query, options):
    frame = PLAIN.assign(city=np.where(PLAIN.id < 5, other, np.where(PLAIN.id % 2, "St Louis", "Tulsa")))
    with pytest.raises(InputError, match=f"{other!r}.*--spellings"):
        repair(frame, query, MET, **options)
    for choice, meant in {"merge": "St Louis", "keep": "Boise"}.items():
        found = repair(frame, query, MET, spellings=choice, **options)
        expected = repair(frame.replace({"city": {other: meant}}), query, MET, **options)
        assert (found.ate_before, found.se_before) == pytest.approx((expected.ate_before, expected.se_before))
