"""A column as the few predicates that the scan tries on it. None gives away a value that few rows have."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.ranking import top
from subcure_spark.engine.values import as_floats, checked_text, factorise, kind_of
from subcure_spark.errors import InputError
from subcure_spark.problem.statement import Problem
from subcure_spark.search.drivers.sample import ScoredSample
from subcure_spark.search.patterns.language import KEY_NAME
from subcure_spark.search.patterns.lattice import DAYS_WRITABLE, Axis
from subcure_spark.search.patterns.predicates import family
from subcure_spark.spec.query import SHARED

MOST_LEVELS = 5_000  # of a column of labels. The others are its rarest
MOST_EXACT = 256  # values of a column of numbers that are each tried
_TAIL = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.33, 0.42])
QUANTILES = np.concatenate([_TAIL, [0.5], 1 - _TAIL[::-1]])


def axes_of(problem: Problem, sample: ScoredSample, names: Sequence[str]) -> list[Axis]:
    """Of those columns that have a predicate."""
    keys = {*problem.query.categorical, *problem.encoding.clusters, problem.encoding.unit}
    axes = []
    for name in names:
        values = sample.block[name]
        is_code = name in keys or KEY_NAME.search(name) or pa.types.is_dictionary(problem.table.schema.field(name).type)
        if family(values.type) in ("text", "boolean") or (is_code and family(values.type) == "integer"):
            axis = _labelled(name, values, sample.counts)
        else:
            axis = _binned(name, values, sample)
        axes += [axis] if axis is not None and axis.writable.any() else []
    return axes


def _labelled(name: str, array: pa.Array, counts: np.ndarray) -> Axis | None:
    codes, values = factorise(array)
    sizes = np.bincount(codes + 1, counts, len(values) + 1)[1:]
    common = top(np.where(sizes >= SHARED, sizes, -np.inf), MOST_LEVELS)
    try:
        labels = checked_text(name, values.take(common))
    except InputError:
        return None
    order = pc.sort_indices(labels).to_numpy()
    ranks = np.full(len(values) + 1, -1)
    ranks[common[order]] = np.arange(len(order))
    return Axis(name, labels.take(order), ranks[codes], np.ones(len(order), bool), ordered=False)


def _binned(name: str, array: pa.Array, sample: ScoredSample) -> Axis | None:
    """Rank 2i + 1 is the i-th edge itself, and the even ranks lie between the edges."""
    numbers = as_floats(array)
    glance = np.flatnonzero(np.isfinite(numbers[:20_000]))  # the rows are in the order of a hash
    if not len(glance):
        return None
    values, places = np.unique(numbers[glance], return_inverse=True)
    common = values[np.bincount(places, sample.counts[glance]) >= SHARED]
    reach = np.cumsum(np.bincount(places, sample.copies[glance]))
    quantiles = values[np.searchsorted(reach, QUANTILES * reach[-1]).clip(max=len(values) - 1)]
    edges = np.union1d(common if len(common) <= MOST_EXACT else [], _round(quantiles, array.type))
    edges = edges[(edges >= values[0]) & (edges <= values[-1])]
    stored = _as_stored(edges, array.type)
    edges = as_floats(stored)  # as a predicate will compare them
    below = np.searchsorted(edges, numbers)
    ranks = np.where(np.isnan(numbers), -1, 2 * below + (np.append(edges, np.nan)[below] == numbers))
    slots = np.arange(2 * len(edges) + 1)
    shown = stored.take(np.minimum(slots // 2, len(edges) - 1)) if len(edges) else stored
    return Axis(name, shown, ranks, slots[: len(shown)] % 2 == 1, ordered=True)


def _round(quantiles: np.ndarray, kind: pa.DataType) -> np.ndarray:
    """To about a tenth of the distance from their neighbours. Times become whole days, or whole hours."""
    quantiles = np.unique(quantiles)
    if kind_of(kind) == "time":
        hours = 24 if pa.types.is_timestamp(kind) and np.ptp(quantiles) < 7 else 1
        days = np.floor(quantiles * hours) / hours
        return days[(days >= DAYS_WRITABLE[0]) & (days < DAYS_WRITABLE[1])]
    if len(quantiles) < 2:
        return quantiles[:0]
    places = -np.floor(np.log10(np.gradient(quantiles))).clip(-300, 300).astype(int)
    places = np.minimum(places, 0 if pa.types.is_integer(kind) else getattr(kind, "scale", 300))
    return np.array([round(value, count) for value, count in zip(quantiles.tolist(), places.tolist(), strict=True)])


def _as_stored(edges: np.ndarray, kind: pa.DataType) -> pa.Array:
    if pa.types.is_timestamp(kind):
        ticks = np.rint(edges * 86_400).astype(np.int64)
        return pc.unique(pa.array(ticks).cast(pa.timestamp("s", kind.tz)))
    if pa.types.is_date(kind):
        return pa.array(edges.astype(np.int32)).cast(pa.date32())
    return pa.array(edges[np.abs(edges) < 2**53].astype(np.int64) if pa.types.is_integer(kind) else edges)
