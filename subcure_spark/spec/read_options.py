"""What a user can say about a file."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.fields import Taking, Text, flag, option

SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field overrides a guess."""

    encoding: str | None = option(None, "a text file's encoding, such as cp1252", placeholder="NAME")
    separator: str | None = option(
        None, "the character between fields, or comma, semicolon, tab, pipe or space", placeholder="CHAR"
    )
    decimal: str | None = option(
        None, "the decimal mark, point or comma; the other one then groups thousands", placeholder="point|comma"
    )
    date_order: str | None = option(
        None, "how to read dates like 01/02/2024: dmy, mdy or ymd", placeholder="|".join(DATE_ORDERS)
    )
    skip_lines: int | None = option(None, "how many lines or sheet rows stand above the column names")
    missing: Taking[Sequence[str | float] | None, Sequence[str] | None] = option(
        None, "more spellings of a missing value, such as -99,refused", placeholder="VALUE,VALUE"
    )
    not_missing: Sequence[str] | None = option(
        None, "spellings to keep as labels, such as NA", placeholder="VALUE,VALUE"
    )
    keep_totals: bool = option(False, "analyse rows that look like totals as any other")
    sheet: Text = option(None, "the workbook's sheet, by name or by number from 1", placeholder="NAME|N")
    stata_codes: bool = option(False, "read a Stata or SPSS file's numeric codes instead of their value labels")
    table_version: Text = option(
        None, "a Delta table's version, or an Iceberg snapshot, tag or branch", blank=True, placeholder="VERSION"
    )

    drop_totals: bool = option(False, "skip the rows whose first cell is like 'Subtotal' or 'North Total'")
    filtered_rows: Literal["keep", "drop"] | None = option(None, "what to do with a sheet's hidden rows")
    spellings: Literal["merge", "keep"] | None = option(
        None, "what to do with labels that differ only in letter case, accents or punctuation"
    )
    numeric: Sequence[str] | None = option(None, "columns of numbers that could be taken for codes, such as 007")
    missing_outcome: Literal["drop", "zero"] | None = option(
        None, "a row without an outcome is excluded, or its outcome is zero", blank=True
    )

    def __post_init__(self) -> None:
        for name, value in self._normalised().items():
            object.__setattr__(self, name, value)
        refuse(self._problems())

    def _normalised(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        if self.separator is not None:
            values["separator"] = {**SEPARATOR_NAMES, "\\t": "\t"}.get(str(self.separator), self.separator)
        if self.decimal is not None:
            values["decimal"] = {"point": ".", "comma": ","}.get(str(self.decimal), self.decimal)
        if self.date_order is not None:
            values["date_order"] = str(self.date_order).lower()
        if self.sheet is not None:
            values["sheet"] = str(self.sheet)
        for name in ("missing", "not_missing"):
            if (given := getattr(self, name)) is not None:
                spellings = given if isinstance(given, list | tuple | set) else [given]
                values[name] = tuple(sorted({str(spelling).strip() for spelling in spellings})) or None
        return values

    def _problems(self) -> list[str]:
        problems = []
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            problems.append(f"--encoding {self.encoding!r} is not known. Try utf-8, utf-16 or cp1252.")
        mark = self.separator
        if mark is not None and not (
            isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'
        ):
            problems.append(
                f"--separator must be one ASCII character other than a quote, or one of "
                f"{', '.join(SEPARATOR_NAMES)}, not {mark!r}."
            )
        if self.decimal not in (None, ".", ","):
            problems.append(f"--decimal must be point or comma, not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            problems.append(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.skip_lines is not None and (type(self.skip_lines) is not int or self.skip_lines < 0):
            problems.append(f"--skip-lines must be a whole number from 0, not {self.skip_lines!r}.")
        if self.table_version is not None and not re.fullmatch(r"[\w./-]+", str(self.table_version), re.ASCII):
            problems.append(f"--table-version must be a number, a tag or a branch, not {self.table_version!r}.")
        if self.keep_totals and self.drop_totals:
            problems.append("--keep-totals and --drop-totals contradict each other. Choose one.")
        if both := set(self.missing or ()) & set(self.not_missing or ()):
            problems.append(f"{min(both)!r} is in both --missing and --not-missing. Choose one.")
        return problems

    def allow_only(self, allowed: Sequence[str], what: str) -> None:
        """Refuse options that would have no effect on this kind of input."""
        given = (item.name for item in fields(self) if getattr(self, item.name) is not item.default)
        if idle := [flag(name) for name in given if name not in allowed]:
            raise InputError(f"{' and '.join(idle)} cannot be used with {what}. Leave the option out.")


def _is_text_encoding(name: str) -> bool:
    try:
        "a".encode(codecs.lookup(name).name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
