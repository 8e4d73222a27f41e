"""The changes of io/read/typed.py, made to a DataFrame. Results keep the values that the DataFrame had."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, reduce
from operator import getitem
from typing import Any, NamedTuple, cast

import pyarrow as pa
from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import FloatType, NumericType, StringType

from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import setting
from subcure_spark.engine.spark.shipping import ship_package
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.strings import SPACES
from subcure_spark.io.read.source import Source
from subcure_spark.io.read.typed import Changes, Hold, TypedReading, converted, missing_numbers, refuse_repeated
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.levels import Declaration
from subcure_spark.spec.names import distinct_names
from subcure_spark.spec.read_options import ReadOptions


def typed_on_spark(source: Source, options: ReadOptions, needs: ColumnRoles, hold: Hold | None) -> Source:
    stored, where, passes = cast(SparkTable, source.table), needs.where, source.table.passes
    refuse_repeated(stored.frame.columns, needs)
    rows_of = cache(lambda among: stored if among is None else stored.filtered(among))

    def view(paths: Mapping[str, tuple[str, ...]], among: str | None) -> Table:
        if hold is None or among != where or any(len(path) > 1 for path in paths.values()):
            return view_of(rows_of(among), paths)
        with suppress(InputError):  # the question may fit the table only once that is changed
            hold(rows_of(where), source.declared)
        held.callback(rows_of(where).release)
        return rows_of(where)

    with ExitStack() as held:
        typed = TypedReading(source, view, options)
        if changes := typed(needs):
            seen, whole, restore = changed_frame(stored.frame, changes, options)
            table = SparkTable(seen, where, stored.stored_bytes)
            source = replace(source, table=table, original=SparkTable(whole, where), restore=restore)
        else:
            source = replace(source, table=rows_of(where))
            held.pop_all()
    if "format" not in source.guesses:  # a file is read alike on both engines
        zone = setting(stored.session(), "spark.sql.session.timeZone")
        instants = (item.name for item in source.table.schema if getattr(item.type, "tz", None))
        source = replace(source, declared=dict.fromkeys(instants, Declaration(zone=zone)))
    source.table.passes = passes + typed.passes
    return typed.accounted(source, changes, stored.frame.columns)


class ChangedFrame(NamedTuple):
    """`whole` is `seen` with the original columns beside it. `restore` takes it back to those."""

    seen: DataFrame
    whole: DataFrame
    restore: Callable[[DataFrame], DataFrame]


def _by_name(frame: DataFrame, paths: Mapping[str, tuple[str, ...]]) -> tuple[DataFrame, dict[str, SparkColumn]]:
    """The frame under names that are safe from dots and letter case, and its columns at these paths."""
    aliases = {name: f"c{i}" for i, name in enumerate(distinct_names(frame.columns))}
    columns = {name: reduce(getitem, path, F.col(aliases[first])) for name, (first, *path) in paths.items()}
    return frame.toDF(*aliases.values()), columns


def view_of(table: SparkTable, paths: Mapping[str, tuple[str, ...]]) -> SparkTable:
    plain, columns = _by_name(table.frame if table.where is None else table.frame.where(table.where), paths)
    return SparkTable(plain.select(*(value.alias(name) for name, value in columns.items())), None, table.stored_bytes)


def changed_frame(frame: DataFrame, changes: Changes, options: ReadOptions) -> ChangedFrame:
    names = distinct_names(frame.columns)
    plain, stored = _by_name(frame, {**{name: (name,) for name in names}, **changes.fields})
    values = dict(stored)
    for name in changes.collated:  # of the spellings that Spark takes for one, the first stands for all
        label, first = (f"{part}_{names.index(name)}" for part in ("label", "first"))
        spellings = plain.groupBy(stored[name].alias(label)).agg(
            F.min(F.collate(stored[name], "UTF8_BINARY")).alias(first)
        )
        plain, values[name] = plain.join(spellings, stored[name] == F.col(label), "left"), F.col(first)

    def selected(columns: dict[str, SparkColumn]) -> DataFrame:
        return plain.select(*(value.alias(name) for name, value in columns.items()))

    types = {field.name: field.dataType for field in selected(stored).schema}
    numbers = [column.name for column in changes.texts if kind_of(column.type) != "text"]
    ship_package(frame.sparkSession)
    values |= {column.name: _converting(column)(values[column.name]) for column in changes.texts}
    gapped = (name for name in changes.gapped if isinstance(types[name], NumericType | StringType))  # not an interval
    values |= {name: _without_missing(values[name], types[name], options) for name in gapped}
    values |= {
        name: F.nanvl(F.coalesce(values[name].cast("double"), F.lit(0.0)), F.lit(0.0)) for name in changes.zeroed
    }
    collations = {name: getattr(types[name], "collation", "") for name in changes.collated}  # for --where
    values |= {name: F.collate(values[name], own) for name, own in collations.items() if name not in numbers}
    kept = {f"\0{i}": stored[name] for i, name in enumerate(names) if values[name] is not stored[name]}
    order = [*values, *kept]
    places = [order.index(f"\0{i}") if f"\0{i}" in kept else i for i in range(len(names))]

    def restore(rows: DataFrame) -> DataFrame:
        numbered = rows.toDF(*(f"c{i}" for i in range(len(order))))
        return numbered.select(*(f"c{place}" for place in places)).toDF(*frame.columns)

    return ChangedFrame(selected(values), selected(values | kept), restore)


def _converting(column: Column) -> Callable[[SparkColumn], SparkColumn]:
    kind = pa.float64() if kind_of(column.type) in ("number", "boolean") else column.type

    def convert(texts):  # type: ignore[no-untyped-def]  # Spark would read annotations as the kind of function
        return converted(column, pa.array(texts, pa.string(), from_pandas=True)).cast(kind, safe=False).to_pandas()

    return F.pandas_udf(convert, from_arrow_type(kind, prefer_timestamp_ntz=True))  # type: ignore[call-overload]


def _without_missing(values: SparkColumn, kind: Any, options: ReadOptions) -> SparkColumn:
    spellings = options.missing or ()
    if isinstance(kind, StringType):
        gaps = F.lower(F.btrim(values, F.lit(SPACES))).isin([spelling.lower() for spelling in spellings])
    else:
        common = "float" if isinstance(kind, FloatType) else "double"
        gaps = values.cast(common).isin([F.lit(code).cast(common) for code in missing_numbers(spellings)])
    return F.when(~gaps, values)
