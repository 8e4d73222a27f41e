"""Audits by unit of a staggered policy, beside that of two-way fixed effects: python -m benchmarks.staggered [REPEATS]

The line with confounders is set beside the one without. They run in memory, as whole processes.
Exits 1 if a ratio is above its limit.
"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data, markdown
from benchmarks.processes import audit
from subcure_spark import Query, Target

UNITS, PERIODS = 200_000, 10
LIMIT, ADJUSTED_LIMIT = 2, 3
TRAITS = ["area", "staff", "rent", "age", "footfall"]
TWO_WAY = Query("treated", "sales", fixed_effects=["shop", "month"], cluster_by="shop")
WORK = {
    "Two-way fixed effects": (TWO_WAY, "ols"),
    "Two stages": (TWO_WAY, "did2s"),
    "Callaway and Sant'Anna": (Query("opening", "sales", period="month"), "callaway-santanna"),
    "The same with five confounders": (Query("opening", "sales", TRAITS, period="month"), "callaway-santanna"),
}


def synthetic_shops(seed: int = 0) -> pd.DataFrame:
    """Shops open on Sundays from some month on, or never. The gain grows with time."""
    random = np.random.default_rng([2029, seed])
    shop, month = np.repeat(np.arange(UNITS), PERIODS), np.tile(np.arange(1, PERIODS + 1), UNITS)
    opening = random.choice([0, 0, 3, 5, 7, 9], UNITS)[shop]
    treated = (opening > 0) & (month >= opening)
    sales = (
        random.normal(size=UNITS)[shop]
        + month / 10
        + 0.01 * treated * (2 + month - opening)
        + random.normal(size=len(shop))
    )
    columns = {"id": np.arange(len(shop)) + seed * len(shop), "shop": shop + seed * UNITS, "month": month}
    traits = random.normal(size=(len(TRAITS), UNITS)).round(3)[:, shop] + 0.2 * (opening > 0)
    columns |= dict(zip(TRAITS, traits, strict=True))
    return pd.DataFrame(columns | {"opening": opening, "treated": treated.astype(np.int8), "sales": sales.round(4)})


def main(repeats: str = "3") -> int:
    seconds, results = {name: [] for name in WORK}, {}
    with tempfile.TemporaryDirectory() as scratch:
        table = data.write(synthetic_shops(), Path(scratch, "shops.parquet"))
        for name, (query, estimator) in list(WORK.items()) * int(repeats):
            flags = "--id=id", "--unit=shop", "--engine=local", f"--estimator={estimator}"
            taken, results[name] = audit(table, data.Question(query, Target.flip_sign()), *flags)
            seconds[name].append(taken)
    medians = [statistics.median(times) for times in seconds.values()]
    ratios = [taken / medians[base] for taken, base in zip(medians, (0, 0, 0, 2), strict=True)]
    limits = [LIMIT, LIMIT, LIMIT, ADJUSTED_LIMIT]
    rows = [
        [name, result["units"]["removed"], result["passes"], *figures]
        for (name, result), *figures in zip(results.items(), medians, ratios, limits, strict=True)
    ]
    print(markdown.table(["Estimator", "Units removed", "Passes", "Seconds", "Ratio", "Limit"], rows))
    print(f"\nMedians of {repeats} runs on {markdown.machine()}.")
    return int(any(np.greater(ratios, limits)))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
