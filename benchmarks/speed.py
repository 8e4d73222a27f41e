"""A full audit beside one regression, as whole processes: python -m benchmarks.speed [REPEATS] [local|spark]

Exits 1 if a ratio is above its limit.
"""

import compileall
import statistics
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import subcure_spark
from benchmarks import data, markdown
from benchmarks.census import synthetic_census
from benchmarks.processes import audit, regression
from benchmarks.visits import synthetic_visits


@dataclass(frozen=True)
class Work:
    name: str
    table: Path
    question: data.Question
    engine: str
    flags: tuple[str, ...]
    limit: float

    @property
    def library(self) -> str:
        query = self.question.query
        in_memory = "pyfixest" if query.fixed_effects or query.categorical else "statsmodels"
        return "mllib" if self.engine == "spark" else in_memory


def all_work(census: Path, visits: Path, survey: Path | None, stores: Path | None) -> list[Work]:
    ols, ipw, pattern = ("--id=id",), ("--id=id", "--estimator=ipw"), ("--id=id", "--mode=pattern")
    return [
        Work("Census, OLS rows, Spark", census, data.CENSUS, "spark", ols, 2),
        Work("Census, IPW rows, Spark", census, data.CENSUS, "spark", ipw, 3),
        Work("Census, pattern, Spark", census, data.CENSUS_GROUP, "spark", pattern, 4),
        Work("Census, OLS rows, local", census, data.CENSUS, "local", ols, 2),
        Work("Census, logit rows, local", census, data.CENSUS_LOGIT, "local", ols, 2),
        Work("Census, IPW rows, local", census, data.CENSUS, "local", ipw, 4),
        Work("Visits, user and day effects, local", visits, data.VISITS, "local", ols, 2),
        Work("Visits, Poisson with those effects, local", visits, data.VISITS_POISSON, "local", ols, 3),
        *([Work("Stack Overflow, OLS rows, local", survey, data.STACK_OVERFLOW, "local", (), 2)] if survey else []),
        *([Work("Stores, a confounder of 1,000 levels, local", stores, data.STORES, "local", (), 2)] if stores else []),
    ]


def measure(works: list[Work], repeats: int) -> list[list]:
    """Audits and regressions take turns, so that a busy spell slows both."""
    ours, theirs, results = defaultdict(list), defaultdict(list), {}
    for turn in range(repeats):
        effects = {}
        for work in works:
            if (yardstick := (work.engine, work.table, work.question.query.family)) not in effects:
                seconds, effects[yardstick] = regression(work.library, work.table, work.question)
                theirs[yardstick].append(seconds)
            seconds, results[work.name] = audit(work.table, work.question, f"--engine={work.engine}", *work.flags)
            ours[work.name].append(seconds)
            result = results[work.name]
            agrees = abs(result["ate_before"] - effects[yardstick]) < 1e-3 * result["se_before"]
            if result["settings"]["estimator"] == "ols" and not agrees:
                raise SystemExit(f"{work.name}: the effect is {result['ate_before']}, not {effects[yardstick]}.")
            print(f"{turn + 1} of {repeats}, {work.name}: {seconds:.2f} s", file=sys.stderr)
    rows = []
    for work in works:
        own, other = (
            statistics.median(ours[work.name]),
            statistics.median(theirs[work.engine, work.table, work.question.query.family]),
        )
        result = results[work.name]
        rows.append([work.name, result["removed"], result["passes"], own, other, own / other, work.limit])
    return rows


def main(repeats: str = "5", engine: str = "") -> int:
    survey, stores = data.data_file("stackoverflow.csv"), data.data_file("stores.parquet")
    compileall.compile_dir(subcure_spark.__path__[0], quiet=1)  # as pip does for an installed package
    with tempfile.TemporaryDirectory() as scratch:
        census = data.write(synthetic_census(), Path(scratch, "census.parquet"))
        works = all_work(census, data.write(synthetic_visits(), Path(scratch, "visits.parquet")), survey, stores)
        rows = measure([work for work in works if engine in ("", work.engine)], int(repeats))
    header = ["Work", "Rows removed", "Passes", "Audit, s", "Regression, s", "Ratio", "Limit"]
    print(markdown.table(header, rows), f"Medians of {repeats} runs on {markdown.machine()}.", sep="\n\n")
    return int(any(ratio > limit for *_, ratio, limit in rows))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
