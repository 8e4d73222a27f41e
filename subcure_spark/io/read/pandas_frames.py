"""A pandas frame as an Arrow table. Rows keep their positions, so the index may be anything."""

import pandas as pd
import pyarrow as pa

from subcure_spark.errors import InputError
from subcure_spark.io.read.loaded import Account, Loaded
from subcure_spark.spec.names import listing, matching_columns
from subcure_spark.spec.needs import Needs

_UNCONVERTIBLE = (pa.ArrowException, OverflowError, TypeError)


def is_pandas(data: object) -> bool:
    return isinstance(data, pd.DataFrame)


def arrow_from_pandas(frame: pd.DataFrame, needs: Needs) -> Loaded:
    """An index level becomes a column if it has a role."""
    columns = {str(name): frame.iloc[:, i].array for i, name in enumerate(frame.columns)}
    levels = {level: i for i, level in enumerate(frame.index.names) if level is not None and level not in columns}
    columns |= {level: frame.index.get_level_values(i).array for level, i in levels.items() if level in needs.names}
    plain = pd.DataFrame(
        {name: _without_exotic_types(pd.Series(values)) for name, values in columns.items()}, copy=False
    )
    mixed: list[str] = []
    notes: list[str] = []

    def modelled_and_mixed(some: Needs) -> list[str]:
        return [column for name in some.modelled for column in matching_columns(name, list(columns)) if column in mixed]

    def for_needs(other: Needs) -> Account | None:
        same_levels = all((level in other.names) == (level in needs.names) for level in levels)
        return ({}, notes) if same_levels and not modelled_and_mixed(other) else None

    try:
        return Loaded(pa.Table.from_pandas(plain, preserve_index=False), for_needs=for_needs)
    except _UNCONVERTIBLE:
        mixed += [name for name in plain if not _converts(plain[name])]
    for name in modelled_and_mixed(needs):
        examples = {type(value): value for value in plain[name].dropna()}
        raise InputError(f"Column {name!r} mixes types, such as {listing(examples.values())}. Convert it to one.")
    for name in mixed:
        plain[name] = plain[name].astype(object).map(str, na_action="ignore")
    notes.append(f"Columns of mixed types are saved as text: {listing(mixed)}.")
    return Loaded(pa.Table.from_pandas(plain, preserve_index=False), notes=notes, for_needs=for_needs)


def _without_exotic_types(column: pd.Series) -> pd.Series:
    """Sparse dummies become dense, and bins from `pd.cut` and periods become their labels."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.IntervalDtype | pd.PeriodDtype):
        column = column.astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(
        column.cat.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return column.cat.rename_categories(column.cat.categories.astype(str))
    return column


def _converts(column: pd.Series) -> bool:
    try:
        pa.array(column, from_pandas=True)
    except _UNCONVERTIBLE:
        return False
    return True
