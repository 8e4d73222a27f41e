"""Choose a column's type from its profile and its role, or say why it has none."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from subcure_spark.io.read.cells.cell_counts import DATE_SHAPES, MOST_EXAMPLES, NUMBER_SHAPES, WORD_SHAPES, CellCounts
from subcure_spark.io.read.cells.conversion import Column
from subcure_spark.io.read.cells.spellings import (
    FEW_VALUES,
    UNITS,
    WHOLE,
    alike,
    are_keys,
    case_tells,
    holds_places,
    is_label,
    plain,
    quantities,
)
from subcure_spark.spec.claim import RULES
from subcure_spark.spec.names import fold, matching_columns
from subcure_spark.spec.read_options import ReadOptions

MEASURED_ROLES = ("treatment", "outcome", "confounder", "computed")
_EITHER_WAY = "Name the column in --categorical if they are labels, or in --numeric if they are numbers."
_ONLY_WITH = {".": ("point", "grouped point"), ",": ("comma",)}
_EITHER_MARK = ("point or group", "comma or group")
_BOOLEANS = {"true", "false"}
_OUTCOME_BOOLEANS = _BOOLEANS | {"t", "f", "yes", "no", "y", "n"}


class Unreadable(Exception):
    """A column has no sure reading, because of these `values`."""

    def __init__(self, cause: str, values: Sequence[str], remedy: str) -> None:
        super().__init__(cause)
        self.cause, self.values, self.remedy = cause, list(values[:5]), remedy

    def message(self, decision: "Decision", places: Mapping[tuple[int, str], str]) -> str:
        """`places` says where some cells are, by their column's position and their value."""
        found = ((value, places.get((decision.position, value))) for value in self.values)
        shown = ", ".join(repr(value[:60]) + (f" ({place})" if place else "") for value, place in found)
        role = decision.role if decision.role in ("treatment", "outcome", "confounder") else "column"
        return f"The {role} {decision.name!r} {self.cause}: {shown}. {self.remedy}"


@dataclass(frozen=True)
class Habits:
    """What the file as a whole shows about its notation."""

    decimal: str | None
    date_order: str | None
    semicolons: bool
    workbook: bool  # its stored numbers say nothing of the mark in numbers that were typed as text
    rules: int = RULES


def habits_of(profiles: Sequence[CellCounts], facts: Mapping[str, set], rules: int = RULES) -> Habits:
    separators, marks, orders = facts.get("separator", set()), set(), set()
    for profile in profiles:
        if profile.count(*NUMBER_SHAPES) == profile.shapes.total():
            marks |= {mark for mark, shapes in _ONLY_WITH.items() if profile.count(*shapes)}
        if profile.count(*DATE_SHAPES) == profile.shapes.total():
            orders |= {order for order in ("dmy", "mdy") if profile.count(order)}
    if "," in separators and "," in marks:
        marks.add(".")  # "1,2" in a comma-separated file may be a list, so it settles nothing
    if "sheet" in facts:
        marks = set(facts.get("typed_decimal", ()))
    decimal, order = (found.pop() if len(found) == 1 else None for found in (marks, orders))
    return Habits(decimal, order, ";" in separators, "sheet" in facts, rules)


