"""Repairs on whose way no single step helps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from subcure_spark import Query, Target, repair


def instrumented(rows, seed=0):
    z, e, other = np.random.default_rng(seed).normal(size=(3, rows))
    t = 4 / np.sqrt(rows) * z + e
    return pd.DataFrame(
        {"z": z, "t": t, "y": t - 0.95 * e + 0.3 * other, "row": range(rows), "user": np.arange(rows) // 3}
    )


def enough_to_flip_the_first_stage(frame, key):
    support = ((frame.z - frame.z.mean()) * (frame.t - frame.t.mean())).groupby(frame[key]).sum()
    order = support.sort_values(ascending=False).index
    flips = (size for size in range(len(order)) if (kept := frame[~frame[key].isin(order[:size])]).z.cov(kept.t) < 0)
    return next(flips)


@pytest.mark.parametrize("rows", [900, 60_000])
@pytest.mark.parametrize("unit", [None, "user"])
def test_the_sign_flips_through_the_first_stage(rows, unit):
    frame = instrumented(rows)
    result = repair(frame, Query("t", "y", instruments=["z"], continuous=True), unit=unit, bound="none")
    kept, size = result.kept_rows, result.units["removed"] if unit else result.removed
    assert result.ate_after == pytest.approx(kept.z.cov(kept.y) / kept.z.cov(kept.t)) and result.ate_after <= 0
    assert size <= enough_to_flip_the_first_stage(frame, unit or "row")
    assert "destroying the first stage" in str(result)


@pytest.mark.parametrize("size", [300, 20_000])
@pytest.mark.parametrize("unit", [None, "user"])
def test_emptying_small_clusters_takes_degrees_of_freedom(size, unit):
    site = np.r_[np.repeat([0, 1, 2], size), np.repeat(np.arange(3, 11), 2)]
    t, noise = np.arange(len(site)) % 2, np.random.default_rng(0).normal(size=len(site))
    frame = pd.DataFrame({"t": t, "y": t * np.where(site < 3, 0.5 + 0.5 * site, 1) + noise / 2, "site": site})
    result = repair(
        frame.assign(user=frame.index // 2), Query("t", "y", cluster_by="site"), Target.lose_significance(), unit=unit
    )
    kept = result.kept_rows
    assert smf.ols("y ~ t", kept).fit(cov_type="cluster", cov_kwds={"groups": kept.site}, use_t=True).pvalues.t >= 0.05
    assert 0 < result.removed <= 16
