"""Events, a cap and a quantile in a running Spark session. Usage: python -m benchmarks.metrics [REPEATS] [MILLIONS]

The table has so many million customers, and four purchases for each. Exits 1 if a ratio is above its limit.
"""

import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import pandas as pd
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from benchmarks import data, markdown
from benchmarks.app import app_test, by_customer
from benchmarks.running_session import in_turn
from subcure_spark import Query, Result, repair
from subcure_spark.engine.session import spark_session, stopping_own_session

MILLION = 1_000_000


@cache
def made(seed: int) -> dict[str, pd.DataFrame]:
    people, bought = app_test(lift=0.01, customers=MILLION, seed=seed, purchases=4)
    tables = {"customers": people, "purchases": bought, "spending": by_customer(people, bought)}
    return {
        name: table.drop(columns="planted", errors="ignore").assign(
            **{key: table[key] + 10 * seed * MILLION for key in ("customer", "purchase") if key in table}
        )
        for name, table in tables.items()
    }


def read(scratch: Path, name: str) -> DataFrame:
    return spark_session().read.parquet(str(scratch / name))


def saved(table: DataFrame, query: Query, **options: object) -> Result:
    with tempfile.TemporaryDirectory() as out:
        result = repair(table, query, out=out, **options)
    if result.status != "reached" or any("failed" in warning for warning in result.warnings):
        raise SystemExit(f"The audit is not complete, so its time says nothing.\n{result}")
    return result


def of_events(scratch: Path, **fields: object) -> Result:
    query = Query("arm", "amount", ["spent_before"], **fields)
    return saved(read(scratch, "customers"), query, events=read(scratch, "purchases"), on="customer", id="purchase")


def joined_and_fitted(scratch: Path) -> float:
    sums = read(scratch, "purchases").groupBy("customer").agg(F.sum("amount").alias("y"))
    rows = read(scratch, "customers").join(sums, "customer", "left").fillna(0, "y")
    rows = rows.withColumn("t", (F.col("arm") == "treated").cast("double"))
    features = VectorAssembler(inputCols=["t", "spent_before"], outputCol="features").transform(rows)
    return LinearRegression(labelCol="y", solver="normal").fit(features).coefficients[0]


def percentiles(scratch: Path) -> float:
    found = dict(read(scratch, "spending").groupBy("arm").agg(F.percentile("spent", 0.9)).collect())
    return found["treated"] - found["control"]


def main(repeats: str = "3", millions: str = "5") -> int:
    with tempfile.TemporaryDirectory() as folder, stopping_own_session():
        scratch = Path(folder)
        for name in made(0):
            data.stacked(lambda seed, name=name: made(seed)[name], scratch / name, int(millions))
        made.cache_clear()
        works = {
            "join": partial(joined_and_fitted, scratch),
            "events": partial(of_events, scratch),
            "capped": partial(of_events, scratch, cap="99.9%"),
            "percentile": partial(percentiles, scratch),
            "quantile": lambda: saved(read(scratch, "spending"), Query("arm", "spent", quantile=0.9), id="customer"),
        }
        seconds, results = in_turn(works, int(repeats))
    for ours, theirs in (("events", "join"), ("quantile", "percentile")):
        if abs(results[ours].ate_before - results[theirs]) > 0.01 * results[ours].se_before:
            raise SystemExit(f"The effect is {results[ours].ate_before}, not {results[theirs]}.")
    lines = [
        [label, results[ours].passes, seconds[ours], seconds[theirs], seconds[ours] / seconds[theirs], limit]
        for label, ours, theirs, limit in (
            ("Events, beside a join, a sum and an MLlib fit", "events", "join", 3),
            ("Capped events, beside those", "capped", "events", 1.5),
            ("A quantile, beside `percentile` by arm", "quantile", "percentile", 3),
        )
    ]
    print(markdown.table(["Audit", "Passes", "Its seconds", "The other's", "Ratio", "Limit"], lines))
    return int(any(ratio > limit for *_, ratio, limit in lines))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
