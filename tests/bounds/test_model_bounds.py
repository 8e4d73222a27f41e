"""Each proof against brute force. It gets the search's own repair, but not its cap, which would hide a false bound."""

import time
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import panel
from references import LONG, QUERY, study
from scipy.stats import norm
from tiny_models import awkward_cells, deletions, linear_fits, weighted_means

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.bounds import (
    bumps,
    centred,
    error_range,
    lagrangian,
    least_squares,
    linear,
    proofs,
    propensity,
    whole_units,
)
from subcure_spark.bounds.cross_product import cross_products
from subcure_spark.bounds.strata import strata_of
from subcure_spark.bounds.stratum_losses import Losses
from subcure_spark.bounds.top_sums import TopSums
from subcure_spark.engine.local import LocalTable
from subcure_spark.pipeline.methods import solve
from subcure_spark.pipeline.preparing import prepare
from subcure_spark.spec.options import Options

MOST = 4
ADJUSTED = [
    {"confounders": ["g"]},
    {"confounders": ["x", "g"]},
    {"confounders": ["x", "rare"]},
    {"confounders": ["h"]},
    {"fixed_effects": ["g"]},
    {"fixed_effects": ["g"], "confounders": ["x"]},
    {"fixed_effects": ["g", "h"]},
]
WHOLE = {"fixed_effects": ["unit"]}, {"fixed_effects": ["unit", "h"], "confounders": ["x"]}


