"""A synthetic test of a shop's app, in which a fault can be planted: python -m benchmarks.app FOLDER

`customers` has a row for each customer, and `purchases` one for each of their purchases in a fortnight.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

FAULTS = ("release", "cents", "twice", "bots", "outage", "seller")


def app_test(
    fault: str | None = None,
    size: float = 1.0,
    lift: float = 0.0,
    customers: int = 50_000,
    treated: float = 0.5,
    seed: int = 0,
    purchases: float = 1.28,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The customers and the purchases. A fault lies in one arm, and `size` is the share of its group that it hits."""
    random = np.random.default_rng([2030, seed])

    def labels(names: str, *shares: float) -> pd.Categorical:
        return pd.Categorical.from_codes(random.choice(len(shares), customers, p=shares), names.split())

    people = pd.DataFrame({"customer": np.arange(customers), "arm": labels("control treated", 1 - treated, treated)})
    people["os"] = labels("android ios web", 0.45, 0.4, 0.15)
    people["release"] = labels("7.0 7.1 7.2 7.3", 0.1, 0.3, 0.4, 0.2)
    people["country"] = labels("US GB DE MX KR CL", 0.42, 0.2, 0.2, 0.14, 0.02, 0.02)
    people["age_days"] = random.exponential(400, customers).astype(int)
    keenness, means = random.gamma(0.8, purchases / 0.8, customers), random.lognormal(3, 0.5, customers)
    people["spent_before"] = (random.poisson(keenness) * means).round(2)
    is_treated = (people.arm == "treated").to_numpy()
    is_hit = (is_treated != (fault == "outage")) & (random.random(customers) < size)
    is_bot = is_hit & (fault == "bots") & (people.os == "web") & (people.age_days < 8)
    buyer = np.repeat(np.arange(customers), random.poisson(np.where(is_bot, 50, keenness * (1 + lift * is_treated))))
    bought = pd.DataFrame({"customer": buyer, "day": random.integers(1, 15, len(buyer))})
    bought["seller"] = pd.Categorical.from_codes(random.integers(0, 120, len(buyer)), [f"s{i}" for i in range(120)])
    amount = means[buyer] * random.lognormal(0, 0.7, len(buyer))
    group, factor = {
        "release": (((people.os == "android") & (people.release == "7.2")).to_numpy()[buyer], 2),
        "cents": ((people.country == "KR").to_numpy()[buyer] & (bought.day == 9), 100),
        "twice": ((people.os == "web").to_numpy()[buyer], 2),
        "outage": ((people.country == "DE").to_numpy()[buyer] & (bought.day > 3), 0),
        "seller": (bought.seller == "s17", 20),
    }.get(str(fault), (np.asarray(is_bot)[buyer], 1))
    bought["planted"] = group & is_hit[buyer]
    bought["amount"] = (amount * np.where(bought.planted, factor, 1)).round(2)
    return people, bought.rename_axis("purchase").reset_index()


def by_customer(people: pd.DataFrame, bought: pd.DataFrame) -> pd.DataFrame:
    sums = {name: np.bincount(bought.customer, bought[name], len(people)) for name in ("amount", "planted")}
    purchases = np.bincount(bought.customer, minlength=len(people))
    return people.assign(spent=sums["amount"].round(2), purchases=purchases, planted=sums["planted"] > 0)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    tables = app_test("release")
    made = {"customers": tables[0], "purchases": tables[1], "spending": by_customer(*tables)}
    for name, table in made.items():
        table.drop(columns="planted", errors="ignore").to_parquet(folder / f"{name}.parquet", index=False)
