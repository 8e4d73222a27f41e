"""The offline sample on Spark, measured against MLlib in one run: python -m benchmarks.paper.spark"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import pairwise_distances_argmin_min

from benchmarks import data, markdown
from benchmarks.paper import page
from benchmarks.paper.studies import Study, census
from benchmarks.processes import audit, regression, timed
from subcure_spark.engine.session import spark_session, stopping_own_session
from subcure_spark.paper.kmeans import GRID
from subcure_spark.paper.sample import SamplePlan, cluster_columns, first_pass_for_sample


def processes(study: Study, file: Path) -> list[list[Any]]:
    sample, common = file.with_name("sample"), ["--engine=spark", "--id=id"]
    fitting, _ = regression("mllib", file, data.CENSUS)
    building, _ = timed(
        "-m", "subcure_spark", "sample", file, *common, "--columns", ",".join(study.columns), "--out", sample
    )
    repairing, result = audit(file, data.CENSUS, *common, "--method=amplified", "--sample", sample)
    outcome = f"{result['removed']:,} rows, {result['passes']} passes"
    return [
        ["`subcure sample`, seconds", building, fitting, building / fitting],
        [f"Amplified repair from that sample ({outcome}), seconds", repairing, fitting, repairing / fitting],
    ]


def kmeans(study: Study, file: Path) -> list[list[Any]]:
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.feature import VectorAssembler

    from subcure_spark.engine.spark.table import SparkTable

    frame, design = spark_session().read.parquet(str(file)), SamplePlan(study.columns)
    started = time.perf_counter()
    table = SparkTable(frame)
    recipe, clusters, _ = cluster_columns(table, table.scan(first_pass_for_sample(table.schema, design)), design)
    seconds = time.perf_counter() - started

    values = study.table[list(recipe.numeric)].to_numpy(float)
    mean, deviation = values.mean(axis=0), values.std(axis=0)
    centres = (clusters.centres / GRID * clusters.metric.scale + clusters.metric.centre - mean) / deviation
    scaled = [
        ((frame[n] - float(m)) / float(d)).alias(n) for n, m, d in zip(recipe.numeric, mean, deviation, strict=True)
    ]
    features = VectorAssembler(inputCols=list(recipe.numeric), outputCol="features").transform(frame.select(scaled))
    started = time.perf_counter()
    model = KMeans(k=len(centres), seed=0).fit(features)
    their_seconds = time.perf_counter() - started

    ours, theirs = (
        float((pairwise_distances_argmin_min((values - mean) / deviation, found)[1] ** 2).sum())
        for found in (centres, np.array(model.clusterCenters()))
    )
    return [
        [f"k-means with k = {len(centres):,}, inertia", ours, theirs, ours / theirs],
        ["k-means, seconds", seconds, their_seconds, seconds / their_seconds],
    ]


def main() -> None:
    import pyspark

    study = census()
    with tempfile.TemporaryDirectory() as scratch, stopping_own_session():
        file = data.write(study.table.assign(id=study.table.index), Path(scratch, "census.parquet"))
        rows = processes(study, file)
        print(*rows, sep="\n", flush=True)
        rows += kmeans(study, file)
    table = markdown.table(["Measure", "subcure", "MLlib", "Ratio"], rows)
    page.rewrite("spark", f"{table}\n\nMeasured on {markdown.machine()}, Spark {pyspark.__version__}.")


if __name__ == "__main__":
    main()
