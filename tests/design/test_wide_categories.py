"""A confounder with so many levels that its dummies are eliminated before the rest is inverted."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import assert_agrees, fixest, panel, weighted_ipw

from subcure_spark import Query, Target, repair
from subcure_spark.design.linalg import Inverse
from subcure_spark.engine.ranking import top

WIDE = Query("t", "y", ["x", "group", "unit"], categorical=["unit"])


@given(seed=st.integers(0, 10_000), before=st.integers(1, 4), after=st.integers(0, 3))
def test_the_inverse_projects_as_the_pseudo_inverse_does(seed, before, after):
    rng = np.random.default_rng(seed)
    dummies = np.eye(12)[rng.integers(0, 11, 40)]  # the last level is empty
    others = np.column_stack([np.ones(40), dummies @ rng.normal(size=12), rng.normal(size=(40, 5))])
    z = np.column_stack([others[:, :before], dummies, others[:, 4 : 4 + after]]) * rng.lognormal(size=(40, 1))
    inverse, hat, y = Inverse(z.T @ z, slice(before, before + 12)), z @ np.linalg.pinv(z, 1e-10), rng.normal(size=40)
    assert inverse.rank == np.linalg.matrix_rank(z) == inverse.whitener().shape[1]
    for matrix in (inverse.matrix, inverse.whitener() @ inverse.whitener().T):
        np.testing.assert_allclose(z @ matrix @ z.T, hat, atol=1e-8)
    coefficients, explained = inverse.solve((y @ z)[None])
    np.testing.assert_allclose([*z @ coefficients[0], explained[0, 0]], [*hat @ y, y @ hat @ y], atol=1e-8)


@pytest.mark.parametrize("changes", [{}, {"weights": "w", "cluster_by": "region"}, {"instruments": ["z"]}], ids=str)
def test_least_squares_agrees_with_pyfixest(changes):
    frame, query = panel(900, units=90, effect=0.4), replace(WIDE, **changes)
    result = repair(frame, query, Target.lose_significance(), id="id")
    assert_agrees(result, frame.astype({"unit": str}), query, fixest)


def test_weighting_agrees_with_statsmodels():
    frame = panel(3_500, units=70, effect=0.1)
    assert_agrees(repair(frame, WIDE, id="id", estimator="ipw"), frame, WIDE, weighted_ipw)


def test_ties_among_many_scores_go_to_the_lower_position():
    scores = np.random.default_rng(0).integers(0, 50, 9_000) * 1.0
    assert top(scores, 5_000).tolist() == sorted(range(9_000), key=lambda i: -scores[i])[:5_000]
