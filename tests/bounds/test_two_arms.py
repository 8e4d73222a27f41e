"""The exact optimum of an experiment, against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from margins import experiment
from references import examples

from subcure_spark import Query, Target, repair
from subcure_spark.bounds import two_arms

KINDS = [{"effect": "difference"}, {"effect": "lift"}, {"denominator": "d"}, {"effect": "lift", "denominator": "d"}]


def effects_without(frame, query, column, count):
    sets = np.array(list(combinations(frame[column].unique(), count)), int).reshape(-1 if count else 1, count)
    kept = (sets[:, :, None] != frame[column].to_numpy()).all(axis=1) * (frame.w.to_numpy() if query.weights else 1)
    below = frame.d if query.denominator else 1 + 0 * frame.d
    with np.errstate(all="ignore"):
        treated, control = (kept @ (arm * frame.y) / (kept @ (arm * below)) for arm in (frame.t, 1 - frame.t))
        effects = np.where(control > 0, treated / control - 1, np.nan) if query.effect == "lift" else treated - control
    return np.where(np.isfinite(treated + control), effects, np.nan)


@pytest.mark.parametrize("unit", [None, "unit"])
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_bound_is_the_optimum_of_a_tiny_table(kind, unit):
    optima = []
    for seed in range(examples(100)):
        rng = np.random.default_rng(seed)
        units = np.arange(20) * 3 // 5 if unit else np.arange(12)
        y = [rng.lognormal(0, 1, len(units)), rng.integers(1, 4, len(units)) * 1.0][seed % 2]
        frame = pd.DataFrame({"unit": units, "t": units % 2, "y": y, "d": rng.choice([0, 1, 2, 7.5], len(units))})
        frame["w"], sign = rng.lognormal(0, 1, len(units)), (-1) ** (seed // 2)
        query = Query("t", "y", weights="w" if seed % 3 == 0 else None, **kind)
        lowest = np.fmin.accumulate([np.fmin.reduce(sign * effects_without(frame, query, "unit", k)) for k in range(6)])
        if not (threshold := lowest[1 + seed % 5]) < lowest[0] - 1e-6:
            continue
        target = (Target.at_most if sign > 0 else Target.at_least)(sign * (threshold + 1e-9))
        result = repair(frame, query, target, unit=unit, max_removed="100%")
        found, fewest = result.units or result.to_dict(), int((lowest <= threshold + 1e-9).argmax())
        assert two_arms.optimum(result._solved.problem, 10).size == found["removed"] == found["lower_bound"] == fewest
        optima.append(fewest)
    assert len(set(optima)) >= 4


@pytest.mark.parametrize("fields", [{"weights": "w"}, {"effect": "lift", "denominator": "sessions"}], ids=str)
def test_a_pool_gives_the_optimum_of_all_rows(fields, limits):
    frame, query = experiment(30_000), Query("t", "y", **fields)
    by_unit = repair(frame, query, unit="id").units
    limits(arm_pool=64)
    result = repair(frame, query)
    assert result.removed == result.lower_bound == by_unit["removed"] == by_unit["lower_bound"] > 500


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fields", [{"weights": "w"}, {"denominator": "sessions"}], ids=str)
def test_the_optimum_does_not_depend_on_the_outcome_s_unit(fields, limits):
    limits(arm_pool=16)
    frame, query = experiment(5_000), Query("t", "y", **fields)
    results = [repair(frame.assign(y=frame.y * scale), query) for scale in (1, 1e-50, 1e50)]
    assert len({size for result in results for size in (result.removed, result.lower_bound)}) == 1


def test_a_pool_that_is_too_small_still_gives_a_true_bound(limits, monkeypatch):
    result = repair(experiment(5_000), Query("t", "y", denominator="sessions"))
    monkeypatch.setattr(two_arms, "largest_pool", lambda problem: 4 * result.removed // 3)
    limits(arm_pool=16)
    assert 16 < two_arms.optimum(result._solved.problem, 2_000).size <= result.removed


def test_no_optimum_is_claimed_for_units_in_both_arms_or_negative_denominators():
    frame, query = experiment(), Query("t", "y", denominator="sessions")
    assert repair(frame.assign(user=frame.id // 2), query, unit="user").units["lower_bound"] is None
    assert "negative" in repair(frame.assign(sessions=frame.sessions - 0.5), query).unproven
