"""What the report says about the removed rows beside the rest: how they differ, and any signs of data faults."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import distinct, hash_rows
from subcure_spark.engine.scan import Arrays, each_of, keeping
from subcure_spark.engine.values import kind_of
from subcure_spark.io.read.cells.spellings import FEW_VALUES, is_code
from subcure_spark.report.figures import cut, figure, percent, steady, stored
from subcure_spark.report.influential import Example
from subcure_spark.report.outcomes import Band, Outcomes, bands
from subcure_spark.report.split import REMOVED, REST, Split, SplitKernel, lowest
from subcure_spark.report.tallies import Labels, Numbers, Tally, pooled, rows_in
from subcure_spark.results.record import Record, extent
from subcure_spark.results.wording import rows
from subcure_spark.search.drivers.scan import ENOUGH, surprise
from subcure_spark.spec.query import SHARED

SMALLEST = 0.1  # the usual threshold for imbalance
MOST_CONTENTS = 32_768
NOTABLE_SHARE = 0.1  # of the removed rows
ENRICHED = 3.0  # times the share among the rest


Contents = tuple[np.ndarray, np.ndarray]  # the lowest hashes of the rows' contents, and their counts
SHOWN_DIFFERENCES = 10
SHOWN_FAULTS = 8
CONTINUOUS = 100  # distinct values


@dataclass(frozen=True)
class Comparison:
    """The removed rows against the rest. `shown` names the examples' cells.

    In the `sampled` columns, a sample stands for the rest.
    """

    schema: pa.Schema
    outcome: str
    outcomes: Outcomes
    tallies: dict[str, list[Tally]]
    contents: list[Contents]
    examples: list[Example]
    shown: list[str]
    exact_shifts: bool
    sampled: list[str]
    arm_names: tuple[str, str]
    measured: tuple[str, ...]  # the stored columns behind the model's numbers
    with_roles: Collection[str]

    def example_table(self) -> tuple[list[str], list[list[str | None]]]:
        """The names and the cells. In a column without a role, a value that few rows share is left blank."""
        columns = {}
        for name, *cells in zip(self.shown, *(example.cells for example in self.examples), strict=True):
            if name not in self.with_roles:
                common = _common_values(self.tallies.get(str(name), []), self.schema.field(name).type)
                cells = [cell if cell is None or cell in common else "" for cell in cells]
            if name in self.with_roles or any(cells):
                columns[str(name)] = cells
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _common_values(sides: list[Tally], data_type: pa.DataType) -> set[str]:
    if sides and isinstance(sides[0], Numbers):
        both = pooled(cast(list[Numbers], sides))
        return {stored(value, data_type) for value in both.values[both.counts >= SHARED].tolist()}
    counts = sum((side.counts or Counter() for side in cast(list[Labels], sides)), Counter[str]())
    return {cut(label) for label, count in counts.items() if count >= SHARED}


@dataclass(frozen=True)
class Difference:
    """`size` is the standardised difference: the gap over the root of the two sides' mean variance."""

    column: str
    trait: str
    removed: str
    rest: str
    size: float
    z: float  # as if the rows were independent


def is_key(removed: Tally, rest: Tally, rows: int) -> bool:
    """Text in which most values are different, or numbers that count the rows off."""
    if isinstance(removed, Numbers) and isinstance(rest, Numbers):
        both = pooled([removed, rest])
        steps = np.diff(both.values)
        if both.present + both.missing < rows:  # a sample has gaps
            return bool((both.counts == 1).all() and (steps % 1 == 0).all() and 0.9 * rows < steps.sum() < rows)
        return both.present > 20 and bool(steps.sum() == both.present - 1 and (steps == 1).mean() > 0.9)
    assert isinstance(removed, Labels) and isinstance(rest, Labels)
    if removed.counts is None or rest.counts is None:
        return True
    labels = removed.counts + rest.counts
    return len(labels) > max(20, labels.total() / 2)


def largest_difference(
    name: str,
    data_type: pa.DataType,
    tallies: list[Tally],
    sizes: tuple[int, int],
    coded: bool,
    fewest: int,
    shared: int,
    is_real: Callable[[float, int], bool],
) -> Difference | None:
    """A column's most over-represented value or its shift in the mean, whichever is larger.

    Nothing describes fewer than `fewest` removed rows, or gives away a value that fewer than `shared` rows have.
    `is_real` takes a difference's z, and the number of those among which it stands out.
    """
    removed, rest = tallies
    tried = len(rest.values) if isinstance(rest, Numbers) else len(rest.counts or ())
    found = [
        _over_represented(name, label, counts, sizes)
        for label, counts in _levels(removed, rest, data_type)
        if counts[0] >= max(fewest, min(2, sizes[0]))
        and counts[0] * sizes[1] > counts[1] * sizes[0]
        and (sum(counts) >= shared or label == "is missing")
    ]
    found = [each for each in found if is_real(each.z, 1 if each.trait == "is missing" else tried + 1)]
    if isinstance(removed, Numbers) and isinstance(rest, Numbers) and not coded:
        both = pooled([removed, rest])
        if (
            len(both.values) > 2
            and min(removed.present, rest.present) >= max(fewest, shared)
            and 0 < both.variance < math.inf
        ):
            found += [each for each in [_shifted(name, data_type, removed, rest, both)] if is_real(each.z, 2)]
    best = min(found, key=lambda item: (-abs(item.size), item.trait), default=None)
    return best if best and abs(best.size) >= SMALLEST else None


