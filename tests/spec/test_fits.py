"""A query from a statsmodels or pyfixest fit."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy  # noqa: F401  (formulas name it)
import polars as pl
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import panel
from statsmodels.genmod.families import Gamma, Poisson, links

from subcure_spark import InputError, Query, Target, repair

FRAME = panel(900, effect=0.15).assign(flag=lambda rows: rows.z > 0)
FRAME = FRAME.assign(group=pd.Categorical(FRAME.group, ["b", "c", "a"])).set_axis(FRAME.id // 2).rename_axis(None)
MET = Target.at_most(1e9)


def clustered(model, groups, **settings):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups, **settings})


def feols(formula, rows, **options):
    return pyfixest.feols(formula, rows, **{"fixef_rm": "none"} | options)


FITS = {
    "classical": lambda rows: smf.ols("y ~ t + x", rows).fit(),
    "HC0": lambda rows: smf.ols("y ~ t*group + flag:x", rows).fit(cov_type="HC0"),
    "weights": lambda rows: smf.wls("y ~ t + x", rows, weights=3 * rows.w).fit(cov_type="HC1"),
    "clusters": lambda rows: clustered(smf.ols("y ~ t + x", rows), rows.region),
    "codes": lambda rows: clustered(smf.ols("y ~ t + x", rows), pd.factorize(rows.unit)[0], use_correction=False),
    "changed later": lambda rows: smf.ols("y ~ t + x", rows).fit().get_robustcov_results("HC1"),
    "iid": lambda rows: feols("y ~ t*group + flag:x | period", rows),
    "CRV1": lambda rows: feols("y ~ t + x | unit + period", rows, weights="w", vcov={"CRV1": "region"}),
    "no factor": lambda rows: feols("y ~ t + x", rows, vcov="hetero", ssc=pyfixest.ssc(k_adj=False, G_adj=False)),
    "instruments": lambda rows: feols("y ~ x | period | t ~ z", rows, vcov="hetero", lean=True),
}


def estimate(fit):
    if hasattr(fit, "coef"):
        return fit.coef()["t"], fit.se()["t"]
    place = fit.model.exog_names.index("t")
    return np.asarray(fit.params)[place], np.asarray(fit.bse)[place]


def differences(result):
    return " ".join(warning for warning in result.warnings if "the fit that was passed in" in warning)


@pytest.mark.parametrize("name", FITS)
def test_the_audit_is_of_the_very_fit(name):
    result = repair(FRAME, Query.from_fit(FITS[name](FRAME), "t"))
    assert result.status == "reached" and not differences(result)
    assert (result.ate_before, result.se_before) == pytest.approx(estimate(FITS[name](FRAME)), abs=1e-6)
    assert (result.ate_after, result.se_after) == pytest.approx(estimate(FITS[name](result.kept_rows)), abs=1e-6)


def test_the_fit_settles_the_reference_for_a_table_that_does_not():
    fit = smf.ols("y ~ flag*group", FRAME).fit()
    result = repair(FRAME.astype({"group": str}), Query.from_fit(fit, "group[T.a]:flag"), MET, unit="unit")
    assert result.ate_before == pytest.approx(fit.params["flag[T.True]:group[T.a]"]) and not differences(result)


def test_weights_are_found_among_the_rows_that_the_fit_kept():
    frame = FRAME.reset_index(drop=True).assign(x=lambda rows: rows.x.mask(rows.id % 9 == 0))
    query = Query.from_fit(smf.wls("y ~ t + x", frame, weights=frame.w).fit(), "t")
    assert query.weights == "w" and not differences(repair(frame, query, MET))


def test_weights_that_are_no_column_can_be_named():
    fit = smf.wls("y ~ t + x", FRAME, weights=1 / FRAME.w).fit()
    with pytest.raises(InputError, match=r"weights are no column.*weights=\.\.\."):
        Query.from_fit(fit, "t")
    assert not differences(repair(FRAME.assign(v=1 / FRAME.w), Query.from_fit(fit, "t", weights="v"), MET))


UNUSED = FRAME.assign(group=FRAME.group.cat.set_categories(["none", "b", "c", "a"]))
GAPS = FRAME.assign(x=FRAME.x.mask(FRAME.id < 30), w=FRAME.w.mask(FRAME.id > 890, 0))


@pytest.mark.parametrize(
    ("fit", "table", "words"),
    [
        (lambda: smf.ols("y ~ t", FRAME[:700]).fit(), FRAME, "900 rows, not 700; an effect of .* on other rows"),
        (lambda: smf.ols("y ~ t + x", FRAME).fit(), FRAME.assign(y=-FRAME.y), "an effect of -.* values of 'y' are"),
        (lambda: feols("y ~ t + np.exp(x) | unit", FRAME), FRAME.assign(x=FRAME.x / 2), "values of 'x' are not"),
        (lambda: smf.ols("y ~ t*group", UNUSED).fit(), UNUSED, "No row has the fit's reference level of 'group'"),
        (lambda: smf.ols("y ~ t + I(x > 0)", GAPS).fit(), GAPS, "870 rows, not 900.* in 'x'.* inside a comparison"),
        (lambda: smf.wls("y ~ t", GAPS, weights=GAPS.w).fit(), GAPS, "rows of weight zero"),
        (lambda: clustered(smf.ols("y ~ t + x + I(2*x) + I(3*x) + I(4*x)", FRAME), FRAME.unit), FRAME, "columns 'I"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_difference_is_said_with_its_cause(fit, table, words):
    try:
        said = differences(result := repair(table, Query.from_fit(found := fit(), "t"), MET))
        assert result.ate_before == pytest.approx(found.params["t"])  # only the same effect may pass
    except InputError as refusal:
        said = str(refusal)
    assert re.search(words, said)


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda: smf.mnlogit("t ~ x", FRAME).fit(disp=0), "This is a MNLogit"),
        (lambda: smf.logit("t ~ x", FRAME).fit_regularized(disp=0), "This is a regularised fit"),
        (lambda: smf.glm("w ~ t", FRAME, family=Gamma(links.Log())).fit(), "family and link gamma log"),
        (lambda: smf.glm("period ~ t", FRAME, family=Poisson()).fit(scale="X2"), "estimated scale"),
        (lambda: smf.rlm("y ~ t", FRAME).fit(), "This is a RLM"),
        (lambda: smf.ols("y ~ t", FRAME).fit_regularized(alpha=1), "cannot reproduce"),
        (lambda: smf.ols("y ~ t", FRAME), "has not been fitted"),
        (lambda: sm.OLS(FRAME.y, FRAME[["t"]]).fit(), "made from arrays"),
        (lambda: smf.ols("y ~ t + center(x)", FRAME).fit(), "whole table"),
        (lambda: smf.ols("y ~ x", FRAME).fit(), "no coefficient 't'"),
        (lambda: feols("y ~ t", FRAME, vcov={"CRV3": "region"}), "has CRV3 errors"),
        (lambda: feols("y ~ t", FRAME.assign(n=2), weights="n", weights_type="fweights"), "frequency weights"),
        (lambda: feols("y ~ t", FRAME, vcov={"CRV1": "unit"}, ssc=pyfixest.ssc(G_adj=False)), "small-sample factors"),
        (lambda: feols("y + z ~ t", FRAME), "several models"),
        (lambda: pyfixest.feglm("y ~ t", FRAME, "gaussian"), "This is a feglm-gaussian fit"),
        (lambda: "y ~ t", "This is a str"),
    ],
)
def test_refusals(fit, words):
    with pytest.raises(InputError, match=words):
        Query.from_fit(fit(), "t")


DATED = FRAME.assign(
    band=pd.cut(FRAME.x, [-9, -0.5, 0.5, 9]),
    opened=pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.period * 400, "D"),
    day=lambda rows: rows.opened.dt.date,
    since=(FRAME.period - 2.0).mask(FRAME.unit < 9, np.inf),
    g=FRAME.unit % 2,
)


@pytest.mark.parametrize(
    ("library", "formula"),
    [
        (smf.ols, "y ~ t*band"),
        (smf.ols, "y ~ t*opened"),
        (smf.ols, "y ~ t*day"),
        (smf.ols, "y ~ t*C(group, patsy.Treatment(reference='c'))"),
        (smf.ols, "y ~ t*C(group, patsy.contrasts.Treatment(-1))"),
        (feols, "y ~ t*band"),
        (feols, "y ~ t + i(group)"),
        (feols, "y ~ t*i(period, ref=2)"),
        (feols, "y ~ x + i(since, ref=-1.0) | region"),
        (feols, "y ~ i(period, g, ref=2) + x | unit + period"),
        (feols, "y ~ t + i(group, x) + C(group)"),
        (feols, "y ~ i(group, lottery)"),
        (feols, "y ~ x + i(group, flag, ref='c')"),
        (feols, "y ~ i(group, period, ref2=3)"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_coefficient_is_known_by_the_fits_own_name(library, formula):
    fit = library(formula, DATED)
    effects = fit.coef() if library is feols else (fit := fit.fit()).params
    for name in effects.index.drop("Intercept", errors="ignore")[[0, 1, -1]]:
        result = repair(DATED, Query.from_fit(fit, name), MET)
        assert result.ate_before == pytest.approx(effects[name], abs=1e-6) and not differences(result), name
        if "opened" not in formula and "day" not in formula:  # without the fit, a date is a number
            assert repair(DATED, Query.from_formula(formula, name), MET).ate_before == pytest.approx(result.ate_before)


def test_a_fit_without_its_data_still_gives_its_reference():
    fit, texts = feols("y ~ t*group", FRAME, lean=True), FRAME.astype({"group": str})
    assert repair(texts, Query.from_fit(fit, "t"), MET).ate_before == pytest.approx(fit.coef()["t"])
    fit = smf.wls("y ~ t*group", FRAME, weights=FRAME.w).fit()
    effect = fit.params.t
    fit.remove_data()
    with pytest.raises(InputError, match="saved without its data.*weights="):
        Query.from_fit(fit, "t")
    result = repair(texts, Query.from_fit(fit, "t", weights="w"), MET)
    assert result.ate_before == pytest.approx(effect) and not differences(result)


def test_weights_and_clusters_are_found_in_polars_frames_in_the_index_and_among_the_effects():
    frame, indexed = pl.from_pandas(FRAME), FRAME.set_index(["region", "id"])
    for table, fit, field, column in [
        (frame, smf.wls("y ~ t", frame, weights=frame["w"]).fit(), "weights", "w"),
        (indexed, clustered(smf.ols("y ~ t", indexed), indexed.index.get_level_values(0)), "cluster_by", "region"),
        (FRAME, feols("y ~ t | group^period", FRAME, vcov={"CRV1": "group_period"}), "cluster_by", "group_period"),
    ]:
        query = Query.from_fit(fit, "t")
        assert getattr(query, field) == column and not differences(repair(table, query))


def test_the_public_fields_of_pyfixest_are_read_and_an_unknown_version_is_named():
    """A stand-in with the fields that pyfixest documents for the release after 0.60."""
    fit = FITS["CRV1"](FRAME)
    expected = Query.from_fit(fit, "t")
    del fit._vcov_type_detail, fit._is_clustered, fit._clustervar, fit._fml, fit._ssc_dict, fit._weights_name
    with pytest.raises(InputError, match="this version of pyfixest.*from_formula"):
        Query.from_fit(fit, "t")
    fit.model = SimpleNamespace(formula=expected.formula)
    fit.options = SimpleNamespace(weights="w", ssc=SimpleNamespace(k_adj=True, G_adj=True, k_fixef="nonnested"))
    fit.variance_covariance = SimpleNamespace(spec=SimpleNamespace(vcov_type_detail="CRV1", clustervar=("region",)))
    assert Query.from_fit(fit, "t") == expected


def test_another_estimator_is_refused():
    with pytest.raises(InputError, match="would audit another model"):
        repair(FRAME, Query.from_fit(FITS["classical"](FRAME), "t"), estimator="ipw")
