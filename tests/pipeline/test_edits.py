"""Changed outcomes and Fisher's test, beside SciPy, statsmodels and brute force."""

from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.stats import fisher_exact

from subcure_spark import InputError, Query, cli, repair
from subcure_spark.estimators import fisher

FISHER = Query("t", "y", test="fisher")
cells = st.lists(st.integers(0, 14), min_size=4, max_size=4).map(lambda four: np.reshape(four, (2, 2)))


def trial(counts):
    return pd.DataFrame([cell for cell, count in np.ndenumerate(counts) for _ in range(count)], columns=["t", "y"])


@cache
def study(rows=600):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(2, rows))
    t = (0.4 * x + z + rng.normal(size=rows) > 0) * 1
    table = pd.DataFrame({"id": range(rows), "t": t, "x": x, "z": z, "shop": rng.integers(0, 20, rows)})
    outcomes = {"y": 5 + 0.6 * t + x + rng.normal(size=rows), "count": rng.poisson(np.exp(0.5 + 0.4 * t + 0.2 * x))}
    return table.assign(**outcomes, yes=(rng.random(rows) < 0.3 + 0.2 * t) * 1, w=rng.integers(1, 4, rows))


def overturned(counts, sign, reverses):
    contrast = sign * (counts[1, 1] * counts[0, 0] - counts[0, 1] * counts[1, 0])
    is_significant = fisher_exact(counts).pvalue < 0.05 * (1 - 1e-7)
    return is_significant and contrast < 0 if reverses else not is_significant or contrast <= 0


@given(cells, st.sampled_from([1, 7, 3000]))
def test_fishers_p_value_is_scipys(counts, times):
    assume(counts.sum(axis=1).all())
    counts = counts * times + (times > 1) * counts.sum() * times
    assert fisher.p_value(counts) == pytest.approx(fisher_exact(counts).pvalue, rel=1e-6, abs=1e-250)


@given(cells, st.booleans())
def test_the_fewest_edits_of_a_trial_are_those_of_brute_force(counts, reverses):
    counts = counts + 6 * np.eye(2, dtype=int)
    assume(not overturned(counts, 1, False))
    sizes, case = counts.sum(axis=1), fisher.Trial(counts, 1, 0.05, reverses)
    tables = (np.column_stack([sizes - events, events]) for events in product(*map(range, sizes + 1)))
    best = min(np.abs(table - counts)[:, 1].sum() for table in tables if overturned(table, 1, reverses))
    taken, bound = case.fewest_edits(100)
    assert taken.sum() == bound == best and overturned(counts - taken + taken[:, ::-1], 1, reverses)
    assert reverses or best <= (case.walsh_index() or np.inf)


@pytest.mark.parametrize("counts", [[[7, 1], [1, 7]], [[9, 2], [1, 6]], [[10, 0], [2, 5]]])
def test_the_fewest_deletions_of_a_trial_are_those_of_brute_force(counts):
    counts = np.array(counts)
    kept = (np.reshape(four, (2, 2)) for four in product(*map(range, counts.ravel() + 1)))
    best = min((counts - each).sum() for each in kept if each.sum(axis=1).all() and overturned(each, 1, False))
    result = repair(trial(counts), FISHER, goal="lose-significance")
    assert result.removed == result.lower_bound == best
    assert result.p_after == pytest.approx(fisher_exact(pd.crosstab(result.kept_rows.t, result.kept_rows.y)).pvalue)


