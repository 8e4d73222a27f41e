"""Repairs beside their typical size, on simulated tables. Usage: python -m benchmarks.yardstick [TABLES|cost]"""

import sys
import time
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import markdown
from subcure_spark import Query, Target, repair
from subcure_spark.estimators.residuals import Residuals
from subcure_spark.pipeline import explain as record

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
    table["site"] = user % 50
    errors = np.asarray(noise(random, table), float)
    if z is not None:
        errors += table.t * (z * errors.std() / np.sqrt(rows * table.t.var()) - (errors[t].mean() - errors[~t].mean()))
    return table.assign(y=errors if z is None else table.x + errors)


def buyers(random: np.random.Generator, table: pd.DataFrame) -> np.ndarray:
    return yes_or_no(0.005, 0.03)(random, table) * random.lognormal(size=len(table))


def spenders(random: np.random.Generator, table: pd.DataFrame) -> np.ndarray:
    return revenue(random, table) * random.lognormal(0, 0.7, USERS)[table.user]


def bots(random: np.random.Generator, table: pd.DataFrame) -> np.ndarray:
    """Twenty of the busier treated users make the whole effect."""
    busy = table.user[table.t == 1].value_counts().index[100:120]
    return normal(random, table) + 15 * (table.user.isin(busy) & (table.t == 1))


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
    "Yes or no: 0.5% against 3%, site effects": (
        {"noise": yes_or_no(0.005, 0.03), "z": None},
        {"fixed_effects": ["site"]},
        {},
    ),
    "Yes or no, 2% against 3.4%, losing significance": (
        {"noise": yes_or_no(0.02, 0.034), "z": None},
        {},
        {"target": Target.lose_significance()},
    ),
    "Counts: 0.3 against 0.35": ({"noise": lambda r, table: r.poisson(0.3 + 0.05 * table.t), "z": None}, {}, {}),
    "Heavy tails: t with 3 degrees of freedom": ({"noise": lambda r, table: r.standard_t(3, len(table))}, {}, {}),
    "Skewed: lognormal, σ = 1": ({"noise": lambda r, table: r.lognormal(size=len(table))}, {}, {}),
    "Skewed like revenue: lognormal, σ = 1.2, and 40% zeros": ({"noise": revenue}, {}, {}),
    "Revenue: 0.5% against 3% buy": ({"noise": buyers, "z": None}, {}, {}),
    "Revenue, 5% treated": ({"noise": revenue, "treated": 0.05}, {}, {}),
    "Revenue, IPW": ({"noise": revenue}, {}, {"estimator": "ipw"}),
    "Revenue, reversing": ({"noise": revenue}, {}, {"target": Target.reverse()}),
    "Revenue, deleting users": ({**USER_TRIAL, "noise": spenders, "z": 12}, {"cluster_by": "user"}, {"unit": "user"}),
    "Revenue, user effects, deleting users": ({"noise": spenders}, {"fixed_effects": ["user"]}, {"unit": "user"}),
    "Revenue, a million rows": ({"noise": revenue, "rows": 1_000_000}, {}, {}),
    "Contaminated: 200 rows, 5 too high": ({"noise": wild(200, 5), "z": None}, {}, {}),
    "Contaminated: 40 rows, 20 too high": ({"noise": wild(40, 20), "z": None}, {}, {}),
    "Contaminated: 20 users, 15 too high": ({"noise": bots, "by_user": True, "z": None}, {}, {"unit": "user"}),
}


def measure(name: str, seed: int) -> tuple[int, int, bool]:
    """The repair's size, the typical one, and whether the repair is called unusual."""
    made, model, options = CASES[name]
    result = repair(simulated(seed, **made), Query("t", "y", ["x"], **model), bound="none", **options)
    return (result.units or result.to_dict())["removed"], result.typical_removed, "a few unusual" in str(result)


def cost() -> None:
    """The processor time of the histograms and the deals, beside that of the rest of the audit."""
    spent: list[float] = []

    def timed(owner: object, name: str):
        function = getattr(owner, name)

        def run(*arguments):
            start = time.thread_time()
            result = function(*arguments)
            spent.append(time.thread_time() - start)
            return result

        return patch.object(owner, name, run)

    print(markdown.table(["Table", "Rows", "Yardstick, seconds", "Added to the audit"], []))
    for name in ("Clean", "Yes or no: 2% against 3.4%", "Revenue, IPW", "Clean, an instrument", "Clean, user effects"):
        made, model, options = CASES[name]
        for rows in (20_000, 2_000_000):
            table = simulated(0, **{**made, "rows": rows})
            spent.clear()
            with timed(Residuals, "of_rows"), timed(record, "typical_size"):
                start = time.process_time()
                repair(table, Query("t", "y", ["x"], **model), **options)
                rest = time.process_time() - start - sum(spent)
            print(markdown.line([name, rows, f"{sum(spent):.2f}", f"{sum(spent) / rest:.0%}"]), flush=True)


def main(tables: str = "20") -> None:
    print(markdown.table(["Table", "Typical size", "Lowest", "Median", "Highest", "Called unusual"], []))
    for name in CASES:
        removed, typical, unusual = np.array([measure(name, seed) for seed in range(int(tables))]).T
        ratios = (f"{ratio:.0%}" for ratio in np.quantile(removed / typical, [0, 0.5, 1]))
        print(markdown.line([name, round(np.median(typical)), *ratios, int(unusual.sum())]), flush=True)


if __name__ == "__main__":
    cost() if sys.argv[1:] == ["cost"] else main(*sys.argv[1:])
