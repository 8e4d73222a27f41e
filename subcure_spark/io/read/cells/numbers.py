"""The ways in which people write numbers."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.io.read.cells.strings import LETTER, any_of

UNITS = "$€£¥₹%"
_EXPONENT = r"[eE][-+]?\d+"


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
SHAPES_OF_RULES_2 = SHAPES | {
    "grouped point": _written(r"\.", ",", "[, ']"),
    "comma": _written(",", r"\.", r"[\. ']"),
}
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
