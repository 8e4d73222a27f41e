"""Estimands, trimming and doubly robust weighting, against stacked equations with a numerical Jacobian."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from margins import assert_refits, slopes
from references import confounder_matrix, examples, study
from scipy.special import expit

from subcure_spark import InputError, Query, Target, repair

FAMILIES = {"linear": sm.families.Gaussian(), "logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def table(family="linear", rows=400, seed=0):
    frame, rng = study(rows, seed), np.random.default_rng(seed)
    y = {"linear": frame.y + 5, "logit": (frame.y > 0.7) * 1, "poisson": rng.poisson(np.exp(frame.y.clip(-3, 3) / 2))}[
        family
    ]
    return frame.assign(y=y, w=rng.lognormal(0, 0.4, rows), village=frame.id // 4)


def stacked(frame, query, estimator="ipw", estimand="ate", trim=0):
    t, y, z = frame.t.to_numpy(float), frame.y.to_numpy(float), confounder_matrix(frame, query)
    w, family = frame.w.to_numpy() if query.weights else np.ones(len(t)), FAMILIES[query.family]
    fits = [sm.GLM(t, z, sm.families.Binomial(), var_weights=w).fit(tol=1e-13)]
    for arm in (t == 1, t == 0) if estimator == "aipw" else ():
        fits.append(sm.GLM(y[arm], z[arm], family, var_weights=w[arm]).fit(tol=1e-13))
    inside = (trim <= fits[0].mu) & (fits[0].mu <= 1 - trim)

    def equations(values):
        (first, *others), means = values[2:].reshape(len(fits), -1), []
        p = expit(z @ first)
        tilt, scores = {"ate": 1, "att": p, "overlap": p * (1 - p)}[estimand], [z * (t - p)[:, None]]
        for k, (arm, chance) in enumerate([(t, p), (1 - t, 1 - p)]):
            if others:
                predicted = family.fitted(z @ others[k])
                scores.append(z * (arm * (y - predicted))[:, None])
            means.append(
                predicted + arm / chance * (y - predicted) - values[k]
                if others
                else arm / chance * tilt * (y - values[k])
            )
        return np.column_stack([*(mean * inside for mean in means), *scores]) * w[:, None]

    values = np.concatenate([[0, 0], *(fit.params for fit in fits)])
    values[:2] = -equations(values).sum(axis=0)[:2] / slopes(lambda v: equations(v).sum(axis=0), values).diagonal()[:2]
    influence = np.linalg.solve(slopes(lambda v: equations(v).sum(axis=0), values).T, equations(values).T)
    treated, control = values[:2]
    effect, gradient = (
        (treated / control - 1, [1 / control, -treated / control**2])
        if query.effect == "lift"
        else (treated - control, [1, -1])
    )
    cluster = pd.factorize(frame[query.cluster_by or "id"])[0]
    return effect, np.linalg.norm(np.bincount(cluster, gradient @ influence[:2]))


@pytest.mark.usefixtures("few_sets", "one_start")
@settings(max_examples=examples(60))
@given(
    st.integers(0, 999),
    st.sampled_from(["att", "overlap", "ate", *FAMILIES]),
    st.sampled_from([{}, {"trim": 0.25}]),
    st.sampled_from([{}, {"weights": "w", "cluster_by": "village"}]),
    st.sampled_from([None, "lift"]),
    st.sampled_from([Target.flip_sign(), Target.lose_significance()]),
    st.sampled_from([None, "village"]),
)
def test_any_weighting_agrees(seed, kind, trim, design, effect, target, unit):
    family = kind if kind in FAMILIES else "linear"
    options = ({"estimator": "aipw"} if kind in FAMILIES else {"estimator": "ipw", "estimand": kind}) | trim
    frame, query = table(family, 300, seed), Query("t", "y", ["x", "flag"], family=family, effect=effect, **design)
    if (result := repair(frame, query, target, unit=unit, **options)).removed:
        assert_refits(result, frame, lambda rows: stacked(rows, query, **options))
        assert result.lower_bound is None or (kind, trim, effect) == ("ate", {}, None)


@pytest.mark.half_long
@pytest.mark.parametrize(
    "options", [{"estimator": "aipw", "trim": 0.2}, {"estimator": "ipw", "estimand": "att"}], ids=str
)
@pytest.mark.parametrize("way", [{}, {"mode": "pattern", "pattern_columns": ["group", "flag", "batch"]}], ids=str)
def test_a_table_that_the_driver_does_not_hold(options, way):
    frame, query = table(rows=30_000).eval("batch = id % 9"), Query("t", "y", ["x", "group"])
    effect, error = stacked(frame, query, **options)
    result = repair(frame, query, Target.at_most(effect - error / 3), **options, **way)
    assert_refits(result, frame, lambda rows: stacked(rows, query, **options))


def test_spark_gives_the_local_answer(spark):
    frame, query, options = table("logit"), Query("t", "y", ["x"], family="logit"), {"estimator": "aipw", "trim": 0.2}
    result = repair(spark.createDataFrame(frame).repartition(2), query, id="id", **options)
    assert_refits(result, frame, lambda rows: stacked(rows, query, **options))
    assert result.removed == repair(frame, query, id="id", **options).removed


@pytest.mark.full_search
def test_a_category_on_the_limit_stays_in_and_the_others_are_counted():
    shares = {"edge": 10, "middle": 50, "outside": 5}
    frame = pd.DataFrame(
        [(name, int(i < count)) for name, count in shares.items() for i in range(100)], columns=["g", "t"]
    )
    frame["y"] = frame.t * frame.g.map({"edge": 1, "middle": 3, "outside": 100}) + frame.index % 5
    result = repair(frame, Query("t", "y", ["g"]), Target.at_least(0), estimator="ipw", trim=0.1)
    assert (result.ate_before, result.trimmed_before) == (pytest.approx(2), 100) and "[0.1, 0.9]: 100." in str(result)


def test_the_report_shows_the_balance():
    frame = table().assign(x=lambda f: f.x**2 + f.x)
    result = repair(frame, Query("t", "y", ["x", "group"]), estimator="ipw", estimand="att")
    spread, expected = np.sqrt(frame.groupby("t").x.var(ddof=0).mean()), []
    for rows, is_weighted in ((frame, False), (frame, True), (result.kept_rows, True)):
        odds = np.exp(
            sm.Logit(rows.t, confounder_matrix(rows, Query("t", "y", ["x", "group"]))).fit(disp=0).fittedvalues
        )
        expected.append(
            (rows.x[rows.t == 1].mean() - np.average(rows.x, weights=(1 - rows.t) * odds**is_weighted)) / spread
        )
    line = re.search(r'balance</h2>.*?"text">x</td>(.*?)</tr>', result._repr_html_(), re.DOTALL)[1]
    assert list(map(float, re.findall(r"[-+]\d\.\d\d", line))) == pytest.approx(expected, abs=0.0051)
    assert "balance</h2>" not in repair(frame, Query("t", "y", ["x"]))._repr_html_()


@pytest.mark.parametrize(
    ("fields", "options", "words"),
    [
        ({}, {"estimand": "att"}, "--estimand has no effect with --estimator ols"),
        ({}, {"estimator": "aipw", "estimand": "overlap"}, "use --estimator ipw"),
        ({}, {"trim": 0.1}, "--trim has no effect"),
        ({}, {"estimator": "ipw", "trim": 0.5}, "below 0.5"),
        ({}, {"estimator": "ipw", "trim": 0.49999}, "leaves an arm without rows"),
        ({"family": "logit"}, {"estimator": "ipw"}, "ipw cannot take --family"),
        ({"effect": "coefficient"}, {"estimator": "aipw"}, "has no coefficient"),
        ({"confounders": ["x", "only"]}, {"estimator": "aipw"}, "cannot predict"),
    ],
)
def test_what_is_not_defined_is_refused(fields, options, words):
    frame = table("logit").assign(only=lambda f: (f.t == 0) & (f.id < 40))
    with pytest.raises(InputError, match=words):
        repair(frame, Query("t", "y", **{"confounders": ["x"], **fields}), **options)
