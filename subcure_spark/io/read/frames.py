"""A frame in memory as an Arrow table. Rows keep their positions, so results are rows of the frame itself."""

from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from subcure_spark.engine.local import LocalTable, Presenting
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.formats.parquet import common_type
from subcure_spark.io.read.source import Guesses, Source
from subcure_spark.io.read.typed import categorical_columns, declarations, refuse_repeated
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.names import distinct_names, listing, matching_columns

_UNCONVERTIBLE = (pa.ArrowException, OverflowError, TypeError, ValueError)


def read_frame(data: Any, needs: ColumnRoles) -> Source:
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and type(data).__name__ in ("DataFrame", "LazyFrame"):
        return _from_polars(data.collect() if hasattr(data, "collect") else data, needs)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _from_arrow(pa.Table.from_batches([data]) if isinstance(data, pa.RecordBatch) else data, needs)
    import pandas as pd

    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"Cannot audit a {library}.{type(data).__name__}. "
            "Pass a Spark, pandas or Polars DataFrame, an Arrow table, or a path."
        )
    return _from_pandas(data, needs)


def _from_arrow(table: pa.Table, needs: ColumnRoles) -> Source:
    def rows(mask: np.ndarray) -> pa.Table:
        columns = (_without_views(column).filter(pa.array(mask)).cast(column.type) for column in table.columns)
        return pa.Table.from_arrays(list(columns), schema=table.schema)

    names, categorical = table.column_names, categorical_columns(table.schema)
    presenting = Presenting(rows, lambda small: small)
    return _converted(names, table.columns, _without_views, methodcaller("to_pylist"), presenting, needs, categorical)


def _from_polars(frame: Any, needs: ColumnRoles) -> Source:
    import polars

    frame = frame.clone()

    def convert(series: Any) -> pa.Array:
        if series.dtype == polars.Object:
            return pa.array(series.to_list())
        return _without_views(series.to_arrow())

    enums = [name for name, kind in frame.schema.items() if kind == polars.Enum]
    presenting = Presenting(lambda mask: frame.filter(polars.Series(mask)), polars.from_arrow)
    return _converted(frame.columns, frame.get_columns(), convert, methodcaller("to_list"), presenting, needs, enums)


def _from_pandas(frame: Any, needs: ColumnRoles) -> Source:
    """An index level becomes a column if it has a role."""
    import pandas as pd

    frame = frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)  # the user may change theirs in place
    names, columns = list(map(str, frame.columns)), [frame.iloc[:, i] for i in range(frame.shape[1])]
    levels = {level: i for i, level in enumerate(frame.index.names) if level is not None and level not in names}
    for level in (level for level in levels if level in needs.names):
        names.append(level)
        columns.append(pd.Series(frame.index.get_level_values(levels[level])))

    def convert(series: Any) -> pa.Array:
        return _without_views(pa.array(_without_exotic_types(series), from_pandas=True))

    def listed(series: Any) -> list[object]:
        return series.astype(object).where(series.notna(), None).tolist()

    kinds = pd.CategoricalDtype | pd.IntervalDtype | pd.PeriodDtype
    categorical = [name for name, column in zip(names, columns, strict=True) if isinstance(column.dtype, kinds)]
    presenting = Presenting(lambda mask: frame.iloc[np.flatnonzero(mask)].copy(), methodcaller("to_pandas"))
    return _converted(names, columns, convert, listed, presenting, needs, categorical, list(levels))


def _converted(
    names: Sequence[str],
    columns: Sequence[Any],
    convert: Callable[[Any], pa.Array],
    listed: Callable[[Any], list[object]],
    presenting: Presenting,
    needs: ColumnRoles,
    categorical: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> Source:
    """A column that Arrow or Parquet cannot hold becomes text. The `optional` columns are there only with a role."""
    refuse_repeated(names, needs)
    arrays, mixed = {}, {}
    for name, column in zip(distinct_names(names), columns, strict=True):
        try:
            arrays[name] = _storable(convert(column))
        except _UNCONVERTIBLE:
            values = listed(column)
            mixed[name] = list({type(value): value for value in values if value is not None}.values())
            arrays[name] = pa.array([None if value is None else _text(value) for value in values], pa.string())

    def refuse_mixed(some: ColumnRoles) -> None:
        for name in (found for typed in some.modelled for found in matching_columns(typed, list(mixed))):
            raise InputError(f"Column {name!r} mixes types, such as {listing(mixed[name])}. Convert it to one.")

    def again(other: ColumnRoles) -> Guesses | None:
        refuse_repeated(names, other)
        refuse_mixed(other)
        return {} if all((name in other.names) == (name in needs.names) for name in optional) else None

    refuse_mixed(needs)
    notes = [f"Columns of mixed types are saved as text: {listing(mixed)}."] * bool(mixed)
    table = pa.table(arrays)
    declared = declarations(table, [*categorical, *categorical_columns(table.schema)])
    return Source(LocalTable(table, presenting), declared, remarks=notes).guessing({}, again)


def _text(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def _without_views(array: pa.Array) -> pa.Array:
    """Arrow cannot take or filter its view types."""
    if "_view" not in str(array.type):
        return array
    if pa.types.is_dictionary(array.type):
        return array.cast(pa.dictionary(array.type.index_type, common_type(array.type)))
    return array.cast(common_type(array.type))


def _storable(array: pa.Array) -> pa.Array:
    if kind_of(array.type) == "other":
        pq.write_table(pa.table({"column": array[:1]}), pa.BufferOutputStream())
    return array


def _without_exotic_types(column: Any) -> Any:
    """Sparse dummies become dense, and bins from `pd.cut` and periods become their labels."""
    import pandas as pd

    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.IntervalDtype | pd.PeriodDtype):
        column = column.astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(
        column.cat.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return column.cat.rename_categories(column.cat.categories.astype(str))
    return column
