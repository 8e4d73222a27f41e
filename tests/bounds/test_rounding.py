"""Each proof's allowance for rounding, on wild values and exact ties.

A target is exactly the effect after some deletion, in rational arithmetic. No bound may then pass that deletion's size.
"""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from proof_cases import problem_of
from references import LONG, examples
from scipy.stats import norm

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.bounds.proofs import proven

CODES = [999, 999_999, 999_999_999, 999_999_999_999]


def bound_of(frame, query, target, high, in_passes=False, **options):
    """None where the table is refused."""
    try:
        problem = problem_of(frame, 1, query, target, in_passes, **options)
    except InputError:
        return None
    problem = replace(problem, units_lie_in_arms="unit" in options)
    return 0 if problem.goal.met(problem.before) else proven(problem.aiming(0.0), high)


def at(value, side):
    """The nearest target that this exact effect meets."""
    near = float(value)
    near = math.nextafter(near, side * math.inf) if side * (Fraction(near) - value) < 0 else near
    return Target.at_most(near) if side > 0 else Target.at_least(near)


def exact_fit(frame, query):
    """The effect, and its HC0 variance without a lift or a denominator. None where there is no effect."""
    y, t, w, d, x = (np.array([Fraction(int(v)) for v in frame[name]]) for name in "ytwdx")
    w = w if query.weights else 1 + 0 * w
    if query.denominator or query.effect == "lift":
        below = [(arm * w * (d if query.denominator else 1)).sum() for arm in (t, 1 - t)]
        if not all(below):
            return None
        treated, control = ((arm * w * y).sum() / total for arm, total in zip((t, 1 - t), below, strict=True))
        return (treated / control - 1 if control else None) if query.effect == "lift" else treated - control, None
    columns = [
        1 + 0 * w,
        *[x] * ("x" in query.confounders),
        *[frame.g.to_numpy() + 0 * w] * bool(query.fixed_effects),
        t,
        y,
    ]
    while len(columns) > 2:  # Gram and Schmidt
        first = columns.pop(0)
        columns = [each - first * ((w * first * each).sum() / (w * first * first).sum()) for each in columns]
    return _slope(*columns, w)


def _slope(u, v, w):
    if not (spread := (w * u * u).sum()):
        return None
    effect = (w * u * v).sum() / spread
    return effect, ((w * u * (v - effect * u)) ** 2).sum() / spread**2


