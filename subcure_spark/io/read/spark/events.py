"""The join of io/read/events.py, on Spark."""

from collections.abc import Callable
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from subcure_spark.engine.scan import Table
from subcure_spark.engine.spark.arrow import travelling_type
from subcure_spark.engine.spark.table import SparkTable
from subcure_spark.spec.claim import EVENT


def nested_on_spark(
    subjects: Table, events: Table, on: str, events_on: str, where: str | None
) -> tuple[Table, Callable[[], tuple[int, object]]]:
    """A list is sorted where Spark can, so that its sum is the same whenever it is computed."""
    left, right = _numbered(subjects, "s"), _numbered(events, "e")
    key, events_key = F.col(f"s{subjects.schema.names.index(on)}"), F.col(f"e{events.schema.names.index(events_on)}")
    listed = F.collect_list(F.struct(*right.columns))
    is_orderable = "map<" not in right.schema.simpleString()
    grouped = right.where(events_key.isNotNull()).repartition(events_key).groupBy(events_key.alias("key"))
    lists = grouped.agg((F.sort_array(listed) if is_orderable else listed).alias("events"))
    own = F.coalesce("events", F.array().cast(lists.schema["events"].dataType))
    frame = left.join(lists, key == F.col("key"), "left").select(*left.columns, *(own[name] for name in right.columns))

    def unmatched() -> tuple[int, object]:
        (found,) = right.join(left, key == events_key, "left_anti").agg(F.count("*"), F.min(events_key)).collect()
        return found[0], found[1]

    return SparkTable(
        frame.toDF(*subjects.schema.names, *(EVENT + name for name in events.schema.names)), where
    ), unmatched


def _numbered(table: Table, prefix: str) -> DataFrame:
    """Under names that are safe, and in the types in which the columns travel."""
    frame = cast(SparkTable, table).frame
    frame = frame.toDF(*(f"{prefix}{i}" for i in range(len(frame.columns))))
    return frame.select(*(F.col(own.name).cast(travelling_type(own.dataType)).alias(own.name) for own in frame.schema))
