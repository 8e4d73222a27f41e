"""Choose the column by which the table is grouped, so that tasks can finish its levels, clusters or units."""

from dataclasses import replace
from functools import partial

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.fixed.projection import MOST_DENSE
from subcure_spark.engine.by_key import Buckets, ByKey, Grouping, Keyed, Reducing, distinct_keys, finest, has_many_keys
from subcure_spark.engine.hashing import mix, value_words
from subcure_spark.engine.scan import Block, Scan, Table, each_of
from subcure_spark.spec.limits import LIMITS

LEVEL_COST = 4  # of a coded level, in keys whose totals come to the driver
SAMPLED_KEYS = 1_024


def arrange(table: Table, encoding: Encoding, buckets: Buckets, codes_all: bool) -> Grouping | None:
    """Groups the table if a column has many keys. `codes_all` says that no fixed effect is removed in the tasks."""
    if encoding.needs_whole_units:  # which lie within their clusters
        unit = str(encoding.unit)
        home = next((name for name in encoding.clusters if has_many_keys(buckets[name])), unit)
        table.group(chosen := replace(Grouping.of(home, buckets[home], False), nested=(unit,) * (home != unit)))
        return chosen
    effect = finest(encoding.fixed_effects, buckets) if encoding.fixed_effects and not codes_all else None
    effect = effect if effect is not None and np.count_nonzero(buckets[effect]) > LIMITS.coded_levels else None
    keys = [name for name in (encoding.unit, *encoding.clusters) if name is not None and has_many_keys(buckets[name])]
    groupings = {name: Grouping.of(name, buckets[name]) for name in filter(None, [effect, *keys])}
    if not groupings:
        return None
    names = tuple(groupings)
    chosen = groupings[names[0]]
    if len(names) > 1:
        kernel = each_of([_sample_keys(encoding, name, names) for name in names])
        samples = dict(zip(names, table.scan(kernel, "comparing the columns of keys"), strict=True))
        costs = {name: _count(samples[name]) * (name in keys) for name in names}
        if effect is not None:
            is_iterated = distinct_keys(buckets[effect]) > MOST_DENSE
            costs[effect] += max(LEVEL_COST * _count(samples[effect]), LIMITS.iterated_cost * is_iterated)

        def seem_nested(outer: str) -> list[str]:
            return [name for name in names if name != outer and not _straddling(samples[name])[names.index(outer)]]

        def saving(name: str) -> float:
            spread = buckets[name] @ groupings[name].is_spread / buckets[name].sum()
            return costs[name] + (1 - spread) * sum(costs[inner] for inner in seem_nested(name))

        home = max(names, key=saving)
        nested = tuple(name for name in seem_nested(home) if _is_nested(table, encoding, groupings[name], home))
        chosen = replace(groupings[home], nested=nested)
    table.group(chosen)
    return chosen


def _ranges(encoding: Encoding, column: str, others: tuple[str, ...], block: Block) -> ByKey:
    """By the hash of each key of the column: the lowest hashes of the `others`, and then minus the highest."""
    positions = encoding.positions(block)
    own, *hashes = (mix(value_words(block[name]))[positions] for name in (column, *others))
    lines = [(each >> np.uint64(11)).astype(float) for each in hashes]
    return ByKey.of(Keyed.of(own), lows=[*lines, *(-line for line in lines)])


def _straddling(ranges: ByKey) -> np.ndarray:
    """For each other column, the keys that lie in several of its own."""
    lowest, negated = np.split(ranges.lows, 2)
    return np.count_nonzero(lowest != -negated, axis=1)


def _sample_keys(encoding: Encoding, column: str, others: tuple[str, ...]) -> Scan[ByKey]:
    """The `_ranges` of the keys of lowest hash."""

    def lowest(parts: list[ByKey]) -> ByKey:
        found = ByKey.total(parts)
        return found.take(np.arange(min(len(found.keys), SAMPLED_KEYS)))

    return Scan(encoding.columns, lambda block: lowest([_ranges(encoding, column, others, block)]), lowest)


def _count(sample: ByKey) -> float:
    return len(sample.keys) if len(sample.keys) < SAMPLED_KEYS else SAMPLED_KEYS * 2.0**64 / float(sample.keys[-1])


def _is_nested(table: Table, encoding: Encoding, inner: Grouping, outer: str) -> bool:
    """Takes a shuffle and a pass."""
    table.group(inner)
    kernel = Reducing(inner.column, encoding.columns, partial(_ranges, encoding, inner.column, (outer,)), _straddling)
    return not kernel.over(table, f"checking that each {inner.column} has one {outer}")[0]
