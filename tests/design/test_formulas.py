"""Formulas, against statsmodels and pyfixest."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyfixest
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from models import panel
from references import examples

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.cli import main
from subcure_spark.design.formula.computing import Values
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats
from subcure_spark.spec.expressions import parse_variable


def people(rows=1_200, **options):
    frame, rng = panel(rows, effect=0.15, **options), np.random.default_rng(5)
    frame = frame.assign(age=rng.integers(18, 70, rows), post=(frame.period > 2).astype(int), flag=frame.z > 0)
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.period * 30, "D")
    return frame.assign(day=day, arm=np.where(frame.t == 1, "drug", "placebo"), **{"net pay": frame.w * 100})


FRAME = people()


def by_statsmodels(formula, name):
    def refit(rows):
        fit = smf.ols(formula, rows).fit(cov_type="HC1")
        return fit.params[name], fit.bse[name]

    return refit


def by_pyfixest(formula, name, **options):
    def refit(rows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11)
            fit = pyfixest.feols(formula, rows, fixef_rm="none", demeaner=demeaner, **{"vcov": "hetero"} | options)
        return fit.coef()[name], fit.se()[name]

    return refit


def assert_same(result, refit, frame, kept=None):
    assert result.status == "reached"
    for when, rows in (("before", frame), ("after", result.kept_rows if kept is None else kept)):
        effect, error = refit(rows)
        ours = getattr(result, f"ate_{when}"), getattr(result, f"se_{when}")
        assert ours == pytest.approx((effect, error), abs=1e-4 * error)


@pytest.mark.parametrize(
    ("formula", "treatment", "name"),
    [
        ("y ~ t + x*C(period) + age + I(age**2) + np.log(w)", "t", None),
        ("y ~ t*post + x", "post:t", "t:post"),
        ("y ~ t*group + x", "t", None),
        ("y ~ t*C(group, Treatment('b')) + x", "t", None),
        ("y ~ t*C(group, levels=['c', 'a', 'b'])", "t", None),
        ("y ~ group + group:t + x", "group[b]:t", None),
        ("y ~ group*lottery + x", "group[T.c]", None),
        ("y ~ C(period, Treatment(reference=2))*t", "period[T.4]:t", "C(period, Treatment(reference=2))[T.4]:t"),
        ("y ~ arm + group:lottery + x:group:lottery", "arm[T.placebo]", None),
        ("y ~ t + (x + z + group)**2 - x:z", "t", None),
        ("y ~ t + group/x", "t", None),
        ("y ~ 0 + group + t", "t", None),
        ("np.log(w) ~ np.sqrt(age) + Q('net pay'):x + C(age // 10)", "np.sqrt(age)", None),
        (
            "y ~ I((dose > 1) & (group != 'a')) + x",
            "I((dose>1)&(group!='a'))",
            "I((dose > 1) & (group != 'a'))[T.True]",
        ),
        ("y ~ t + I((x > 0) | ~flag) + np.where(x > 1, x, -2) + np.maximum(z, 0) + I(age % 7)", "t", None),
        ("y ~ t + I(day >= '2024-03-01') + I(group.isin(['a', 'c'])) + I((x > 0).astype(int) + flag)", "t", None),
        ("I(y / w) ~ dose + period + C(period):t", "dose", None),
    ],
)
def test_against_statsmodels(formula, treatment, name):
    result = repair(FRAME, Query.from_formula(formula, treatment))
    assert_same(result, by_statsmodels(formula, name or treatment), FRAME)
    assert list(result.removed_rows) == list(result.kept_rows) == list(FRAME)
    assert "failed" not in result._repr_html_() + str(result)


@pytest.mark.parametrize(
    ("formula", "treatment"),
    [
        ("y ~ t*post + x | unit + period", "t:post"),
        ("y ~ t*C(period) | unit + period", "t:C(period)[T.3]"),
        ("y ~ t + `net pay` + {x * z} + flag:x | unit + group^period", "t"),
        ("y ~ t + C(group, contr.treatment(base='c')):t + log(w) | region", "t"),
        ("y ~ x + C(group) | period | dose ~ z + I(z**2) + lottery", "dose"),
        ("y ~ x | t ~ z:group", "t"),
        ("y ~ 1 | dose ~ z", "dose"),
    ],
)
def test_against_pyfixest(formula, treatment):
    result = repair(FRAME, Query.from_formula(formula, treatment, weights="w", cluster_by="region"))
    assert_same(result, by_pyfixest(formula, treatment, weights="w", vcov={"CRV1": "region"}), FRAME)


TERMS = st.lists(st.sampled_from(["t", "x", "group", "C(post)", "lottery"]), min_size=1, max_size=3, unique=True)


@settings(max_examples=examples(40))
@given(st.lists(TERMS, min_size=1, max_size=4), st.integers(0, 100))
def test_any_coefficient_of_any_interactions_means_what_it_does_in_pyfixest(terms, pick):
    formula = "y ~ " + " + ".join(":".join(term) for term in terms)
    fit = pyfixest.feols(formula, FRAME, vcov="hetero")
    name = fit.coef().index[1:][pick % (len(fit.coef()) - 1)]
    result = repair(FRAME, Query.from_formula(formula, name), Target.at_most(1e9))
    assert (result.ate_before, result.se_before) == pytest.approx((fit.coef()[name], fit.se()[name]))


def _wider(inner):
    pair = st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "//", "%", ">", "<=", "=="]), inner)
    call = st.tuples(st.sampled_from(["np.log", "np.abs", "np.floor", "np.tanh", "np.sign", "-"]), inner)
    return pair.map("(1.0*{0[0]} {0[1]} {0[2]})".format) | call.map("{0[0]}(1.0*{0[1]})".format)


@given(st.recursive(st.sampled_from(["x", "z", "age", "post", "flag"]), _wider, max_leaves=6))
def test_arithmetic_gives_what_pandas_does(text):
    with np.errstate(all="ignore"):
        expected = eval(text, {"np": np}, dict(FRAME.items())).to_numpy(float)
    found = as_floats(Values(parse_variable(text).expression, False)(Block.of(pa.Table.from_pandas(FRAME))))
    np.testing.assert_allclose(found, np.where(np.isfinite(expected), expected, np.nan))


def test_plain_terms_give_the_plain_query_its_answer_and_proof():
    plain = repair(FRAME, Query("t", "y", ["x", "period"], categorical=["period"]), estimator="ols")
    result = repair(FRAME, Query.from_formula("Y ~ T + x + C(period)", "T"))
    assert (result.removed, result.lower_bound, result.terms) == (plain.removed, plain.lower_bound, plain.terms)
    by_ipw = (repair(FRAME, query, estimator="ipw") for query in (Query("t", "y", ["x"]), Query("t", formula="y~t+x")))
    assert len({result.ate_after for result in by_ipw}) == 1


def test_the_reference_level_is_said_and_can_be_chosen():
    ordered = FRAME.assign(group=pd.Categorical(FRAME.group, ["c", "a", "b"]))
    result = repair(ordered, Query.from_formula("y ~ t*group", "t"))
    assert_same(result, by_statsmodels("y ~ t*group", "t"), ordered)
    assert "The effect holds at the reference level of group, which is 'c'." in str(result)
    drug = repair(FRAME, Query.from_formula("y ~ arm + x", "arm", treated="drug"))
    assert_same(drug, by_statsmodels("y ~ t + x", "t"), FRAME)


def test_a_term_that_is_not_finite_excludes_its_row():
    frame = FRAME.assign(
        w=FRAME.w.mask(FRAME.id < 12, 0).mask(FRAME.id > 1_194), x=FRAME.x.mask(FRAME.id == 50, np.inf)
    )
    result = repair(frame, Query.from_formula("y ~ t + x + np.log(w)*group", "t"))
    usable = frame.id.between(12, 1_194) & (frame.id != 50)
    assert_same(
        result,
        by_statsmodels("y ~ t + x + np.log(w)*group", "t"),
        frame[usable],
        result.kept_rows[usable.drop(result.removed_rows.index)],
    )
    assert result.rows_excluded == 18 and result.input["missing"] == {"np.log(w)": 12, "w": 5, "x": 1}
    assert "The formula's np.log(w) is not finite in 12 rows, which are excluded." in result.warnings


def test_a_label_with_one_level_still_excludes_the_rows_that_miss_it():
    frame = FRAME.assign(site=pd.Series("here", FRAME.index).mask(FRAME.id < 9))
    assert repair(frame, Query.from_formula("y ~ t*site", "t")).rows_excluded == 9


def test_a_column_named_like_a_term_is_not_mistaken_for_it():
    frame = FRAME.assign(**{"t:post": FRAME.z, "np.log(w)": 1})
    result = repair(frame, Query.from_formula("np.log(w) ~ t*post", "t:post"))
    assert_same(result, by_statsmodels("np.log(w) ~ t*post", "t:post"), frame)


def test_long_ids_are_compared_exactly():
    frame = FRAME.assign(key=2**60 + FRAME.t)
    result = repair(frame, Query.from_formula(f"y ~ I(key == {2**60 + 1})", f"I(key == {2**60 + 1})"))
    assert_same(result, by_statsmodels("y ~ t", "t"), frame)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ t + I(x + len(open('ran', 'w').name))", r"cannot have len\(open"),
        ("y ~ t + {open('ran', 'w')}", r"cannot have open\("),
        ("y ~ t + C(x, open('ran', 'w'))", "cannot have open.*only a reference level"),
        ("y ~ t + I(x.__class__)", "cannot have x.__class__"),
        ("y ~ t + I([x for x in z][0])", r"cannot have \[x for"),
        ("y ~ t + np.load('x')", "cannot have np.load"),
        ("y ~ t + center(x)", r"center\(x\). It depends on the whole table"),
        ("y ~ t + I(x - x.mean())", "depends on the whole table"),
        ("y ~ t + bs(x, df=4)", "depends on the whole table"),
        ("y ~ t + C(group, Sum)", "cannot have Sum"),
        ("y ~ t + i(period, bin={1: [2]})", "Store binned levels"),
        ("y ~ t + csw(x, z)", "several models"),
        ("y + z ~ t", "not one variable"),
        ("y ~ t + I(0 < x < 1)", "Join conditions with &"),
        ("y ~ t + I(group + 1)", r"I\(group \+ 1\) cannot be computed: it takes text"),
        ("group ~ t", "group cannot be computed: it takes text"),
        ("y ~ t + I(group > 'a')", "labels have no order"),
        ("y ~ t + I(day > 'May')", "'May' is no date"),
        ("y ~ t + agee + I(xx**2)", "(?s)'agee' is not a column.*Did you mean 'age'.*'xx' is not"),
        ("y ~ x", "The treatment 't' is not a term"),
        ("y ~ t - 1", "no intercept"),
        ("y ~ t +", "cannot be read"),
        ("y ~ t + .", "dot for all other columns"),
        ("y ~ t + (x", "cannot be read"),
        ("t + x", "is not complete"),
        ("y ~ t | dose ~ z", "must be the term that has instruments"),
        ("y ~ t:x | t ~ z", "cannot be part of another term"),
        ("y ~ t*C(group, Treatment('d'))", "reference of .* is not one of its levels: 'a', 'b', 'c'"),
        ("y ~ C(t):group", "not a term"),
        ("y ~ t + x:C(id):group", "expands to 3,601 encoded columns"),
    ],
)
def test_refusals(formula, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        repair(FRAME, Query.from_formula(formula, "t"))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x + " * 6_000 + "x", "the limit is 20,000"),
        ("(" * 41 + "x" + ")" * 41, "more than 40 brackets"),
        ("I(" + "x + " * 4_000 + "x)", "operations within one another"),
        ("*".join(f"x{i}" for i in range(60)), "more than 2,000 terms"),
        ("(" + "+".join(f"x{i}" for i in range(70)) + ")**2", "more than 2,000 terms"),
        ("(x + z)**999999999", "power must be a whole number from 1 to 6"),
        (":".join(f"x{i}" for i in range(7)), "more than 6 variables"),
    ],
    ids=range(7),
)
def test_limits_need_no_table(terms, words):
    with pytest.raises(InputError, match=words):
        Query.from_formula(f"y ~ t + {terms}", "t")


@pytest.mark.parametrize(
    ("treatment", "fields", "options", "words"),
    [
        ("group", {}, {}, r"has 2 coefficients. Name one of them: 'group\[T.b\]', 'group\[T.c\]'"),
        ("group[T.a]", {}, {}, "names a reference level"),
        ("t", {"outcome": "y"}, {}, "--formula takes the place of --outcome"),
        ("t", {"treated": 0}, {}, r"write I\(t == 0\)"),
        ("t", {}, {"estimator": "ipw"}, "ipw cannot take a formula whose treatment shares a column"),
        ("x", {}, {"estimator": "ipw"}, "ipw cannot take --continuous"),
        ("t", {}, {"method": "amplified"}, "amplified cannot take a computed term such as t:post"),
    ],
)
def test_what_does_not_go_with_a_formula(treatment, fields, options, words):
    with pytest.raises(InputError, match=words):
        repair(FRAME, Query.from_formula("y ~ t*post + group + x", treatment, **fields), **options)


FORMULA = "np.log(spend) ~ t*post + x:group | region^group"


GROUPS = ["--mode=pattern", "--max-removed=50%"]


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--id=id"],
        ["--unit=unit"],
        [*GROUPS, "--pattern-columns=lottery,age"],
        pytest.param(GROUPS, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_config_report_and_apply(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = FRAME.assign(spend=np.exp(FRAME.y).mask(FRAME.id < 5, 0))
    frame.to_csv("in.csv", index=False)
    Path("audit.toml").write_text(f'formula = "{FORMULA}"\ntreatment = "t:post"\n')
    assert main(["repair", "in.csv", "--config=audit.toml", "--out=out", "--history=log", "--outcome=", *flags]) == 0
    assert main(["apply", "out", "in.csv", "--out=kept.parquet"]) == 0
    record, kept = json.loads(Path("out/result.json").read_text()), pd.read_parquet("kept.parquet")
    assert list(kept) == list(pd.read_parquet("out/removed")) == list(frame) and set(kept.id) >= set(range(5))
    refit = by_pyfixest(FORMULA, "t:post")(kept[kept.spend > 0])
    assert (record["ate_after"], record["se_after"]) == pytest.approx(refit) and record["query"]["formula"] == FORMULA
    assert "Their outcome: np.log(spend)" in Path("out/report.html").read_text()
    if record["pattern"]:
        assert set(record["search"]["pattern_columns"]) <= set(frame) - {"spend", "t", "post"}
    else:
        frame.assign(x=frame.x.mask(frame.id == 9, 1)).to_csv("in.csv", index=False)
        assert main(["apply", "out", "in.csv", "--out=other.parquet"]) == 2


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize(
    "options", [{"id": "id"}, {"unit": "unit"}, {"mode": "pattern", "pattern_columns": ["lottery", "age"]}], ids=str
)
def test_on_spark(spark, tmp_path, limits, options):
    limits(rest_rows=1_000, duplicate_rows=100)
    formula = "I(y * 2) ~ t*post + x*group + I(day > '2024-02-01'):z | unit^group + period"
    frame = people(4_000, units=300).drop(columns="net pay")
    frame.to_parquet(tmp_path / "in.parquet", coerce_timestamps="us")
    query, table = Query.from_formula(formula, "t:post"), spark.read.parquet(str(tmp_path / "in.parquet"))
    result = repair(table.repartition(3), query, out=tmp_path / "out", **options)
    kept = result.kept_rows.toPandas()
    assert_same(result, by_pyfixest(formula, "t:post"), frame, kept)
    assert list(kept) == list(frame) and result.removed == repair(frame, query, **options).removed
    assert not [warning for warning in result.warnings if "failed" in warning]


@pytest.mark.parametrize(
    "formula", ["y ~ x + [t ~ z] | period", "y ~ [t ~ z] + x | period", "y ~ 1 + [t ~ z] + x | period"]
)
def test_instruments_in_brackets(formula):
    result = repair(FRAME, Query.from_formula(formula, "t"), Target.at_most(1e9))
    assert (result.ate_before, result.se_before) == pytest.approx(by_pyfixest("y ~ x | period | t ~ z", "t")(FRAME))


@pytest.mark.parametrize("term", ["x**2", "x^2", "x:x"])
def test_a_power_outside_i_is_refused(term):
    with pytest.raises(InputError, match=r"write I\(x\*\*2\)"):
        repair(FRAME, Query.from_formula(f"y ~ t + x + {term}", "t"))


@pytest.mark.parametrize(
    ("formula", "treatment", "advice", "mended", "name"),
    [
        ("y ~ t + I(x^2)", "t", "I(x**2)", "y ~ t + I(x**2)", "t"),
        ("y ~ t | region[x]", "t", "C(region):x", "y ~ t + C(region):x | region", "t"),
        (
            "y ~ C(period):g | unit + period",
            "C(period)[3]:g",
            "i(period, g, ref=0)",
            "y ~ i(period, g, ref=0) | unit + period",
            "period::3:g",
        ),
    ],
)
def test_the_advice_of_a_refusal_works(formula, treatment, advice, mended, name):
    frame = FRAME.assign(g=FRAME.unit % 2)
    with pytest.raises(InputError, match=re.escape(advice)):
        repair(frame, Query.from_formula(formula, treatment))
    result = repair(frame, Query.from_formula(mended, treatment), Target.at_most(1e9))
    assert result.ate_before == pytest.approx(by_pyfixest(mended, name)(frame)[0])


def test_a_quoted_code_matches_a_column_that_was_read_as_numbers(tmp_path):
    frame, formula = FRAME.assign(zip=np.where(FRAME.flag, "01067", "10115")), "y ~ t*I(zip == '01067')"
    frame.to_csv(tmp_path / "in.csv", index=False)
    result = repair(tmp_path / "in.csv", Query.from_formula(formula, "t"), Target.at_most(1e9))
    assert result.ate_before == pytest.approx(by_statsmodels(formula, "t")(frame)[0])
