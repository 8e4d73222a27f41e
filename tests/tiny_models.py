"""Small awkward tables for any model, and every fit after a few deletions, by dense linear algebra."""

from itertools import combinations, combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.special import expit


def awkward_cells(seed, cells=12, copies=1):
    """Distinct rows and how often each occurs. They have ties, rare levels, wild values and extreme weights."""
    rng = np.random.default_rng(seed)
    t = rng.permutation(np.arange(cells) % 2)
    noise = [rng.normal(size=cells), rng.standard_t(2, cells), rng.integers(0, 3, cells)][seed % 3]
    x = [rng.normal(size=cells), rng.integers(0, 2, cells), rng.lognormal(0, 1.5, cells)][seed // 3 % 3] * 1.0
    weight = [np.ones(cells), rng.lognormal(0, 0.5, cells), 10.0 ** rng.integers(-3, 4, cells)][seed // 9 % 3]
    g = rng.choice(list("abcd"), cells, p=[0.45, 0.35, 0.12, 0.08])
    frame = pd.DataFrame({"t": t, "x": x, "w": weight, "g": g, "h": rng.integers(0, 2, cells)})
    frame["z"] = (
        np.where(rng.random(cells) < [0.1, 0.35][seed % 2], 1 - t, t) + (seed % 5 == 0) * rng.normal(size=cells) / 3
    )
    frame["dose"] = t + rng.normal(size=cells) / 2
    frame["y"] = t * rng.integers(1, 5) + noise + (g == "a") * 2.0
    frame["rare"] = (np.arange(cells) == 0) * 1.0  # without one row, this column is lost
    frame["unit"] = rng.permutation(np.arange(cells) * 2 // 3)
    return frame, rng.integers(1, copies + 1, cells) if seed % 2 else np.full(cells, copies)


def deletions(frame, copies, size, unit=None):
    """The copies that are kept, with one line for each deletion of so many rows or units."""
    if unit is not None:
        sets = np.array(list(combinations(frame[unit].unique(), size)), int)
        return copies * (sets[:, :, None] != frame[unit].to_numpy()).all(axis=1) * 1.0
    sets = np.array(list(combinations_with_replacement(range(len(frame)), size)), int)
    kept = copies - (sets[:, :, None] == np.arange(len(frame))).sum(axis=1)
    return kept[(kept >= 0).all(axis=1)].astype(float)


def _controls(frame, query):
    columns = [np.ones((len(frame), 1))]
    for name in (*query.confounders, *query.fixed_effects):
        is_number = frame[name].dtype.kind == "f" and name not in query.fixed_effects
        columns.append(frame[[name]] if is_number else pd.get_dummies(frame[name]))
    return np.column_stack(columns).astype(float)


def _weights(frame, query):
    return frame[query.weights].to_numpy() if query.weights else np.ones(len(frame))


def linear_fits(frame, query, kept):
    """The effects and their standard errors. NaN where there is none."""
    weight = _weights(frame, query)
    root = np.sqrt(kept * weight)
    z = _controls(frame, query) * root[:, :, None]
    axes, spread, _ = np.linalg.svd(z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300), False)
    axes *= (spread > 1e-9)[:, None, :]

    def residual(name):
        values = frame[name].to_numpy(float) * root
        return values - np.einsum("sij,sj->si", axes, np.einsum("sij,si->sj", axes, values))

    t, y = residual(query.treatment), residual(query.outcome)
    u = residual(query.instruments[0]) if query.instruments else t
    moment = (u * t).sum(axis=1)
    moment = np.where(np.abs(moment) > 1e-9, moment, np.nan)
    effect = (u * y).sum(axis=1) / moment
    r, rows = y - effect[:, None] * t, kept.sum(axis=1)
    freedom = np.maximum(rows - (spread > 1e-9).sum(axis=1) - 1, 1)
    meat, factor = ((u * r) ** 2 / np.maximum(kept, 1)).sum(axis=1) / moment**2, rows / freedom
    if query.cluster_by:
        members = pd.get_dummies(frame[query.cluster_by]).to_numpy(float)
        clusters = (kept @ members > 0).sum(axis=1)
        meat = np.where(clusters > 1, (((u * r) @ members) ** 2).sum(axis=1) / moment**2, np.nan)
        factor = (rows - 1) / freedom * clusters / np.maximum(clusters - 1, 1)
    variances = {"hc0": meat, "hc1": meat * factor, "classical": (r * r).sum(axis=1) / freedom / moment}
    return effect, np.sqrt(np.abs(variances[query.errors or "hc1"]))


def likelihood_fits(frame, query, kept):
    """The coefficients of a logit or a Poisson model. NaN where Newton's steps do not end."""
    z = np.column_stack([frame[query.treatment], _controls(frame, query)])
    mass, y, theta = (
        kept * _weights(frame, query),
        frame[query.outcome].to_numpy(float),
        np.zeros((len(kept), z.shape[1])),
    )
    for _ in range(40):
        mean = expit(theta @ z.T) if query.family == "logit" else np.exp(theta @ z.T)
        slope = mean * (1 - mean) if query.family == "logit" else mean
        hessian = np.einsum("si,ij,ik->sjk", mass * slope, z, z) + 1e-9 * np.eye(z.shape[1])
        step = np.linalg.solve(hessian, ((mass * (y - mean)) @ z)[:, :, None])[:, :, 0]
        theta += step / np.maximum(1, np.abs(step @ z.T).max(axis=1, keepdims=True) / 2)
    return np.where(np.abs(step[:, 0]) < 1e-7, theta[:, 0], np.nan)


def weighted_means(frame, query, kept):
    """The IPW effects. NaN where an arm is empty."""
    z, mass = _controls(frame, query), kept * _weights(frame, query) / np.median(_weights(frame, query))
    t, y, theta = frame.t.to_numpy(float), frame.y.to_numpy(float), np.zeros((len(kept), z.shape[1]))
    for _ in range(40):
        p = expit(theta @ z.T)
        hessian = np.einsum("si,ij,ik->sjk", mass * p * (1 - p), z, z) + 1e-9 * np.eye(z.shape[1])
        step = np.linalg.solve(hessian, ((mass * (t - p)) @ z - 1e-9 * theta)[:, :, None])[:, :, 0]
        theta += step / np.maximum(1, np.abs(step @ z.T).max(axis=1, keepdims=True) / 2)
    p = expit(theta @ z.T).clip(1e-300, 1 - 1e-16)
    with np.errstate(invalid="ignore"):
        treated, control = ((mass * arm) @ y / (mass * arm).sum(axis=1) for arm in (t / p, (1 - t) / (1 - p)))
    return treated - control
