"""Signs that the removed rows hold data faults: duplicates, a heap at an extreme, a missing-value code."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import distinct, hash_rows
from subcure_spark.engine.scan import Arrays, each_of, keeping
from subcure_spark.engine.values import kind_of
from subcure_spark.io.read.cells.numbers import FEW_VALUES, is_code
from subcure_spark.report.figures import percent, stored
from subcure_spark.report.rest_sample import lowest
from subcure_spark.report.split import REMOVED, REST, Split, SplitKernel
from subcure_spark.report.tallies import Numbers, pooled
from subcure_spark.results.wording import rows
from subcure_spark.spec.roles import SHARED

MOST_CONTENTS = 32_768
NOTABLE_SHARE = 0.1  # of the removed rows
ENRICHED = 3.0  # times the share among the rest


Contents = tuple[np.ndarray, np.ndarray]  # the lowest hashes of the rows' contents, and their counts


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
        f"Duplicates: {shares[0]} of the removed rows repeat another removed row in every column"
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
            f"{name} is {stored(value, data_type)} in {here:,} of the {rows(sizes[0])} removed "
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
