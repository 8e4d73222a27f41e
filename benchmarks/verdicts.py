"""How often a planted fault is named, and a clean table blamed. Usage: python -m benchmarks.verdicts [TABLES|cost]

Exits 1 if more than 5% of the clean tables get a driver, or if the scan adds more than a quarter to a saved audit.
"""

import operator
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data, markdown
from benchmarks.app import FAULTS, app_test, by_customer
from benchmarks.running_session import in_turn
from benchmarks.yardstick import CASES, simulated
from subcure_spark import Query, Result, repair
from subcure_spark.engine.session import spark_session, stopping_own_session

LIFT = Query("arm", "spent", effect="lift")
PER_PURCHASE = Query("arm", "amount", effect="lift", cluster_by="customer")
SIZES = (0.25, 0.5, 1.0)
COMPARE = {"=": operator.eq, ">=": operator.ge, "<=": operator.le}
SHAPES = {
    "No lift": {},
    "A lift of 10%": {"lift": 0.1},
    "A lift of 50%": {"lift": 0.5},
    "A lift of -30%": {"lift": -0.3},
    "A lift of 10%, 5% treated": {"lift": 0.1, "treated": 0.05},
    "A lift of 20%, 2,000 customers": {"lift": 0.2, "customers": 2_000},
    "A lift of 5%, 400,000 customers": {"lift": 0.05, "customers": 400_000},
}
MODELS = (
    *("Clean, IPW", "Clean, an instrument", "Clean, user effects", "Clean, clustered, deleting rows"),
    *("Revenue, deleting users", "Yes or no: 2% against 3.4%", "Heavy tails: t with 3 degrees of freedom"),
)
REAL = {  # the outcome, and what is assigned if it is not the row
    "emails.parquet": ("spend", None),
    "pension.parquet": ("net_tfa", None),
    "stackoverflow.csv": ("ConvertedSalary", None),
    "lalonde.parquet": ("re78", None),
    "resumes.parquet": ("received_callback", None),
    "baskets.parquet": ("sales", "household_id"),
}


def audit(table: pd.DataFrame, query: Query, **options: object) -> Result:
    return repair(table.drop(columns="planted", errors="ignore"), query, bound="none", **options)


def is_named(table: pd.DataFrame, result: Result) -> bool:
    """Whether the driver holds most of the planted rows."""
    if result.driver is None:
        return False
    tests = (COMPARE[each["op"]](table[each["column"]], each["value"]) for each in result.driver["predicates"])
    return reduce(operator.and_, tests)[table.planted].mean() > 0.5


def faulty(tables: int) -> Iterator[list[object]]:
    for fault in FAULTS:
        for size in SIZES:
            found = []
            for seed in range(tables):
                people, bought = app_test(fault, size, seed=seed)
                table = bought.merge(people) if fault == "seller" else by_customer(people, bought)
                result = audit(table, PER_PURCHASE if fault == "seller" else LIFT)
                found.append(
                    [
                        result.ate_before,
                        result.ate_before / result.se_before,
                        is_named(table, result),
                        result.verdict in ("driver", "unusual-rows"),
                    ]
                )
            lift, z, named, doubted = np.array(found).T
            yield [
                fault,
                f"{size:.0%}",
                f"{np.median(lift):.1%}",
                f"{np.median(z):.1f}",
                int(named.sum()),
                int(doubted.sum()),
            ]


def shaped(shape: dict[str, float], query: Query, seed: int) -> Result:
    people, bought = app_test(seed=seed, **shape)
    return audit(bought.merge(people) if query.cluster_by else by_customer(people, bought), query)


def modelled(name: str, seed: int) -> Result:
    made, model, options = CASES[name]
    return audit(simulated(seed, **made), Query("t", "y", ["x"], **model), **options)


