"""What the report says about the removed rows, beside the rest."""

from dataclasses import dataclass

from subcure_spark.report.differences import Difference, is_key, largest_difference
from subcure_spark.report.faults import duplicates, odd_values
from subcure_spark.report.figures import figure
from subcure_spark.report.gathering import Comparison
from subcure_spark.report.outcomes import Band, bands
from subcure_spark.report.split import REMOVED, REST
from subcure_spark.report.tallies import Numbers, pooled, rows_in
from subcure_spark.results.schema import Record
from subcure_spark.spec.roles import SHARED

SHOWN_DIFFERENCES = 10
SHOWN_FAULTS = 8
CONTINUOUS = 100  # distinct values


@dataclass(frozen=True)
class Arm:
    """`bands` and `means` are empty if the arm has too few removed rows to describe."""

    name: str
    removed: int
    rest: int
    bands: list[Band]
    means: list[str]


@dataclass(frozen=True)
class Contrast:
    arms: list[Arm]
    differences: list[Difference]
    faults: list[str]
    skipped: list[str]  # columns that were not compared
    sampled: int  # rows that stand for the rest in the columns outside the model, or 0 if all were read


def contrast(record: Record, comparison: Comparison, fewest: int) -> Contrast:
    """Nothing describes a set of fewer than `fewest` removed rows."""
    query, key = record.query, record.settings["id"]
    sizes = record.removed, record.rows - record.removed
    modelled = [term["column"] for term in record.terms if term["role"] not in ("cluster", "fixed effect", "unit")]
    codes = [*query["categorical"], *(term["column"] for term in record.terms if term["column"] not in modelled)]
    modelled += comparison.measured
    tallies = {
        name: pair
        for name, pair in comparison.tallies.items()
        if name in modelled or not is_key(pair[0], pair[1], record.rows)
    }
    faults: list[str] = []
    differences, continuous, sampled = [], False, 0
    for name, pair in tallies.items():
        data_type, (removed, rest) = comparison.schema.field(name).type, pair
        seen = sizes[0], rows_in(rest) if name in comparison.sampled else sizes[1]
        sampled = seen[1] if name in comparison.sampled else sampled
        if name != query["outcome"]:
            differences.append(
                largest_difference(
                    name, data_type, pair, seen, name in codes, fewest, 1 if name in comparison.with_roles else SHARED
                )
            )
        if isinstance(removed, Numbers) and isinstance(rest, Numbers):
            faults += odd_values(name, data_type, removed, rest, name in modelled, fewest, name in comparison.sampled)
            continuous |= len(pooled([removed, rest]).values) > CONTINUOUS
    faults = [duplicates(comparison.contents, sizes, key is not None, continuous), *faults]
    outcome = pooled([side for side in tallies[query["outcome"]] if isinstance(side, Numbers)])
    return Contrast(
        [_arm(comparison, arm, outcome, fewest) for arm in (1, 0)],
        sorted(filter(None, differences), key=lambda item: (-abs(item.size), item.column))[:SHOWN_DIFFERENCES],
        list(filter(None, faults))[:SHOWN_FAULTS],
        [name for name in comparison.schema.names if name not in (*tallies, key, query["treatment"])],
        sampled,
    )


def _arm(comparison: Comparison, arm: int, outcome: Numbers, fewest: int) -> Arm:
    outcomes, name = comparison.outcomes, comparison.arm_names[arm]
    counts = outcomes.counts[:, arm].sum(axis=1).tolist()
    if min(counts) < fewest:
        return Arm(name, counts[REMOVED], counts[REST], [], [])
    means = [figure(mean) for mean in outcomes.totals[:, arm] / counts]
    return Arm(name, counts[REMOVED], counts[REST], bands(outcomes, arm, outcome, fewest), means)