def test_a_plain_trial_has_the_index_of_walsh_and_others_too():
    result = repair(trial([[91, 9], [99, 1]]), FISHER, mode="edit", goal="lose-significance")  # their own example
    assert result.removed == result.edits["walsh_index"] == 1
    assert "Changing 1 of 200 rows" in str(result) and "Walsh et al. (2014)" in str(result)
    unequal = repair(trial([[90, 60], [700, 200]]), FISHER, mode="edit", goal="lose-significance")
    walsh = next(more for more in range(700) if fisher_exact([[90, 60], [700 - more, 200 + more]]).pvalue >= 0.05)
    assert unequal.removed < unequal.edits["walsh_index"] == walsh


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_effect_has_the_optimum_of_brute_force(seed):
    table = study().sample(10, random_state=seed).assign(t=[0, 1] * 5)
    loading, ends = np.linalg.pinv(smf.ols("y ~ t + x", table).exog)[1], (table.y.min(), table.y.max())
    moves, goal = np.array([loading * (end - table.y) for end in ends]), loading @ table.y - 0.6 * np.ptp(ends)
    sets = (rows for size in range(1, 11) for rows in combinations(range(10), size))
    best = next(len(rows) for rows in sets if loading @ table.y + moves[:, rows].min(axis=0).sum() <= goal)
    result = repair(table, Query("t", "y", ["x"]), mode="edit", at_most=goal, max_removed=10)
    assert result.removed == result.lower_bound == best


def ratio(table, outcome="y", below=None):
    own = table.assign(one=1).groupby("t")[[outcome, below or "one"]].sum()
    return (own.iloc[1, 0] / own.iloc[1, 1]) / (own.iloc[0, 0] / own.iloc[0, 1]) - 1


def weighted(table):
    chance = smf.logit("t ~ x", table).fit(disp=0).predict()
    weights = np.where(table.t, 1 / chance, 1 / (1 - chance))
    return smf.wls("y ~ t", table, weights=weights).fit().params["t"]


def coefficient(formula, model=smf.ols):
    return lambda table: model(formula, table).fit(disp=0).params["t"]


MODELS = {  # the query, its options, the analysis, and whether the effect is linear in the outcomes
    "fixed effects": (Query("t", "y", ["x"], fixed_effects=["shop"]), {}, coefficient("y ~ t + x + C(shop)"), True),
    "instrument": (Query("t", "y", instruments=["z"]), {}, lambda own: own.y.cov(own.z) / own.t.cov(own.z), True),
    "lift": (Query("t", "y", effect="lift"), {}, ratio, True),
    "ratio": (Query("t", "count", denominator="w", effect="lift"), {}, lambda own: ratio(own, "count", "w"), True),
    "weighting": (Query("t", "y", ["x"]), {"estimator": "ipw"}, weighted, True),
    "logit": (Query("t", "yes", ["x"], family="logit"), {}, coefficient("yes ~ t + x", smf.logit), False),
    "probit": (Query("t", "yes", ["x"], family="probit"), {}, coefficient("yes ~ t + x", smf.probit), False),
    "poisson": (Query("t", "count", ["x"], family="poisson"), {}, coefficient("count ~ t + x", smf.poisson), False),
}


def changed(result, outcome, table=None):
    table, after = study() if table is None else table, result.kept_rows
    assert result.status == "reached" and after.dtypes.equals(table.dtypes)
    assert after.drop(columns=outcome).equals(table.drop(columns=outcome))
    assert table[after[outcome] != table[outcome]].equals(result.removed_rows.sort_index())
    assert len(result.removed_rows) == result.removed
    return after


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("target", ["flip-sign", "range", "lose-significance", "reverse"])
def test_the_changed_table_has_the_reported_effect(name, target):
    query, options, analysis, is_linear = MODELS[name]
    middle = 0.4 * analysis(study())
    aim = {"target": middle, "epsilon": middle / 20} if target == "range" else {"goal": target}
    result = repair(study(), query, mode="edit", id="id", drivers="none", **options, **aim)
    effect = analysis(changed(result, query.outcome))
    assert result.ate_after == pytest.approx(effect, abs=1e-6)
    met = {"flip-sign": effect <= 0, "range": abs(effect / middle - 1) <= 0.05, "reverse": result.high_after < 0}
    assert met.get(target, result.p_after >= 0.05)
    assert result.lower_bound == result.removed or not (is_linear and target in ("flip-sign", "range"))


def test_the_last_edit_stops_short_to_land_in_a_narrow_range():
    table = pd.concat([study(40)[["t", "y"]]] * 3, ignore_index=True)  # only one of its copies does
    result = repair(table, Query("t", "y"), mode="edit", target=0.1, epsilon=1e-6)
    assert coefficient("y ~ t")(changed(result, "y", table)) == pytest.approx(0.1, abs=1e-6)


