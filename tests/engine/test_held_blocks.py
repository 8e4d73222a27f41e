"""Spark converts the model's columns once, and Python sees the other columns only in the rows that it needs."""

import tempfile
from pathlib import Path

import pandas as pd
import pytest
from references import QUERY, study

from subcure_spark import DataChangedError, InputError, Target, repair
from subcure_spark.engine import identity as selected
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.pipeline import audit as auditing
from subcure_spark.report import gathering

FRAME = study(3000, effect=0.15).assign(note=lambda f: "n" + (f.id % 3).astype(str), visits=lambda f: f.id % 11)


@pytest.fixture
def sampled(limits):
    """The table counts as large, so that the report samples the rest."""
    limits(driver_rows=300, rest_rows=300, fewest_rest_rows=300, duplicate_rows=300)


@pytest.fixture
def costly(spark, tmp_path):
    """A frame that leaves a file with its number of rows each time that a part of it is computed."""
    FRAME.to_parquet(tmp_path / "in.parquet", index=False)
    log = tempfile.mkdtemp(dir=tmp_path)

    def count(batches):
        import os
        import tempfile

        for batch in batches:
            os.close(tempfile.mkstemp(prefix=f"{len(batch)}-", dir=log)[0])
            yield batch

    frame = spark.read.parquet(str(tmp_path / "in.parquet"))
    return frame.mapInArrow(
        count, frame.schema
    ), lambda: sum(int(f.name.split("-")[0]) for f in Path(log).iterdir()) / 3000


@pytest.fixture
def cached(spark, monkeypatch):
    """The frames that were persisted and still are."""
    kind, frames = type(spark.range(1)), []
    monkeypatch.setattr(
        kind, "persist", lambda self, *how, persist=kind.persist: frames.append(self) or persist(self, *how)
    )
    return lambda: (len(frames), [frame for frame in frames if frame.storageLevel.useDisk])


def sections(audited):
    return audited._repr_html_().partition("<footer")[0]


def test_a_costly_frame_is_computed_twice_even_if_it_is_saved_later(costly, sampled, cached, tmp_path):
    frame, computed = costly
    audited = repair(frame, QUERY, id="id")
    assert computed() == 2 and cached() == (1, [])  # once for the model's columns, and once for some rows of the others
    audited.save(tmp_path / "out")
    local = repair(FRAME, QUERY, id="id")
    assert computed() == 2 and (audited.lower_bound, audited.notes) == (local.lower_bound, [])
    assert sections(audited) == sections(local) and "a random sample of" in sections(local)
    saved = pd.read_parquet(tmp_path / "out/removed").sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(saved, local.removed_rows.reset_index(drop=True), check_dtype=False)
    assert audited._solved.gathering.table.scan(selected.count_selected(audited._solved.gathering._wanted())) < 1000
    assert audited._solved.gathering.table._renamed.count() < 1000  # no more rows than these leave the JVM
    assert sorted(row.id for row in audited.removed_rows.collect()) == list(saved.id)


@pytest.mark.parametrize(("key", "times"), [("id", 2), (None, 1)])
def test_removed_rows_that_are_too_large_to_fetch_cost_no_more_computing(
    costly, sampled, cached, key, times, tmp_path, limits, monkeypatch
):
    limits(surely_fetched_values=0)
    if key:
        monkeypatch.setattr(gathering.Gathering, "_fetch", lambda self: None)  # the ids still fit
    else:
        limits(fetched_bytes=1)
    frame, computed = costly
    audited = repair(frame, QUERY, Target.at_most(-0.5), id=key, bound="none", out=tmp_path / "out")
    assert audited._gathered.fetched is None and len(pd.read_parquet(tmp_path / "out/removed")) == audited.removed
    assert computed() == times and cached()[1] == []


def test_a_pattern_reads_the_held_blocks(costly):
    frame, computed = costly
    options = {"target": Target.at_most(0.1), "id": "id", "mode": "pattern", "max_predicates": 1, "bound": "none"}
    assert repair(frame, QUERY, **options).pattern == repair(FRAME, QUERY, **options).pattern and computed() == 1


def test_an_error_releases_the_blocks_and_the_users_cache_stays(spark, cached):
    frame = spark.createDataFrame(FRAME.assign(id=FRAME.id // 2)).persist()
    with pytest.raises(InputError, match="not unique: it repeats"):
        repair(frame, QUERY, id="id")
    assert cached() == (2, [frame])
    frame.unpersist()


def test_where_caching_is_refused_the_table_is_read_again_with_a_note(costly, serverless, sampled, tmp_path):
    frame, computed = costly
    audited, local = repair(frame, QUERY, id="id", out=tmp_path / "out"), repair(FRAME, QUERY, id="id")
    assert "Spark refused to cache" in audited.notes[0] and "not supported on serverless" in audited.notes[0]
    assert computed() == audited.passes and sections(audited) == sections(local)


@pytest.fixture
def live(spark, tmp_path):
    def write(frame):
        frame.to_csv(tmp_path / "live.csv", index=False, header=False)

    write(FRAME)
    columns = "id long, t int, y double, x double, group string, flag boolean, note string, visits long"
    return spark.read.csv(str(tmp_path / "live.csv"), columns), lambda: write(FRAME.assign(y=FRAME.y.to_numpy()[::-1]))


def test_a_table_that_changes_gives_the_first_answer_but_no_other_rows(live, sampled, tmp_path, monkeypatch):
    table, change = live
    expected = repair(FRAME, QUERY, id="id", bound="none")
    monkeypatch.setattr(auditing, "search", lambda problem, solve=auditing.search: change() or solve(problem))
    audited = repair(table, QUERY, id="id", bound="none")
    assert (audited.removed, audited.ate_after) == (expected.removed, pytest.approx(expected.ate_after))
    for use in (lambda: audited.kept_rows, lambda: audited.removed_rows, lambda: audited.save(tmp_path / "out")):
        with pytest.raises(DataChangedError):
            use()
    assert not (tmp_path / "out").exists()


def test_blocks_that_are_computed_again_from_changed_data_are_noticed(live, monkeypatch):
    table, change = live

    def lose_the_blocks(problem, solve=auditing.search):
        assert isinstance(problem.table, SparkTable)
        problem.table._held.cells.unpersist(blocking=True)
        change()
        return solve(problem)

    monkeypatch.setattr(auditing, "search", lose_the_blocks)
    with pytest.raises(DataChangedError, match="changed between two passes"):
        repair(table, QUERY, id="id")
