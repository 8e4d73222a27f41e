"""Decide which values of the treatment column are the arms that are compared."""

from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from subcure_spark.design.first_pass import FirstPass, check_rows
from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.values import Level, codes_in, is_present
from subcure_spark.errors import InputError
from subcure_spark.spec.levels import Declaration, matching_levels, meaning, treated_level
from subcure_spark.spec.names import listing


def treated_value(column: str, values: Collection[Level], given: object, declared: Declaration) -> Level:
    """The one that is given, or else the one that clearly is."""
    shown = listing(sorted(values))
    if len(values) < 2:
        raise InputError(
            f"The treatment {column!r} has only one value, {shown}, among the rows analysed. "
            "An effect needs both treated and untreated rows."
        )
    if given is None:
        if (treated := treated_level(values, declared)) is not None:
            return treated
        raise InputError(
            f"It is unclear which arm of {column!r} is treated: its values are {shown}. "
            "Name the treated one with --treated VALUE; all others are controls."
            + " If it is a dose, add --continuous."
            * all(isinstance(meaning(value), Decimal) for value in values)
        )
    return _named_arm("--treated", column, values, given, declared)


def _named_arm(option: str, column: str, values: Collection[Level], given: object, declared: Declaration) -> Level:
    matches = matching_levels(values, declared.held(given, column))
    if len(matches) != 1:
        fault = f"could be any of {listing(sorted(matches))}" if matches else "does not occur"
        raise InputError(
            f"{option} {given!r} {fault} in {column!r}. Give one of its values: {listing(sorted(values))}."
        )
    return matches[0]


@dataclass(frozen=True)
class TwoArms:
    """A block recipe: which rows are in no other arm than these."""

    column: str
    treated: Level
    control: Level
    cause = "other_arms"

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    @classmethod
    def named(cls, table: Table, column: str, treated: object, control: object, declared: Declaration) -> "TwoArms":
        """Takes one pass, which reads only this column."""
        found = table.scan(FirstPass([column], [], column, with_sample=False), "listing the arms")
        check_rows(found.rows, found.complete, found.excluded, found.missing)
        values = found.levels[column]
        control = _named_arm("--control", column, values, control, declared)
        others = [value for value in values if value != control]
        if treated is None and len(others) > 1:
            raise InputError(
                f"Name the arm to compare with --control {control!r}: --treated {listing(sorted(others))}."
            )
        treated = treated_value(column, values, others[0] if treated is None and others else treated, declared)
        if treated == control:
            raise InputError(f"--treated and --control both name the arm {control!r} of {column!r}.")
        return cls(column, treated, control)

    def __call__(self, block: Block) -> np.ndarray:
        arms = block[self.column]
        return (codes_in(arms, {self.treated: 0, self.control: 0}) == 0) | ~is_present(arms)
