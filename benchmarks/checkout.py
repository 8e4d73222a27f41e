"""A synthetic test of two new checkout pages: python -m benchmarks.checkout OUT.parquet

Each row is one customer's day. Customers are assigned at random to the old page or to a new one.
"""

import sys

import numpy as np
import pandas as pd

ROWS = 2_000_000


def synthetic_checkout(seed: int = 0, rows: int = ROWS) -> pd.DataFrame:
    """Each seed has ids and customers of its own, so several make one larger table."""
    random, users = np.random.default_rng([2028, seed]), rows // 4
    user, means = random.integers(0, users, rows), random.normal(size=users)
    page = random.choice(3, users, p=[0.4, 0.4, 0.2])[user]
    sessions = 1 + random.poisson(np.exp(0.3 * means[user]))
    orders = random.binomial(sessions, np.array([0.2, 0.203, 0.199])[page])
    revenue = orders * random.lognormal(3 + 0.4 * means[user], 0.6)
    past = np.exp(4 + 0.6 * means + random.normal(0, 0.4, users))[user]
    columns = {"id": np.arange(rows) + seed * rows, "user": user + seed * users}
    columns |= {"page": pd.Categorical.from_codes(page, ["old", "one-click", "wallet"]), "sessions": sessions}
    return pd.DataFrame(columns | {"orders": orders, "revenue": revenue.round(2), "past_revenue": past.round(2)})


if __name__ == "__main__":
    synthetic_checkout().to_parquet(sys.argv[1], index=False, row_group_size=131_072)