@dataclass
class Decision:
    """`column()` gives the column, and leaves what it had to guess in `guesses`."""

    name: str
    position: int
    role: str | None
    profile: CellCounts
    options: ReadOptions
    habits: Habits
    guesses: dict[str, Any] = field(default_factory=dict)

    @property
    def _blank(self) -> Column:
        return Column(
            self.name, self.position, pa.string(), bool(self.profile.traits["padded"]), tuple(sorted(self.profile.gaps))
        )

    @property
    def is_numeric(self) -> bool:
        """Whether the user has said so."""
        return any(matching_columns(name, [self.name]) for name in self.options.numeric or ())

    @property
    def _doubts(self) -> bool:
        """Whether to refuse what could be numbers or labels. A result of earlier rules is applied without that."""
        return self.habits.rules > 2 and not self.is_numeric

    def column(self) -> Column:
        blank = self._blank
        try:
            column = self._typed(blank)
        except Unreadable as problem:
            if self.role in MEASURED_ROLES:
                raise
            column, self.guesses = None, {} if self.role else {"kept_as_text": problem.cause}
        if column is None and self.role == "confounder" and self.habits.rules > 2:
            self.refuse_quantities()
        return self._noted(column or self._text(blank))

    def as_labels(self) -> Column:
        """For text that is known to hold no numbers or dates."""
        return self._noted(self._text(self._blank))

    def in_typed_table(self, has_numbers: bool) -> Column:
        """Where the table `has_numbers` of their own type, a few numbers or dates that it stores as text are labels."""
        profile, shapes = self.profile, (*NUMBER_SHAPES, *DATE_SHAPES)
        if self.role == "computed" and not self.is_numeric:  # a formula may compare it as text
            with suppress(Unreadable):
                return self.column()
            return self.as_labels()
        is_measured = len(profile.shown("point", "point or group", "comma")) == MOST_EXAMPLES
        if self.role == "outcome" or self.is_numeric or is_measured or not has_numbers:
            return self.column()
        if len(profile.shown(*shapes)) > FEW_VALUES and self._mostly(*shapes) and not profile.count("code"):
            raise Unreadable("holds numbers or dates as text", profile.shown(*shapes), _EITHER_WAY)
        self.refuse_quantities()
        return self.as_labels()

    def _noted(self, column: Column) -> Column:
        if spellings := [spelling for spelling in column.missing if spelling]:
            self.guesses["missing"] = spellings
        return column

    def _typed(self, blank: Column) -> Column | None:
        profile = self.profile
        if not profile.shapes:
            has_labels = self.role != "outcome" and any(map(self._is_label, profile.gaps))
            return None if has_labels else replace(blank, type=pa.float64())
        if self.role in ("id", "categorical", "group") and profile.count(*NUMBER_SHAPES):
            return self._codes(blank)
        if self._mostly(*NUMBER_SHAPES) or (self.role == "outcome" and profile.count(*NUMBER_SHAPES)):
            self._refuse_others("numbers", *DATE_SHAPES, *WORD_SHAPES)
            return self._numbers(blank)
        if self._mostly(*DATE_SHAPES):
            self._refuse_others("dates", *NUMBER_SHAPES, *WORD_SHAPES)
            return self._dates(blank)
        self._refuse_disguised()
        if profile.labels and profile.count("word") == profile.shapes.total():
            spellings = set(map(fold, profile.labels))
            if spellings <= (_OUTCOME_BOOLEANS if self.role == "outcome" else _BOOLEANS):
                return replace(blank, type=pa.bool_())
        return None

    def _mostly(self, *shapes: str) -> bool:
        """Half of the cells, or in a measured column more distinct values than codes would have."""
        many = self.role in MEASURED_ROLES and len(self.profile.shown(*shapes)) == MOST_EXAMPLES
        return many or 2 * self.profile.count(*shapes) >= self.profile.shapes.total()

    def _as_labels(self) -> str:
        return "" if self.role == "outcome" else " If the values are labels, name the column in --categorical."

    def _refuse_others(self, kind: str, *others: str) -> None:
        if count := self.profile.count(*others):
            cause = f"holds {kind}, but {count:,} of its cells {'is' if count == 1 else 'are'} something else"
            remedy = "Correct them, or list them in --missing if they stand for missing values."
            raise Unreadable(cause, self.profile.shown(*others), remedy + self._as_labels())

    def _refuse_disguised(self) -> None:
        """Measurements that would otherwise become one category each."""
        if self.role not in ("outcome", "confounder"):
            return
        profile, present = self.profile, self.profile.shapes.total()
        distinct = len(profile.shown("with unit"))
        if 2 * profile.count("with unit") >= present and (
            self.role == "outcome" or distinct >= min(MOST_EXAMPLES, max(present / 2, 5))
        ):
            remedy = "Leave only the number in each cell." + self._as_labels()
            raise Unreadable("holds numbers with a unit or other marks", profile.shown("with unit"), remedy)
        if 2 * profile.count("bad date", *DATE_SHAPES) >= present:
            remedy = "Write them like 2024-01-31." + self._as_labels()
            raise Unreadable("holds dates that cannot be read", profile.shown("bad date"), remedy)

    def refuse_quantities(self) -> None:
        amounts, others = quantities({*(self.profile.labels or ()), *self.profile.shown(*NUMBER_SHAPES)})
        if amounts:
            remedy = "Leave only a number in each cell, and list marks for a missing value in --missing."
            raise Unreadable("is text that looks like a quantity", [*others[:2], *amounts], remedy + self._as_labels())

    def _codes(self, blank: Column) -> Column | None:
        """Ids and category codes are whole numbers only if nothing of their spelling is lost."""
        profile = self.profile
        if profile.count("whole", "point") < profile.shapes.total():
            return None
        if profile.traits["fraction."] or profile.traits["decorated"] or self._too_long():
            return None
        return replace(blank, type=pa.int64(), decimal="." if profile.count("point") else None)

    def _too_long(self) -> bool:
        """Whether some number has 16 digits or more, in a column that is not all plain 64-bit integers."""
        return bool(self.profile.traits["long"]) and self.profile.count("whole") < self.profile.shapes.total()

    def _numbers(self, blank: Column) -> Column | None:
        profile, traits = self.profile, self.profile.traits
        if (
            self.role is None
            and (profile.count("code") or traits["("] == profile.shapes.total())
            and not self.is_numeric
        ):
            return None
        if self.role is None and self._too_long():
            return None
        if self.role == "confounder" and profile.count("code") and not traits["long"] and self._doubts:
            raise Unreadable("holds numbers with leading zeros, as codes have", profile.shown("code"), _EITHER_WAY)
        if self.role != "outcome" and self._doubts:
            fractions = {cell: 1 for cell in profile.fractions or () if re.search(r"\.\d*[1-9]0*$", cell)}
            for spellings in alike(fractions, lambda cell: cell.rstrip("0")):
                raise Unreadable("holds what may be one number, or two releases", spellings, _EITHER_WAY)
        if self.role == "confounder" and traits["compact date"] == profile.shapes.total():
            self.guesses["dates_as_numbers"] = profile.shown("whole")[0]
        self._check_units()
        self._check_trailing_minus()
        decimal = self._decimal()
        whole = not traits[f"fraction{decimal}"] and not self._too_long()
        marked = profile.count("whole", "code") < profile.shapes.total()
        respell = traits["decorated"] or (marked and (whole or decimal == ","))
        return replace(blank, type=pa.int64() if whole else pa.float64(), decimal=decimal if respell else None)

    def _check_units(self) -> None:
        units = [unit for unit in UNITS if self.profile.traits[unit]]
        if len(units) > 1 or 0 < self.profile.traits["%"] < self.profile.shapes.total():
            mixed = " and ".join(units) if len(units) > 1 else "percentages and plain numbers"
            raise Unreadable(f"mixes {mixed}", self.profile.shown(*NUMBER_SHAPES), "Use one unit throughout.")
        if units:
            self.guesses["units_dropped"] = units[0]

    def _check_trailing_minus(self) -> None:
        """Accounts write -20 as 20-, but a census writes "20 and under" so. A scale has only two ends."""
        if not (values := self.profile.shown("trailing minus")) or self.habits.rules < 2:
            return
        is_account = any(self.profile.traits[sign] for sign in UNITS + "(")
        whole = WHOLE if self.habits.rules > 2 else r"\d+"
        if (
            len(values) <= 2
            and all(re.fullmatch(whole, value[:-1]) for value in values)
            and not is_account
            and not self.is_numeric
        ):
            remedy = (
                "Write a plain number in its place, or name the column in --numeric if it is negative."
                + self._as_labels()
            )
            raise Unreadable("holds what may be a negative number, or the end of a scale", values, remedy)
        self.guesses["trailing_minus"] = values[0]

    def _decimal(self) -> str:
        profile = self.profile
        points, commas = (profile.count(*shapes) for shapes in _ONLY_WITH.values())
        points -= profile.count("point") if self.habits.workbook else 0
        if self.options.decimal or points or commas:
            mark = self.options.decimal or ("." if points >= commas else ",")
            if against := profile.shown(*_ONLY_WITH["," if mark == "." else "."]):
                cause = f"has the decimal mark {mark!r}, which does not fit every cell"
                raise Unreadable(cause, against, "Correct them, or check --decimal." + self._as_labels())
        elif doubtful := profile.shown(*_EITHER_MARK):
            usual = None if self.habits.semicolons or profile.count("comma or group") else "."
            mark = self.habits.decimal or usual or ""
            if (
                not mark
                or (profile.count("point or group") and profile.count("comma or group"))
                or self._may_group(mark)
            ):
                cause = "holds numbers whose mark may be a decimal mark or may group thousands"
                raise Unreadable(cause, doubtful, "Pass --decimal point or --decimal comma.")
            if self.role or mark == "," or profile.count("comma or group"):
                self.guesses["assumed_decimal_" + ("point" if mark == "." else "comma")] = doubtful[0]
            return mark
        else:
            return "."
        if mark == "," and profile.count("comma", *_EITHER_MARK):
            self.guesses["decimal_comma"] = profile.shown("comma", *_EITHER_MARK)[0]
        return mark

    def _may_group(self, mark: str) -> bool:
        """Whether a column without other fractions has whole numbers below a thousand, as 987 is beside 1.150."""
        longest = max((digits for digits in range(1, 5) if self.profile.traits[f"whole of {digits} digits"]), default=0)
        is_fraction = (
            self.profile.count("point or group" if mark == "." else "comma or group") and self.habits.rules > 2
        )
        return bool(is_fraction) and (longest == 3 or (0 < longest < 3 and not self.habits.decimal))

    def _dates(self, blank: Column) -> Column:
        traits = self.profile.traits
        if traits["zone"] and (traits["clock"] or traits["day"]):
            cause = "mixes times with and without a time zone"
            raise Unreadable(cause, self.profile.shown(*DATE_SHAPES), "Give every time its zone, or none.")
        target = pa.timestamp("us", "UTC") if traits["zone"] else pa.timestamp("us")
        order = self._date_order()
        if order:
            self.guesses["date_order"] = order
        return replace(blank, type=target if traits["zone"] or traits["clock"] else pa.date32(), date_order=order)

    def _date_order(self) -> str:
        profile, unordered = self.profile, DATE_SHAPES[1:]
        if not (count := profile.count(*unordered)):
            return ""
        order = self.options.date_order
        if order is None and profile.count("short year"):
            remedy = "Pass --date-order dmy, mdy or ymd. The years are then read as 1969 to 2039."
            raise Unreadable("holds dates with two-digit years", profile.shown("short year"), remedy)
        if order is None and profile.count("dmy", "mdy"):
            order = "dmy" if profile.count("dmy") >= profile.count("mdy") else "mdy"
        order = order or self.habits.date_order
        if order is None:
            cause = "holds dates whose day and month could be either way round"
            raise Unreadable(cause, profile.shown(*unordered), "Pass --date-order dmy or --date-order mdy.")
        if profile.traits[f"order {order}"] < count:
            against = profile.shown(*{"dmy", "mdy"} - {order}) or profile.shown(*unordered)
            cause = f"holds dates that do not all fit the order {order}"
            raise Unreadable(cause, against, "Correct them, or check --date-order.")
        return order

    def _is_label(self, gap: str) -> bool:
        return is_label(gap, self.options.missing or (), self.habits.rules)

    def _text(self, blank: Column) -> Column:
        profile = self.profile
        kept = {gap for gap in profile.gaps if self._is_label(gap)}
        declared = "na" in map(str.lower, self.options.missing or ())
        if not declared and profile.labels and holds_places(self.name, profile.labels):
            places = {gap for gap in profile.gaps if gap.upper() == "NA"}
            kept |= places
            if places:
                self.guesses["kept_as_label"] = min(places)
        counts = (
            Counter[str]()
            if profile.labels is None
            else profile.labels + Counter({gap: profile.gaps[gap] for gap in kept})
        )
        groups = [] if self.role == "id" or are_keys(counts) else self._spellings(counts)
        if merged := dict(sorted((label, group[0]) for group in groups for label in group[1:])):
            self.guesses["merged_labels"] = merged
        return replace(blank, missing=tuple(gap for gap in blank.missing if gap not in kept), merged=merged)

    def _spellings(self, counts: Counter[str]) -> list[list[str]]:
        """The sets of labels that are one."""
        choice, groups = self.options.spellings, alike(counts, fold)
        if choice == "keep" or self.habits.rules < 3:
            return [] if choice else groups
        if choice and self.role:
            return alike(counts, plain)
        tells = case_tells(groups, self.role not in MEASURED_ROLES)
        if self.role and not tells:
            nearly = [group for group in alike(counts, plain) if len(set(map(fold, group))) > 1]
            if unclear := nearly or groups * (tells is None):
                remedy = "Pass --spellings merge if they are the same, or --spellings keep if they are not."
                raise Unreadable(
                    "has labels that differ only in letter case, accents or punctuation", unclear[0], remedy
                )
        return groups if tells is False else []
