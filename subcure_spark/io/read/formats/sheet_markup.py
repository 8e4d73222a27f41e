"""What a sheet's XML says beyond its values, and openpyxl's quick reader leaves out."""

import re
from typing import NamedTuple

_TAG = rb"<(?:\w+:)?"
_MERGED = re.compile(_TAG + rb"mergeCell\s[^>]*?ref=[\"']([A-Z]+)(\d+):([A-Z]+)(\d+)")
_HIDDEN = re.compile(_TAG + rb"row\s(?=[^>]*\bhidden=[\"'](?:1|true))[^>]*?\br=[\"'](\d+)")
_FORMULA_ONLY = re.compile(  # a formula whose result is empty text has the type "str"
    _TAG + rb"c\s(?![^>]*\bt=[\"']str)[^>]*?\br=[\"']([A-Z]+)(\d+)[^>]*>\s*"
    + _TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*</[^>]*>)\s*(?:" + _TAG + rb"v\s*(?:/>|></[^>]*>))?\s*</"
)  # fmt: skip


class Markup(NamedTuple):
    """Rows and columns count from 0."""

    merged: list[tuple[int, int, int]]  # the column, and its first and last row
    hidden: list[int]
    uncomputed: list[tuple[int, int]]  # the column and the row of each formula without a stored value

    @classmethod
    def of(cls, xml: bytes) -> "Markup":
        return cls(
            [(_column(left), int(top) - 1, int(end) - 1) for left, top, _, end in _MERGED.findall(xml) if top != end],
            [int(row) - 1 for row in _HIDDEN.findall(xml)] if b"hidden" in xml else [],
            [(_column(letters), int(row) - 1) for letters, row in _FORMULA_ONLY.findall(xml)],
        )


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1
