"""Arrow columns as NumPy arrays, the same from every engine and file, and columns that are computed when asked for."""

from collections.abc import Iterable
from typing import Any, Literal, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.errors import InputError

Level = Any  # a category as Python holds it: text, a number, a boolean or a date
Kind = Literal["number", "boolean", "text", "time", "other"]
COLLATED = b"collated"  # in the metadata of a text field that Spark does not compare byte by byte
_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def kind_of(data_type: pa.DataType) -> Kind:
    types = pa.types
    if types.is_dictionary(data_type):
        return kind_of(data_type.value_type)
    if types.is_boolean(data_type):
        return "boolean"
    if types.is_integer(data_type) or types.is_floating(data_type) or types.is_decimal(data_type):
        return "number"
    if types.is_null(data_type):
        return "number"
    if str(data_type) in ("string", "large_string", "string_view"):
        return "text"
    if types.is_date(data_type) or types.is_timestamp(data_type) or types.is_duration(data_type):
        return "time"
    return "other"


def decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def as_floats(array: pa.Array) -> np.ndarray:
    """Numbers and booleans as they are, and times in days since 1970. Missing values are NaN."""
    array = decoded(array)
    per_day = 1.0
    if pa.types.is_date(array.type):
        array = array.cast(pa.date32()).view(pa.int32())
    elif kind_of(array.type) == "time":
        per_day, array = _TICKS_PER_DAY[array.type.unit], array.view(pa.int64())
    elif pa.types.is_decimal(array.type):
        array = array.cast(pa.string())  # the direct cast does not give the nearest double
    if pa.types.is_integer(array.type) and not array.null_count:
        floats = array.to_numpy().astype(float)  # quicker than Arrow's cast
    else:
        floats = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return floats if per_day == 1 else floats / per_day


def is_present(array: pa.Array) -> np.ndarray:
    """False for null and for NaN."""
    if pa.types.is_dictionary(array.type) and not array.dictionary.null_count:
        array = array if kind_of(array.type) == "text" else decoded(array)
    else:
        array = decoded(array)
    if pa.types.is_floating(array.type):
        return ~np.isnan(as_floats(array))
    return array.is_valid().to_numpy(zero_copy_only=False) if array.null_count else np.ones(len(array), bool)


def checked_text(name: str, array: pa.Array) -> pa.Array:
    """Spark and Parquet take any bytes for text."""
    try:
        array.validate(full=kind_of(array.type) == "text")
    except pa.ArrowInvalid:
        raise InputError(
            f"Column {name!r} holds bytes that are not UTF-8. Convert them, as with Spark's "
            "decode(binary(column), 'ISO-8859-1'), or leave the column out."
        ) from None
    return array


def shown_texts(array: pa.Array) -> list[str]:
    """Bytes that are not UTF-8 become escapes, and a null is empty."""
    cells = array.cast(pa.large_string()).cast(pa.large_binary()).to_pylist()
    return [(cell or b"").decode(errors="backslashreplace") for cell in cells]


def factorise(array: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Codes into the column's distinct values, and those values. A null has code -1."""
    if not pa.types.is_dictionary(array.type):
        array = pc.dictionary_encode(array.cast(pa.float64()) if pa.types.is_null(array.type) else array)
    codes = array.indices.cast(pa.int32())
    return (codes.fill_null(-1) if codes.null_count else codes).to_numpy(), array.dictionary


def codes_in(array: pa.Array, code_of: dict[Level, int]) -> np.ndarray:
    """Each value's entry in `code_of`, or -1."""
    stored = array.indices if pa.types.is_dictionary(array.type) else array
    if stored.type == pa.int8() and not array.null_count:  # a byte is its own code
        values = range(128) if stored is array else array.dictionary.to_pylist()[:128]
        negatives = range(-128, 0) if stored is array else ()
        return np.array([code_of.get(value, -1) for value in (*values, *negatives)], np.intp).take(stored.to_numpy())
    codes, distinct = factorise(array)
    return np.array([*(code_of.get(value, -1) for value in distinct.to_pylist()), -1], np.intp).take(codes)


class Computation(Protocol):
    """A hashable block recipe that gives an Arrow array."""

    @property
    def sources(self) -> tuple[str, ...]: ...

    def __call__(self, block: Any) -> pa.Array: ...


class Derived(str):
    """A name that carries its computation, so it can stand wherever a column's name does. No stored column has it."""

    computation: Computation
    type: pa.DataType

    def __new__(cls, name: str, computation: Computation, data_type: pa.DataType) -> "Derived":
        column = super().__new__(cls, name)
        column.computation, column.type = computation, data_type
        return column

    def __reduce__(self) -> tuple:
        return Derived, (str.__str__(self), self.computation, self.type)

    def __str__(self) -> str:
        return self


def sources_of(names: Iterable[str]) -> tuple[str, ...]:
    """The stored columns that it takes to read these."""
    groups = (name.computation.sources if isinstance(name, Derived) else (name,) for name in names)
    return tuple(dict.fromkeys(source for group in groups for source in group))


def with_derived(schema: pa.Schema, names: Iterable[str]) -> pa.Schema:
    """The schema, and after it those of the names that are derived."""
    derived = [pa.field(name, name.type) for name in names if isinstance(name, Derived)]
    return pa.schema([*schema, *derived]) if derived else schema


def identity_of(name: str) -> tuple[str, object]:
    """Two formulas may give one name to different computations."""
    return name, name.computation if isinstance(name, Derived) else None
