"""Join events to their subjects. The joined table has a row for each subject, with a list for each column of events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import pyarrow.compute as pc

from subcure_spark.engine.identity import check_ids, summarise_ids
from subcure_spark.engine.local import LocalTable, nested
from subcure_spark.engine.scan import Scan, Table
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.source import Source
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
    table: Table
    if isinstance(left := subjects.table, LocalTable):
        data, strays = nested(left.data, cast(LocalTable, events.table).data, *keys)
        table, unmatched = LocalTable(data), lambda: (len(strays), pc.min(strays).as_py())
    else:
        from subcure_spark.engine.spark.nested import NestedTable

        table = NestedTable(left, events.table, keys[0], keys[1], where)
        unmatched = table.unmatched
    table.passes = left.passes + events.table.passes
    return Joined(table, subjects, events, keys[0], keys[1], unmatched)


def _example(table: Table, name: str) -> object:
    def lowest(values: list[object]) -> list[object]:
        return sorted((value for value in values if value is not None), key=str)[:1]

    found = table.scan(
        Scan([name], lambda block: lowest(block[name][:100].to_pylist()), lambda parts: lowest(sum(parts, [])))
    )
    return next(iter(found), None)
