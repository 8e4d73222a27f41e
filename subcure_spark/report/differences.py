"""Rank the columns by how much the removed rows differ from the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.engine.values import kind_of
from subcure_spark.report.figures import cut, figure, percent, steady, stored
from subcure_spark.report.tallies import Labels, Numbers, Tally, pooled

SMALLEST = 0.1  # the usual threshold for imbalance
BEYOND_CHANCE = 3.0  # standard errors


@dataclass(frozen=True)
class Difference:
    """`size` is the standardised difference: the gap over the root of the two sides' mean variance."""

    column: str
    trait: str
    removed: str
    rest: str
    size: float
    beyond_chance: bool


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
) -> Difference | None:
    """A column's most over-represented value or its shift in the mean, whichever is larger.

    Nothing describes fewer than `fewest` removed rows, or gives away a value that fewer than `shared` rows have.
    """
    removed, rest = tallies
    found = [
        _over_represented(name, label, counts, sizes)
        for label, counts in _levels(removed, rest, data_type)
        if counts[0] >= max(fewest, min(2, sizes[0]))
        and counts[0] * sizes[1] > counts[1] * sizes[0]
        and (sum(counts) >= shared or label == "is missing")
    ]
    if isinstance(removed, Numbers) and isinstance(rest, Numbers) and not coded:
        both = pooled([removed, rest])
        if (
            len(both.values) > 2
            and min(removed.present, rest.present) >= max(fewest, shared)
            and 0 < both.variance < math.inf
        ):
            found.append(_shifted(name, data_type, removed, rest, both))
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
    return Difference(name, trait, removed, rest, size, deviance > BEYOND_CHANCE**2)


def _shifted(name: str, data_type: pa.DataType, removed: Numbers, rest: Numbers, both: Numbers) -> Difference:
    gap = removed.mean - rest.mean
    error = math.sqrt(both.variance * (1 / removed.present + 1 / rest.present))
    digits = 3 + max(0, math.floor(math.log10(max(abs(rest.mean) / (abs(gap) or 1), 1))) - 1)
    means = [
        stored(steady(side.mean), data_type) if kind_of(data_type) == "time" else figure(side.mean, digits)
        for side in (removed, rest)
    ]
    size = _standardised(gap, removed.variance + rest.variance)
    return Difference(name, "mean", means[0], means[1], size, abs(gap) > BEYOND_CHANCE * error)
