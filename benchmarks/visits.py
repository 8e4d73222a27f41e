"""A synthetic log of a shop's visits, for the model with user and day effects: python -m benchmarks.visits OUT.parquet

Most customers come a few times and some come hundreds of times. Those who spend more are shown a coupon more often,
and so is everyone late in the season, so the coupon's effect is right only with both sets of fixed effects. Half of the
customers see a redesign of the shop, which was assigned at random.
"""

import sys

import numpy as np
import pandas as pd

VISITS = 2_000_000
USERS = 250_000
DAYS = 60


def synthetic_visits(seed: int = 0) -> pd.DataFrame:
    """Each seed has ids and users of its own, so several make one larger table."""
    random = np.random.default_rng([2027, seed])
    loyalty, wealth = 0.2 + random.pareto(2.5, USERS), random.normal(size=USERS)
    user = random.permutation(np.repeat(np.arange(USERS), random.multinomial(VISITS, loyalty / loyalty.sum())))
    day, pages = random.integers(0, DAYS, VISITS), 1 + random.weibull(1.3, VISITS) * 5
    coupon = random.logistic(size=VISITS) < -1.6 + 0.3 * wealth[user] + day / DAYS / 2
    basket = random.lognormal(2.2 + 0.5 * wealth[user] + 0.12 * np.sin(day * 2 * np.pi / 7) + 0.035 * coupon, 0.9)
    buys = random.logistic(size=VISITS) < pages / 10 - 0.3
    redesign = random.integers(0, 2, USERS, np.int8)[user]
    basket *= 1 + 0.025 * redesign
    columns = {"id": np.arange(VISITS) + seed * VISITS, "user": user + seed * USERS, "day": day}
    measures = {"coupon": coupon.astype(np.int8), "pages": pages.round(3), "spend": (basket * buys).round(2)}
    return pd.DataFrame(columns | measures | {"redesign": redesign})


def unequal_visits(users: int = 1_360_000) -> pd.DataFrame:
    """Sizes follow Zipf's law: the most active user has 300,000 visits, and most users have one."""
    return _launch(np.ceil(300_000 / np.arange(1, users + 1)).astype(int), np.random.default_rng(2028), 0.01)


def two_visits_each(seed: int) -> pd.DataFrame:
    """A million users. Each seed has its own."""
    table = _launch(np.full(1_000_000, 2), np.random.default_rng([2029, seed]), 0.02)
    return table.assign(id=table.id + seed * len(table), user=table.user + seed * len(table))


def _launch(sizes: np.ndarray, random: np.random.Generator, lift: float) -> pd.DataFrame:
    user = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    redesign, pages = random.integers(0, 2, len(sizes), np.int8)[user], 1 + random.weibull(1.3, len(user)) * 5
    basket = random.lognormal(2.2 + lift * redesign, 0.9) * (random.logistic(size=len(user)) < pages / 10 - 0.3)
    measures = {"pages": pages.round(3), "spend": basket.round(2), "redesign": redesign}
    return pd.DataFrame({"id": np.arange(len(user)), "user": user} | measures)


if __name__ == "__main__":
    synthetic_visits().to_parquet(sys.argv[1], index=False, row_group_size=131_072)
