"""Values as the report writes them, the same from every engine."""

import math
from datetime import date, timedelta

import pyarrow as pa

from subcure_spark.engine.values import as_floats, decoded, is_present, kind_of, shown_texts
from subcure_spark.results.wording import share

MOST_CHARACTERS = 80
SMALLEST_GROUP = 5  # with hide_rows, nothing describes fewer rows


def steady(value: float) -> float:
    """Without the last digits, which change with the order of summation."""
    return float(f"{value:.11g}")


def figure(value: float, digits: int = 3, percentage: bool = False) -> str:
    """At least `digits` significant digits, without trailing zeros."""
    if percentage:
        return f"{figure(100 * value, digits)}%"
    value = steady(value) + 0.0
    if not math.isfinite(value) or (value and not 1e-6 <= abs(value) < 1e15):
        return f"{value:.{digits}g}"
    places = max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))
    text = f"{value:,.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def percent(part: int, whole: int) -> str:
    """Only none is 0% and only all is 100%."""
    if part in (0, whole):
        return "100%" if part else "0%"
    return "> 99.9%" if (text := share(part, whole)) == "100.0%" else text


def cut(text: str) -> str:
    return text if len(text) <= MOST_CHARACTERS else text[: MOST_CHARACTERS - 1] + "…"


def stored(value: float, data_type: pa.DataType) -> str:
    """A value from `as_floats`, as one would type it to find its rows."""
    if pa.types.is_dictionary(data_type):
        return stored(value, data_type.value_type)
    if pa.types.is_boolean(data_type):
        return "true" if value else "false"
    if pa.types.is_duration(data_type):
        return f"{figure(value)} days"
    if kind_of(data_type) == "time":
        inside = -719_162 <= value < 2_932_897  # the years 1 to 9999
        return str(date(1970, 1, 1) + timedelta(math.floor(value))) if inside else f"day {value:.0f} from 1970"
    return f"{value + 0.0:.{7 if pa.types.is_float32(data_type) else 15}g}"


def cell_texts(array: pa.Array) -> list[str | None]:
    """None for a missing value."""
    array = decoded(array)
    if pa.types.is_floating(array.type) or pa.types.is_duration(array.type):
        texts = [stored(value, array.type) for value in as_floats(array)]
    elif pa.types.is_timestamp(array.type):
        zone = " UTC" if array.type.tz else ""
        seconds = array.cast(pa.timestamp("s"), safe=False)
        texts = [f"{text}{zone}" for text in seconds.cast(pa.string()).to_pylist()]
    else:
        texts = shown_texts(array)
    return [cut(text) if present else None for text, present in zip(texts, is_present(array), strict=True)]
