"""The term and the column that the treatment names, and how the formula's other terms change with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subcure_spark.design.building import Changes
from subcure_spark.design.formula.binding import BoundFormula, spelled_as_in
from subcure_spark.design.formula.coding import Coded, Levels, Piece, Pieces
from subcure_spark.design.formula.computing import Product, Values
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import Derived, Level, as_floats, decoded, is_present, kind_of
from subcure_spark.errors import InputError
from subcure_spark.spec.coefficients import Factor, means, parse_coefficient, parse_combination
from subcure_spark.spec.expressions import COMPARISONS, Expression, Variable, column_variable
from subcure_spark.spec.formula import Interaction
from subcure_spark.spec.levels import matching_levels
from subcure_spark.spec.names import listing, suggestion
from subcure_spark.spec.query import compares_means

STEP = 2.0**-17  # of a dose, for its slopes
_JUMPS = {*COMPARISONS, "isin", "recode", "sign", "floor", "ceil", "trunc", "rint", "round", "mod", "floor_divide"}


class Summand(NamedTuple):
    name: str
    weight: float
    term: Interaction
    levels: dict[Variable, object]


def term_text(term: Interaction) -> str:
    return ":".join(variable.text for variable in term)


def audited_terms(bound: BoundFormula, pieces: Pieces) -> list[Summand]:
    """One, unless the treatment is a combination of coefficients."""
    query = bound.query
    try:
        return [Summand(query.treatment, 1.0, *_audited_term(bound, pieces))]
    except InputError:
        if (weights := parse_combination(query.treatment)) is None:
            raise
    if query.treated is not None or bound.formula.endogenous or compares_means(query):
        raise InputError(
            "A combination of coefficients does not go with --treated, --control, instruments, --denominator, or "
            "an effect other than the coefficient."
        )
    each = {name: replace(bound, query=replace(query, treatment=name)) for name in weights}
    return [Summand(name, weight, *_audited_term(each[name], pieces)) for name, weight in weights.items()]


def _audited_term(bound: BoundFormula, pieces: Pieces) -> tuple[Interaction, dict[Variable, object]]:
    """Also the levels that the treatment names, or that --treated does."""
    formula, query = bound.formula, bound.query
    terms = [term for term in (formula.endogenous, *formula.terms) if term]
    found = [(term, named) for term in terms for named in _readings(bound, term, pieces[term])]
    if not found:
        hint = suggestion(query.treatment, [term_text(term) for term in terms])
        raise InputError(f"The treatment {query.treatment!r} is not a term of the formula. {hint}")
    term, levels = min(found, key=lambda pair: sum(item.is_labelled for item in pair[0]))
    if formula.endogenous and term != formula.endogenous:
        raise InputError(f"The treatment must be the term that has instruments: {term_text(formula.endogenous)!r}.")
    if formula.endogenous and any(set(term) <= set(other) for other in (*formula.terms, *formula.instruments)):
        raise InputError(f"{term_text(term)!r} has instruments, so it cannot be part of another term of the formula.")
    if query.treated is not None:
        if levels or len(term) > 1:
            raise InputError("--treated does not go with an interaction or a named level. Write it like arm[T.b]:post.")
        levels = {term[0]: query.treated}
    levels = {item: bound.declaration(item).held(level, item.text) for item, level in levels.items()}
    for item, level in levels.items():
        if not item.is_labelled and not matching_levels([1], bound.declaration(item).codes.get(str(level), level)):
            raise InputError(
                f"The formula takes {item.text!r} as a number. To audit one value, write I({item.text} == {level})."
            )
    return term, {item: level for item, level in levels.items() if item.is_labelled}


def _readings(bound: BoundFormula, term: Interaction, pieces: list[Piece]) -> Iterator[dict[Variable, object]]:
    """The levels named, for each way in which the treatment names this term or a column of one of its pieces."""
    name, spell = bound.query.treatment, spelled_as_in(bound.schema)
    numbers = {item for item in term if not item.is_labelled}
    for wanted in ([Factor(column_variable(name))], parse_coefficient(name)):
        pairs = {item: at for part, at, _ in wanted for item in term if means(spell(part), item) or means(part, item)}
        named: dict[Variable, object] = {item: level for item, level in pairs.items() if level is not None}
        is_piece = numbers <= pairs.keys() and any(piece.keys() == named.keys() - numbers for piece in pieces)
        if len(pairs) == len(wanted) and (len(pairs) == len(term) or is_piece):
            yield named


def audited_column(columns: Sequence[Coded], named: dict[Variable, object], levels: Levels, name: str) -> Coded:
    for item, level in named.items():
        if len(matching_levels(levels[item], level)) != 1:
            raise InputError(f"{level!r} is not one level of {item.text!r}. Its levels are {listing(levels[item])}.")
    wanted = {item: matching_levels(levels[item], level)[0] for item, level in named.items()}
    found = [column for column in columns if wanted.items() <= column.levels.items()]
    found = [column for column in found if column.levels == wanted] or found
    if len(found) == 1:
        return found[0]
    if not columns:
        raise InputError(
            f"The treatment {name!r} has only one value among the rows analysed, or other terms determine it."
        )
    choices = listing(column.name for column in found or columns)
    if found:
        raise InputError(f"The treatment {name!r} has {len(found):,} coefficients. Name one of them: {choices}.")
    raise InputError(
        f"The treatment {name!r} names a reference level, which has no coefficient. Name another reference with "
        f"C(column, Treatment(level)), or choose from {choices}."
    )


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