def problem_of(frame, copies, query, target, **options):
    table = LocalTable(pa.Table.from_pandas(frame.loc[frame.index.repeat(copies)], preserve_index=False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("subcure_spark.design.arranging.FEW_LEVELS", 4)  # so that some levels are whole
        return prepare(table, query, target, Options(**options), time.monotonic()).settled()


def with_answer(problem, fewest):
    """As production hands it to the proofs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("subcure_spark.search.rows.explore.PATIENCE", 0)
        patch.setattr("subcure_spark.search.units.unit_search.try_every_set", lambda *_: None)
        solved, answer = solve(replace(problem, options=replace(problem.options, bound="none")))
    return replace(solved, options=problem.options), answer, fewest


def cases(seeds, models, copies, cells=12, **options):
    """Problems with their optimum. A threshold just within reach of some size makes a false bound likeliest."""
    for seed in seeds:
        frame, counts = awkward_cells(seed, cells, copies[seed % len(copies)])
        model = dict(models[seed % len(models)])
        query, side = Query(model.pop("treatment", "t"), "y", weights="w", **model), (-1) ** (seed // 2)
        kept = [deletions(frame, counts, size, options.get("unit")) for size in range(MOST + 1)]
        fit = weighted_means if options.get("estimator") else lambda *given: linear_fits(*given)[0]
        lowest = np.fmin.accumulate([np.fmin.reduce(side * fit(frame, query, each), initial=np.inf) for each in kept])
        threshold = lowest[2 + seed % (MOST - 1)]
        if query.instruments and seed % 3 == 0:  # one that a weak first stage jumps over
            threshold = max(threshold, lowest[0] - 30)
        if np.isfinite(lowest[0]) and threshold < lowest[0] - 1e-5:
            target = Target.at_most(threshold + 1e-7) if side > 0 else Target.at_least(-threshold - 1e-7)
            try:
                problem = problem_of(frame, counts, query, target, **options)
            except InputError:
                continue
            yield with_answer(problem, int((lowest <= threshold + 1e-7).argmax()))


def edge(problem):
    return problem.target.value


def by_strata(prove):
    def bound(problem, answer):
        (products,) = linear.products_of(problem, answer.fit, edge(problem))
        return max((prove(problem, *products, strata) for strata in strata_of(problem, problem.before)), default=1)

    return bound


def whole_proof(problem, answer):
    return proofs.proven(problem, answer, MOST + 3)


def remembered(generate):
    """Cases are made when they are first needed, and only once."""
    source, made = generate(), []

    def replay():
        yield from made
        for case in source:
            made.append(case)
            yield case

    return replay


@remembered
def row_cases():
    dose = [{"treatment": "dose", "continuous": True, **model} for model in ADJUSTED[1::4]]
    return cases(range(350), [*ADJUSTED, *WHOLE, *dose], [1, 1, 4, 12])


@remembered
def centred_cases():
    return cases(range(200), [ADJUSTED[1], ADJUSTED[5]], [25, 60, 120], cells=10)


@remembered
def instrument_cases():
    return cases(
        range(260), [{"instruments": ["z"], **model} for model in [{}, *ADJUSTED[::2]]], [1, 6, 2, 20], cells=10
    )


@remembered
def unit_cases():
    return cases(range(240), [{}, *ADJUSTED[1::2], *WHOLE, {"instruments": ["z"]}], [1, 3], cells=18, unit="unit")


@remembered
def ipw_cases():
    return cases(
        range(250),
        [{}, {"confounders": ["x"]}, {"confounders": ["h"]}, {"confounders": ["x", "rare"]}, ADJUSTED[0]],
        [8, 30, 90],
        cells=9,
        estimator="ipw",
    )


@remembered
def significance_cases():
    """The level of the test is chosen so that some size just loses significance, or just reverses it."""
    for seed in range(330):
        frame, counts = awkward_cells(seed, 10, [3, 10, 30, 60][seed % 4])
        model = [{}, *ADJUSTED[:4]][seed % 5]
        query = Query("t", "y", weights="w", errors=["hc1", "hc0", "classical"][seed // 5 % 3], **model)
        effect, error = (values[0] for values in linear_fits(frame, query, counts[None] * 1.0))
        if not error > 1e-6:
            continue
        reverses = seed % 7 < 2
        frame["y"] -= frame.t * (effect - error * (0.05 if reverses else 3))
        fits = [linear_fits(frame, query, deletions(frame, counts, size)) for size in range(MOST + 1)]
        lowest = np.fmin.accumulate([np.fmin.reduce(effects / np.maximum(errors, 1e-9)) for effects, errors in fits])
        critical = lowest[2 + seed % (MOST - 1)] + 1e-6
        if 0.01 < abs(critical) < 2.99 and (critical < 0) == reverses:
            target = (Target.reverse if reverses else Target.lose_significance)(2 * norm.sf(abs(critical)))
            yield with_answer(problem_of(frame, counts, query, target), int((lowest <= critical).argmax()))


PROOFS = {
    "priced": (row_cases, by_strata(lambda *given: lagrangian.lower_bound(*given, 1, MOST + 3))),
    "centred": (centred_cases, by_strata(lambda p, product, _, s: centred.lower_bound(p, product, s, MOST + 1))),
    "rows": (row_cases, whole_proof),
    "tight": (row_cases, lambda p, answer: whole_proof(replace(p, options=Options(bound="tight")), answer)),
    "instrument": (instrument_cases, whole_proof),
    "units": (unit_cases, whole_proof),
    "ipw": (ipw_cases, whole_proof),
    "significance": (significance_cases, whole_proof),
}


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setitem(least_squares.WORK, "auto", 2e5)
    monkeypatch.setitem(least_squares.WORK, "tight", 3e5)


@pytest.mark.xdist_group("proofs")  # one worker, which makes the cases once
@pytest.mark.parametrize("name", PROOFS)
def test_no_bound_is_above_the_optimum(name):
    made, prove = PROOFS[name]
    tried = islice(made(), None if LONG else 40)
    bounds, optima = np.array([(prove(problem, answer), fewest) for problem, answer, fewest in tried]).T
    assert (bounds <= optima).all() and len(bounds) >= (100 if LONG else 40)
    sharp = (3 if LONG else 0) if name == "centred" else 50 if LONG else 10
    assert ((bounds == optima) & (bounds > 1)).sum() >= sharp


def _no_recentring(rows, places, squares):
    return 0 * squares


bumps_highest = bumps.highest_points
BREAKS = {
    "the other confounders stay put": ("priced", Losses, "__call__", lambda self, k: 0.0),
    "the bumps are lower": ("priced", lagrangian, "highest_points", lambda table: 0.98 * bumps_highest(table)),
    "small strata never pay": ("priced", lagrangian, "recentring_charges", _no_recentring),
    "the strata's means stay put": ("centred", Losses, "__call__", lambda self, k: 0.0),
    "the first stage keeps its sign": ("instrument", linear, "cross_products", lambda *a: cross_products(*a)[:1]),
    "units have no leverage": ("units", whole_units, "MARGIN", -0.999),
    "the propensities stay put": ("ipw", propensity._Model, "norms", lambda self, rows: np.zeros(len(rows))),
    "the error stays put": ("significance", error_range.ErrorRange, "__call__", lambda self, k: (self.fit.error,) * 2),
}


@pytest.mark.xdist_group("proofs")
@pytest.mark.parametrize("fault", BREAKS)
def test_a_broken_inequality_gives_a_false_bound(fault, monkeypatch):
    name, *patch = BREAKS[fault]
    made, prove = PROOFS[name]
    monkeypatch.setattr(*patch)
    assert any(prove(problem, answer) > fewest for problem, answer, fewest in made())


@given(st.lists(st.tuples(st.floats(-1e30, 1e30), st.integers(0, 3)), max_size=30), st.integers(0, 40))
def test_a_top_sum_is_at_most_slightly_too_high(entries, k):
    values, copies = np.array(entries, float).reshape(-1, 2).T
    exact = np.sort(np.repeat(values.clip(0), copies.astype(int)))[::-1][:k].sum()
    halves = [TopSums.of(values[part].copy(), copies[part]) for part in (slice(0, None, 2), slice(1, None, 2))]
    assert exact <= TopSums.total(halves)(k) <= exact * 1.02 + 1e-300


@given(st.integers(0, 10_000))
def test_the_highest_point_of_bumps_is_not_below_that_of_any_subset(seed):
    rng = np.random.default_rng(seed)
    centre, weight = rng.standard_t(1, 7) * rng.choice([0.1, 1]), 10 ** rng.normal(0, rng.choice([0.1, 2]), 7)
    height, kept = 1 + rng.exponential(size=7) ** 3, (np.arange(1, 128)[:, None] >> np.arange(7)) & 1
    means = kept @ (weight * centre) / (kept @ weight)
    exact = (kept * (height - weight * (centre - means[:, None]) ** 2)).sum(axis=1).max()
    found = bumps.highest_points_of(bumps.Bumps(np.zeros(7, int), centre, weight, height, np.ones(7)))
    assert exact - bumps.ROUNDING * height.sum() <= found <= height.sum() * (1 + 1e-9)


@pytest.mark.parametrize("errors", ["hc1", "hc0", "classical"])
def test_the_error_s_range_holds_every_deletion_s_error(errors):
    finite = 0
    for seed in range(60):
        frame, counts = awkward_cells(seed, 9, [2, 8, 40][seed % 3])
        query = Query("t", "y", [[], ["x"], ["x", "h"]][seed // 2 % 3], weights="w", errors=errors)
        span = error_range.ErrorRange.of(problem_of(frame, counts, query, Target.lose_significance()))
        for size in (1, 3):
            (least, most), after = span(size), linear_fits(frame, query, deletions(frame, counts, size))[1]
            assert least <= np.nanmin(after) and np.nanmax(after) <= most
            finite += most < 2 * np.nanmax(after)
    assert finite > 20


LARGE = {
    "many levels": (Query("t", "y", ["x"], fixed_effects=["unit", "period"], weights="w"), {}, 0.6),
    "a categorical": (Query("t", "y", ["x", "region"], categorical=["region"]), {}, 0.7),
    "an instrument": (Query("dose", "y", ["x"], instruments=["z"], continuous=True), {}, 0.8),
    "units": (Query("t", "y", ["x", "group"], cluster_by="unit"), {"unit": "unit"}, 0.5),
    "significance": (Query("t", "y", ["x"], weights="w"), {"target": Target.lose_significance()}, 0.5),
    "ipw": (Query("t", "y", ["x"]), {"estimator": "ipw"}, 0.5),
}


def large_panel():
    frame = panel(24_000, units=800).assign(region=lambda rows: rows.unit // 10)
    return frame.assign(y=frame.x + 0.05 * frame.t + 0.02 * frame.dose + np.random.default_rng(1).standard_t(6, 24_000))


@pytest.mark.parametrize("name", LARGE)
def test_in_passes_the_bound_is_close_and_ignores_the_order_of_the_rows(name, monkeypatch):
    monkeypatch.setitem(least_squares.WORK, "auto", 5e6)
    query, options, share = LARGE[name]
    first = repair(large_panel(), query, **options)
    monkeypatch.setattr("subcure_spark.engine.local.BLOCK_ROWS", 5_000)
    second = repair(large_panel().sample(frac=1, random_state=0), query, **options)
    size, bound = ((first.units or first.to_dict())[key] for key in ("removed", "lower_bound"))
    assert size > 10 and share * size <= bound == (second.units or second.to_dict())["lower_bound"]
    assert proofs.proven(first._problem, first._answer, size + size // 10) <= size


@pytest.mark.parametrize("name", ["many levels", "units", "ipw"])
def test_spark_proves_the_same(name, spark):
    query, options, _ = LARGE[name]
    frames = large_panel(), spark.createDataFrame(large_panel()).repartition(3)
    local, distributed = (repair(frame, query, id="id", **options) for frame in frames)
    assert (distributed.lower_bound, distributed.units) == (local.lower_bound, local.units)


@pytest.mark.parametrize(
    ("query", "options", "reason"),
    [
        (Query("t", "y", instruments=["z", "lottery"]), {}, "no proof covers several instruments"),
        (Query("t", "y", cluster_by="unit"), {"target": Target.lose_significance()}, "with clustered errors"),
        (Query("t", "y", ["x"]), {"target": Target.lose_significance(), "estimator": "ipw"}, "significance with IPW"),
        (Query("t", "y", ["x"]), {"unit": "id", "estimator": "ipw"}, "no proof covers IPW with units"),
        (Query("t", "y", ["x"]), {"bound": "none"}, "--bound is none"),
    ],
)
def test_without_a_proof_the_summary_says_why(query, options, reason):
    for most in (None, 2):
        result = repair(panel(400), query, max_removed=most, **options)
        assert (result.units or result.to_dict())["lower_bound"] is None and reason in result.unproven
        assert f"because {result.unproven}." in str(result)


def test_two_large_effects_have_no_proof_and_say_so():
    frame = panel(3_000, units=600).assign(firm=lambda rows: rows.id % 450)
    assert "over 400 levels" in repair(frame, Query("t", "y", fixed_effects=["unit", "firm"]), max_removed=2).unproven


@pytest.mark.parametrize("options", [{"estimator": "ipw"}, {"target": Target.lose_significance()}])
def test_where_no_repair_is_found_the_summary_says_what_is_proven(options):
    result = repair(study(2_000), QUERY, max_removed=3, **options)
    assert (result.status, result.lower_bound) == ("not_found", 4) and "proven that no such deletion" in str(result)


def test_a_proof_that_gains_nothing_says_so():
    frame = pd.concat([study(300).assign(wild=0.0), study(2).assign(wild=[1.0, 1.01], t=[0, 1])])
    result = repair(frame, Query("t", "y", ["x", "wild"]), estimator="ipw")
    assert result.lower_bound == 1 < result.removed and "could move the model too far" in str(result)
