"""The ways in which people write numbers, dates, missing values and labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from itertools import pairwise
from string import ascii_lowercase

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.io.read.cells.strings import LETTER, any_of, respelled
from subcure_spark.spec.names import fold

UNITS = "$€£¥₹%"
_EXPONENT = r"[eE][-+]?\d+"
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
USUAL_GAPS = ("", "na", "n/a", "null", ".", "nan", "#n/a", "<na>", "#null!", "\\n")
# These are missing among numbers and dates, but are real labels elsewhere.
_NUMBER_GAPS = r"none|-nan|nat|n\.a\.|\.[a-z]"
STATA_GAPS = tuple(f".{letter}" for letter in ascii_lowercase)  # but these are missing anywhere
_NAMES = ("Na", "Nan")

# ISO 3166 country codes by first letter, with the continents and the EU's own codes.
_PLACES = (
    "A:DEFGILMNOPQRSTUWXZ B:ABDEFGHIJLMNOQRSTVWYZ C:ACDFGHIKLMNORUVWXYZ D:EJKMOZ E:CEGHLRSTU F:IJKMOR "
    "G:ABDEFGHILMNPQRSTUWY H:KMNRTU I:DELMNOQRST J:EMOP K:EGHIMNPRWYZ L:ABCIKRSTUVY "
    "M:ACDEFGHKLMNOPQRSTUVWXYZ N:ACEFGILOPRUZ O:CM P:AEFGHKLMNRSTWY Q:A R:EOSUW S:ABCDEGHIJKLMNORSTVXYZ "
    "T:CDFGHJKLMNORTVWZ U:AGKMSYZ V:ACEGINU W:FS X:K Y:ET Z:AMW"
)
_PLACE_CODES = {group[0] + second for group in _PLACES.split() for second in group[2:]}
_SALES_REGIONS = {"EMEA", "APAC", "LATAM"}
_PLACE_NAME = re.compile(r"countr|nation|iso|cntry|ctry|continent|geo", re.IGNORECASE)
_NUMBER = r"[-+]?(\d[\d,' ]*)?[.,]?\d+(e[-+]?\d+)?"
_QUANTITY = re.compile(
    rf"[<>≤≥~≈=]* ?[$€£¥₹]? ?{_NUMBER} ?(%|[kmb]|mm|bn|[$€£¥₹]|kg|g|lbs?|cm|km|mi|ms|s|sec|min|h|hrs?|days?|years?)?\+?"
    r"|(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?|(\d+(\.\d+)? ?[dhms] ?){2,4}|pt?(\d+(\.\d+)?[dhms]t?)+"
)
_MARK = re.compile(
    r"\W+|#.*|x+|n\.?[./ ]?[adk]\.?|unk(nown)?|missing|refused|declined|tb[acd]|err(or)?|blank|(not?|don'?t) .*"
)


def _written(decimal: str, *groups: str) -> str:
    """A number has one of the `groups` marks throughout."""
    thousands = "|".join(rf"[1-9]\d{{0,2}}({mark}\d{{3}})+" for mark in groups)
    lakhs = rf"[1-9]\d?({groups[0]}\d\d)+{groups[0]}\d{{3}}"
    return rf"-?((\d+|{thousands}|{lakhs})({decimal}\d*)?|{decimal}\d+)({_EXPONENT})?"


# Shapes that Arrow casts as they stand. A value has the first shape that it matches.
PLAIN_SHAPES = {
    "whole": r"-?(0|[1-9]\d{0,17})",
    "code": r"-?\d+",  # leading zeros, or too long for 64 bits
    "point or group": r"-?[1-9]\d{0,2}\.\d{3}",
    "point": rf"-?(\d+\.\d*|\.\d+)({_EXPONENT})?",
    "markless": rf"-?(\d+{_EXPONENT}|(?i:inf|infinity))",
}
# Shapes of what `undecorated` returns.
SHAPES = {
    **PLAIN_SHAPES,
    "markless": PLAIN_SHAPES["markless"] + r"|-?[1-9]\d{0,2}([ ']\d{3})+",
    "comma or group": r"-?[1-9]\d{0,2},\d{3}",
    "grouped point": _written(r"\.", ",", " ", "'"),
    "comma": _written(",", r"\.", " ", "'"),
}
SHAPES_OF_RULES_2 = SHAPES | {"grouped point": _written(r"\.", ",", "[, ']"), "comma": _written(",", r"\.", r"[\. ']")}
WHOLE = r"\d+|\d{1,3}([,. ']\d{3})+"
_CODE = re.compile(r"-[1-9]|-?9+[6-9]|-?([1-8])\1{2,}|-?9{2,}\.9+")  # such as -9, 97, 999, -666 and 999.9
FEW_VALUES = 10  # a column with no more is a scale, or holds codes
TELEPHONE = r"\+\d{9,}"
_DIGITS = r"[-+]?\d[\d.,' ]*"
# Like 12 kg, USD 12, R$12 and '12'.
WITH_UNIT = rf"""{_DIGITS}{LETTER}({LETTER}|/){{0,11}}\.?|([A-Z]{{3}} |[A-Z]{{1,2}}\$ ?|=?['"]){_DIGITS}"?"""
COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
# What a value contains if it is not a whole number, by decimal mark.
FRACTION = {".": r"\.\d*[1-9]|[a-zA-Z]", ",": r",\d*[1-9]|[a-zA-Z]"}
BEYOND_DOUBLE = r"^-?(\d[ ',]?){16,}(\.0*)?$"

_FULL_WIDTH = {chr(ord(character) + 0xFEE0): character for character in "0123456789.,+-%"}
_DECORATIONS = (
    ("[\u00a0\u2009\u202f]", " "),
    ("\u2019", "'"),
    ("[\u2212\u2013]", "-"),
    (rf"^([-+(]?) *[{UNITS}] *([^{UNITS}]*)$", r"\1\2"),
    (rf"^([^{UNITS}]*?) *[{UNITS}](\)?)$", r"\1\2"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    (r"^\+([^-])", r"\1"),
)


def is_code(value: float) -> bool:
    """Whether surveys and databases use this number to mean "missing"."""
    return _CODE.fullmatch(f"{value:.15g}") is not None


def undecorated(values: pa.Array) -> pa.Array:
    """The values without a currency or percent sign, with ASCII digits and any minus sign in front."""
    if not any_of(pc.match_substring_regex(values, r"[^-\d.,]|-$")):
        return values
    if any_of(pc.match_substring_regex(values, "[\uff05-\uff19]")):
        for wide, narrow in _FULL_WIDTH.items():
            values = pc.replace_substring(values, wide, narrow)
    for pattern, replacement in _DECORATIONS:
        if any_of(pc.match_substring_regex(values, pattern)):
            values = pc.replace_substring_regex(values, pattern, replacement)
    return values


def castable(values: pa.Array, decimal: str, whole: bool) -> pa.Array:
    """Numbers with the given decimal mark, respelled so that Arrow can cast them."""
    values = undecorated(values)
    for group in ("," if decimal == "." else ".", " ", "'"):
        values = pc.replace_substring(values, group, "")
    values = pc.replace_substring(values, decimal, ".")
    if whole and any_of(pc.match_substring(values, ".")):
        values = pc.replace_substring_regex(values, r"^-?\.0+$", "0")
        values = pc.replace_substring_regex(values, r"\.0*$", "")
    return values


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


def gap_pattern(extra: Sequence[str]) -> str:
    """An RE2 pattern for every spelling that may mean a missing value."""
    spellings = [_literal(spelling) for spelling in USUAL_GAPS]
    for spelling in extra:
        is_whole = re.fullmatch(r"-?\d+", spelling)
        spellings.append(_literal(spelling) + (r"([.,](00?|0{4,}))?" if is_whole else ""))
    return f"(?i:{'|'.join(spellings)}|{_NUMBER_GAPS})"


def _literal(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)


def is_label(gap: str, extra: Sequence[str], rules: int) -> bool:
    """Whether a spelling that would be missing among numbers is a label in a text column."""
    if gap.lower() in map(str.lower, extra) or (gap in STATA_GAPS and rules > 1):
        return False
    return gap in _NAMES or (gap == "Null" and rules > 2) or re.fullmatch(_NUMBER_GAPS, gap, re.IGNORECASE) is not None


def holds_places(name: str, labels: Collection[str]) -> bool:
    """Whether NA is Namibia or North America in a column with these other labels."""
    codes = {label.upper() for label in labels}
    known = len(codes & _PLACE_CODES)
    if _PLACE_NAME.search(name):
        return 2 * known > len(codes) or bool(codes & _SALES_REGIONS)
    return (known >= 2 and known >= 0.9 * len(codes)) or bool(codes & _SALES_REGIONS)


def are_keys(counts: Mapping[str, int]) -> bool:
    """Nearly all are distinct."""
    return len(counts) > 100 and len(counts) > 0.9 * sum(counts.values())


def plain(label: str) -> str:
    """Without accents, wide letters, full stops, stray marks at the ends, or dashes between words."""
    with suppress(UnicodeError):  # as where a file mixes two encodings
        label = label.encode("cp1252").decode()
    letters = unicodedata.normalize("NFKD", label)
    text = fold(re.sub("(?<=[A-Za-z])[\u0300-\u036f]+|[\u200b\ufeff]", "", letters))
    text = re.sub(r"(?<=[^\W\d_])[-_ ]+(?=[^\W\d_])", " ", text)
    text = re.sub(r"[.。](?!\d)", "", text)
    return text.strip(" '\"").rstrip(" .,;:") or text


def alike(counts: Mapping[str, int], form: Callable[[str], str]) -> list[list[str]]:
    """The sets of spellings that have one form, each with the commonest first."""
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for label in sorted(counts, key=lambda label: (-counts[label], len(label), label)):
        groups[form(label)].append(label)
    return sorted(group for group in groups.values() if len(group) > 1)


def case_tells(groups: Sequence[Sequence[str]], of_keys: bool) -> bool | None:
    """Whether letter case tells these spellings apart, as in aB3x and Ab3X. It does not in words. None if unclear."""

    def is_jumbled(label: str) -> bool:
        return any(a.islower() and b.isupper() for a, b in pairwise(filter(str.isalpha, label.split()[0])))

    cased = [group for group in groups if len({" ".join(label.split()) for label in group}) > 1]
    codes = [label for group in cased for label in group if re.search(r"\d[^\W\d_]|[^\W\d_]\d", label)]
    if any(map(is_jumbled, codes)):
        return True
    are_letters = of_keys and any(len(group[0]) == 1 for group in cased)
    return None if codes or are_letters or any(sum(map(is_jumbled, group)) > 1 for group in cased) else False


def quantities(labels: Collection[str]) -> tuple[list[str], list[str]]:
    """If these labels were most likely meant as numbers: those that are amounts, and the others.

    Codes of one width, such as 01 and 02, and a few classes, such as <5 and 5+, are meant as labels.
    """
    amounts = sorted(label for label in labels if _QUANTITY.fullmatch(fold(label)))
    others, numbers = sorted(set(labels) - set(amounts)), [label for label in amounts if re.fullmatch(_NUMBER, label)]
    has_marks = len(numbers) > 1 and 0 < len(others) <= 2 and all(_MARK.fullmatch(fold(label)) for label in others)
    is_scale = len(amounts) > max(FEW_VALUES, 0.7 * len(labels))
    are_codes = any(re.fullmatch(r"0\d+", label) for label in amounts)
    return (amounts, others) if (has_marks or is_scale) and not are_codes else ([], [])
