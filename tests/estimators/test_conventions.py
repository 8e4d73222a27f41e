"""--test and --singletons, against pyfixest and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from models import panel
from references import uncapped_bound

from subcure_spark import InputError, Query, Target, repair


def sparse_panel():
    """Many rows are alone in a level. Dropping one leaves the next alone, along a chain of units and periods."""
    frame, links = panel(700, units=260, effect=0.4), np.arange(9)
    frame.loc[links, "unit"], frame.loc[links, "period"] = 1000 + links // 2, 100 + (links + 1) // 2
    frame.loc[8, "period"] = 0
    return frame.assign(village=frame.unit // 3)


def feols(formula, rows, cluster):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11, fixef_maxiter=100_000)
        return pyfixest.feols(formula, rows, vcov={"CRV1": cluster} if cluster else "hetero", demeaner=demeaner)


def check_singletons(formula, cluster, **options):
    frame = sparse_panel()
    result = repair(frame, Query.from_fit(feols(formula, frame, cluster), "t"), Target.lose_significance(), **options)
    assert result.status == "reached" and result.rows == len(frame) and "differs" not in str(result)
    for when, rows in {"before": frame, "after": result.kept_rows}.items():
        fit, record = feols(formula, rows, cluster), result.to_dict()
        assert (record[f"ate_{when}"], record[f"se_{when}"]) == pytest.approx((fit.coef()["t"], fit.se()["t"]))
        assert record[f"degrees_of_freedom_{when}"] == fit._df_t
    assert fit.pvalue()["t"] >= 0.05


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize(
    ("formula", "cluster", "options"),
    [
        ("y ~ t + x | unit", None, {}),
        ("y ~ t + x | unit + period", None, {}),
        ("y ~ t + x | unit + period", "unit", {"unit": "unit"}),
        ("y ~ t + x | unit + period", "village", {}),
        (
            "y ~ t + x | region + period",
            "group",
            {"mode": "pattern", "max_removed": "60%", "pattern_columns": ["village", "x", "period"]},
        ),
    ],
)
def test_dropped_singletons_count_in_no_factor_before_or_after(formula, cluster, options):
    check_singletons(formula, cluster, **options)


def test_singletons_on_spark(spark):
    check_singletons("y ~ t + x | unit + period", "village", engine="spark", id="id", bound="none")


def small(seed, rows=14, effect=2.0):
    t, rng = np.arange(rows) % 2, np.random.default_rng(seed)
    return pd.DataFrame({"t": t, "y": effect * t + rng.normal(size=rows), "g": rng.integers(0, 5, rows)})


@pytest.mark.parametrize("seed", range(4))
def test_a_t_test_loses_a_degree_of_freedom_with_each_row(seed):
    frame = small(seed)
    query = Query.from_fit(smf.ols("y ~ t", frame).fit(), "t")
    best, found = (repair(frame, query, Target.lose_significance(), method=name) for name in ("exhaustive", "auto"))
    assert smf.ols("y ~ t", found.kept_rows).fit().pvalues.t >= 0.05 and uncapped_bound(found) <= best.removed
    assert found.degrees_of_freedom_after == len(frame) - found.removed - 2
    low, high = smf.ols("y ~ t", frame).fit().conf_int().loc["t"]
    assert f"[{low:.2f}" in str(found) or f"[{low:.3f}" in str(found)


def test_a_fit_that_was_never_significant_needs_no_deletion():
    frame = small(12, 12, 1.3)
    fit = smf.ols("y ~ t", frame).fit()
    assert fit.pvalues.t > 0.055 and abs(fit.tvalues.t) > 1.96
    assert repair(frame, Query.from_fit(fit, "t"), Target.lose_significance()).status == "already_met"
    assert repair(frame, Query.from_fit(fit, "t", test="normal"), Target.lose_significance()).status == "reached"


@pytest.mark.parametrize(("use_t", "freedom"), [(False, None), (True, 4)])
def test_a_clustered_fit_keeps_its_test(use_t, freedom):
    frame = small(0, 60)
    fit = smf.ols("y ~ t", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.g}, use_t=use_t)
    result = repair(frame, Query.from_fit(fit, "t"), Target.at_most(9))
    assert result.degrees_of_freedom_before == freedom and "differs" not in str(result)


def test_conventions_that_do_not_apply_are_named():
    with pytest.raises(InputError, match="--singletons has no effect"):
        repair(small(0), Query("t", "y", singletons="drop"))
    with pytest.raises(InputError, match="--test must be one of 'normal', 't'"):
        repair(small(0), Query("t", "y", test="z"))
