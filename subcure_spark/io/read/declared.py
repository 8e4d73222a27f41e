"""The orders of levels and the time zones that Arrow and Parquet columns declare."""

import pyarrow as pa

from subcure_spark.engine.scan import contiguous
from subcure_spark.engine.values import kind_of
from subcure_spark.spec.levels import Declaration


def categorical_columns(schema: pa.Schema) -> list[str]:
    """pandas categoricals and Polars enums. Any other dictionary is only a way to store values."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    of_pandas = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    return [field.name for field in schema if field.name in of_pandas or getattr(field.type, "ordered", False)]


def declarations(table: pa.Table, categorical: list[str]) -> dict[str, Declaration]:
    """One row is enough, as its dictionaries have all the levels. Parquet keeps no order of numeric levels."""
    found = {field.name: Declaration(zone=field.type.tz) for field in table.schema if getattr(field.type, "tz", None)}
    for name in table.column_names:
        kind = table[name].type
        if name in categorical or (pa.types.is_dictionary(kind) and kind_of(kind) != "text"):
            column = contiguous(table[name])
            is_listed = name in categorical and pa.types.is_dictionary(kind) and kind_of(kind) != "other"
            found[name] = Declaration(True, tuple(column.dictionary.drop_null().to_pylist()) if is_listed else ())
    return found
