"""The bounds are asked for without the cap of a known repair, which would hide a false one."""

import time
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from references import LONG, QUERY, awkward_table, effects_without, fewest_rows, study, uncapped_bound

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.bounds import least_squares as ols_bound
from subcure_spark.bounds import two_arms
from subcure_spark.bounds.contrast import Contrast
from subcure_spark.bounds.cross_product import cross_products
from subcure_spark.bounds.items import Thresholds, items_of, record
from subcure_spark.bounds.one_hot import absorb
from subcure_spark.bounds.pairwise import pairwise
from subcure_spark.bounds.prover import Prover
from subcure_spark.engine.local import LocalTable
from subcure_spark.pipeline.preparing import prepare
from subcure_spark.spec.options import Options


def problem_of(frame, query, threshold, bound="auto"):
    table = LocalTable(pa.Table.from_pandas(frame))
    return prepare(table, query, Target.at_most(threshold), Options(bound=bound), time.monotonic())


def product_of(problem, threshold):
    return cross_products(problem.before, threshold)[0]


def tiny_cases(seeds, most, rows=None):
    """Thresholds lie just within reach of some deletion size, where a false bound is likeliest."""
    for seed in seeds:
        frame, query = awkward_table(seed, rows)
        lowest = np.fmin.accumulate([np.fmin.reduce(effects_without(frame, query, k)) for k in range(most + 1)])
        threshold = lowest[1 + seed % most]
        if threshold < lowest[0] - 1e-6:
            try:
                yield frame, query, problem_of(frame, query, threshold), int((lowest <= threshold + 1e-12).argmax())
            except InputError:
                continue


@pytest.mark.parametrize("chunk", range(4))
def test_no_bound_is_above_the_optimum_of_a_tiny_table(chunk):
    met = checked = 0
    for _, _, problem, fewest in tiny_cases(range(650 * chunk, 650 * chunk + (650 if LONG else 108)), most=3):
        if not two_arms.is_exact(problem):
            problem = replace(problem, options=Options(bound="tight" if checked % 4 == 0 else "auto"))
            bound = ols_bound.lower_bound(problem, product_of(problem, problem.goal.high), 5)
        else:
            bound = two_arms.optimum(problem, 4).size
        assert bound <= fewest
        met, checked = met + (bound == fewest > 1), checked + 1
    assert checked > (500 if LONG else 80) and met > (100 if LONG else 15)


def test_every_variant_of_the_proof_holds_alone():
    reached = dict.fromkeys(["exact", "binned", "pairwise", "absorbed", "wild"], 0)
    for _, query, problem, fewest in tiny_cases([s for s in range(220 if LONG else 72) if s // 9 % 4], most=3, rows=24):
        cells, rng = problem.sample, np.random.default_rng(fewest)
        plain = Contrast.of(product_of(problem, problem.goal.high), problem.before.gram, rng.uniform(0.7, 3))
        wild = plain.leverage(cells) >= np.sort(plain.leverage(cells))[-2]
        for frame in (plain, plain.without(cells.where(wild), cells.gram(cells.copies * ~wild))):
            if (exact := items_of(frame, record(frame, cells, None), None)) is None:
                continue
            cuts = Thresholds.of(frame, cells, 0.1, 0.3)
            provers = [("exact" if frame is plain else "wild", Prover(exact, 3e5))]
            provers += [("binned", Prover(items_of(frame, record(frame, cells, cuts), cuts), 3e5))]
            provers += [("pairwise", Prover(exact, 3e5, pairwise(exact, 6)))]
            for largest, share in product([3, 99], [0.1, 0.5, None]) if "g" in query.confounders else []:
                if items := absorb(exact, frame, cells, 0, largest, share):
                    provers += [("absorbed", Prover(items, 1e5))]
            for name, prover in provers:
                bound = prover.bound(prover.first_look(6), 6)
                assert bound <= fewest, name
                reached[name] += bound > 1
    assert min(reached.values()) >= (5 if LONG else 1), reached


@pytest.mark.parametrize(("rows", "bound"), [(3000, "auto"), (3000, "tight"), (25_000, "tight"), (150_000, "auto")])
@pytest.mark.full_search
def test_on_larger_tables_the_bound_is_close_below_the_repair(rows, bound, monkeypatch):
    monkeypatch.setitem(ols_bound.WORK, "tight", 30e6)
    frame = study(rows, effect=0.2)
    found = repair(frame, QUERY, bound="none").removed
    problem = problem_of(frame, QUERY, 0, bound)
    passes = problem.table.passes
    assert 0.9 * found <= ols_bound.lower_bound(problem, product_of(problem, 0), found + found // 10) <= found
    assert problem.table.passes - passes <= 2


def test_the_bound_holds_when_most_rows_are_binned(monkeypatch):
    frame = study(60_000, effect=0.2)
    found = repair(frame, QUERY, bound="none").removed
    monkeypatch.setitem(ols_bound.EXACT_VALUES, "auto", 100)
    problem = problem_of(frame, QUERY, 0)
    assert 0.6 * found <= ols_bound.lower_bound(problem, product_of(problem, 0), 2 * found) <= found


@pytest.mark.parametrize("rows", [4000, 60_000])
def test_a_category_with_a_handful_of_rows_does_not_end_the_proof(rows):
    frame = study(rows, effect=0.25)
    frame.loc[:9, "group"] = ["single", *["pair"] * 2, *["seven"] * 7]
    result = repair(frame, QUERY)
    assert 0.8 * result.removed <= result.lower_bound and uncapped_bound(result) <= result.removed


def test_a_table_of_small_categories_is_nearly_proven():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"pair": np.arange(1200) // 6, "t": np.arange(1200) % 2})
    frame["y"] = 0.4 * frame.t + frame.pair % 7 + rng.normal(size=1200)
    plain, tight = (repair(frame, Query("t", "y", ["pair"], categorical=["pair"]), bound=b) for b in ("auto", "tight"))
    assert 0.95 * plain.removed <= plain.lower_bound <= tight.lower_bound and uncapped_bound(tight) <= tight.removed


def test_a_range_is_bounded_by_its_near_edge():
    frame, query = awkward_table(9, rows=14)
    effect = effects_without(frame, query, 0)[0]
    result = repair(frame, query, Target.near(effect + 0.8, 0.05))
    assert 1 <= result.lower_bound <= fewest_rows(frame, query, effect + 0.75, effect + 0.85, 7) <= result.removed


@pytest.mark.parametrize("query", [QUERY, Query("t", "y")])
def test_reverse_uses_the_flip_sign_bound(query):
    flipped, reverse = (repair(study(2000), query, target) for target in (Target.flip_sign(), Target.reverse()))
    assert 0.9 * flipped.lower_bound <= reverse.lower_bound <= flipped.removed < reverse.removed


def test_the_summary_says_optimal_and_proves_impossibility():
    assert "optimal" in str(repair(study(), QUERY, Target.at_most(0.25)))
    result = repair(study(), QUERY, max_removed=3)
    assert (result.status, result.lower_bound) == ("not_found", 4) and "proven that no such deletion" in str(result)
