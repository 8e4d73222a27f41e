"""The model of docs/extending.md, as it stands on that page, against statsmodels."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import panel
from scipy import stats

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.spec.options import ESTIMATORS, Listed

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    (name, entry), code = re.search(r'"(.*)": (Listed.*),', PAGE).groups(), {"__name__": "__main__"}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], code)  # so that Spark ships the class itself
    monkeypatch.setitem(ESTIMATORS, name, eval(entry, {"Listed": Listed}))
    module = ModuleType(ESTIMATORS[name].model.rpartition(".")[0])
    module.RateRatio = code["RateRatio"]
    monkeypatch.setitem(sys.modules, module.__name__, module)


def counts(rows=600, effect=0.25, level=1.0):
    frame = panel(rows)
    return frame.assign(y=np.random.default_rng(1).poisson(level * np.exp(effect * frame.t + 0.3 * frame.x)))


def poisson(frame, query):
    terms = [query.treatment, *query.confounders, *(f"C({name})" for name in query.fixed_effects)]
    weights = frame[query.weights] if query.weights else None
    model = smf.glm("y ~ " + " + ".join(terms), frame, family=sm.families.Poisson(), var_weights=weights)
    if query.cluster_by:
        fit = model.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": frame[query.cluster_by]})
    else:
        fit = model.fit(tol=1e-12, cov_type="nonrobust" if query.errors == "classical" else "HC0")
    factor = len(frame) / fit.df_resid if query.errors is None and not query.cluster_by else 1
    return fit.params[query.treatment], fit.bse[query.treatment] * factor**0.5


def check(frame, query, target=None, source=None, **options):
    result = repair(frame if source is None else source, query, target, estimator="rate-ratio", id="id", **options)
    removed = result.removed_rows if source is None else result.removed_rows.toPandas()
    kept = frame[~frame.id.isin(removed.id)]
    assert result.status == "reached" and result.lower_bound is None and result.curve[-1]["ate"] == result.ate_after
    assert (result.ate_before, result.se_before) == pytest.approx(poisson(frame, query), abs=1e-7)
    assert (result.ate_after, result.se_after) == pytest.approx(poisson(kept, query), abs=1e-7)
    assert "(Poisson)" in str(result) and "failed" not in result._repr_html_() + str(result)
    return result


QUERY = Query("t", "y", ["x", "group"], cluster_by="region")
WAYS = {
    "rows": {},
    "units": {"unit": "unit"},
    "a pattern": {"mode": "pattern", "pattern_columns": ["lottery", "period"]},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rows", [600, 20_000])
def test_rows_units_and_patterns(way, rows):
    frame = counts(rows)
    limit = poisson(frame, QUERY)[0] - poisson(frame, QUERY)[1] / 4
    assert check(frame, QUERY, Target.at_most(limit), **WAYS[way]).ate_after <= limit


@pytest.mark.parametrize("way", WAYS)
def test_spark_gives_the_local_answer(spark, way):
    frame = counts()
    target = Target.at_most(poisson(frame, QUERY)[0] - 0.02)
    sources = None, spark.createDataFrame(frame).repartition(2)
    local, distributed = (check(frame, QUERY, target, source, **WAYS[way]) for source in sources)
    assert (distributed.removed, distributed.pattern) == (local.removed, local.pattern)


@pytest.mark.parametrize(
    "query",
    [
        QUERY,
        Query("t", "y", ["x"], weights="w"),
        Query("t", "y", ["x"], errors="classical"),
        Query("t", "y", ["x"], fixed_effects=["period"], errors="hc0"),
        Query("dose", "y", continuous=True),
    ],
)
def test_every_variance_loses_its_significance(query):
    result = check(counts(level=300 if query.continuous else 1), query, Target.lose_significance(), max_removed="80%")
    law = stats.t(result.clusters_after - 1) if query.cluster_by else stats.norm
    assert result.ate_after <= law.ppf(0.975) * result.se_after + 1e-9


@pytest.mark.parametrize("options", [{}, {"unit": "unit"}], ids=str)
def test_clean_counts_need_about_the_typical_size(options):
    result = repair(counts(3_000), QUERY, estimator="rate-ratio", **options)
    assert 0.75 < (result.units or result.to_dict())["removed"] / result.typical_removed < 1.33


def test_a_single_deletion_is_the_best_of_all():
    frame, query = counts(60), Query("t", "y", ["x"])
    lowest = min(poisson(frame.drop(i), query)[0] for i in frame.index)
    assert check(frame, query, Target.at_most(lowest + 1e-8)).removed == 1


def test_an_infinite_effect_is_never_reported_and_other_roles_are_refused():
    with pytest.raises(InputError, match="no finite value.*separation"):
        repair(counts().assign(y=lambda rows: rows.y * rows.t), Query("t", "y"), estimator="rate-ratio")
    with pytest.raises(InputError, match="rate-ratio cannot take --instruments"):
        repair(counts(), Query("t", "y", instruments=["z"]), estimator="rate-ratio")
