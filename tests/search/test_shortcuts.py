"""Where first order misleads, and where a search may stop early."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from subcure_spark import Query, repair


def observed(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    t = (x + rng.normal(size=rows) > 0) * 1
    return pd.DataFrame({"id": range(rows), "t": t, "x": x, "y": 0.3 * t + x + rng.normal(size=rows)})


@pytest.mark.full_search
def test_a_union_finds_the_groups_that_hold_most_of_a_rare_outcome():
    rng, table = np.random.default_rng(5), observed(2_500)
    table = table.assign(t=rng.integers(2, size=2_500), site=rng.choice(list("abcdefghij"), 2_500))
    table["ward"] = rng.choice(list("klmnopqrst"), 2_500)
    is_planted = (table.site + table.ward).isin(["ak", "cm", "fr"])
    table["y"] = np.where(is_planted, table.t, rng.random(2_500) < 0.02)
    clean = smf.logit("y ~ t + x", table[~is_planted]).fit(disp=0).params["t"]
    options = {"mode": "pattern", "pattern_columns": ["site", "ward"], "max_groups": 3, "bound": "none"}
    result = repair(table, Query("t", "y", ["x"], family="logit"), at_most=clean + 0.01, **options)
    assert result.status == "reached" and result.removed <= is_planted.sum()


def test_jumps_over_the_trimming_limit_are_those_of_refits():
    from subcure_spark.estimators.newton import fit_rows

    problem = repair(observed(600), Query("t", "y", ["x"]), estimator="ipw", trim=0.2, at_most=9)._solved.problem
    rows, fit, places = problem.sample, problem.before, np.arange(200)
    refits = [fit_rows(problem.estimator, replace(rows, copies=1.0 * (np.arange(600) != i)), fit) for i in places]
    missed = np.array([each.effect for each in refits]) - fit.effect - fit.shifts(rows)[places]
    assert np.count_nonzero(np.abs(missed) > 1e-3) > 5
    assert np.abs(missed - fit.jumps(rows, places)).sum() < 0.2 * np.abs(missed).sum()


@pytest.mark.parametrize("goal", ["flip-sign", "lose-significance"])
def test_rough_trial_fits_cost_no_rows_and_no_digits(goal, monkeypatch):
    table, query = observed(4_000), Query("t", "y", ["x"], cluster_by="shop")
    options = {"estimator": "aipw", "goal": goal, "id": "id", "drivers": "none"}
    quick = repair(table := table.assign(shop=table.id // 4), query, **options)
    monkeypatch.setattr("subcure_spark.search.space.TAME_LEVERAGE", 1e-9)
    assert quick.removed <= 1.01 * repair(table, query, **options).removed
    fresh = repair(quick.kept_rows, query, estimator="aipw", at_most=9, drivers="none")
    assert (quick.ate_after, quick.se_after) == pytest.approx((fresh.ate_before, fresh.se_before), abs=1e-7)
