"""Ten metrics of the synthetic census beside one, and a hundred claims on a synthetic experiment.

Usage: python -m benchmarks.many [ten|hundred|hundred-local] [ROWS] [REPEATS]
Exits 1 if a figure is above its limit.
"""

import resource
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data, markdown
from benchmarks.census import CENSUS_ROWS, synthetic_census
from benchmarks.running_session import in_turn
from subcure_spark import Query, Result, repair, repair_many
from subcure_spark.engine.session import spark_session, stopping_own_session

PART_ROWS = 500_000
METRICS = 10
CONFOUNDERS = ["country", "past_spend", "tenure"]
MOST_RATIO = 2.5
MOST_MIB = 2_048


def experiment(seed: int) -> pd.DataFrame:
    """One row per user. The metrics are skewed to various degrees, and each of ten features raises them by 0.5%."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(PART_ROWS) + seed * PART_ROWS, "tenure": random.integers(0, 120, PART_ROWS)})
    table["country"] = pd.Categorical.from_codes(random.geometric(0.3, PART_ROWS).clip(1, 12) - 1, list("ABCDEFGHIJKL"))
    taste = random.normal(0, 0.5, PART_ROWS)
    table["past_spend"] = np.exp(3 + taste + random.normal(0, 0.5, PART_ROWS)).round(2)
    for i in range(METRICS):
        table[f"feature{i}"] = (random.random(PART_ROWS) < 0.5).astype("int8")
    level = 2 + taste + 0.005 * table.filter(like="feature").sum(axis=1)
    for i in range(METRICS):
        table[f"metric{i}"] = np.exp(level + random.normal(0, 0.3 + i / 15, PART_ROWS)).round(2)
    return table


def metrics(seed: int) -> pd.DataFrame:
    """The census with ten metrics, which follow the wage more or less closely."""
    census, random = synthetic_census(seed), np.random.default_rng([1, seed])
    noises = {f"metric{i}": random.lognormal(0, i / 20, len(census)) for i in range(METRICS)}
    return census.assign(**{name: (census.wage * noise / noise.mean()).round(2) for name, noise in noises.items()})


def of_census(places: range) -> dict[str, dict]:
    queries = (replace(data.CENSUS.query, outcome=f"metric{i}") for i in places)
    return {query.outcome: {"query": query, "target": data.CENSUS.target} for query in queries}


def of_experiment() -> dict[str, dict]:
    pairs = [(f"feature{i}", f"metric{j}") for i in range(METRICS) for j in range(METRICS)]
    return {f"{t}-{y}": {"query": Query(t, y, CONFOUNDERS)} for t, y in pairs}


def audit(table: Path, claims: dict[str, dict], engine: str = "spark") -> list[Result]:
    """With proofs, reports and removed rows."""
    with tempfile.TemporaryDirectory() as out:
        frame = spark_session().read.parquet(str(table)) if engine == "spark" else table
        if len(claims) == 1:
            results = [repair(frame, **claim, id="id", out=out) for claim in claims.values()]
        else:
            results = list(repair_many(frame, claims, id="id", out=out, engine=engine).values())
    for result in results:
        if result.status != "reached" or any("failed" in text for text in (*result.warnings, *result.notes)):
            raise SystemExit(f"The audit is not complete, so its time says nothing.\n{result}")
    return results


def ten(scratch: Path, table: Path, repeats: int) -> bool:
    one, every = of_census(range(METRICS // 2, METRICS // 2 + 1)), of_census(range(METRICS))
    audit(data.write(metrics(0), scratch / "warm.parquet"), one)  # so that the JVM has compiled its code
    seconds, results = in_turn({"one": partial(audit, table, one), "ten": partial(audit, table, every)}, repeats)
    ratio, passes = seconds["ten"] / seconds["one"], max(result.passes for result in results["ten"])
    header = ["Rows", "One audit, s", "Ten claims, s", "Their passes", "Ratio", "Limit"]
    print(markdown.table(header, [[results["one"][0].rows, *seconds.values(), passes, ratio, MOST_RATIO]]))
    return ratio <= MOST_RATIO


def hundred(table: Path, engine: str) -> bool:
    started = time.perf_counter()
    results = audit(table, of_experiment(), engine)
    seconds, mib = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    header = ["Engine", "Rows", "Claims", "Seconds", "Driver's Python, MiB", "Limit"]
    print(markdown.table(header, [[engine, results[0].rows, len(results), seconds, mib, MOST_MIB]]))
    return mib <= MOST_MIB


def main(work: str = "ten", rows: str = "0", repeats: str = "3") -> int:
    with tempfile.TemporaryDirectory() as folder, stopping_own_session():
        if work == "ten":
            table = data.stacked(metrics, Path(folder, "census"), max(1, (int(rows) or 7_200_000) // CENSUS_ROWS))
            return int(not ten(Path(folder), table, int(repeats)))
        table = data.stacked(experiment, Path(folder, "experiment"), max(1, (int(rows) or 2_000_000) // PART_ROWS))
        return int(not hundred(table, "local" if work == "hundred-local" else "spark"))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
