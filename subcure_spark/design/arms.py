"""Decide which value of the treatment column is the treated arm."""

from collections.abc import Collection
from decimal import Decimal

from subcure_spark.engine.values import Level
from subcure_spark.errors import InputError
from subcure_spark.spec.levels import Declaration, matching_levels, meaning, yes_level
from subcure_spark.spec.names import listing


def treated_value(column: str, values: Collection[Level], given: object, declared: Declaration) -> Level:
    """The one that is given, or else the one that means yes, or else the second of two in a declared order."""
    shown = listing(sorted(values))
    if len(values) < 2:
        raise InputError(
            f"The treatment {column!r} has only one value, {shown}, among the rows analysed. "
            "An effect needs both treated and untreated rows."
        )
    if given is None:
        if (yes := yes_level(values)) is not None:
            return yes
        if len(values) == 2 and declared.is_categorical:
            return declared.ordered(values)[1]
        raise InputError(
            f"It is unclear which arm of {column!r} is treated: its values are {shown}. "
            "Name the treated one with --treated VALUE; all others are controls."
            + " If it is a dose, add --continuous."
            * all(isinstance(meaning(value), Decimal) for value in values)
        )
    matches = matching_levels(values, declared.held(given, column))
    if len(matches) != 1:
        fault = f"could be any of {listing(sorted(matches))}" if matches else "does not occur"
        raise InputError(f"--treated {given!r} {fault} in {column!r}. Give one of its values: {shown}.")
    return matches[0]


def order_warnings(column: str, ordered: list[Level], treated: Level) -> list[str]:
    """For a treatment that --treated does not settle, where yes stands before no."""
    if yes_level(ordered) != ordered[0]:
        return []
    return [
        f"The declared order of {column!r} puts {ordered[0]!r} first, so statsmodels and pyfixest take it as the "
        f"reference level, although it means yes. The effect here is that of {treated!r}. Choose with --treated."
    ]