def _levels(removed: Tally, rest: Tally, data_type: pa.DataType) -> Iterator[tuple[str, tuple[int, int]]]:
    yield "is missing", (removed.missing, rest.missing)
    if isinstance(removed, Labels) and isinstance(rest, Labels):
        assert removed.counts is not None and rest.counts is not None
        for label, count in removed.counts.items():
            yield f"is “{cut(label)}”", (count, rest.counts[label])
    elif isinstance(removed, Numbers) and isinstance(rest, Numbers) and removed.whole and rest.whole:
        timed = kind_of(data_type) == "time"
        for value, count in zip(removed.values.tolist(), removed.counts.tolist(), strict=True):
            if abs(value) < 1e15 and not (timed and value % 1):  # only values that are written in full
                yield f"is {stored(value, data_type)}", (count, rest.count(value))


def _standardised(gap: float, variances: float) -> float:
    return float(f"{gap / math.sqrt(variances / 2):.8g}") if variances > 0 else math.copysign(math.inf, gap)


def _over_represented(name: str, trait: str, counts: tuple[int, int], sizes: tuple[int, int]) -> Difference:
    p, q, overall = counts[0] / sizes[0], counts[1] / sizes[1], sum(counts) / sum(sizes)
    # The likelihood ratio, as the normal approximation fails for rare values.
    deviance = sum(
        2 * size * seen * math.log(seen / expected)
        for size, rate in zip(sizes, (p, q), strict=True)
        for seen, expected in ((rate, overall), (1 - rate, 1 - overall))
        if seen
    )
    size = _standardised(p - q, p * (1 - p) + q * (1 - q))
    removed, rest = map(percent, counts, sizes)
    return Difference(name, trait, removed, rest, size, math.sqrt(max(deviance, 0)))


def _shifted(name: str, data_type: pa.DataType, removed: Numbers, rest: Numbers, both: Numbers) -> Difference:
    gap = removed.mean - rest.mean
    error = math.sqrt(both.variance * (1 / removed.present + 1 / rest.present))
    digits = 3 + max(0, math.floor(math.log10(max(abs(rest.mean) / (abs(gap) or 1), 1))) - 1)
    means = [
        stored(steady(side.mean), data_type) if kind_of(data_type) == "time" else figure(side.mean, digits)
        for side in (removed, rest)
    ]
    size = _standardised(gap, removed.variance + rest.variance)
    return Difference(name, "mean", means[0], means[1], size, abs(gap) / error)


def count_contents(columns: Sequence[str], rate: float) -> SplitKernel:
    """For each side. Of the rest it reads the share `rate` of the cells, as a row's duplicates lie in its cell."""

    def contents(side: int, split: Split) -> Arrays:
        rows = split.sides[side]
        if side == REST and rate < 1:
            rows = rows.where(lowest(split.rows.cell[rows.in_rows], rate))
        return hash_rows(split.block.take(rows.in_block, columns), columns), rows.copies

    first = partial(distinct, most=MOST_CONTENTS)
    return each_of([keeping((), partial(contents, side), first) for side in (REMOVED, REST)])


def duplicates(contents: list[Contents], sizes: tuple[int, int], has_id: bool, continuous: bool) -> str:
    """Where all columns take few values, equal rows are normal, so the rest is the yardstick."""
    seen = [int(counts.sum()) for _, counts in contents]
    repeats = [total - len(counts) for total, (_, counts) in zip(seen, contents, strict=True)]
    removed, rest = (count / max(total, 1) for count, total in zip(repeats, seen, strict=True))
    if removed < NOTABLE_SHARE or not (continuous or (seen[1] and removed > ENRICHED * rest)):
        return ""
    shares = [
        percent(count, total) if total == size else f"about {count / max(total, 1):.0%} (in a sample)"
        for count, total, size in zip(repeats, seen, sizes, strict=True)
    ]
    return (
        f"Duplicates: {shares[0]} of these rows repeat another of them in every column"
        f"{' but the id' if has_id else ''}. Among the rest, {shares[1]} repeat another. "
        "Check for a double load or a join that multiplied rows."
    )


