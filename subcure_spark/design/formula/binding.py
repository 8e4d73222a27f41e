"""A formula on one table: its columns as the table spells them, and which variables are labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from subcure_spark.design.encoding import unmodelled
from subcure_spark.design.formula.computing import Values
from subcure_spark.engine.derived import Computation, Derived, sources_of
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.formula import Formula
from subcure_spark.spec.names import find_column, matching_columns
from subcure_spark.spec.query import Query, check_formula
from subcure_spark.spec.roles import columns_by_role, names_in, roles_of


class Namer:
    """Makes derived columns. One whose name is taken gets a prime."""

    def __init__(self, schema: pa.Schema) -> None:
        self.taken = set(schema.names)
        self.empty = Block({item.name: pa.nulls(0, item.type) for item in schema}, 0)

    def __call__(self, name: str, computation: Computation) -> Derived:
        while name in self.taken:
            name += "'"
        self.taken.add(name)
        return Derived(name, computation, computation(self.empty).type)


@dataclass(frozen=True)
class BoundFormula:
    """`query` has the roles that a formula does not give, such as the weights, as the table spells them."""

    formula: Formula
    query: Query
    schema: pa.Schema
    values: dict[Variable, Derived]
    others: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """A row is analysed if it has a value in each."""
        return (*self.values.values(), *self.others)

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(sorted(sources_of(self.columns)))


def values_of(variable: Variable) -> Values:
    return Values(variable.expression, variable.is_labelled)


def bind_formula(query: Query, schema: pa.Schema, labels_booleans: bool = False) -> BoundFormula:
    """patsy takes booleans as labels, and formulaic takes them as numbers."""
    formula, query = _spelled_out(query, schema.names)
    derive = Namer(schema)

    def typed(variable: Variable) -> Variable:
        if (name := variable.expression.column) is not None:
            stored = schema.field(name).type
            if name in query.categorical or kind_of(stored) == "text" or pa.types.is_dictionary(stored):
                return replace(variable, is_labelled=True)
        is_boolean = pa.types.is_boolean(_type_of(variable, derive.empty))
        return replace(variable, is_labelled=True) if is_boolean and labels_booleans else variable

    for name in (name for variable in formula.variables for name in variable.expression.columns):
        refuse(unmodelled({name: schema.field(name).type}))
    outcome = formula.outcome
    if outcome.is_labelled or outcome.text in query.categorical:
        raise InputError(f"The outcome {outcome.text!r} must be a number. Compare labels with one: I(answer == 'yes').")
    _type_of(outcome, derive.empty)
    keys = tuple(tuple(replace(typed(item), is_labelled=True) for item in term) for term in formula.fixed_effects)
    formula = replace(formula.changed(typed), outcome=outcome, fixed_effects=keys)
    values = {variable: derive(variable.text, values_of(variable)) for variable in formula.variables}
    others = tuple(name for name, role in columns_by_role(query) if not role.exclusive)
    return BoundFormula(formula, query, schema, values, others)


def _spelled_out(query: Query, columns: list[str]) -> tuple[Formula, Query]:
    """Unknown names are reported together."""
    problems: list[str] = []

    def find(name: str, label: str = "formula's variable") -> str:
        try:
            return find_column(name, columns, label)
        except InputError as problem:
            problems.append(str(problem))
            return name

    formula = check_formula(query).changed(spelled(find))
    roles: dict[str, Any] = {}
    for name, role in roles_of(query).items():
        if name != "treatment" and (found := [find(typed, role.label) for typed in names_in(query, name)]):
            roles[name] = found if role.many else found[0]
    refuse(list(dict.fromkeys(problems)))
    return formula, replace(query, **roles)


def _type_of(variable: Variable, empty: Block) -> pa.DataType:
    try:
        return values_of(variable)(empty).type
    except InputError as problem:
        raise InputError(f"The formula's {variable.text} cannot be computed: {problem}.") from None


def spelled(find: Callable[[str], str]) -> Callable[[Variable], Variable]:
    """A change that spells a variable's columns anew. A bare column is then called by its name alone."""

    def change(variable: Variable) -> Variable:
        expression = variable.expression.renamed(find)
        is_bare = expression.column is not None and not variable.is_labelled
        return replace(variable, text=str(expression.column) if is_bare else variable.text, expression=expression)

    return change


def spelled_as_in(schema: pa.Schema) -> Callable[[Variable], Variable]:
    """The same, where an unknown name stays as it is."""
    return spelled(lambda name: next(iter(matching_columns(name, schema.names)), name))
