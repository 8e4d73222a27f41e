"""A made-up panel, and fits of any model by pyfixest and by dense linear algebra."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from references import confounder_matrix
from scipy import stats


def panel(rows=500, seed=0, units=40, effect=0.3):
    """Units lie in regions, and are seen in periods. `z` and `lottery` move the dose and the treatment."""
    rng = np.random.default_rng(seed)
    unit, period, lottery = rng.integers(0, units, rows), rng.integers(0, 6, rows), rng.integers(0, 4, rows)
    trait, x, z, hidden = rng.normal(size=units)[unit], *rng.normal(size=(3, rows))
    dose = z + 0.3 * lottery + 0.5 * x + 0.5 * trait + hidden
    t = (dose + rng.normal(size=rows) > 0.4).astype(int)
    y = effect * (t + 0.3 * dose) + x + trait + 0.2 * period + 0.1 * hidden + rng.standard_t(6, rows)
    labels = {"lottery": np.array(list("wxyz"))[lottery], "group": rng.choice(list("abc"), rows)}
    columns = {"t": t, "dose": dose, "y": y, "x": x, "z": z, "w": rng.lognormal(0, 0.7, rows), **labels}
    return pd.DataFrame({"id": np.arange(rows), "unit": unit, "region": unit // 2, "period": period, **columns})


def _feols(frame, query, formula):
    import pyfixest

    errors = query.errors or "hc1"
    vcov = "iid" if errors == "classical" else {"CRV1": query.cluster_by} if query.cluster_by else "hetero"
    factors = pyfixest.ssc(k_adj=errors != "hc0", G_adj=errors != "hc0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11, fixef_maxiter=1_000_000)
        options = {"weights": query.weights, "ssc": factors, "fixef_rm": "none", "demeaner": demeaner}
        return pyfixest.feols(formula, frame, vcov=vcov, **options)


def _formula(outcome, terms, query, *more):
    return f"{outcome} ~ " + " | ".join(
        filter(None, [" + ".join(terms) or "1", " + ".join(query.fixed_effects), *more])
    )


def fixest(frame, query):
    """The effect and its standard error."""
    formula = _formula(query.outcome, [query.treatment, *query.confounders], query)
    if query.instruments:
        formula = _formula(
            query.outcome, query.confounders, query, f"{query.treatment} ~ {'+'.join(query.instruments)}"
        )
    fit = _feols(frame, query, formula)
    return fit.coef()[query.treatment], fit.se()[query.treatment]


def first_stage_f(frame, query):
    fit = _feols(frame, query, _formula(query.treatment, [*query.confounders, *query.instruments], query))
    used = np.array([name.partition("[")[0] in query.instruments for name in fit.coef().index])
    slopes = fit.coef().to_numpy()[used]
    return slopes @ np.linalg.solve(fit._vcov[np.ix_(used, used)], slopes) / used.sum()


def dense_effect(frame, query):
    """With every dummy formed. NaN where the effect is not identified."""
    root = np.sqrt(frame[query.weights].to_numpy()) if query.weights else np.ones(len(frame))
    dummies = [pd.get_dummies(frame[name]).to_numpy(float) for name in query.fixed_effects]
    z = np.column_stack([confounder_matrix(frame, query), *dummies]) * root[:, None]
    columns = frame[[query.treatment, query.outcome, *query.instruments]].to_numpy(float) * root[:, None]
    t, y, *instruments = (columns - z @ np.linalg.lstsq(z, columns, rcond=1e-11)[0]).T
    u = np.transpose(instruments) @ np.linalg.lstsq(np.transpose(instruments), t, rcond=None)[0] if instruments else t
    return u @ y / (u @ t) if u @ t > 1e-7 else np.nan


def weighted_ipw(frame, query):
    """The sandwich of the stacked estimating equations, with a numerical Jacobian."""
    t, y, z = frame[query.treatment].to_numpy(float), frame[query.outcome].to_numpy(), confounder_matrix(frame, query)
    w = frame[query.weights].to_numpy() if query.weights else np.ones(len(t))
    fit = sm.GLM(t, z, sm.families.Binomial(), var_weights=w).fit(tol=1e-13)

    def equations(values):
        p = 1 / (1 + np.exp(-z @ values[2:]))
        means = [t / p * (y - values[0]), (1 - t) / (1 - p) * (y - values[1])]
        return np.column_stack([*means, z * (t - p)[:, None]]) * w[:, None]

    values = np.array([*(np.average(y, weights=w * k) for k in (t / fit.mu, (1 - t) / (1 - fit.mu))), *fit.params])
    steps = 1e-6 * np.eye(len(values))
    jacobian = np.array([(equations(values + step) - equations(values - step)).sum(axis=0) / 2e-6 for step in steps]).T
    influence = np.linalg.solve(jacobian, equations(values).T)
    cluster = pd.factorize(frame[query.cluster_by])[0] if query.cluster_by else np.arange(len(t))
    return values[0] - values[1], np.linalg.norm(np.bincount(cluster, influence[0] - influence[1]))


def assert_agrees(result, frame, query, reference=fixest):
    """Both fits agree to 1e-5 of a standard error, and the refit meets the goal."""
    kept = frame[~frame.id.isin(result.removed_rows["id"])] if "id" in frame else result.kept_rows
    assert result.status == "reached" and len(kept) == len(frame) - result.removed
    assert not [warning for warning in result.warnings if "failed" in warning]
    for when, rows in {"before": frame, "after": kept}.items():
        effect, error = reference(rows, query)
        ours = getattr(result, f"ate_{when}"), getattr(result, f"se_{when}")
        np.testing.assert_allclose(ours, (effect, error), rtol=0, atol=1e-5 * error)
    limit = {"flip-sign": 0, "lose-significance": 1, "reverse": -1}.get(result.target["kind"])
    law = stats.t(kept[query.cluster_by].nunique() - 1) if query.cluster_by else stats.norm
    assert limit is None or np.sign(result.ate_before) * effect <= (limit * law.ppf(0.975) + 1e-5) * error
