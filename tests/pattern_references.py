"""Made-up tables with subpopulations, and a brute-force pattern search."""

import operator
from itertools import combinations

import numpy as np
import pandas as pd
from references import ESTIMATORS

from subcure_spark import Query, repair

QUERY = Query("t", "y", ["x"])
COMPARE = {"=": operator.eq, "<=": operator.le, ">=": operator.ge}


def small_table(seed, rows=60):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    t = rng.permutation(np.arange(rows) % 2)
    frame = pd.DataFrame({"t": t, "y": t + x + rng.standard_t(3, rows), "x": x})
    frame["grade"] = np.where(rng.random(rows) < 0.1, np.nan, rng.integers(0, 4, rows))
    frame["town"] = rng.choice(["north", "south", "east", None], rows, p=[0.4, 0.3, 0.2, 0.1])
    frame["member"] = rng.random(rows) < 0.5
    return frame


def planted_table(rows, seed=0):
    """The treatment works only for the old in the north."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(rows), "x": rng.normal(size=rows), "age": rng.uniform(20, 80, rows)})
    frame["town"] = rng.choice(["north", "south", "east", "west"], rows)
    frame["member"] = rng.random(rows) < 0.5
    frame["t"] = (rng.random(rows) < 1 / (1 + np.exp(-frame.x / 2))).astype(int)
    frame["y"] = frame.x + 8 * frame.t * ((frame.town == "north") & (frame.age >= 55)) + rng.normal(size=rows)
    return frame


def find(frame, target=None, query=QUERY, **options):
    return repair(frame, query, target, **({"mode": "pattern", "bound": "none"} | options))


def matches(frame, predicates):
    mask = np.ones(len(frame), bool)
    for predicate in predicates:
        mask &= COMPARE[predicate["op"]](frame[predicate["column"]], predicate["value"]).to_numpy(bool)
    return mask


def every_group(frame, columns, depth, most, ranges=True):
    """Each distinct group of at most `most` rows as (size, fewest predicates, mask), smallest first."""
    masks = [
        matches(frame, [{"column": name, "op": op, "value": value}])
        for name in columns
        for value in frame[name].dropna().unique()
        for op in (COMPARE if ranges and frame[name].dtype.kind in "if" else "=")
    ]
    groups = {}
    for length in range(1, depth + 1):
        for chosen in combinations(masks, length):
            mask = np.all(chosen, axis=0)
            if 0 < mask.sum() <= most:
                groups.setdefault(mask.tobytes(), (mask.sum(), length, mask))
    return sorted(groups.values(), key=lambda group: group[:2])


def assert_honest(result, frame, query=QUERY, estimator="ols"):
    """The pattern names the removed rows, and every reported effect is that of an independent refit."""
    used = frame.dropna(subset=[query.treatment, query.outcome, *query.confounders])
    gone = matches(used, result.pattern["predicates"])
    assert list(result.removed_rows.index) == list(used.index[gone])
    assert result.removed == gone.sum()
    expected = ESTIMATORS[estimator](used[~gone], query)
    np.testing.assert_allclose([result.ate_after, result.se_after], expected, rtol=1e-5, atol=1e-7)
    for other in result.search["runners_up"]:
        also = matches(used, other["predicates"])
        assert other["removed"] == also.sum()
        np.testing.assert_allclose(other["ate_after"], ESTIMATORS[estimator](used[~also], query)[0], 1e-5, 1e-7)
