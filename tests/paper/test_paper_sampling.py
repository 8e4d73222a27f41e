import json
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import QUERY, examples, lowered, ols, study
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.neighbors import NearestNeighbors

from subcure_spark import InputError, Query, SubcureError, Target, repair
from subcure_spark.cli import main
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Block
from subcure_spark.paper.amplified import NeighborScan
from subcure_spark.paper.kmeans import GRID, Metric, Points, cluster_count
from subcure_spark.paper.sample import SamplePlan, cluster_columns, draw_sample, first_pass_for_sample
from subcure_spark.pipeline.fitting import prepare
from subcure_spark.spec.options import Options

COLUMNS = ["t", "y", "x", "group", "flag"]
VERSION_1 = Path(__file__).with_name("sample_format_1")


@pytest.fixture
def small_blocks(limits):
    """Several blocks, and seeds from a part of the table only."""
    limits(block_rows=170, sample_cells=300)


def local(frame):
    return LocalTable(pa.Table.from_pandas(frame, preserve_index=False))


def standardised(frame, numeric, categorical):
    parts = [frame[[name]].to_numpy(float) for name in numeric]
    parts += [pd.get_dummies(frame[name]).to_numpy(float) for name in categorical]
    return np.hstack([part / np.sqrt(part.var(axis=0).sum()) for part in parts])


def save(frame, folder, *flags, name="table.parquet"):
    file = folder / name
    frame.to_csv(file, index=False) if name.endswith("csv") else frame.to_parquet(file)
    words = ["sample", str(file), "--columns", ",".join(COLUMNS), "--out", str(folder / "sample"), "--sample-share=0.3"]
    return main([*words, *flags])


def amplify(data, sample, query=QUERY, **options):
    return repair(data, query, method="amplified", sample=sample, neighbors=5, bound="none", **options)


@pytest.mark.parametrize(("rows", "count"), [(20, 5), (80, 8), (1000, 31), (1_188_308, 1090)])
def test_the_papers_rule_for_k(rows, count):
    assert cluster_count(None, rows, Points(np.zeros((1, 3)), np.zeros((1, 0), int), np.ones(1), ())) == count


def test_distributed_kmeans_is_as_tight_as_scikit_learns(small_blocks):
    frame = study(3000).assign(y=lambda f: 1e6 * f.y + 1e9)
    table, design = local(frame), SamplePlan(COLUMNS, clusters=30)
    recipe, clusters, sums = cluster_columns(table, table.scan(first_pass_for_sample(table.schema, design)), design)
    labels, squares = clusters.nearest(points := recipe(Block.of(table.data)))

    dummies = np.eye(sum(points.sizes))[points.codes].sum(axis=1) * clusters.metric.heights
    dense = np.hstack([clusters.metric.standardised(points).numbers, dummies])
    assert np.sqrt(squares) == pytest.approx(pairwise_distances_argmin_min(dense, clusters.centres / GRID)[1], abs=3e-3)
    assert sums.sizes.tolist() == np.bincount(labels, minlength=30).tolist()

    matrix = standardised(frame, ["t", "y", "x"], ["group", "flag"])
    inertia = sum(((part - part.mean()) ** 2).to_numpy().sum() for _, part in pd.DataFrame(matrix).groupby(labels))
    assert table.passes > 2
    assert inertia <= 1.08 * KMeans(30, n_init=1, random_state=0).fit(matrix).inertia_


@pytest.mark.parametrize("key", ["id", None])
def test_each_cluster_gives_its_share(small_blocks, key):
    frame = study(2000).round({"x": 0, "y": 0})
    table, design = local(frame), SamplePlan(COLUMNS, id=key, clusters=12)
    sample = draw_sample(table, design).rows
    recipe, clusters, sums = cluster_columns(table, table.scan(first_pass_for_sample(table.schema, design)), design)
    drawn = np.bincount(clusters.nearest(recipe(Block.of(sample)))[0], minlength=12)
    assert len(sample) == 200
    assert np.abs(drawn - sums.sizes / 10).max() < 1
    copies = sample.to_pandas().value_counts(COLUMNS)
    assert (copies <= frame.value_counts(COLUMNS)[copies.index]).all()
    assert draw_sample(local(frame.sample(frac=1, random_state=0)), design).rows.equals(sample)
    assert not draw_sample(table, SamplePlan(COLUMNS, id=key, clusters=12, seed=1)).rows.equals(sample)


def test_a_sample_of_many_levels_and_missing_values():
    frame = study(1500).assign(group=lambda f: [f"g{i % 150}" for i in f.id], x=lambda f: f.x.where(f.id % 3 > 0))
    sample = draw_sample(local(frame), SamplePlan(COLUMNS))
    assert (sample.population, len(sample.rows), sample.rows["x"].null_count) == (1000, 100, 0)


