"""An audit beside one MLlib regression in a Spark session that is already running, as in a notebook.

Usage: python -m benchmarks.running_session [REPEATS] [ols|ipw|pattern|ratio|logit|wide ...]
Exits 1 if a ratio is above its limit.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyspark

from benchmarks import data, markdown
from benchmarks.baselines import mllib_effect
from benchmarks.census import synthetic_census
from subcure_spark import Result, repair
from subcure_spark.engine.session import spark_session, stopping_own_session

CENSUSES = 10
UNUSED_COLUMNS = 200


class Work(NamedTuple):
    label: str
    question: data.Question
    options: dict[str, str]
    limit: float


WORK = {
    "ols": Work("OLS rows", data.CENSUS_FAR, {}, 2),
    "ipw": Work("IPW rows", data.CENSUS, {"estimator": "ipw"}, 2.5),
    "pattern": Work("Pattern", data.CENSUS_GROUP, {"mode": "pattern"}, 3),
    "ratio": Work("Lift of an adjusted ratio", data.CENSUS_RATIO, {}, 2.5),
    "logit": Work("Logit rows, beside a logit", data.CENSUS_LOGIT, {}, 2),
}


def audit(table: Path, question: data.Question, **options: str) -> Result:
    """With the proof, the report and the removed rows."""
    with tempfile.TemporaryDirectory() as out:
        frame = spark_session().read.parquet(str(table))
        result = repair(frame, question.query, question.target, id="id", out=out, **options)
    if result.status != "reached" or any("failed" in warning for warning in result.warnings):
        raise SystemExit(f"The audit is not complete, so its time says nothing.\n{result}")
    return result


def regression(table: Path, family: str = "linear") -> float:
    query = (data.CENSUS if family == "linear" else data.CENSUS_LOGIT).query
    return mllib_effect(spark_session(), str(table), family, query.treatment, query.outcome, list(query.confounders))


def in_turn(works: dict[str, Callable[[], object]], repeats: int) -> tuple[dict[str, float], dict]:
    """Median seconds, and each one's last result. They take turns, so that a busy spell slows all."""
    seconds, results = {name: [] for name in works}, {}
    for _ in range(repeats):
        for name, work in works.items():
            started = time.perf_counter()
            results[name] = work()
            seconds[name].append(time.perf_counter() - started)
            print(f"{name}: {seconds[name][-1]:.1f} s", file=sys.stderr)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def large(scratch: Path, names: list[str], repeats: int) -> bool:
    table = data.censuses(scratch, CENSUSES)
    families = {name: WORK[name].question.query.family for name in names}
    works = {f"mllib {family}": partial(regression, table, family) for family in families.values()}
    works |= {name: partial(audit, table, WORK[name].question, **WORK[name].options) for name in names}
    (seconds, results), rows = in_turn(works, repeats), []
    for name, family in families.items():
        result, effect, fit = results[name], results[f"mllib {family}"], seconds[f"mllib {family}"]
        if name in ("ols", "logit") and abs(result.ate_before - effect) > 0.01 * result.se_before:
            raise SystemExit(f"The effect is {result.ate_before}, not {effect}.")
        rows.append(
            [WORK[name].label, result.removed, result.passes, seconds[name], fit, seconds[name] / fit, WORK[name].limit]
        )
    header = ["Work", "Rows removed", "Passes", "Audit, s", "Regression, s", "Ratio", "Limit"]
    print(
        f"{results[names[0]].rows:,} rows in a running session:",
        markdown.table(header, rows),
        "",
        sep="\n\n",
        flush=True,
    )
    return all(ratio <= limit for *_, ratio, limit in rows)


def wide(scratch: Path, narrow: Path, repeats: int) -> None:
    census, random = synthetic_census(), np.random.default_rng(0)
    unused = pd.DataFrame(
        {f"unused{i}": random.integers(0, 1000, len(census), np.int32) for i in range(UNUSED_COLUMNS)}
    )
    table = data.write(census.join(unused), scratch / "wide.parquet")
    works = {"narrow": partial(audit, narrow, data.CENSUS), "wide": partial(audit, table, data.CENSUS)}
    seconds, _ = in_turn(works | {"some": partial(works["wide"], save_columns="region,trade")}, repeats)
    print(
        f"One census takes {seconds['narrow']:.1f} s, and {seconds['wide']:.1f} s with {UNUSED_COLUMNS} more unused "
        f"columns: {seconds['wide'] / seconds['narrow']:.2f} times as long. With --save-columns it takes "
        f"{seconds['some']:.1f} s.\n"
    )


def main(repeats: str = "3", *names: str) -> int:
    chosen = [name for name in WORK if name in names or not names]
    with tempfile.TemporaryDirectory() as folder, stopping_own_session():
        scratch = Path(folder)
        narrow = data.write(synthetic_census(), scratch / "narrow.parquet")
        regression(narrow), audit(narrow, data.CENSUS)  # so that the JVM has compiled the code of both
        held = not chosen or large(scratch, chosen, int(repeats))
        if "wide" in names or not names:
            wide(scratch, narrow, int(repeats))
    print(f"Medians of {repeats} runs on {markdown.machine()}, Spark {pyspark.__version__}.")
    return int(not held)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
