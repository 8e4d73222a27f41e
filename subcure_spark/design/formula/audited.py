"""Find the term, and then the one column of it, that the treatment names."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from subcure_spark.design.formula.binding import BoundFormula, spelled_as_in
from subcure_spark.design.formula.coding import Coded, Levels, Piece, Pieces
from subcure_spark.errors import InputError
from subcure_spark.spec.coefficients import Factor, means, parse_coefficient
from subcure_spark.spec.combinations import parse_combination
from subcure_spark.spec.expressions import Variable, column_variable
from subcure_spark.spec.formula import Interaction
from subcure_spark.spec.levels import matching_levels
from subcure_spark.spec.names import listing, suggestion
from subcure_spark.spec.query import compares_means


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