@settings(max_examples=examples(12))
@given(st.integers(0, 1000), st.sampled_from([1, 20, 900]), st.sampled_from([0, 8]))
def test_neighbours_are_scikit_learns(seed, count, digits):
    frame = study(700, seed).round({"x": digits, "y": digits})
    with lowered(block_rows=64):
        problem = prepare(local(frame), QUERY, Target.flip_sign(), Options(), time.monotonic())
    rows, space = problem.encoding(Block.of(problem.table.data)), Metric.of(Points.of(problem.sample, problem.encoding))
    found = problem.table.scan(NeighborScan(problem.encoding, space, rows.take(np.arange(9)), count, rows.cell[:0]))

    _, distinct, copies = np.unique(rows.cell, return_index=True, return_counts=True)
    matrix = standardised(frame, ["t", "y", "x"], ["group", "flag"])
    search = NearestNeighbors(n_neighbors=min(count, len(distinct)), algorithm="kd_tree").fit(matrix[distinct])
    distances, places = search.kneighbors(matrix[:9])
    assert np.sqrt(found.squares) == pytest.approx(distances.ravel(), abs=1e-9)
    assert found.cells.copies.tolist() == copies[np.searchsorted(rows.cell[distinct], found.cells.cell)].tolist()
    if digits:  # otherwise there are ties
        assert found.cells.cell[found.places].tolist() == rows.cell[distinct][places.ravel()].tolist()


def test_one_saved_sample_serves_several_queries(tmp_path, capsys):
    frame = study(1000)
    assert save(frame, tmp_path) == 0
    assert "300 of 1,000 rows" in capsys.readouterr().out
    fresh = repair(frame, QUERY, method="amplified", sample_share=0.3, neighbors=5, bound="none")
    assert list(amplify(frame, tmp_path / "sample").removed_rows.id) == list(fresh.removed_rows.id)
    other = Query("flag", "y", ["x"])
    assert ols(amplify(frame[::-1].assign(extra=1), tmp_path / "sample", other).kept_rows, other)[0] <= 0


def test_a_yes_no_outcome_in_a_text_file_matches_its_sample(tmp_path):
    assert save(study(600).assign(y=lambda f: np.where(f.y > 1, "yes", "no")), tmp_path, name="table.csv") == 0
    result = amplify(tmp_path / "table.csv", tmp_path / "sample")
    assert ols(result.kept_rows.to_pandas())[0] <= 1e-9 < result.ate_before


@pytest.mark.parametrize(
    ("change", "query", "message"),
    [
        (lambda f: f[1:], QUERY, "it had 400 rows, not 399"),
        (lambda f: f.assign(y=f.y + (f.id == 7)), QUERY, "values have changed"),
        (lambda f: f.assign(x=f.x.to_numpy()[::-1]), QUERY, "values have changed"),
        (lambda f: f.drop(columns="flag"), Query("t", "y"), "no column 'flag'"),
        (lambda f: f, Query("t", "y", ["id"]), "lacks 'id'"),
    ],
)
def test_a_sample_that_does_not_fit_is_refused(tmp_path, change, query, message):
    save(study(), tmp_path)
    with pytest.raises(SubcureError, match=message):
        amplify(change(study()), tmp_path / "sample", query)


def test_a_damaged_or_later_sample_is_refused(tmp_path):
    save(study(), tmp_path)
    folder = tmp_path / "sample"
    (part,) = (folder / "rows").iterdir()
    pd.read_parquet(part)[1:].to_parquet(part, index=False)
    with pytest.raises(InputError, match="does not match its sample.json"):
        amplify(study(), folder)
    (folder / "sample.json").write_text(json.dumps(json.loads((folder / "sample.json").read_text()) | {"format": 2}))
    with pytest.raises(InputError, match="has format 2"):
        amplify(study(), folder)
    shutil.rmtree(folder)
    with pytest.raises(InputError, match="no complete sample.json"):
        amplify(study(), folder)


def test_saving_refuses_to_overwrite_and_to_pass_the_cap(tmp_path, capsys, limits):
    assert [save(study(), tmp_path, *flags) for flags in ([], [], ["--overwrite"])] == [0, 2, 0]
    assert "--overwrite" in capsys.readouterr().err
    limits(sample_rows=100)
    assert save(study(), tmp_path, "--overwrite") == 2
    assert "at most 100 rows" in capsys.readouterr().err
    assert amplify(study(), tmp_path / "sample").search["sample_rows"] == 120


def version_1_source():
    """Made by arithmetic, so that it never changes."""
    i = np.arange(120)
    columns = {"t": i % 2, "y": (i * 37 % 23 + 2 * (i % 2)) / 4, "x": i * 11 % 17, "flag": i % 5 == 0}
    return pd.DataFrame(columns | {"group": np.array(["yes", "no", "é"])[i % 3]})


def test_a_sample_of_format_1_still_opens():
    result = amplify(version_1_source(), VERSION_1)
    assert result.search["sample_rows"] == 36
    assert ols(result.kept_rows)[0] <= 1e-9 < result.ate_before


def test_spark_gives_the_same_sample_and_repairs(spark, tmp_path, limits):
    from subcure_spark.engine.spark.table import SparkTable

    limits(sample_cells=300, kmeans_passes=2)
    frame = study(600)
    assert save(frame, tmp_path, "--id=id") == 0
    spread = spark.read.parquet(str(tmp_path / "table.parquet")).repartition(2)
    drawn = draw_sample(SparkTable(spread), SamplePlan(COLUMNS, id="id", share=0.3))
    assert drawn.rows.to_pandas().equals(pd.read_parquet(tmp_path / "sample/rows"))
    here, there = (amplify(data, tmp_path / "sample", id="id") for data in (frame, spread))
    assert there.status == "reached"
    assert sorted(row.id for row in there.removed_rows.collect()) == list(here.removed_rows.id)
