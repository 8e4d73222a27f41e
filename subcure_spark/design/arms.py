"""Decide which value of the treatment column is the treated arm."""

from collections.abc import Collection
from decimal import Decimal, InvalidOperation

from subcure_spark.engine.values import Level
from subcure_spark.errors import InputError
from subcure_spark.spec.names import fold, listing

_TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}


def meaning(value: object) -> Decimal | str:
    """The same for 1, 1.0, '1', True and 'Yes'."""
    text = fold(str(value))
    try:
        number = Decimal(_TRUTH.get(text, text))
    except InvalidOperation:
        return text
    return number if number.is_finite() else text


def matching_levels(values: Collection[Level], given: object) -> list[Level]:
    """Those that are spelled as given, or else those that mean the same."""
    matches = [value for value in values if str(value) == str(given)]
    return matches or [value for value in values if meaning(value) == meaning(given)]


def treated_value(column: str, values: Collection[Level], given: object) -> Level:
    shown = listing(sorted(values))
    if len(values) < 2:
        raise InputError(
            f"The treatment {column!r} has only one value, {shown}, among the rows analysed. "
            "An effect needs both treated and untreated rows."
        )
    if given is None:
        meanings = {meaning(value): value for value in values}
        if len(values) == 2 and set(meanings) == {0, 1}:
            return meanings[Decimal(1)]
        raise InputError(
            f"It is unclear which arm of {column!r} is treated: its values are {shown}. "
            "Name the treated one with --treated VALUE; all others are controls."
            + " If it is a dose, add --continuous."
            * all(isinstance(meaning(value), Decimal) for value in values)
        )
    matches = matching_levels(values, given)
    if len(matches) != 1:
        fault = f"could be any of {listing(sorted(matches))}" if matches else "does not occur"
        raise InputError(f"--treated {given!r} {fault} in {column!r}. Give one of its values: {shown}.")
    return matches[0]
