"""The ways in which people write dates and times."""

import re
from datetime import datetime, timedelta, timezone

import pyarrow as pa

from subcure_spark.io.read.cells.strings import LETTER, respelled

# RE2 patterns. Arrow parses the first three itself.
_ISO_DAY = r"[1-9]\d{3}-\d\d-\d\d"
_ISO_CLOCK = r"[T ]([01]\d|2[0-3]):\d\d(:[0-5]\d(\.\d{1,6})?)?"
ISO_MIDNIGHT = rf"{_ISO_DAY}([T ]00:00(:00(\.0{{1,6}})?)?)?"
ISO_LOCAL = _ISO_DAY + _ISO_CLOCK
ISO_ZONED = rf"{ISO_LOCAL}(Z|[-+][01]\d:?[0-5]\d)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}"
_WEEKDAY = r"(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_DAY = r"\d\d?(st|nd|rd|th)?"
# Months in other languages match too, so that they are reported and do not become labels.
DATE_LIKE = (
    rf"({_WEEKDAY})?(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|{_DAY}[-/. ]*{_MONTH}[-/., ]*\d\d(\d\d)?"
    rf"|{_MONTH}[-. ]+{_DAY}[-, ]+\d{{4}}|\d\d?[-/. ]*{LETTER}{{3,9}}[-/., ]*(19|20)\d\d)"
    r"([T ,:]+\d\d?:\d\d.*)?"
)

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number for number, name in enumerate(_MONTHS.split(), 1) for spelling in (name, name[:3], name[:4])
}
_PARTS = re.compile(
    rf"(?:{_WEEKDAY})?(?P<a>\d+|[a-z]+)(?:st|nd|rd|th)?[-/. ]*(?P<b>\d+|[a-z]+)(?:st|nd|rd|th)?[-/., ]*(?P<c>\d+)"
    r"(?:[t ,:]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)


def readings(text: str) -> dict[str, datetime]:
    """The moments that a date-like text can mean, by order. The order is "" if the text itself shows it."""
    parts = _PARTS.fullmatch(text.lower())
    if parts is None:
        return {}
    a, b, c = parts["a"], parts["b"], parts["c"]
    if a.isalpha():
        candidates = {"": (c, a, b)}
    elif len(a) == 4:
        candidates = {"": (a, b, c)}
    elif b.isalpha():
        candidates = {"": (c, b, a)} if len(c) == 4 else {"dmy": (c, b, a), "ymd": (a, b, c)}
    else:
        candidates = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    found = {}
    for order, (year, month, day) in candidates.items():
        try:
            found[order] = _moment(_year(year), _MONTH_NUMBERS.get(month) or int(month), int(day), parts)
        except ValueError:
            continue
    return found


def has_short_year(text: str) -> bool:
    parts = _PARTS.fullmatch(text.lower())
    return parts is not None and len(parts["a"]) != 4 and len(parts["c"]) != 4


def _year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    if len(digits) != 2 or 40 <= year < 69:  # spreadsheets and C libraries disagree about these
        raise ValueError("the century is not known")
    return year + (2000 if year < 40 else 1900)


def _moment(year: int, month: int, day: int, parts: re.Match[str]) -> datetime:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    microsecond = int((parts["fraction"] or "").ljust(6, "0")[:6])
    zone = None
    if parts["zone"]:
        digits = re.sub(r"\D", "", parts["zone"]).ljust(4, "0")
        offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        zone = timezone(-offset if parts["zone"][0] == "-" else offset)
    return datetime(year, month, day, hour, minute, second, microsecond, zone)


def as_times(values: pa.Array, order: str, target: pa.DataType) -> pa.Array:
    def iso(text: str) -> str:
        found = readings(text)
        return (found.get("") or found[order]).isoformat()

    stamp = target if pa.types.is_timestamp(target) else pa.timestamp("us")
    try:
        return values.cast(stamp).cast(target)
    except pa.ArrowInvalid:
        return respelled(values, iso).cast(stamp).cast(target)