def test_a_count_stays_whole_and_within_its_ends():
    after = changed(repair(study(), Query("t", "count"), mode="edit", within=(0.5, 20.5)), "count")
    assert set(after["count"][after["count"] != study()["count"]]) <= {1, 20}


@pytest.mark.parametrize("kind", [pa.Table.from_pandas, pl.from_pandas])
def test_other_frames_come_back_as_their_own_kind(kind):
    table = study().assign(yes=study().yes == 1)
    after = repair(kind(table), Query("t", "yes"), mode="edit", id="id").kept_rows
    assert type(after) is type(kind(table))
    assert after.to_pandas().equals(repair(table, Query("t", "yes"), mode="edit", id="id").kept_rows)


def stored(name):
    """A table as a file spells it, and its separator."""
    if name == "words":
        return trial([[60, 40], [80, 20]]).assign(y=lambda own: own.y.map({0: "No", 1: "Yes"}), note="a"), ","
    return study()[["t", "y"]].assign(y=lambda own: own.y.map("{:.2f}".format).str.replace(".", ",")), ";"


def applied(name, folder, engine):
    table, separator = stored(name)
    table.to_csv(folder / "in.csv", index=False, sep=separator)
    aim = {"goal": "lose-significance"} if name == "words" else {"target": 0.2, "epsilon": 1e-4}
    result = repair(folder / "in.csv", Query("t", "y"), mode="edit", out=folder / "out", engine=engine, **aim)
    new = folder / "new.csv"
    assert cli.main(["apply", str(folder / "out"), str(folder / "in.csv"), "--out", str(new), "--engine", engine]) == 0
    assert repair(new, Query("t", "y"), at_most=9).ate_before == pytest.approx(result.ate_after)
    return table, result, new


@pytest.mark.parametrize("name", ["words", "decimal commas"])
def test_apply_spells_new_outcomes_as_the_file_does(name, tmp_path):
    table, result, new = applied(name, tmp_path, "local")
    after = pd.read_csv(new, sep=None, engine="python", dtype=str)
    assert (after != table.astype(str)).sum().to_dict() == dict.fromkeys(table, 0) | {"y": result.removed}
    assert after.y.str.fullmatch(r"Yes|No|-?\d+,\d+").all()
    assert pd.read_parquet(tmp_path / "out/removed").subcure_new_value.notna().sum() == result.removed
    assert "Who was changed" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["words", "decimal commas"])
def test_spark_applies_edits(spark, name, tmp_path):
    applied(name, tmp_path, "spark")


@pytest.mark.parametrize("query", [MODELS["logit"][0], Query("t", "yes", test="fisher")])
def test_the_engines_agree(spark, query):
    options = {"mode": "edit", "id": "id", "goal": "lose-significance", "drivers": "none"}
    there = repair(spark.createDataFrame(study()), query, engine="spark", **options)
    here = repair(study(), query, **options)
    assert there.p_after == pytest.approx(here.p_after)
    assert there.kept_rows.toPandas().sort_values("id", ignore_index=True).equals(here.kept_rows)


@pytest.mark.parametrize(
    "query, options, message",
    [
        (Query("t", "y"), {"unit": "shop"}, "--mode edit does not go with --unit"),
        (Query("t", "y"), {"max_groups": 2}, "--max-groups"),
        (Query("t", "y"), {"events": study(), "on": "id"}, "--mode edit does not go with --events"),
        (Query("t", "y", cap=9), {}, "--mode edit does not go with --cap"),
        (Query("t", "y"), {"within": (3, 1)}, "two ascending numbers"),
        (Query("t", "y"), {"within": (1, 3), "mode": "rows"}, "--within"),
        (Query("t", "count", family="poisson"), {"within": (-1, 3)}, "at 0 or above"),
        (Query("t", "yes", ["x"], test="fisher"), {}, "cannot take --confounders"),
        (Query("t", "y", test="fisher"), {}, "an outcome of two values"),
        (Query.from_function(len), {}, "names no outcome"),
    ],
)
def test_what_edits_cannot_do_is_refused_by_name(query, options, message):
    with pytest.raises(InputError, match=message):
        repair(study(), query, **{"mode": "edit"} | options)
