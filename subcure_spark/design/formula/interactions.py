"""How the other terms of a formula change with the treatment, for an effect that compares mean predictions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from subcure_spark.design.building import Changes
from subcure_spark.design.formula.audited import term_text
from subcure_spark.design.formula.binding import BoundFormula
from subcure_spark.design.formula.coding import Coded, Levels
from subcure_spark.design.formula.computing import Product, Values
from subcure_spark.engine.derived import Derived
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import Level, as_floats, decoded, is_present, kind_of
from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import COMPARISONS, Expression, Variable

STEP = 2.0**-17  # of a dose, for its slopes
_JUMPS = {*COMPARISONS, "isin", "recode", "sign", "floor", "ceil", "trunc", "rint", "round", "mod", "floor_divide"}


@dataclass(frozen=True)
class Change:
    """One line of `Rows.changes` for one column. `arms` are the control's value and the treated one, or None.

    The treatment's `variable` is set, and with it the `stored` column if it is no more than that.
    """

    name: str
    column: Product
    variable: Values
    stored: str | None
    arms: tuple[Level, Level] | None
    line: int

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.column.sources, *self.variable.sources]))

    def __call__(self, block: Block) -> pa.Array:
        actual, own = as_floats(block.derive(self.column)), block.derive(self.variable)
        if self.arms is None:
            doses = as_floats(own)
            steps = STEP * np.where(doses, np.abs(doses), STEP)
            higher, lower = (self._at(block, pa.array(doses + sign * steps)) for sign in (1, -1))
            change = self.line * (higher - lower) / ((doses + steps) - (doses - steps))
        else:
            arms = pa.array(self.arms).cast(decoded(own[:0]).type)
            control, treated = (self._at(block, pa.repeat(arm, block.size)) for arm in arms)
            change = treated - control if self.line else control - actual
        if (np.isfinite(actual) & is_present(own) & ~np.isfinite(change)).any():
            raise InputError(
                f"The formula's {self.name} is not finite once the treatment changes. Audit a coefficient."
            )
        return pa.array(change)

    def _at(self, block: Block, values: pa.Array) -> np.ndarray:
        given: dict[object, pa.Array] = {self.variable: values}
        if self.stored is not None:
            is_switch = kind_of(block[self.stored].type) == "boolean" and self.arms is not None
            given[self.stored] = values.cast(pa.bool_()) if is_switch else values
        return as_floats(self.column(block.supposing(self.sources, given)))


def changes_of(
    bound: BoundFormula,
    treatment: Coded,
    levels: Levels,
    is_dose: bool,
    columns: Mapping[str, Coded],
    derive: Callable[[str, Change], Derived],
) -> Changes:
    """For those of the confounders' `columns` that depend on the treatment."""
    formula, (item, *more) = bound.formula, treatment.term
    if more:
        if wider := [term for term in formula.terms if set(treatment.term) < set(term)]:
            raise _unfollowed(term_text(treatment.term), f"is an interaction, and is part of {term_text(wider[0])}")
        return {}
    stored = bound.computed[item].expression.column
    others = [other for other in formula.variables if other != item and _uses(other, item, is_dose)]
    followed = {variable for name, column in columns.items() if isinstance(name, Derived) for variable in column.term}
    for other in others:
        has_jumps = any(_jumps(other.expression, item))
        if stored is None or other not in followed or other.is_labelled or (is_dose and has_jumps):
            raise _unfollowed(item.text, f"cannot be followed through {other.text}")
    arms = (levels[item][0], treatment.levels[item]) if item.is_labelled else None if is_dose else (0.0, 1.0)
    return {
        name: (
            derive(f"{name} untreated", Change(name, product, bound.computed[item], stored, arms, 0)),
            derive(f"{name} treated", Change(name, product, bound.computed[item], stored, arms, 1)),
        )
        for name, column in columns.items()
        if {item, *others} & set(column.term)
        and isinstance(name, Derived)
        and isinstance(product := name.computation, Product)
    }


def _uses(other: Variable, treatment: Variable, is_dose: bool) -> bool:
    """A treatment such as I(score > 50) is switched while the score stays as it is."""
    own = treatment.expression
    if own.column is None and not is_dose:
        return own in _parts(other.expression)
    return bool(set(own.columns) & set(other.expression.columns))


def _parts(expression: Expression) -> Iterator[Expression]:
    yield expression
    for argument in expression.arguments:
        yield from _parts(argument)


def _jumps(expression: Expression, dose: Variable) -> Iterator[bool]:
    return (part.operation in _JUMPS and dose.expression.column in part.columns for part in _parts(expression))


def _unfollowed(treatment: str, cause: str) -> InputError:
    return InputError(
        f"A difference or a lift follows the treatment through the formula, but {treatment} {cause}. "
        "Write its interactions with : or *, or use --effect coefficient."
    )
