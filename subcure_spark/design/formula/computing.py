"""Block recipes that compute a formula's variables and terms. A value that is not finite becomes a missing one."""

import re
from dataclasses import dataclass
from datetime import datetime, timezone
from decimal import Decimal
from functools import reduce
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.hashing import combine, value_words
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import Level, as_floats, codes_in, decoded, factorise, is_present, kind_of
from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import COMPARISONS, Constant, Expression
from subcure_spark.spec.levels import meaning

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_Value: TypeAlias = Constant | np.ndarray | pa.Array  # a column stays in Arrow until its numbers are needed


@dataclass(frozen=True)
class Values:
    """A variable: numbers, booleans, or the labels of a bare column."""

    expression: Expression
    is_labelled: bool

    @property
    def sources(self) -> tuple[str, ...]:
        return self.expression.columns

    def __call__(self, block: Block) -> pa.Array:
        if self.is_labelled and self.expression.column is not None:
            return block[self.expression.column]
        with np.errstate(all="ignore"):
            values = _numbers(_evaluated(self.expression, block))
        present = block.derive(Complete(self.sources)) & np.isfinite(values)
        return pa.array(values if values.dtype == bool else values + 0.0, mask=None if present.all() else ~present)


@dataclass(frozen=True)
class Product:
    """Of some numbers, and of an indicator for each of some levels. The level None is that of no row."""

    numbers: tuple[Values, ...]
    levels: tuple[tuple[Values, Level], ...] = ()

    @property
    def sources(self) -> tuple[str, ...]:
        return _sources((*self.numbers, *(values for values, _ in self.levels)))

    def __call__(self, block: Block) -> pa.Array:
        product = np.ones(block.size)
        for values, level in self.levels:
            codes, places = block.derive(_Codes(values))
            product *= np.where(codes < 0, np.nan, codes == places.get(level, -1))
        with np.errstate(all="ignore"):
            for values in self.numbers:
                product *= as_floats(block.derive(values))
        return pa.array(product + 0.0)


@dataclass(frozen=True)
class Combined:
    """A weighted sum of columns."""

    parts: tuple[tuple[float, Product], ...]

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, part in self.parts for name in part.sources))

    def __call__(self, block: Block) -> pa.Array:
        return pa.array(sum(weight * as_floats(block.derive(part)) for weight, part in self.parts) + 0.0)


@dataclass(frozen=True)
class JointKey:
    """One key for each combination of some variables' values."""

    parts: tuple[Values, ...]

    @property
    def sources(self) -> tuple[str, ...]:
        return _sources(self.parts)

    def __call__(self, block: Block) -> pa.Array:
        arrays = [block.derive(part) for part in self.parts]
        present = np.logical_and.reduce([is_present(array) for array in arrays])
        return pa.array(combine(map(value_words, arrays), block.size).view(np.int64), mask=~present)


@dataclass(frozen=True)
class _Codes:
    values: Values

    def __call__(self, block: Block) -> tuple[np.ndarray, dict[Level, int]]:
        array = block.derive(self.values)
        codes, levels = factorise(array)
        places: dict[Level, int] = {}
        same = [places.setdefault(level, len(places)) for level in levels.to_pylist()]  # as 0.0 and -0.0 are
        return np.where(is_present(array), np.array([*same, -1])[codes], -1), places


def _sources(parts: tuple[Values, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for part in parts for name in part.sources))


def _evaluated(expression: Expression, block: Block) -> _Value:
    operation = expression.operation
    if operation in ("column", "constant"):
        return expression.value if expression.column is None else block[expression.column]
    arguments = [_evaluated(argument, block) for argument in expression.arguments]
    if operation == "recode":
        codes = codes_in(arguments[0], {label: place for place, label in enumerate(arguments[1::2])})
        return np.array([*arguments[2::2], np.nan], float)[codes]
    if operation == "isin":
        matches = (_compared("equal", arguments[0], choice) for choice in arguments[1:])
        return reduce(np.logical_or, matches, np.zeros(block.size, bool))
    if operation in COMPARISONS:
        return _compared(operation, *arguments)
    numbers = [_numbers(argument) for argument in arguments]
    if all(values.dtype == bool for values in numbers) and operation.startswith(("add", "multiply", "bit", "invert")):
        return np.asarray(getattr(np, operation)(*numbers))  # booleans, as in pandas
    if operation == "invert":
        raise InputError("~ needs a condition, such as ~(x > 0)")
    if operation.startswith("bitwise"):
        return np.asarray(getattr(np, operation)(*(values.astype(np.int64) for values in numbers)), float)
    return np.asarray(getattr(np, operation)(*(values.astype(float) for values in numbers)))


def _kind(value: _Value) -> str:
    return kind_of(value.type) if isinstance(value, pa.Array) else "text" if isinstance(value, str) else "number"


def _numbers(value: _Value) -> np.ndarray:
    """Floats or booleans."""
    if _kind(value) == "text":
        raise InputError("it takes text for a number. Compare a label with one, as in I(answer == 'yes')")
    if isinstance(value, pa.Array):
        return as_floats(value) == 1 if _kind(value) == "boolean" else as_floats(value)
    return value if isinstance(value, np.ndarray) else np.array(value, bool if isinstance(value, bool) else float)


def _compared(operation: str, left: _Value, right: _Value) -> np.ndarray:
    sides = [_like(left, right), _like(right, left)]
    if all(_kind(side) == "text" for side in sides):
        is_date = any(isinstance(side, str) and _ISO_DATE.match(side) for side in sides)
        if operation not in ("equal", "not_equal") and not is_date:
            raise InputError("labels have no order. Use ==, != or .isin([...])")
        return _by_arrow(operation, sides, pa.large_string())
    if all(type(side) is int or str(getattr(side, "type", "")) == "int64" for side in sides):
        return _by_arrow(operation, sides, pa.int64())  # floats would confuse long ids
    return np.asarray(getattr(np, operation)(*map(_numbers, sides)))


def _by_arrow(operation: str, sides: list[_Value], data_type: pa.DataType) -> np.ndarray:
    typed = [
        decoded(side).cast(data_type) if isinstance(side, pa.Array) else pa.scalar(side, data_type) for side in sides
    ]
    found = getattr(pc, operation)(*typed)
    return (
        found.fill_null(False).to_numpy(zero_copy_only=False)
        if isinstance(found, pa.Array)
        else np.array(found.as_py())
    )


def _like(value: _Value, other: _Value) -> _Value:
    """A constant as the column that it is compared with would hold it."""
    if isinstance(value, str) and _kind(other) == "time":
        try:
            time = datetime.fromisoformat(value)
        except ValueError:
            raise InputError(f"{value!r} is no date like '2024-01-31'") from None
        return time.replace(tzinfo=time.tzinfo or timezone.utc).timestamp() / 86_400
    if isinstance(value, str) and _kind(other) in ("number", "boolean"):  # such as '01067' or 'TRUE' in a file
        if not isinstance(number := meaning(value), Decimal):
            raise InputError(f"it compares the label {value!r} with a column that is read as numbers")
        return _like(int(number) if number == int(number) and abs(number) < 2**63 else float(number), other)
    if isinstance(value, float) and isinstance(other, pa.Array) and pa.types.is_float32(other.type):
        return float(np.float32(value))
    return value
