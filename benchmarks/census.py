"""A synthetic census of wages, as large as the paper's ACS extract: python -m benchmarks.census OUT.parquet

Wages and hours are continuous, so hardly any two rows are alike. Being able to work without limits raises the wage
everywhere but in the night shifts of one trade, which gives the pattern search a group to find.
"""

import sys

import numpy as np
import pandas as pd

CENSUS_ROWS = 1_188_308
LABELS = {"region": 18, "trade": 14, "household": 7, "shift": 4, "language": 5}


def synthetic_census(seed: int = 0) -> pd.DataFrame:
    """Each seed has ids of its own, so several make one larger table."""
    random, rows = np.random.default_rng([2026, seed]), CENSUS_ROWS
    age = random.triangular(17, 38, 76, rows).astype(np.int64)
    background = random.normal(size=rows)
    schooling = np.rint(13 + 1.6 * background + random.normal(0, 2, rows)).clip(6, 21)

    def yes(log_odds: np.ndarray | float) -> np.ndarray:
        return (random.logistic(size=rows) < log_odds).astype(np.int8)

    columns = {"id": np.arange(rows) + seed * rows, "age": age, "schooling": schooling}
    columns |= {"female": yes(0), "urban": yes(0.8 + 0.4 * background), "union": yes(-1.8 + (age - 40) / 40)}
    columns |= {
        "veteran": yes(-2.6 + (age - 40) / 20),
        "insured": yes(1 + 0.7 * background),
        "parent": yes((age - 33) / 12),
    }
    columns["hours"] = 4 + 70 * random.beta(6, 6, rows)
    codes = {name: (count * random.random(rows) ** 1.8).astype(np.int8) for name, count in LABELS.items()}
    for name, count in LABELS.items():
        columns[name] = pd.Categorical.from_codes(codes[name], [f"{name} {code + 1}" for code in range(count)])
    able = yes(2 - (age - 44) / 25 + (schooling - 13) / 12 - 0.6 * columns["veteran"])
    premium = np.where((codes["trade"] == 0) & (codes["shift"] == 1), -0.3, 0.15)
    typical = 27_000 * 1.085 ** (schooling - 13) * (columns["hours"] / 39) ** 0.8 * (1 - ((age - 52) / 55) ** 2)
    bonus = 0.2 * columns["urban"] + 0.12 * columns["union"] + 0.15 * columns["insured"] - 0.2 * columns["female"]
    wage = typical * random.lognormal(bonus + premium * able, 0.8)
    return pd.DataFrame(columns | {"able": able, "wage": wage.round(2)})


if __name__ == "__main__":
    synthetic_census().to_parquet(sys.argv[1], index=False, row_group_size=131_072)
