import time

import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from references import ESTIMATORS, QUERY, awkward_table, confounder_matrix, examples, hajek, ols, study

from subcure_spark import InputError, Target
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block
from subcure_spark.paper.ranked import linear_shifts
from subcure_spark.paper.updates import first_estimate
from subcure_spark.pipeline.fitting import prepare
from subcure_spark.spec.options import Options


def estimate_of(frame, query=QUERY, **settings):
    """With one position per row of the frame."""
    data, options = pa.Table.from_pandas(frame), Options(**settings)
    problem = prepare(LocalTable(data), query, Target.flip_sign(), options, time.monotonic())
    return first_estimate(problem.estimator, problem.encoding(Block.of(data)), options)


def test_woodbury_stays_with_a_refit_over_a_thousand_deletions():
    frame = study(1500)
    estimate = estimate_of(frame)
    for row in range(1000):
        estimate = estimate.without(np.array([row]))
        if row % 100 == 99:
            assert estimate.effect == pytest.approx(ols(frame[row + 1 :])[0], rel=1e-9)
    assert not np.allclose(estimate.model.inverse, np.eye(len(estimate.model.inverse)))  # it never started afresh


@pytest.mark.parametrize("estimator", ["ols", "ipw"])
@pytest.mark.parametrize(("update", "tolerance"), [("exact", 1e-7), ("refit", 1e-7), ("approx", 2e-2)])
def test_a_batch_is_tried_without_being_committed(estimator, update, tolerance):
    frame = study()
    first = estimate_of(frame, estimator=estimator, update=update, fisher_batch=7)
    trial = first.without(np.arange(25))
    effect, error = ESTIMATORS[estimator](frame[25:])
    assert trial.effect == pytest.approx(effect, abs=tolerance)
    assert trial.error == pytest.approx(error, rel=1e-5)
    assert first.effect == pytest.approx(ESTIMATORS[estimator](frame)[0])
    assert first.rows.copies.sum() == 400
    assert first.without(np.flatnonzero(frame.t)) is None


def test_neumann_is_the_papers_formula():
    frame = study()
    first = estimate_of(frame, update="approx")
    x, y = np.column_stack([frame.t, confounder_matrix(frame, QUERY)]), first.rows.outcome
    inverse, gone = np.linalg.inv(x.T @ x), x[:30]
    expected = (inverse + inverse @ gone.T @ gone @ inverse) @ (x.T @ y - gone.T @ y[:30])
    assert first.without(np.arange(30)).effect == pytest.approx(expected[0], rel=1e-9)


def test_fisher_is_one_newton_step_per_batch():
    frame = study()
    t, y, z = frame.t.to_numpy(float), frame.y.to_numpy(), confounder_matrix(frame, QUERY)
    theta = sm.Logit(t, z).fit(disp=0, tol=1e-12).params
    for start in (20, 40):
        theta = theta + np.linalg.solve(-(rest := sm.Logit(t[start:], z[start:])).hessian(theta), rest.score(theta))
    first = estimate_of(frame, estimator="ipw", update="approx", fisher_batch=20)
    assert first.without(np.arange(40)).effect == pytest.approx(hajek(t[40:], y[40:], rest.predict(theta)), rel=1e-7)


def test_fisher_noise_follows_the_seed():
    effects = [
        estimate_of(study(), estimator="ipw", update="approx", fisher_noise=0.1, seed=seed).without(np.arange(3)).effect
        for seed in (1, 1, 2)
    ]
    assert effects[0] == effects[1] != effects[2]


def test_a_failed_condition_is_refitted_and_reported():
    frame = study()
    estimate = estimate_of(frame, update="approx")
    for row in np.flatnonzero(frame.group == "c"):
        estimate = estimate.without(np.array([row]))
    assert estimate.effect == pytest.approx(ols(frame[frame.group != "c"])[0])
    assert "Neumann" in estimate.cautions()[0]

    defiant = np.flatnonzero((frame.t == 1) != (frame.x > 0))[10:]
    estimate = estimate_of(frame, estimator="ipw", update="approx", fisher_batch=400).without(defiant)
    assert estimate.effect == pytest.approx(ESTIMATORS["ipw"](frame.drop(index=defiant))[0], rel=1e-5)
    assert "Fisher" in estimate.cautions()[0]


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_wild_value_leaves_no_trace(column):
    frame = study()
    frame.loc[0, column] = 1e14
    assert estimate_of(frame).without(np.array([0])).effect == pytest.approx(ols(frame[1:])[0], rel=1e-9)


@settings(max_examples=examples(40))
@given(st.integers(0, 10_000), st.sampled_from(["exact", "approx"]))
def test_influence_is_what_the_update_does(seed, update):
    try:
        first = estimate_of(*awkward_table(seed), update=update)
    except InputError:
        reject()
    shifts = first.shifts(np.arange(len(first.rows)))
    trials = [(first.without(np.array([row])), shift) for row, shift in enumerate(shifts)]
    followed = [(trial.effect - first.effect, shift) for trial, shift in trials if trial and not trial.failures]
    assume(followed)
    for change, shift in followed:
        assert change == pytest.approx(shift, abs=1e-6 * (1 + abs(shift)))


@pytest.mark.parametrize("estimator", ["ols", "ipw"])
def test_first_order_scores_are_derivatives_in_the_weights(estimator):
    frame = study(80)
    t, y, z = frame.t.to_numpy(float), frame.y.to_numpy(), confounder_matrix(frame, QUERY)

    def weighted(w):
        if estimator == "ols":
            return sm.WLS(y, np.column_stack([t, z]), w).fit().params[0]
        p = sm.GLM(t, z, sm.families.Binomial(), var_weights=w).fit(tol=1e-13).mu
        return np.average(y, weights=w * t / p) - np.average(y, weights=w * (1 - t) / (1 - p))

    first = estimate_of(frame, estimator=estimator)
    slopes = [(weighted(1 - step) - weighted(1 + step)) / 2e-3 for step in 1e-3 * np.eye(80)[:6]]
    assert linear_shifts(first.estimator, first.rows, 0)[:6] == pytest.approx(slopes, rel=1e-4)
