"""Turn a formula into a query with one column for each role. That takes one pass."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from subcure_spark.design.arms import matching_levels
from subcure_spark.design.encoding import check_rows
from subcure_spark.design.first_pass import MOST_COLUMNS
from subcure_spark.design.formula.audited import audited_column, audited_term, term_text
from subcure_spark.design.formula.binding import BoundFormula, Namer, values_of
from subcure_spark.design.formula.coding import (
    Coded,
    Levels,
    coded_columns,
    column_count,
    level_text,
    ordered_levels,
    pieces_by_term,
)
from subcure_spark.design.formula.computing import JointKey, Product
from subcure_spark.design.formula.survey import Survey, Surveyed
from subcure_spark.engine.derived import Derived
from subcure_spark.engine.scan import Table
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.results.wording import rows
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.formula import Formula, Interaction
from subcure_spark.spec.query import Query


@dataclass(frozen=True)
class Expansion:
    """`missing` counts the excluded rows by their cause: a stored column, or a variable that is not finite."""

    text: str
    query: Query
    missing: Counter[str]
    notes: list[str]
    warnings: list[str]


def expand(table: Table, bound: BoundFormula, orders: Mapping[str, Sequence[object]]) -> Expansion:
    """`orders` has the levels of the columns whose order is declared."""
    formula = bound.formula
    terms = [*formula.terms, *filter(None, [formula.endogenous]), *formula.instruments]
    pieces = pieces_by_term(list(dict.fromkeys(terms)))
    audited, named = audited_term(bound, pieces)
    whole = _taken_whole(terms, audited)
    _check_intercept(formula, audited, whole)
    coded = [term for term in pieces if term not in whole]
    listed = list(dict.fromkeys(item for term in coded for item in term if item.is_labelled))

    surveyed = table.scan(Survey(bound, listed, audited), "reading the formula's variables")
    missing = surveyed.missing + Counter({item.text: count for item, count in surveyed.not_finite.items()})
    check_rows(surveyed.rows, surveyed.complete, surveyed.weightless, missing)
    levels = {
        item: ordered_levels(item, surveyed.levels[item], orders.get(item.expression.column or "", ()))
        for item in listed
    }
    if bound.query.treated is not None and named:
        _make_other_the_reference(levels[audited[0]], audited[0], bound.query.treated)
    if (count := sum(column_count(pieces[term], levels) for term in coded)) > MOST_COLUMNS + 1:
        raise InputError(f"The formula expands to {count:,} encoded columns, and the limit is {MOST_COLUMNS:,}.")

    columns = {term: list(coded_columns(term, pieces[term], levels)) for term in coded}
    treatment = audited_column(columns[audited], named, levels, bound.query.treatment)
    if formula.endogenous and len(columns[audited]) > 1:
        raise InputError(f"{term_text(audited)!r} has several coefficients, and only one can have instruments.")
    query = _Roles(bound, surveyed, columns, treatment).query()
    warnings = [
        f"The formula's {item.text} is not finite in {rows(count)}, which {'is' if count == 1 else 'are'} excluded."
        for item, count in sorted(surveyed.not_finite.items(), key=lambda pair: pair[0].text)
    ]
    return Expansion(str(bound.query.formula), query, missing, list(_references(treatment, columns, levels)), warnings)


def _taken_whole(terms: Sequence[Interaction], audited: Interaction) -> set[Interaction]:
    """Terms of labels alone become one categorical column, unless that would span the audited coefficient."""
    shared = set(audited) if all(item.is_labelled for item in audited) else set()
    return {term for term in terms if all(item.is_labelled and item not in shared for item in term)}


def _check_intercept(formula: Formula, audited: Interaction, whole: set[Interaction]) -> None:
    """All the levels of a labelled term add up to an intercept."""
    implied = whole.intersection(formula.terms) and not all(item.is_labelled for item in audited)
    if not (formula.has_intercept or formula.fixed_effects or implied):
        raise InputError("The formula has no intercept, and subcure always fits one. Leave out the `- 1` or `0 +`.")


def _make_other_the_reference(levels: list, variable: Variable, treated: object) -> None:
    if len(levels) == 2 and variable.reference is None and matching_levels(levels, treated) == levels[:1]:
        levels.reverse()


def _references(treatment: Coded, columns: dict[Interaction, list[Coded]], levels: Levels) -> Iterator[str]:
    """The reference levels on which the meaning of the audited coefficient depends."""
    wider = [column for term, found in columns.items() if set(treatment.term) <= set(term) for column in found]
    for item in dict.fromkeys(item for column in wider for item, whole in column.piece.items() if not whole):
        relation = "compares with" if item in treatment.term else "holds at"
        yield f"The effect {relation} the reference level of {item.text}, which is {level_text(levels[item][0])!r}."


class _Roles:
    """Gives each role its columns. A stored column stands for itself wherever it can."""

    def __init__(
        self, bound: BoundFormula, surveyed: Surveyed, columns: dict[Interaction, list[Coded]], treatment: Coded
    ) -> None:
        self.bound, self.surveyed, self.columns, self.treatment = bound, surveyed, columns, treatment
        self.derive, self.categorical = Namer(bound.schema), list(bound.query.categorical)
        self.claimed: set[str] = set()
        self.as_numbers = {item.expression.column for item in bound.formula.variables if not item.is_labelled}

    def query(self) -> Query:
        formula, asked = self.bound.formula, self.bound.query
        roles: dict[str, Any] = {
            "treatment": self._product(self.treatment),
            "outcome": self._product(Coded((formula.outcome,), {}, {})),
            "fixed_effects": [self._key(term, "^") for term in formula.fixed_effects],
            "confounders": self._regressors(formula.terms),
            "instruments": self._regressors(formula.instruments),
        }
        continuous = asked.continuous or not self.surveyed.is_binary
        if continuous and asked.treated is not None:
            raise InputError(f"The formula takes {asked.treatment!r} as a number, so --treated does not go with it.")
        return replace(asked, formula=None, treated=None, continuous=continuous, categorical=self.categorical, **roles)

    def _claim(self, stored: str) -> bool:
        """A stored column has one role."""
        is_free = stored not in self.claimed
        self.claimed.add(stored)
        return is_free

    def _regressors(self, terms: Sequence[Interaction]) -> list[str]:
        names, whole = [], [set(term) for term in terms if term not in self.columns]
        for term in terms:
            if term in self.columns:
                names += [self._product(column) for column in self.columns[term] if column is not self.treatment]
                if not self.columns[term]:  # it still excludes the rows that miss a value in it
                    zero = Coded(term, {}, {item: None for item in term if item.is_labelled})
                    names.append(self._product(zero, term_text(term)))
            elif not any(set(term) < other for other in whole):
                names.append(self._key(term, ":"))
                if isinstance(key := names[-1], Derived) or kind_of(self.bound.schema.field(key).type) != "text":
                    self.categorical.append(key)
        return names

    def _product(self, column: Coded, name: str = "") -> str:
        numbers = [item for item in column.term if not item.is_labelled]
        stored = numbers[0].expression.column if len(column.term) == len(numbers) == 1 else None
        if stored is not None and not self.surveyed.not_finite[numbers[0]] and self._claim(stored):
            return stored
        levels = tuple((values_of(item), level) for item, level in column.levels.items())
        return self.derive(name or column.name, Product(tuple(map(values_of, numbers)), levels))

    def _key(self, term: Interaction, sign: str) -> str:
        stored = term[0].expression.column if len(term) == 1 else None
        if stored is not None and stored not in self.as_numbers and self._claim(stored):
            return stored
        return self.derive(sign.join(item.text for item in term), JointKey(tuple(map(values_of, term))))
