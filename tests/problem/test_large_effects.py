"""Fixed effects on tables that the driver does not hold."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from models import assert_agrees, fixest, panel

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.engine.by_key import Grouping, bucket_of, count_buckets
from subcure_spark.engine.hashing import value_words
from subcure_spark.engine.local import LocalTable

WITHIN = Query("t", "y", ["x", "group"], fixed_effects=["period", "unit"], cluster_by="unit", weights="w")


def weak(frame, query, errors=4):
    """With an effect of so many standard errors."""
    effect, error = fixest(frame, query)
    return frame.assign(y=frame.y - (effect - errors * error) * frame[query.treatment])


def with_giant(rows=150_000):
    frame = panel(rows, units=rows // 10)
    return frame.assign(unit=frame.unit.where(frame.id % 2 == 0, -1))


def workers(rows=40_000, firms=2_500, moving=0.3, seed=0):
    rng = np.random.default_rng(seed)
    frame = panel(rows, seed, units=rows // 6)
    moves = (rng.random(rows) < moving) | (frame.unit < 20)
    firm = np.where(moves, rng.integers(0, firms, rows), frame.unit % firms)
    unit = frame.unit.where(frame.id > 600, frame.id % 20)  # these meet so many firms that they travel as links
    return frame.assign(firm=firm, unit=unit, y=frame.y + rng.normal(size=firms)[firm])


class Blocks:
    columns = ("unit",)

    def __call__(self, block):
        return [(block.size, np.unique(value_words(block["unit"]).view(np.int64)))]

    def merge(self, parts):
        return sum(parts, [])


def assert_grouped(table):
    grouping = Grouping.of("unit", table.scan(count_buckets(("unit",)))["unit"])
    table.group(grouping)
    sizes, units = zip(*table.scan(Blocks()), strict=True)
    units = np.concatenate(units)
    assert sum(sizes) == 300_000 and max(sizes) <= 131_072
    assert grouping.is_spread[bucket_of(np.array([-1]).view(np.uint64))] and np.count_nonzero(units == -1) > 1
    whole = units[~grouping.is_spread[bucket_of(units.view(np.uint64))]]
    assert len(whole) == len(set(whole)) > 10_000


def test_blocks_hold_whole_groups_but_no_giant():
    assert_grouped(LocalTable(pa.table(with_giant(300_000)[["unit"]])))


def test_on_spark_too_and_all_is_released(spark, tmp_path):
    from pyspark import cloudpickle

    from subcure_spark.engine.spark.table import SparkTable

    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # the workers cannot import this file
    with_giant(300_000)[["unit"]].to_parquet(tmp_path / "in.parquet")
    table = SparkTable(spark.read.parquet(str(tmp_path / "in.parquet")))
    table.hold(["unit"])
    assert_grouped(table)
    cached = list(table._cached)
    table.release()
    assert len(cached) == 2 and not any(frame.storageLevel.useDisk for frame in cached)


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("goal", [Target.flip_sign(), Target.lose_significance()], ids=lambda goal: goal.kind)
@pytest.mark.parametrize("cluster", ["unit", "period"])
def test_a_giant_level_among_many(goal, cluster):
    query = replace(WITHIN, cluster_by=cluster)
    frame = weak(with_giant(), query)
    result = repair(frame, query, goal, id="id")
    assert "The most influential of them" in result._repr_html_()
    assert_agrees(result, frame, query)
    middle = result.curve[len(result.curve) // 2]
    assert result.ate_after < middle["ate"] < result.ate_before and not middle["ate_exact"]


def test_a_narrow_range_is_hit():
    frame = weak(panel(40_000, units=8_000), WITHIN)
    effect, error = fixest(frame, WITHIN)
    result = repair(frame, WITHIN, Target.near(effect / 2, error / 1000), id="id")
    assert_agrees(result, frame, WITHIN)
    assert abs(result.ate_after - effect / 2) <= error / 999


def test_two_large_crossed_effects():
    query = Query("t", "y", ["x", "tenure"], fixed_effects=["unit", "firm", "period"], cluster_by="firm")
    frame = workers().assign(tenure=lambda rows: rows.x + np.sqrt(rows.firm) + rows.period / 7)
    lean = replace(query, confounders=["x"])
    frame = weak(frame, lean)
    result = repair(frame, query, id="id")
    assert_agrees(result, frame, lean)
    assert "'tenure' was dropped" in " ".join(result.notes)


def test_effects_that_do_not_converge_are_refused(limits):
    limits(level_iterations=5)
    with pytest.raises(InputError, match="fixed effects 'unit', 'firm' did not converge in 5 iterations"):
        repair(workers(), Query("t", "y", fixed_effects=["unit", "firm"]))


@pytest.mark.half_long
@pytest.mark.parametrize("goal", [Target.flip_sign(), Target.lose_significance()], ids=lambda goal: goal.kind)
def test_a_planted_group_is_found_from_a_sample(goal):
    frame = weak(panel(130_000, units=30_000), WITHIN, errors=-1).assign(site=lambda rows: rows.id % 11)
    frame["y"] += 1.2 * frame.t * ((frame.site == 4) & (frame.lottery != "w"))
    result = repair(frame, WITHIN, goal, mode="pattern", pattern_columns=["site", "lottery"], id="id")
    assert_agrees(result, frame, WITHIN)
    assert "site" in result.pattern["sql"] and (result.removed_rows.site == 4).all() and result.search["sampled_rows"]


def test_spark_gives_the_local_answer(spark, tmp_path):
    query = replace(WITHIN, instruments=["z"])
    frame = weak(with_giant(140_000), query).assign(unit=lambda rows: "u" + rows.unit.astype(str))
    frame.to_parquet(tmp_path / "in.parquet")
    result = repair(
        spark.read.parquet(str(tmp_path / "in.parquet")).repartition(2), query, id="id", out=tmp_path / "out"
    )
    local = repair(frame, query, id="id")
    assert sorted(pd.read_parquet(tmp_path / "out/removed").id) == list(local.removed_rows.id)
    for name in ("ate_after", "se_after", "first_stage_f_after", "clusters_after"):
        assert getattr(result, name) == pytest.approx(getattr(local, name), rel=1e-7, abs=1e-10)
    assert result.warnings == local.warnings