def odd_values(
    name: str, data_type: pa.DataType, removed: Numbers, rest: Numbers, modelled: bool, fewest: int, sampled: bool
) -> Iterator[str]:
    both = pooled([removed, rest])
    codes = _codes(both) if kind_of(data_type) == "number" else []
    for value in dict.fromkeys([*codes, *_heaps(both)]):
        here, there = removed.count(value), rest.count(value)
        sizes = removed.present + removed.missing, rest.present + rest.missing
        notable = here >= max(2, NOTABLE_SHARE * sizes[0]) and here / sizes[0] > ENRICHED * there / sizes[1]
        if here < fewest or (here + there < SHARED and not modelled) or not (notable or (modelled and value in codes)):
            continue
        found = (
            f"{name} is {stored(value, data_type)} in {here:,} of the {rows(sizes[0])} of the repair "
            f"({percent(here, sizes[0])}) and in {there:,} of {f'a sample of {sizes[1]:,} of ' * sampled}the rest "
            f"({percent(there, sizes[1])})"
        )
        if value in codes:
            yield f"A possible code: {found}. It lies apart from the column's other values, and may mean “missing”."
        else:
            end = "highest" if value == both.values[-1] else "lowest"
            yield f"A repeated extreme: {found}. That is its {end} value: a natural limit, a cap or a placeholder."


def _codes(column: Numbers) -> list[float]:
    """Values such as 999 that lie well outside the others, and such as -1 where no other is negative."""
    suspect = np.array([is_code(value) for value in column.values.tolist()], bool)
    if len(others := column.values[~suspect]) < 2:
        return []
    low, high = others[0], others[-1]
    margin = (high - low) / 2
    floor = 0 if low >= 0 and len(others) > FEW_VALUES else min(low - margin, -1)
    return [value for value in column.values[suspect].tolist() if value > high + margin or value < floor]


def _heaps(column: Numbers) -> list[float]:
    """The lowest and highest value, where it is far more common than its neighbours."""
    if len(column.values) <= FEW_VALUES:
        return []
    ends = [(column.values[0], column.counts[:6]), (column.values[-1], column.counts[:-7:-1])]
    return [float(value) for value, counts in ends if counts[0] >= ENRICHED * counts[1:].mean()]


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
    codes = [
        *query.get("categorical", ()),
        *(term["column"] for term in record.terms if term["column"] not in modelled),
    ]
    modelled += comparison.measured
    tallies = {
        name: pair
        for name, pair in comparison.tallies.items()
        if name in modelled or not is_key(pair[0], pair[1], record.rows)
    }
    per_item = record.removed / extent(record)[0] if record.units else 1  # a unit's rows are alike

    def is_real(z: float, tried: int) -> bool:
        return bool(surprise(np.array(z / math.sqrt(per_item))) > ENOUGH + math.log(2 * len(tallies) * tried))

    faults: list[str] = []
    differences, continuous, sampled = [], False, 0
    for name, pair in tallies.items():
        data_type, (removed, rest) = comparison.schema.field(name).type, pair
        seen = sizes[0], rows_in(rest) if name in comparison.sampled else sizes[1]
        sampled = seen[1] if name in comparison.sampled else sampled
        if name != comparison.outcome:
            shared = 1 if name in comparison.with_roles else SHARED
            differences.append(largest_difference(name, data_type, pair, seen, name in codes, fewest, shared, is_real))
        if isinstance(removed, Numbers) and isinstance(rest, Numbers):
            faults += odd_values(name, data_type, removed, rest, name in modelled, fewest, name in comparison.sampled)
            continuous |= len(pooled([removed, rest]).values) > CONTINUOUS
    faults = [duplicates(comparison.contents, sizes, key is not None, continuous), *faults]
    outcome = [side for side in tallies.get(comparison.outcome, ()) if isinstance(side, Numbers)]  # a function has none
    return Contrast(
        [_arm(comparison, arm, pooled(outcome), fewest) for arm in (1, 0) if outcome],
        sorted(filter(None, differences), key=lambda item: (-abs(item.size), item.column))[:SHOWN_DIFFERENCES],
        list(filter(None, faults))[:SHOWN_FAULTS],
        [
            name
            for name in comparison.schema.names
            if name not in (*tallies, key, query["treatment"], comparison.outcome)
        ],
        sampled,
    )


def _arm(comparison: Comparison, arm: int, outcome: Numbers, fewest: int) -> Arm:
    outcomes, name = comparison.outcomes, comparison.arm_names[arm]
    counts = outcomes.counts[:, arm].sum(axis=1).tolist()
    if min(counts) < fewest:
        return Arm(name, counts[REMOVED], counts[REST], [], [])
    means = [figure(mean) for mean in outcomes.totals[:, arm] / counts]
    return Arm(name, counts[REMOVED], counts[REST], bands(outcomes, arm, outcome, fewest), means)
