"""A column's values as JSON and as Spark SQL, without losing a digit."""

import re
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import pyarrow as pa

from subcure_spark.engine.values import kind_of

Value = bool | int | float | str
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime(1970, 1, 1)
_INSTANT = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(\.\d+)?(\+00:00)?")
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_RESERVED = re.compile(
    "all|and|anti|any|array|as|authorization|between|both|call|case|cast|check|collate|collation|column|constraint|"
    r"create|cross|current_\w+|default|distinct|div|else|end|escape|except|execute|exists|false|fetch|filter|for|"
    "foreign|from|full|grant|group|having|identifier|ilike|in|inner|intersect|interval|into|is|join|lateral|leading|"
    "left|like|minus|natural|not|null|offset|on|only|or|order|outer|overlaps|primary|recursive|references|regexp|"
    "right|rlike|select|semi|session_user|some|sql|table|then|time|to|trailing|true|union|unique|unknown|user|using|"
    "when|where|with",
    re.IGNORECASE,
)


def family(data_type: pa.DataType) -> str:
    """How a column is compared: integer, float, decimal, boolean, text, date, timestamp, or other for not at all."""
    types = pa.types
    if types.is_dictionary(data_type):
        return family(data_type.value_type)
    tests = {
        "integer": types.is_integer,
        "float": types.is_floating,
        "decimal": types.is_decimal,
        "boolean": types.is_boolean,
        "date": types.is_date,
        "timestamp": types.is_timestamp,
    }
    return next((name for name, test in tests.items() if test(data_type)), None) or (
        "text" if kind_of(data_type) == "text" else "other"
    )


def json_value(scalar: pa.Scalar) -> Value:
    """Decimals, dates and timestamps become text. An instant with a time zone is given in UTC."""
    kind = family(scalar.type)
    if kind == "timestamp":
        per_second = TICKS_PER_SECOND[scalar.type.unit]
        seconds, ticks = divmod(scalar.value, per_second)
        fraction = f".{ticks * 10**9 // per_second:09d}".rstrip("0") if ticks else ""
        return (_EPOCH + timedelta(seconds=seconds)).isoformat() + fraction + ("+00:00" if scalar.type.tz else "")
    value = scalar.as_py()
    return value.isoformat() if kind == "date" else f"{value:f}" if kind == "decimal" else value


def stored_value(value: Value, data_type: pa.DataType) -> Fraction | str:
    """A JSON value in the unit that a column of this type stores. ValueError if the two cannot be compared."""
    data_type = data_type.value_type if pa.types.is_dictionary(data_type) else data_type
    kind = family(data_type)
    if isinstance(value, bool):
        if kind == "boolean":
            return Fraction(value)
    elif kind in ("integer", "float", "decimal"):
        if isinstance(value, int | float):
            return Fraction(Decimal(repr(value)) if kind == "decimal" else value)
        if re.fullmatch(r"-?\d+(\.\d+)?" if kind == "decimal" else r"-?\d+\.\d+", value):
            return Fraction(value)
    elif isinstance(value, str):
        if kind == "text":
            return value
        if kind == "date":
            return Fraction((date.fromisoformat(value) - _EPOCH.date()).days)
        if kind == "timestamp" and (parts := _INSTANT.fullmatch(value)) and bool(parts[3]) == bool(data_type.tz):
            seconds = (datetime.fromisoformat(parts[1]) - _EPOCH) // timedelta(seconds=1)
            return (seconds + Fraction(parts[2] or 0)) * TICKS_PER_SECOND[data_type.unit]
    raise ValueError(value)


def sql_name(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name) and not _RESERVED.fullmatch(name):
        return name
    quoted = "`" + name.replace("`", "``") + "`"
    return f"IDENTIFIER({_sql_text(quoted)})" if "${" in name else quoted


def sql_value(value: Value, data_type: pa.DataType) -> str:
    kind, text = family(data_type), str(value)
    if kind == "timestamp":
        return f"TIMESTAMP{'' if text.endswith('+00:00') else '_NTZ'} '{text.replace('T', ' ')}'"
    forms = {"boolean": text.upper(), "float": f"{text}D", "decimal": f"{text}BD", "date": f"DATE '{text}'"}
    return _sql_text(text) if kind == "text" else forms.get(kind, text)


def _sql_text(text: str) -> str:
    """Spark replaces ${name} before it parses a statement, even inside quotes."""
    escaped = text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{")
    return "'" + re.sub(r"[\x00-\x1f\x7f]", lambda found: f"\\u{ord(found[0]):04x}", escaped) + "'"