def at_random(table: pd.DataFrame, outcome: str, unit: str | None, seed: int) -> Result:
    """A real table, in which a coin decides the treatment, and the treatment adds a tenth in every other one."""
    assigned = np.arange(len(table)) if unit is None else pd.factorize(table[unit])[0]
    coin = np.random.default_rng(seed).integers(0, 2, len(table))[assigned]
    table = table.assign(coin=coin, **{outcome: table[outcome] * (1 + 0.1 * coin * (seed % 2))})
    return audit(table, Query("coin", outcome, cluster_by=unit), missing_outcome="drop")


def clean() -> Iterator[tuple[str, Callable[[int], Result]]]:
    yield from ((name, partial(shaped, shape, LIFT)) for name, shape in SHAPES.items())
    adjusted = Query("arm", "spent", ["spent_before"])
    yield "A difference, adjusted", partial(shaped, {"lift": 0.2}, adjusted)
    yield "A Poisson model", partial(shaped, {"lift": 0.2}, Query("arm", "purchases", family="poisson"))
    yield "By purchase, clustered", partial(shaped, {}, PER_PURCHASE)
    yield from ((name.removeprefix("Clean, "), partial(modelled, name)) for name in MODELS)
    for name, roles in REAL.items():
        if file := data.data_file(name):
            yield name, partial(at_random, (pd.read_csv if name.endswith("csv") else pd.read_parquet)(file), *roles)


def cost() -> int:
    """Saved audits with the scan and without it, of a table with a driver and of one without."""
    lines = []

    def saved(open_table: Callable[[], object], drivers: str) -> None:
        with tempfile.TemporaryDirectory() as out:
            repair(open_table(), LIFT, id="customer", out=out, drivers=drivers)

    def measure(name: str, open_table: Callable[[], object], repeats: int) -> None:
        seconds = in_turn({kind: partial(saved, open_table, kind) for kind in ("none", "auto")}, repeats)[0]
        lines.append([name, *seconds.values(), seconds["auto"] / seconds["none"]])

    def made(fault: str | None, customers: int, seed: int = 0) -> pd.DataFrame:
        table = by_customer(*app_test(fault, 0.5, 0.0 if fault else 0.05, customers, seed=seed))
        return table.drop(columns="planted").assign(customer=table.customer + seed * customers)

    with tempfile.TemporaryDirectory() as scratch, stopping_own_session():
        for kind, fault in (("clean", None), ("with a driver", "release")):
            measure(f"50,000 rows in memory, {kind}", made(fault, 50_000).copy, 15)
        for kind, fault in (("clean", None), ("with a driver", "release")):
            folder = data.stacked(partial(made, fault, 1_000_000), Path(scratch, kind), 12)
            measure(f"12 million rows on Spark, {kind}", partial(spark_session().read.parquet, str(folder)), 3)
    print(markdown.table(["Table", "Without the scan, s", "With it, s", "Ratio"], lines))
    return int(max(line[-1] for line in lines) > 1.25)


def main(tables: str = "20") -> int:
    print(
        markdown.table(
            ["Fault", "Share of its group", "False lift", "Its z", f"Named, of {tables}", "Named or unusual"], []
        )
    )
    for line in faulty(int(tables)):
        print(markdown.line(line), flush=True)
    print("\n" + markdown.table(["Clean table", f"With a driver, of {tables}", "With unusual rows"], []))
    found = []
    for name, make in clean():
        kinds = [[finding["kind"] for finding in make(seed).findings] for seed in range(int(tables))]
        found.append([sum(kind in own for own in kinds) for kind in ("driver", "unusual-rows")])
        print(markdown.line([name, *found[-1]]), flush=True)
    drivers, unusual = np.sum(found, axis=0) / (count := len(found) * int(tables))
    print(f"\nOf {count} clean tables, {drivers:.1%} get a driver, and {unusual:.1%} unusual rows.")
    return int(drivers > 0.05)


if __name__ == "__main__":
    sys.exit(cost() if sys.argv[1:] == ["cost"] else main(*sys.argv[1:]))
