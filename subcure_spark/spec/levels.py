"""The levels of a categorical column: which one a user means, and what the input declares about them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal, InvalidOperation
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.spec.names import fold, listing

_TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}
_CONTROL = re.compile(r"(control|ctrl|placebo|hold-?out|untreated|not[ _]treated|no[ _]treatment)([ _](group|arm))?")


def meaning(value: object) -> Decimal | datetime | str:
    """The same for 1, 1.0, '1', True and 'Yes', and for a date and its midnight."""
    text = fold(str(value))
    try:
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return datetime.fromisoformat(text)
        number = Decimal(_TRUTH.get(text, text))
    except (InvalidOperation, ValueError):
        return text
    return number if number.is_finite() else text


def matching_levels(values: Collection[Any], given: object) -> list[Any]:
    """Those that are spelled as given, or else those that mean the same."""
    matches, wanted = [value for value in values if str(value) == str(given)], meaning(given)
    return matches or [value for value in values if meaning(value) == wanted]


def yes_level(values: Collection[Any]) -> Any | None:
    """Of two levels that mean no and yes, such as 0 and 1."""
    meanings = {meaning(value): value for value in values}
    return meanings[Decimal(1)] if len(values) == 2 and set(meanings) == {0, 1} else None


@dataclass(frozen=True)
class Declaration:
    """What the input says about a column beyond its values.

    `levels` stand in their declared order. With value labels, the table holds either the labels or the codes, and
    `aliases` pairs each such value with its other name.
    """

    is_categorical: bool = False
    levels: tuple[Any, ...] = ()
    aliases: tuple[tuple[Any, Any], ...] = ()
    zone: str | None = None

    @property
    def codes(self) -> dict[str, float]:
        """By label, where the table holds labels that stand for numbers."""
        return {held: code for held, code in self.aliases if isinstance(held, str) and not isinstance(code, str)}

    def held(self, given: object, column: str) -> Any:
        """What the table holds for this code or label."""
        values = [value for value, _ in self.aliases]
        if any(fold(str(value)) == fold(str(given)) for value in values):
            return given
        names = matching_levels([alias for _, alias in self.aliases], given)
        by_alias, by_value = [value for value, alias in self.aliases if alias in names], matching_levels(values, given)
        if len(by_alias) > 1:
            raise InputError(f"{given!r} stands for each of {listing(by_alias)} in {column!r}. Give one of those.")
        if by_alias and by_value and by_alias != by_value:
            raise InputError(
                f"{given} could mean {by_alias[0]!r}, which has that code or label in {column!r}, or {by_value[0]!r}. "
                "Give one of those, with --treated or in the formula."
            )
        return by_alias[0] if by_alias else given

    def ordered(self, found: Collection[Any]) -> list[Any]:
        """The levels that occur, with the reference first."""
        places = {level: place for place, level in enumerate(self.levels)}
        if not places.keys() >= set(found) and list(self.levels) == sorted(self.levels):
            return sorted(found)  # another file of the folder has more levels
        return sorted(found, key=lambda level: (places.get(level, len(places)), level))


def treated_level(values: Collection[Any], declared: Declaration) -> Any | None:
    """Of two levels: the one that means yes, that is not named as a control, or that is declared second."""
    if len(values) != 2 or yes_level(values) is not None:
        return yes_level(values)
    if len(others := [value for value in values if not _CONTROL.fullmatch(fold(str(value)))]) == 1:
        return others[0]
    order = list(declared.levels)
    is_only_sorted = order in (sorted(order), sorted(order, key=lambda level: fold(str(level))))
    return None if is_only_sorted else declared.ordered(values)[1]


@dataclass(frozen=True)
class Stored:
    """How the input holds a column that is read otherwise. SQL on the input must allow for that."""

    path: tuple[str, ...] = ()  # into a struct
    is_text: bool = False
    padded: bool = False
    missing: tuple[str, ...] = ()  # text as it is spelled, or numbers
    any_case: bool = False  # of those
    merged: Mapping[str, str] = field(default_factory=dict)
    collated: bool = False  # labels that Spark takes for one have been made one
    is_testable: bool = True


AS_STORED = Stored()
NOTHING_DECLARED = Declaration()
Declarations = Mapping[str, Declaration]  # by column
