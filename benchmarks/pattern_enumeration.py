"""The default pattern search beside a plain enumeration with one Gram matrix per group.

Usage: python -m benchmarks.pattern_enumeration [REPEATS]
Both look for the smallest group of up to four equality predicates on the Stack Overflow survey, starting from the
same DataFrame, on one thread. Exits 1 if they disagree or the search is less than ten times as fast.
"""

import statistics
import sys
import time
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from benchmarks import data
from subcure_spark import repair

QUERY, TARGET = data.STACK_OVERFLOW.query, data.STACK_OVERFLOW.target
MOST_PREDICATES, MOST_SHARE = 4, 0.2
LEAST_RATIO = 10


def enumerated(table: pd.DataFrame) -> int:
    """For each set of columns: group the rows, sum each group's Gram matrix, and solve without it."""
    model = table[[QUERY.treatment, *QUERY.confounders, QUERY.outcome]].to_numpy(float)
    design = np.column_stack([np.ones(len(table)), model - model.mean(axis=0)])
    total, width = design.T @ design, design.shape[1]
    products = {(i, j): design[:, i] * design[:, j] for i in range(width) for j in range(i + 1)}
    codes = [pd.factorize(table[name])[0] for name in table if name not in (QUERY.treatment, QUERY.outcome)]
    best = len(table)
    for length in range(1, MOST_PREDICATES + 1):
        for chosen in combinations(codes, length):
            keys = np.ravel_multi_index(chosen, [column.max() + 1 for column in chosen])
            _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
            grams = np.empty((len(sizes), width, width))
            for (i, j), product in products.items():
                grams[:, i, j] = grams[:, j, i] = np.bincount(group, product)
            allowed = sizes <= MOST_SHARE * len(table)
            left = total - grams[allowed]
            effects = np.linalg.solve(left[:, :-1, :-1], left[:, :-1, -1:])[:, 1, 0]
            best = sizes[allowed][np.abs(effects - TARGET.value) <= TARGET.epsilon].min(initial=best)
    return int(best)


def searched(table: pd.DataFrame) -> int:
    result = repair(table, QUERY, TARGET, mode="pattern", equality_only=True)
    return result.removed if result.status == "reached" else len(table)


def main() -> int:
    table = pd.read_csv(data.required_file("stackoverflow.csv"))
    ways: dict[str, Callable[[pd.DataFrame], int]] = {"enumeration": enumerated, "subcure": searched}
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    sizes = {}
    for _ in range(int(sys.argv[1]) if sys.argv[1:] else 3):
        for name, way in ways.items():
            started = time.perf_counter()
            sizes[name] = way(table)
            seconds[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    for name in ways:
        print(f"{name:12} {sizes[name]:6,} rows {medians[name]:7.2f} s")
    ratio = medians["enumeration"] / medians["subcure"]
    print(f"{ratio:.1f} times as fast (must reach {LEAST_RATIO})")
    return int(ratio < LEAST_RATIO or len(set(sizes.values())) > 1)


if __name__ == "__main__":
    sys.exit(main())
