"""Repairs beside their typical size, on simulated tables. Usage: python -m benchmarks.yardstick [TABLES]"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import markdown
from subcure_spark import Query, Target, repair

Noise = Callable[[np.random.Generator, pd.DataFrame], np.ndarray]
USERS = 2_000


def normal(random: np.random.Generator, table: pd.DataFrame) -> np.ndarray:
    return random.normal(size=len(table))


def alike_by_user(random: np.random.Generator, table: pd.DataFrame) -> np.ndarray:
    return normal(random, table) + random.normal(size=USERS)[table.user] / 2


def revenue(random: np.random.Generator, table: pd.DataFrame) -> np.ndarray:
    return random.lognormal(0, 1.2, len(table)) * (random.random(len(table)) < 0.6)


def yes_or_no(control: float, treated: float) -> Noise:
    return lambda random, table: random.random(len(table)) < np.where(table.t, treated, control)


def wild(count: int, size: float) -> Noise:
    """So many treated rows are too high by this many standard deviations, and make the whole effect."""
    return lambda random, table: normal(random, table) + size * ((table.t.cumsum() <= count) & (table.t == 1))


def simulated(
    seed: int,
    rows: int = 20_000,
    z: float | None = 6,
    noise: Noise = normal,
    treated: float = 0.5,
    by_user: bool = False,
) -> pd.DataFrame:
    """An experiment whose estimate is about `z` standard errors of independent rows. With None, nothing is added."""
    random = np.random.default_rng(seed)
    activity = random.lognormal(size=USERS)
    user = random.choice(USERS, rows, p=activity / activity.sum())
    t = (random.random(USERS)[user] if by_user else random.random(rows)) < treated
    table = pd.DataFrame({"t": t.astype(int), "x": random.normal(size=rows), "user": user})
    table["w"] = random.lognormal(0, 0.5, rows)
    table["offer"] = table.t ^ (random.random(rows) < 0.15)
    errors = np.asarray(noise(random, table), float)
    if z is not None:
        errors += table.t * (z * errors.std() / np.sqrt(rows * table.t.var()) - (errors[t].mean() - errors[~t].mean()))
    return table.assign(y=table.x + errors)


USER_TRIAL = {"noise": alike_by_user, "by_user": True, "z": 14}
CASES = {  # how the table is made, the model, and the options
    "Clean": ({}, {}, {}),
    "Clean, z = 3": ({"z": 3}, {}, {}),
    "Clean, z = 40": ({"z": 40}, {}, {}),
    "Clean, 200 rows, z = 3": ({"rows": 200, "z": 3}, {}, {}),
    "Clean, 5% treated": ({"treated": 0.05}, {}, {}),
    "Clean, losing significance": ({}, {}, {"target": Target.lose_significance()}),
    "Clean, reversing": ({}, {}, {"target": Target.reverse()}),
    "Clean, IPW": ({}, {}, {"estimator": "ipw"}),
    "Clean, weights": ({}, {"weights": "w"}, {}),
    "Clean, an instrument": ({}, {"instruments": ["offer"]}, {}),
    "Clean, user effects": ({"noise": alike_by_user}, {"fixed_effects": ["user"]}, {}),
    "Clean, clustered, deleting rows": (USER_TRIAL, {"cluster_by": "user"}, {}),
    "Clean, clustered, deleting users": (USER_TRIAL, {"cluster_by": "user"}, {"unit": "user"}),
    "Yes or no: 50% against 54%": ({"noise": yes_or_no(0.5, 0.54), "z": None}, {}, {}),
    "Yes or no: 2% against 3.4%": ({"noise": yes_or_no(0.02, 0.034), "z": None}, {}, {}),
    "Heavy tails: t with 5 degrees of freedom": ({"noise": lambda r, table: r.standard_t(5, len(table))}, {}, {}),
    "Heavy tails: t with 3 degrees of freedom": ({"noise": lambda r, table: r.standard_t(3, len(table))}, {}, {}),
    "Skewed: lognormal, σ = 1": ({"noise": lambda r, table: r.lognormal(size=len(table))}, {}, {}),
    "Skewed like revenue: lognormal, σ = 1.2, and 40% zeros": ({"noise": revenue}, {}, {}),
    "Contaminated: 200 rows, 5 too high": ({"noise": wild(200, 5), "z": None}, {}, {}),
    "Contaminated: 40 rows, 20 too high": ({"noise": wild(40, 20), "z": None}, {}, {}),
}


def measure(name: str, seed: int) -> tuple[int, int]:
    """The repair's size, and the typical one."""
    made, model, options = CASES[name]
    result = repair(simulated(seed, **made), Query("t", "y", ["x"], **model), bound="none", **options)
    return (result.units or result.to_dict())["removed"], result.typical_removed


def main(tables: str = "20") -> None:
    print(markdown.table(["Table", "Typical size", "Lowest", "Median", "Highest"], []))
    for name in CASES:
        removed, typical = np.array([measure(name, seed) for seed in range(int(tables))]).T
        ratios = np.quantile(removed / typical, [0, 0.5, 1])
        print(markdown.line([name, round(np.median(typical)), *(f"{ratio:.0%}" for ratio in ratios)]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
