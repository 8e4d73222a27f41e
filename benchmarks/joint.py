"""A joint repair beside its claims audited separately, and a union beside one group: python -m benchmarks.joint"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import data, markdown
from benchmarks.census import synthetic_census
from subcure_spark import Query, Target, repair, repair_many

LIMITS = 2.0, 3.0


def timed(work: Callable[[], object]) -> tuple[float, object]:
    started = time.perf_counter()
    found = work()
    return time.perf_counter() - started, found


def main() -> int:
    census, query, rng = synthetic_census(), data.CENSUS.query, np.random.default_rng(0)
    options = {"id": "id", "engine": "local"}
    pattern = partial(
        repair, census.copy(), data.CENSUS_GROUP.query, data.CENSUS_GROUP.target, mode="pattern", **options
    )
    claims = {}
    for place in range(5):
        name = f"wage_{place}"
        census[name] = census[query.outcome] * rng.lognormal(0, 0.3, len(census))
        own = Query(query.treatment, name, query.confounders[place:])
        effect = repair(census, own, Target.at_least(-1e9), bound="none", **options).ate_before
        claims[name] = {"query": own, "target": Target.at_most(0.8 * effect)}
    (apart, alone), (joint, results) = (
        timed(partial(repair_many, census, claims, jointly=each, **options)) for each in (False, True)
    )
    (one, group), (three, union) = (timed(partial(pattern, max_groups=count)) for count in (1, 3))
    lines = [
        [
            "Five claims jointly",
            results["wage_0"].removed,
            joint,
            "The same, each alone",
            max(each.removed for each in alone.values()),
            apart,
        ],
        ["A union of up to three groups", union.removed, three, "One group", group.removed, one],
    ]
    print(markdown.table(["Work", "Removed", "Seconds", "Beside", "Removed", "Seconds", "Ratio", "Limit"], []))
    for line, limit in zip(lines, LIMITS, strict=True):
        shown = [round(cell, 1) if isinstance(cell, float) else cell for cell in line]
        print(markdown.line([*shown, f"{line[2] / line[5]:.2f}", f"{limit:g}"]))
    is_reached = union.status == results["wage_0"].status == "reached"
    return int(not is_reached or any(line[2] / line[5] > limit for line, limit in zip(lines, LIMITS, strict=True)))


if __name__ == "__main__":
    sys.exit(main())
