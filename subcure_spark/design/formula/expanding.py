"""Turn a formula into a query with one column for each role. That takes one pass."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from subcure_spark.design.building import Changes
from subcure_spark.design.first_pass import MOST_COLUMNS, Among, Complete, check_key, check_rows
from subcure_spark.design.formula.audited import audited_column, audited_terms, changes_of, term_text
from subcure_spark.design.formula.binding import BoundFormula, Namer
from subcure_spark.design.formula.coding import (
    Coded,
    Levels,
    coded_columns,
    column_count,
    level_text,
    ordered_levels,
    pieces_by_term,
)
from subcure_spark.design.formula.computing import Combined, JointKey, Product
from subcure_spark.engine.scan import Block, Table
from subcure_spark.engine.values import Derived, Level, as_floats, factorise, is_present, kind_of
from subcure_spark.errors import InputError
from subcure_spark.results.wording import rows
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.fits import FitFacts
from subcure_spark.spec.formula import Formula, Interaction
from subcure_spark.spec.levels import NOTHING_DECLARED, Declaration, matching_levels, treated_level
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import Query, compares_means


@dataclass(frozen=True)
class Surveyed:
    """`levels` and `is_binary` cover the complete rows. `missing` counts by stored column."""

    rows: int
    complete: int
    excluded: Counter[str]
    missing: Counter[str]
    not_finite: Counter[Variable]
    levels: dict[Variable, set[Level]]
    is_binary: bool  # whether the audited term is 0 or 1 throughout


class Survey:
    """A kernel."""

    def __init__(
        self, bound: BoundFormula, listed: Sequence[Variable], audited: Interaction, among: Among | None
    ) -> None:
        self.values, self.listed, self.columns = bound.values, listed, bound.sources
        self.complete = Complete(bound.columns, bound.query.weights, among)
        self.audited = Product(tuple(bound.computed[variable] for variable in audited if not variable.is_labelled))

    def __call__(self, block: Block) -> Surveyed:
        complete = block.derive(self.complete)
        missing, excluded = self.complete.exclusions(block, self.columns)
        not_finite: Counter[Variable] = Counter()
        for variable, name in self.values.items():
            given = block.derive(Complete(variable.expression.columns, None, self.complete.among))
            not_finite[variable] = int((given & ~is_present(block[name])).sum())
            if variable.is_labelled and variable.expression.column is not None:
                check_key(variable.expression.column, block[name].filter(pa.array(complete)))
        levels = {}
        for variable in self.listed:
            codes, values = factorise(block[self.values[variable]])
            levels[variable] = set(values.take(np.unique(codes[complete])[: MOST_COLUMNS + 1]).to_pylist())
        is_binary = bool(np.isin(as_floats(self.audited(block))[complete], (0, 1)).all())
        return self.merge([Surveyed(block.size, int(complete.sum()), excluded, missing, not_finite, levels, is_binary)])

    def merge(self, parts: list[Surveyed]) -> Surveyed:
        levels = {variable: set().union(*(part.levels[variable] for part in parts)) for variable in self.listed}
        for variable, found in levels.items():
            if len(found) > MOST_COLUMNS:
                raise InputError(
                    f"{variable.text!r} has more than {MOST_COLUMNS:,} levels, the limit for encoded columns. "
                    "Take it out of the formula's interactions, and name it as a fixed effect."
                )
        return Surveyed(
            sum(part.rows for part in parts),
            sum(part.complete for part in parts),
            sum((part.excluded for part in parts), Counter()),
            sum((part.missing for part in parts), Counter()),
            sum((part.not_finite for part in parts), Counter()),
            levels,
            all(part.is_binary for part in parts),
        )


@dataclass(frozen=True)
class Expansion:
    """`missing` counts the excluded rows by their cause: a stored column, or a variable that is not finite."""

    text: str
    query: Query
    missing: Counter[str]
    notes: list[str]
    warnings: list[str]
    remedy: str  # if the audited coefficient turns out not to be identified
    unused_references: list[str]  # variables for whose every level the fit has a contrast
    changes: Changes
    combination: str | None  # the treatment as it was asked, if it combines coefficients


def expand(table: Table, bound: BoundFormula, facts: FitFacts | None, among: Among | None) -> Expansion:
    formula = bound.formula
    terms = [*formula.terms, *filter(None, [formula.endogenous]), *formula.instruments]
    pieces = pieces_by_term(list(dict.fromkeys(terms)))
    summands = sorted(audited_terms(bound, pieces), key=lambda each: (-abs(each.weight), -each.weight))
    audited = summands[0].term
    whole = set.intersection(*(_taken_whole(terms, each.term) for each in summands))
    for each in summands:
        _check_intercept(formula, each.term, whole)
    coded = [term for term in pieces if term not in whole]
    listed = list(dict.fromkeys(item for term in coded for item in term if item.is_labelled))

    surveyed = table.scan(Survey(bound, listed, audited, among), "reading the formula's variables")
    missing = surveyed.missing + Counter({item.text: count for item, count in surveyed.not_finite.items()})
    check_rows(surveyed.rows, surveyed.complete, surveyed.excluded, missing)
    fitted = {item: facts.factors_of(item) if facts else [] for item in listed}
    levels = {
        item: ordered_levels(item, surveyed.levels[item], bound.declaration(item), fitted[item]) for item in listed
    }
    for each in summands:
        for item in each.term:
            is_compared = len(levels.get(item, ())) == 2 and not any(piece.get(item) for piece in pieces[each.term])
            if is_compared and item.reference is None and not (item.order or fitted[item]):
                levels[item] = _arms(item, levels[item], each.levels.get(item), bound.declaration(item))
    if (count := sum(column_count(pieces[term], levels) for term in coded)) > MOST_COLUMNS + 1:
        raise InputError(f"The formula expands to {count:,} encoded columns, and the limit is {MOST_COLUMNS:,}.")

    columns = {term: list(coded_columns(term, pieces[term], levels)) for term in coded}
    weighted = [(each.weight, audited_column(columns[each.term], each.levels, levels, each.name)) for each in summands]
    treatment, is_combination = weighted[0][1], summands[0].name != bound.query.treatment
    if len({id(column) for _, column in weighted}) < len(weighted):
        raise InputError(f"The treatment {bound.query.treatment!r} names one coefficient twice.")
    if formula.endogenous and len(columns[audited]) > 1:
        raise InputError(f"{term_text(audited)!r} has several coefficients, and only one can have instruments.")
    roles = _Roles(bound, surveyed, columns, treatment, weighted if is_combination else [])
    query = roles.query()
    follow = partial(changes_of, bound, treatment, levels, query.continuous, roles.coded, roles.derive)
    changes = follow() if compares_means(query) else {}
    warnings = [
        f"The formula's {item.text} is not finite in {rows(count)}, which {'is' if count == 1 else 'are'} excluded."
        for item, count in sorted(surveyed.not_finite.items(), key=lambda pair: pair[0].text)
    ]
    wider = {audited: columns[audited]} if changes else columns
    notes = [
        *dict.fromkeys(note for _, column in weighted for note in _references(column, wider, levels)),
        *_readings(bound),
    ]
    unused = [item.text for item in listed if sum(factor.is_contrast for factor in fitted[item]) >= len(levels[item])]
    text, remedy = str(bound.query.formula), _remedy(treatment, levels)
    return Expansion(
        text,
        query,
        missing,
        notes,
        warnings,
        remedy,
        unused,
        changes,
        bound.query.treatment if is_combination else None,
    )


def _taken_whole(terms: Sequence[Interaction], audited: Interaction) -> set[Interaction]:
    """Terms of labels alone become one categorical column, unless that would span the audited coefficient."""
    shared = set(audited) if all(item.is_labelled for item in audited) else set()
    whole = (term for term in terms if len(term) == 1 or not any(i.of_i and i.reference is not None for i in term))
    return {term for term in whole if all(item.is_labelled and item not in shared for item in term)}


def _check_intercept(formula: Formula, audited: Interaction, whole: set[Interaction]) -> None:
    """All the levels of a labelled term add up to an intercept."""
    implied = whole.intersection(formula.terms) and not all(item.is_labelled for item in audited)
    if not (formula.has_intercept or formula.fixed_effects or implied):
        raise InputError("The formula has no intercept, and subcure always fits one. Leave out the `- 1` or `0 +`.")


def _arms(item: Variable, found: list[Level], named: object, declared: Declaration) -> list[Level]:
    """Of two levels, the one that is not treated is the reference. The alphabet does not say which that is."""
    treated = [treated_level(found, declared)] if named is None else matching_levels(found, named)
    if treated == [None]:
        raise InputError(
            f"It is unclear which arm of {item.text!r} is treated: its values are {listing(found)}. Name the treated "
            f"one with --treated VALUE, or in the treatment, as in {item.text}[T.{level_text(found[1])}]."
        )
    return sorted(found, key=lambda level: level in treated)


def _readings(bound: BoundFormula) -> Iterator[str]:
    computed = (item.expression for item in bound.formula.variables if item.expression.column is None)
    for name in dict.fromkeys(name for expression in computed for name in expression.columns):
        if zone := bound.declared.get(name, NOTHING_DECLARED).zone:
            yield f"The formula's dates for {name!r} are read in the time zone {zone}, unless they give their own."


def _remedy(treatment: Coded, levels: Levels) -> str:
    """Where the term has a column for every level, as in an event study without a reference period."""
    whole = [item for item, keeps in treatment.piece.items() if keeps and len(levels[item]) > 1]
    if not whole:
        return ""
    reference = next(level for level in levels[whole[0]] if level != treatment.levels[whole[0]])
    name = whole[0].expression.column or whole[0].text
    partners = "".join(f", {item.text}" for item in treatment.term if item != whole[0]) * (len(treatment.term) == 2)
    others = "".join(f":{item.text}" for item in treatment.term if item != whole[0]) * (len(treatment.term) > 2)
    return (
        f"Its term has a coefficient for every level of {name!r}, so one must be the reference. Name it, as in "
        f"i({name}{partners}, ref={reference if isinstance(reference, int | float) else str(reference)!r}){others}."
    )


def _references(treatment: Coded, columns: dict[Interaction, list[Coded]], levels: Levels) -> Iterator[str]:
    """The reference levels on which the meaning of the audited coefficient depends."""
    wider = [column for term, found in columns.items() if set(treatment.term) <= set(term) for column in found]
    for item in dict.fromkeys(item for column in wider for item, whole in column.piece.items() if not whole):
        relation = "compares with" if item in treatment.term else "holds at"
        yield f"The effect {relation} the reference level of {item.text}, which is {level_text(levels[item][0])!r}."


class _Roles:
    """Gives each role its columns. A stored column stands for itself wherever it can.

    In a `combination`, the first column is scaled and taken out of the others, so that its coefficient is their sum.
    """

    def __init__(
        self,
        bound: BoundFormula,
        surveyed: Surveyed,
        columns: dict[Interaction, list[Coded]],
        treatment: Coded,
        combination: list[tuple[float, Coded]],
    ) -> None:
        self.combination = combination
        self.bound, self.surveyed, self.columns, self.treatment = bound, surveyed, columns, treatment
        self.derive, self.categorical = Namer(bound.schema), list(bound.query.categorical)
        self.claimed: set[str] = set()
        self.coded: dict[str, Coded] = {}  # the regressors beside the treatment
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
        continuous = asked.continuous or not self.surveyed.is_binary or any(w != 1 for w, _ in self.combination[:1])
        if continuous and asked.treated is not None:
            raise InputError(f"The formula takes {asked.treatment!r} as a number, so --treated does not go with it.")
        return replace(
            asked,
            formula=None,
            treated=None,
            control=None,
            continuous=continuous,
            categorical=self.categorical,
            **roles,
        )

    def _claim(self, stored: str) -> bool:
        """A stored column has one role."""
        is_free = stored not in self.claimed
        self.claimed.add(stored)
        return is_free

    def _regressors(self, terms: Sequence[Interaction]) -> list[str]:
        names, whole = list[str](), [set(term) for term in terms if term not in self.columns]
        for term in terms:
            if term in self.columns:
                coded = {self._product(column): column for column in self.columns[term] if column is not self.treatment}
                names += coded
                self.coded |= coded
                if not self.columns[term]:  # it still excludes the rows that miss a value in it
                    zero = Coded(term, {}, {item: None for item in term if item.is_labelled})
                    names.append(self._product(zero, term_text(term)))
            elif not any(set(term) < other for other in whole):
                names.append(self._key(term, ":"))
                if isinstance(key := names[-1], Derived) or kind_of(self.bound.schema.field(key).type) != "text":
                    self.categorical.append(key)
        return names

    def _product(self, column: Coded, name: str = "") -> str:
        for place, (weight, summand) in enumerate(self.combination):
            if summand is column:
                first, pivot = self.combination[0]
                parts = [(1.0, column), (-weight / first, pivot)] if place else [(1 / first, column)]
                return self.derive(column.name, Combined(tuple((w, self._computed(part)) for w, part in parts)))
        numbers = [item for item in column.term if not item.is_labelled]
        stored = self.bound.computed[numbers[0]].expression.column if len(column.term) == len(numbers) == 1 else None
        if stored is not None and not self.surveyed.not_finite[numbers[0]] and self._claim(stored):
            return stored
        return self.derive(name or column.name, self._computed(column))

    def _computed(self, column: Coded) -> Product:
        values = self.bound.computed
        levels = tuple((values[item], level) for item, level in column.levels.items())
        return Product(tuple(values[item] for item in column.term if not item.is_labelled), levels)

    def _key(self, term: Interaction, sign: str) -> str:
        stored = term[0].expression.column if len(term) == 1 else None
        if stored is not None and stored not in self.as_numbers and self._claim(stored):
            return stored
        return self.derive(
            sign.join(item.text for item in term), JointKey(tuple(self.bound.computed[item] for item in term))
        )
