"""The changes of typed.py, made to a DataFrame. Results keep the values that the DataFrame had."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import FloatType, NumericType, StringType

from subcure_spark.engine.shipping import ship_package
from subcure_spark.engine.spark import SparkTable
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.strings import SPACES
from subcure_spark.io.read.typed_tables import Changes, cells_of, missing_numbers, number_columns
from subcure_spark.spec.names import distinct_names
from subcure_spark.spec.read_options import ReadOptions


class ChangedFrame(NamedTuple):
    """`whole` is `seen` with the original columns beside it. `restore` takes it back to those."""

    seen: DataFrame
    whole: DataFrame
    restore: Callable[[DataFrame], DataFrame]
    guesses: dict[str, Any]


def changed_frame(frame: DataFrame, changes: Changes, options: ReadOptions) -> ChangedFrame:
    names = distinct_names(frame.columns)
    plain = frame.toDF(*(f"c{i}" for i in range(len(names))))  # safe from dots and letter case
    stored = {name: F.col(f"c{i}") for i, name in enumerate(names)}
    values = dict(stored)
    for name, (column, *path) in changes.fields.items():
        values[name] = stored[column]
        for step in path:
            values[name] = values[name].getField(step)

    def selected(columns: dict[str, SparkColumn]) -> DataFrame:
        return plain.select(*(value.alias(name) for name, value in columns.items()))

    columns: list[Column] = []
    guesses: dict[str, Any] = {}
    if changes.numbers:
        texts = SparkTable(selected({name: values[name] for name in changes.numbers}))
        columns, guesses = number_columns(texts, changes, options)
    types = {field.name: field.dataType for field in selected(values).schema}
    ship_package(frame.sparkSession)
    values |= {column.name: _as_numbers(column)(values[column.name]) for column in columns}
    gapped = (name for name in changes.gapped if isinstance(types[name], NumericType | StringType))  # not an interval
    values |= {name: _without_missing(values[name], types[name], options) for name in gapped}
    kept = {f"\0{i}": stored[name] for i, name in enumerate(names) if values[name] is not stored[name]}
    order = [*values, *kept]
    places = [order.index(f"\0{i}") if f"\0{i}" in kept else i for i in range(len(names))]

    def restore(rows: DataFrame) -> DataFrame:
        numbered = rows.toDF(*(f"c{i}" for i in range(len(order))))
        return numbered.select(*(f"c{place}" for place in places)).toDF(*frame.columns)

    return ChangedFrame(selected(values), selected(values | kept), restore, guesses)


def _as_numbers(column: Column) -> Callable[[SparkColumn], SparkColumn]:
    def convert(texts):  # type: ignore[no-untyped-def]  # Spark would read annotations as the kind of function
        numbers = column(cells_of(pa.array(texts, pa.string(), from_pandas=True)))
        return numbers.cast(pa.float64(), safe=False).to_pandas()

    return F.pandas_udf(convert, "double")  # type: ignore[call-overload]


def _without_missing(values: SparkColumn, kind: Any, options: ReadOptions) -> SparkColumn:
    spellings = options.missing or ()
    if isinstance(kind, StringType):
        gaps = F.lower(F.btrim(values, F.lit(SPACES))).isin([spelling.lower() for spelling in spellings])
    else:
        common = "float" if isinstance(kind, FloatType) else "double"
        gaps = values.cast(common).isin([F.lit(code).cast(common) for code in missing_numbers(spellings)])
    return F.when(~gaps, values)
