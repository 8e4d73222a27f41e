import numpy as np
import pytest
from pattern_references import assert_honest, find, planted_table

from subcure_spark import Target
from subcure_spark.paper.walk import PredicateWeights


def banded(rows):
    frame = planted_table(rows)
    return frame.assign(age=np.where(frame.age >= 55, "old", "young"))


def walk(frame, target, **options):
    return find(frame, target, id="id", method="walk", **options)


@pytest.mark.parametrize("estimator", ["ols", "ipw"])
@pytest.mark.parametrize("update", ["exact", "approx", "refit"])
def test_every_update_finds_the_planted_group(estimator, update):
    frame = banded(800)
    result = walk(frame, Target.at_most(0.25), estimator=estimator, update=update)
    assert (result.status, result.pattern["sql"]) == ("reached", "age = 'old' AND town = 'north'")
    assert_honest(result, frame, estimator=estimator)


@pytest.mark.parametrize("update", ["exact", "refit"])
def test_a_sample_is_searched_and_the_full_table_refitted(update):
    frame = banded(8000)
    result = walk(frame, Target.lose_significance(1e-4), sample_share=0.25, update=update)
    assert (result.status, result.pattern["sql"]) == ("reached", "age = 'old' AND town = 'north'")
    assert result.search["sampled_rows"] == pytest.approx(2000, rel=0.1)
    assert_honest(result, frame)


def test_the_walks_go_on_when_the_full_table_disagrees_with_the_sample():
    frame = banded(4000).assign(lot=lambda rows: rows.id % 7, shift=lambda rows: rows.id % 5)
    start = walk(frame, Target.at_most(9)).ate_before
    result = walk(frame, Target.near(start - 0.02, 0.002), sample_share=0.2)
    assert result.status == "reached" and abs(result.ate_after - (start - 0.02)) <= 0.002
    assert_honest(result, frame)


def test_the_limits_on_size_length_and_walks_hold():
    frame = banded(800)
    result = walk(frame, Target.at_most(0.25), max_removed="8%", walks=25)
    assert (result.status, result.search["walks"]) == ("not_found", 25)
    assert 0 < result.removed <= 64
    result = walk(frame, Target.at_most(0.25), max_predicates=1, max_removed="30%")
    assert result.pattern["sql"] == "town = 'north'"


def test_the_seed_decides_and_the_order_of_the_rows_does_not():
    frame = banded(800).assign(lot=lambda rows: rows.id % 7)
    target = Target.at_most(walk(frame, Target.at_most(9)).ate_before - 0.02)
    found = [walk(frame, target, seed=seed).pattern["sql"] for seed in range(4)]
    assert len(set(found)) > 1
    assert walk(frame[::-1], target, seed=3).pattern["sql"] == found[3]


def test_a_predicate_whose_removal_helped_is_removed_more_often():
    weights = PredicateWeights()
    for condition, progress in [(0, 0.5), (1, 0.01), (3, -0.5)]:
        weights.note(condition, progress)
    much, little, untried, harmful = weights.chances((0, 1, 2, 3))
    assert much > little > untried > harmful > 0