def tied_table(seed, wild):
    """Many equal rows, and a code in the first."""
    rng, rows = np.random.default_rng(seed), 24 if seed % 2 else 120
    frame = pd.DataFrame({"t": np.arange(rows) % 2, "g": np.arange(rows) // 2 % 2, "unit": np.arange(rows)})
    frame = frame.assign(**{name: rng.integers(1, 4, rows) for name in "ywdx"})
    frame["unit"] -= 2 * (frame.unit % 8 > 5)
    frame.loc[seed // 2 % 2, wild] = CODES[seed // 4 % (2 if wild == "w" else 4)]
    return frame


def best_deletion(frame, query, side, column):
    """The wild item, and those two of some others that then move the effect furthest."""
    wild = frame[column][frame[list("ywdx")].max(axis=1).idxmax()]
    others = frame[frame[column] != wild].sort_values(["t", "y"]).groupby("t").nth([0, 1, -2, -1])[column].unique()
    sets = [(wild, *pair) for pair in combinations(others, 2)][::3]
    fits = (exact_fit(frame[~frame[column].isin(gone)], query) for gone in sets)
    return min((fit for fit in fits if fit and fit[0] is not None), key=lambda fit: side * fit[0])


MODELS = [
    *((wild, {"denominator": "d", "effect": effect}) for wild in "dy" for effect in ("difference", "lift")),
    *((wild, {"weights": "w", "effect": effect}) for wild in "wy" for effect in (None, "lift")),
    ("y", {}),
    *((wild, {"confounders": ["x"], "weights": "w"}) for wild in "xyw"),
    *((wild, {"confounders": ["x"], "fixed_effects": ["g"]}) for wild in "xy"),
]


def test_the_exact_fit_is_that_of_the_product():
    frame, query = tied_table(1, "w"), Query("t", "y", ["x"], weights="w", fixed_effects=["g"], errors="hc0")
    fit, (effect, variance) = problem_of(frame, 1, query, Target.flip_sign()).before, exact_fit(frame, query)
    assert (fit.effect, fit.error**2) == pytest.approx((float(effect), float(variance)))


@pytest.mark.parametrize("unit", [None, "unit"])
@pytest.mark.parametrize(("wild", "fields"), MODELS, ids=str)
def test_two_arms_and_priced_deletions(wild, fields, unit):
    query, bounds = Query("t", "y", errors="hc0", **fields), []
    for seed in range(48) if LONG else (3, 9, 12, 15):
        frame = tied_table(seed, wild).assign(row=lambda rows: rows.index)
        for side in (1, -1):
            effect = best_deletion(frame, query, side, unit or "row")[0]
            options = {"unit": unit} if unit else {}
            bounds.append(bound_of(frame, query, at(effect, side), 6, seed % 3 == 0, **options))
    assert 1 <= max(filter(None, bounds)) <= 3, bounds


@pytest.mark.parametrize("effect", ["difference", "lift"])
@pytest.mark.parametrize("code", CODES[2:])
@pytest.mark.parametrize(("rows", "orders"), [(50, 29), (100, 71)])
def test_arms_that_tie_without_a_code_in_the_denominator(rows, orders, code, effect):
    y = np.r_[0, np.arange(rows + 1) < orders, np.arange(rows) < orders] * 1.0
    frame = pd.DataFrame({"t": np.repeat([1, 0], [rows + 2, rows]), "y": y, "d": np.r_[code, np.ones(2 * rows + 1)]})
    assert repair(frame, Query("t", "y", denominator="d", effect=effect)).lower_bound == 2


def test_a_denominator_that_is_dwarfed_is_not_called_zero():
    frame = pd.DataFrame({"t": [1, 1, 1, 0, 0, 0], "y": [1, 0, 1, 1, 0, 1], "d": [1e15, 1, 1, 1, 1, 1]})
    with pytest.raises(InputError, match="cannot be told from zero beside .* 3.33e.14.*--missing"):
        repair(frame, Query("t", "y", denominator="d"))


@pytest.mark.parametrize("wild", "xyw")
def test_the_range_of_the_error(wild):
    """The test's level puts the deletion on the very edge of significance."""
    query, bounds = Query("t", "y", ["x"], weights="w", errors="hc0"), []
    for seed in range(1, 4 * examples(24), 3):
        frame = tied_table(seed, wild).assign(row=lambda rows: rows.index, y=lambda rows: rows.y + rows.t)
        effect, variance = best_deletion(frame, query, 1, "row")
        if 0.01 < (z := float(effect) / math.sqrt(variance)) < 8 and exact_fit(frame, query)[0] > 0:
            bounds.append(bound_of(frame, query, Target.lose_significance(2 * norm.sf(z * (1 + 1e-14))), 6))
    assert len(bounds) > 2 and max(bound or 0 for bound in bounds) <= 3, bounds


@pytest.mark.parametrize("code", [1, *CODES])
@pytest.mark.parametrize(
    ("fields", "options"), [({"family": "logit"}, {}), ({"family": "poisson"}, {}), ({}, {"estimator": "ipw"})], ids=str
)
def test_likelihoods_and_propensities(fields, options, code):
    """Without four treated events the arms are mirror images, so the effect is exactly zero."""
    rng, bounds = np.random.default_rng(code), []
    for half in (150, 600):
        arm = pd.DataFrame({"x": rng.integers(0, 3, half) * 1.0, "y": rng.integers(0, 2, half) * 1.0})
        arm.loc[0, "y" if options or fields == {"family": "poisson"} and half == 150 else "x"] = code
        frame = pd.concat([arm.assign(t=0), arm.assign(t=1), pd.DataFrame({"t": [1] * 4, "x": 1.0, "y": 1.0})])
        query = Query("t", "y", ["x"], **fields)
        bounds.append(bound_of(frame.reset_index(drop=True), query, Target.at_most(0), 9, **options) or 0)
    assert max(bounds) <= 4 and (code > 1 or max(bounds) >= 3), bounds
