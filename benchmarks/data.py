"""The tables that the benchmarks use, and the question that each is asked."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from benchmarks.census import synthetic_census
from subcure_spark import Query, Target


@dataclass(frozen=True)
class Question:
    query: Query
    target: Target

    def flags(self) -> list[str]:
        query, target = self.query, self.target
        model = {"treatment": query.treatment, "outcome": query.outcome, "confounders": ",".join(query.confounders)}
        aim = {"target": target.value, "epsilon": target.epsilon}
        return [f"--{name}={value}" for name, value in (model | aim).items()]


_CONFOUNDERS = ["age", "schooling", "hours", "female", "urban", "union", "veteran", "insured"]
CENSUS = Question(Query("able", "wage", _CONFOUNDERS), Target.near(11_800, 100))
CENSUS_GROUP = Question(CENSUS.query, Target.near(7_045, 10))
GERMAN = Question(Query("housing", "credit_risk", ["personal_status", "age"]), Target.near(0, 0.01))
STACK_OVERFLOW = Question(
    Query("FormalEducation", "ConvertedSalary", ["Continent", "Gender", "RaceEthnicity"]), Target.near(8236, 100)
)


def data_file(name: str) -> Path | None:
    """One of the two real tables, which are not part of the project. None, with a word on it, if it is not at hand."""
    path = Path(os.environ.get("SUBCURE_DATA", "."), name)
    if "SUBCURE_DATA" in os.environ and path.exists():
        return path
    print(
        f"Skipping {name}: put it in a folder, and set SUBCURE_DATA to that. See docs/experiments.md.", file=sys.stderr
    )
    return None


def required_file(name: str) -> Path:
    """Ends a benchmark that is about this table alone."""
    return data_file(name) or sys.exit(0)


def write(table: pd.DataFrame, file: Path) -> Path:
    """As a warehouse would store it: labels are plain text."""
    file.parent.mkdir(exist_ok=True)
    plain = table.astype(dict.fromkeys(table.select_dtypes("category"), object))
    plain.to_parquet(file, index=False, row_group_size=131_072)
    return file


def censuses(scratch: Path, times: int) -> Path:
    """One folder, which grows to that many independent censuses."""
    for seed in range(times):
        if not (file := scratch / "census" / f"{seed:02}.parquet").exists():
            write(synthetic_census(seed), file)
    for file in sorted(scratch.glob("census/*.parquet"))[times:]:
        file.unlink()
    return scratch / "census"
