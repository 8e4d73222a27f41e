"""Ordinary regressions passed as functions, beside their proven bounds. Usage: python -m benchmarks.functions [cost]

`cost` exits 1 if the search's own work is over a fifth of the time, or two cores are not 1.6 times as quick as one.
"""

import os
import sys
import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import data, markdown
from benchmarks.yardstick import revenue, simulated
from subcure_spark import Query, Target, repair

CALLS, SECONDS = (100, 300, 1_000), 0.1


def regression(query: Query, table: pd.DataFrame) -> float:
    others = pd.get_dummies(table[list(query.confounders)], drop_first=True).to_numpy(float)
    design = np.column_stack([table[query.treatment], np.ones(len(table)), others])
    return np.linalg.lstsq(design, table[query.outcome].to_numpy(float), rcond=None)[0][0]


def slowly(query: Query, table: pd.DataFrame) -> float:
    """It keeps a core busy, and holds Python's lock."""
    end = time.process_time() + SECONDS
    effect = regression(query, table)
    while time.process_time() < end:
        pass
    return effect


def as_function(query: Query, function=regression) -> Query:
    return Query.from_function(partial(function, query), [query.treatment, query.outcome, *query.confounders])


def repairs() -> int:
    plain = data.Question(Query("t", "y", ["x"]), Target.flip_sign())
    tables = {
        "Normal noise, 2,000 rows": (simulated(0, 2_000, 4), plain),
        "Revenue, 20,000 rows": (simulated(0, noise=revenue), plain),
    }
    real = {"german_credit.csv": data.Question(data.GERMAN.query, Target.flip_sign())}
    real["stackoverflow.csv"] = data.Question(data.STACK_OVERFLOW.query, Target.at_most(8_336))
    tables |= {name: (pd.read_csv(file), own) for name, own in real.items() if (file := data.data_file(name))}
    print(markdown.table(["Table", "As a model", "Proven to need", *(f"{calls:,} calls" for calls in CALLS)], []))
    for name, (table, question) in tables.items():
        known = repair(table, question.query, question.target)
        found = (repair(table, as_function(question.query), question.target, max_calls=calls) for calls in CALLS)
        sizes = [result.removed if result.status == "reached" else None for result in found]
        print(markdown.line([name, known.removed, known.lower_bound, *sizes]), flush=True)
    return 0


def cost() -> int:
    table, query, seconds = simulated(0, noise=revenue), as_function(Query("t", "y", ["x"]), slowly), []
    cores = sorted(os.sched_getaffinity(0))
    for count in (2, 1):
        os.sched_setaffinity(0, cores[:count])
        result = repair(table, query, max_calls=300)
        seconds.append(result.seconds)
    own = 1 - result.search["calls"] * SECONDS / seconds[1]
    print(
        f"The search's own work is {own:.0%} of the time. Two cores are {seconds[1] / seconds[0]:.2f} times as quick."
    )
    return int(own > 0.2 or seconds[1] / seconds[0] < 1.6)


if __name__ == "__main__":
    sys.exit(cost() if sys.argv[1:] == ["cost"] else repairs())
