"""Join events to their subjects. The joined table has a row for each subject, with a list for each column of events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.identity import check_ids, summarise_ids
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import Scan, Table, contiguous
from subcure_spark.engine.values import decoded, kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.source import Source
from subcure_spark.spec.claim import EVENT
from subcure_spark.spec.names import find_column


@dataclass(frozen=True)
class Joined:
    """`on` and `events_on` spell the key as each table does. `unmatched` counts stray events, and names one."""

    table: Table
    subjects: Source
    events: Source
    on: str
    events_on: str
    unmatched: Callable[[], tuple[int, object]]


def join(subjects: Source, events: Source, on: str, where: str | None) -> Joined:
    """The caller must `release` the table."""
    keys = [
        find_column(on, own.table.schema.names, f"key of the {name}")
        for own, name in ((subjects, "subjects"), (events, "events"))
    ]
    tables = subjects.table, events.table
    kinds = [kind_of(table.schema.field(key).type) for table, key in zip(tables, keys, strict=True)]
    if kinds[0] != kinds[1] or "other" in kinds:
        first, second = (
            f"{table.schema.field(key).type}, such as {_example(table, key)!r},"
            for table, key in zip(tables, keys, strict=True)
        )
        raise InputError(f"The key {on!r} is of type {first} in the subjects, and {second} in the events. Convert one.")
    remedy = "The first table must have one row for each subject, and each subject only once."
    check_ids(
        subjects.table, keys[0], subjects.table.scan(summarise_ids(keys[0]), "checking the subjects"), "key", remedy
    )
    if subjects.table.engine == "local":
        table, unmatched = _nested(*(cast(LocalTable, table).data for table in tables), *keys)
    else:
        from subcure_spark.io.read.spark.events import nested_on_spark

        table, unmatched = nested_on_spark(*tables, keys[0], keys[1], where)
    table.passes = subjects.table.passes + events.table.passes
    table.hold(table.schema.names)
    return Joined(table, subjects, events, keys[0], keys[1], unmatched)


def _example(table: Table, name: str) -> object:
    def lowest(values: list[object]) -> list[object]:
        return sorted((value for value in values if value is not None), key=str)[:1]

    found = table.scan(
        Scan([name], lambda block: lowest(block[name][:100].to_pylist()), lambda parts: lowest(sum(parts, [])))
    )
    return next(iter(found), None)


def _nested(
    subjects: pa.Table, events: pa.Table, on: str, events_on: str
) -> tuple[Table, Callable[[], tuple[int, object]]]:
    known, keys = decoded(contiguous(subjects[on])), decoded(contiguous(events[events_on]))
    if known.type != keys.type:
        is_whole = all(pa.types.is_integer(each.type) for each in (known, keys))
        common = {"text": pa.large_string(), "number": pa.int64() if is_whole else pa.float64()}.get(
            kind_of(known.type)
        )
        known, keys = known.cast(common or known.type), keys.cast(common or known.type)
    owners = pc.index_in(keys, value_set=known).fill_null(len(known)).to_numpy()
    order, ends = np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners, minlength=len(known) + 1))
    offsets, strays = pa.array(np.append(0, ends[:-1])), order[ends[-2] if len(known) else 0 :]
    for name, column in zip(events.schema.names, events.take(order).columns, strict=True):
        subjects = subjects.append_column(EVENT + name, pa.LargeListArray.from_arrays(offsets, contiguous(column)))
    return LocalTable(subjects), lambda: (len(strays), pc.min(keys.take(strays)).as_py())
