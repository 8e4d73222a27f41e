"""Made-up tables, and plain implementations to compare the product with."""

import os
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm

from subcure_spark import Query
from subcure_spark.bounds.proofs import proven
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.limits import LIMITS

LONG = bool(os.environ.get("SUBCURE_TEST_LONG"))  # all repetitions, as `make test-long` runs them
QUERY = Query("t", "y", ["x", "group", "flag"])


def needs_of(treatment=None, outcome=None, confounders=(), categorical=(), id=None):
    return ColumnRoles.of(Query(treatment, outcome, confounders, categorical=categorical), id)


def study(rows=400, seed=0, effect=0.5):
    """A confounded study with a numeric, a text and a boolean confounder."""
    rng = np.random.default_rng(seed)
    x, group, flag = rng.normal(size=rows), rng.choice(list("abc"), rows), rng.random(rows) < 0.4
    t = (rng.random(rows) < 1 / (1 + np.exp(-0.6 * x - 0.5 * flag + 0.4 * (group == "a")))).astype(int)
    y = effect * t + x + (group == "b") + 0.5 * flag + rng.standard_t(5, rows)
    return pd.DataFrame({"id": np.arange(rows), "t": t, "y": y, "x": x, "group": group, "flag": flag})


def confounder_matrix(frame, query, drop_first=True):
    columns = [np.ones((len(frame), 1))]
    for name in query.confounders:
        values = frame[name]
        numeric = values.dtype.kind in "iuf" and name not in query.categorical
        columns.append(values.to_numpy(float)[:, None] if numeric else pd.get_dummies(values, drop_first=drop_first))
    return np.column_stack(columns).astype(float)


def ols(frame, query=QUERY):
    design = np.column_stack([frame[query.treatment].to_numpy(float), confounder_matrix(frame, query)])
    fit = sm.OLS(frame[query.outcome].to_numpy(float), design).fit(cov_type="HC1")
    return fit.params[0], fit.bse[0]


def hajek(t, y, p):
    return np.average(y, weights=t / p) - np.average(y, weights=(1 - t) / (1 - p))


def ipw(frame, query=QUERY):
    """The standard error is the sandwich of the stacked estimating equations, with a numerical Jacobian."""
    t, y = (frame[name].to_numpy(float) for name in (query.treatment, query.outcome))
    z = confounder_matrix(frame, query)
    theta = sm.Logit(t, z).fit(disp=0, tol=1e-12).params

    def equations(values):
        p = 1 / (1 + np.exp(-z @ values[2:]))
        return np.column_stack([t / p * (y - values[0]), (1 - t) / (1 - p) * (y - values[1]), z * (t - p)[:, None]])

    p = 1 / (1 + np.exp(-z @ theta))
    values = np.array([np.average(y, weights=t / p), np.average(y, weights=(1 - t) / (1 - p)), *theta])
    steps = 1e-6 * np.eye(len(values))
    jacobian = np.array([(equations(values + step) - equations(values - step)).sum(axis=0) / 2e-6 for step in steps]).T
    influence = np.linalg.solve(jacobian, equations(values).T)
    return values[0] - values[1], np.linalg.norm(influence[0] - influence[1])


ESTIMATORS = {"ols": ols, "ipw": ipw}


def effects_without(frame, query, count):
    """The OLS effect after each deletion of `count` rows, or NaN where it is not identified."""
    subsets = (
        np.array(list(combinations(range(len(frame)), count)), int).reshape(-1, count)
        if count
        else np.zeros((1, 0), int)
    )
    kept = np.ones((len(subsets), len(frame)))
    np.put_along_axis(kept, subsets, 0, axis=1)
    z = confounder_matrix(frame, query) * kept[:, :, None]
    axes, spread, _ = np.linalg.svd(
        z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300), full_matrices=False
    )
    axes *= (spread > 1e-9)[:, None, :]
    t = frame[query.treatment].to_numpy(float) * kept
    u = t - np.einsum("sij,sj->si", axes, np.einsum("sij,si->sj", axes, t))
    size = (u * u).sum(axis=1)
    return u @ frame[query.outcome].to_numpy(float) / np.where(size > 1e-7, size, np.nan)


def fewest_rows(frame, query, low, high, most):
    """By brute force. `most + 1` if no deletion of up to `most` rows lands in [low, high]."""
    for count in range(most + 1):
        effects = effects_without(frame, query, count)
        if ((low <= effects) & (effects <= high)).any():
            return count
    return most + 1


def awkward_table(seed, rows=None):
    """A tiny table with some of: ties, copies, heavy tails, rare categories and high leverage."""
    rng = np.random.default_rng(seed)
    rows = rows or int(rng.integers(8, 14))
    t = rng.permutation(np.arange(rows) < rng.integers(3, rows - 2)).astype(int)
    noise = [rng.normal(size=rows), rng.standard_cauchy(rows), rng.integers(0, 3, rows)][seed % 3]
    x = [rng.normal(size=rows), rng.integers(0, 3, rows) * 1.0, rng.lognormal(0, 2, rows)][seed // 3 % 3]
    if rng.random() < 0.25:
        x[: rng.integers(1, 3)] = 999
    frame = pd.DataFrame({"t": t, "y": t * rng.integers(1, 5) + noise * 1.0, "x": x})
    frame["g"] = rng.choice(list("abcd"), rows, p=[0.5, 0.3, 0.12, 0.08])
    return frame, Query("t", "y", [[], ["x"], ["g"], ["x", "g"]][seed // 9 % 4])


def uncapped_bound(result):
    """What the proofs give where they are allowed to pass the repair's size."""
    return proven(result._solved.problem, result.removed + result.removed // 10 + 3)


def examples(count):
    return count if LONG else max(4, count // 4)


@contextmanager
def lowered(**limits):
    """With these fields of `Limits`. Examples of a property test share their fixtures, so they use this."""
    with mock.patch.dict(vars(LIMITS), vars(replace(LIMITS, **limits))):
        yield
