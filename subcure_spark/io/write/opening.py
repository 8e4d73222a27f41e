"""Choose the kind of folder that a place needs."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from subcure_spark.errors import InputError
from subcure_spark.io.places import local_path, table_name
from subcure_spark.io.write.folders import Folder
from subcure_spark.io.write.local_folder import LocalFolder

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def open_folder(place: str, session: Callable[[], "SparkSession"], inputs: Sequence[str] = ()) -> Folder:
    """`session` gives a Spark session, and is called only for a remote place. What is written comes from `inputs`."""
    if table_name(place) is not None:
        raise InputError(
            f"{place} is a table, and this needs a folder or URI. Only `apply --out` and --history write tables."
        )
    if (path := local_path(place)) is not None:
        return LocalFolder(path, inputs)
    spark = session()
    from subcure_spark.io.write.spark_folder import spark_folder

    return spark_folder(spark, place)
