"""A formula on one table: its columns' spelling, which variables are labels, and what its constants mean there."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa

from subcure_spark.design.building import unmodelled
from subcure_spark.design.formula.computing import Values
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import Computation, Derived, kind_of, sources_of
from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.coefficients import parse_coefficient
from subcure_spark.spec.expressions import COMPARISONS, Expression, Variable, constant
from subcure_spark.spec.fits import FitFacts
from subcure_spark.spec.formula import Formula
from subcure_spark.spec.levels import NOTHING_DECLARED, Declaration, Declarations
from subcure_spark.spec.names import find_column, matching_columns
from subcure_spark.spec.query import Query, check_formula, columns_by_role, names_in, roles_of


def as_declared(expression: Expression, declared: Declarations, schema: pa.Schema) -> Expression:
    """In arithmetic a labelled column stands for its codes. It is compared with a quoted label or with a code."""
    operation, arguments = expression.operation, expression.arguments
    if (name := expression.column) is not None:
        pairs = declared.get(name, NOTHING_DECLARED).codes.items()
        return (
            Expression("recode", (expression, *(constant(v) for pair in pairs for v in pair))) if pairs else expression
        )
    columns = [argument.column for argument in arguments if argument.column is not None]
    if operation in (*COMPARISONS, "isin") and len(columns) == 1 and any(map(_is_text, arguments)):
        name = columns[0]
        if (own := declared.get(name, NOTHING_DECLARED)).zone:
            return replace(expression, arguments=tuple(_in_zone(argument, own.zone) for argument in arguments))
        arguments = tuple(_as_held(argument, own, name, kind_of(schema.field(name).type)) for argument in arguments)
        if any(map(_is_text, arguments)):
            return replace(expression, arguments=arguments)
    return replace(expression, arguments=tuple(as_declared(argument, declared, schema) for argument in arguments))


def _is_text(expression: Expression) -> bool:
    return expression.operation == "constant" and isinstance(expression.value, str)


def _as_held(argument: Expression, declared: Declaration, name: str, kind: str) -> Expression:
    if not _is_text(argument) or not declared.aliases:
        return argument
    held = declared.held(argument.value, name)
    return constant(declared.codes.get(held, held) if kind == "text" else held)


def _in_zone(argument: Expression, zone: str) -> Expression:
    try:
        time = datetime.fromisoformat(str(argument.value))
    except ValueError:
        return argument
    return argument if time.tzinfo else constant(time.replace(tzinfo=_zone(zone)).isoformat())


def _zone(name: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC|GMT|UT|Z)?(?:([-+])(\d\d?):?(\d\d)?)?", name):
        return timezone(
            (-1 if offset[1] == "-" else 1) * timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        )
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {name!r} is not known. Add an offset: '2024-03-01T00:00-08:00'") from None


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
    declared: Declarations
    computed: dict[Variable, Values]
    values: dict[Variable, Derived]
    others: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """A row is analysed if it has a value in each."""
        return (*self.values.values(), *self.others)

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(sorted(sources_of(self.columns)))

    def declaration(self, variable: Variable) -> Declaration:
        return self.declared.get(variable.expression.column or "", NOTHING_DECLARED)


def bind_formula(
    query: Query, schema: pa.Schema, declared: Declarations, facts: FitFacts | None = None
) -> BoundFormula:
    """A variable is categories or a number as the fit took it, or else as the table has it."""
    derive = Namer(schema)
    formula, query = _spelled_out(query, schema.names)
    for name in (name for variable in formula.variables for name in variable.expression.columns):
        refuse(unmodelled({name: schema.field(name).type}))

    def computed(variable: Variable) -> tuple[Values, pa.DataType]:
        try:
            is_stored = variable.is_labelled and variable.expression.column is not None
            expression = variable.expression if is_stored else as_declared(variable.expression, declared, schema)
            values = Values(expression, variable.is_labelled)
            return values, values(derive.empty).type
        except InputError as problem:
            raise InputError(f"The formula's {variable.text} cannot be computed: {str(problem).rstrip('.')}.") from None

    def typed(variable: Variable) -> Variable:
        name, fitted = variable.expression.column, facts.factors_of(variable) if facts else []
        own = declared.get(name or "", NOTHING_DECLARED)
        is_arm = query.control is not None and name is not None and name == arm_column(query, schema)[0]
        if (
            variable.is_labelled
            or is_arm
            or name in query.categorical
            or any(each.level is not None for each in fitted)
        ):
            return replace(variable, is_labelled=True)
        as_number = bool(fitted) or (query.continuous and variable.text == query.treatment)
        if name is not None and kind_of(schema.field(name).type) == "text":
            return replace(variable, is_labelled=not (as_number and own.codes))
        is_boolean = variable.of_i == 2 and pa.types.is_boolean(computed(variable)[1])
        return replace(variable, is_labelled=is_boolean or (own.is_categorical and not as_number))

    outcome = formula.outcome
    if outcome.is_labelled or outcome.text in query.categorical:
        raise InputError(f"The outcome {outcome.text!r} must be a number. Compare labels with one: I(answer == 'yes').")
    keys = tuple(tuple(replace(typed(item), is_labelled=True) for item in term) for term in formula.fixed_effects)
    formula = replace(formula.changed(typed), outcome=outcome, fixed_effects=keys)
    recipes = {variable: computed(variable)[0] for variable in formula.variables}
    values = {variable: derive(variable.text, recipe) for variable, recipe in recipes.items()}
    others = tuple(name for name, role in columns_by_role(query) if not role.exclusive)
    return BoundFormula(formula, query, schema, declared, recipes, values, others)


def arm_column(query: Query, schema: pa.Schema) -> tuple[str, object]:
    """For --control: the column that a formula's treatment names, and the treated arm if that is named too."""
    if found := matching_columns(query.treatment, schema.names):
        return found[0], query.treated
    first, *more = parse_coefficient(query.treatment)
    if more or (name := first.variable.expression.column) is None:
        raise InputError(f"--control needs a treatment that is one column, not {query.treatment!r}. Use --where.")
    return find_column(name, schema.names, "treatment"), first.level if query.treated is None else query.treated


def _spelled_out(query: Query, columns: list[str]) -> tuple[Formula, Query]:
    """Unknown names are reported together."""
    problems: list[str] = []

    def find(name: str, label: str = "formula's variable") -> str:
        try:
            return name if isinstance(name, Derived) else find_column(name, columns, label)
        except InputError as problem:
            problems.append(str(problem))
            return name

    formula = check_formula(query).changed(spelled(find))
    roles: dict[str, Any] = {}
    for name, role in roles_of(query).items():
        if name not in ("treatment", "cluster_by") and (
            found := [find(typed, role.label) for typed in names_in(query, name)]
        ):
            roles[name] = found if role.many else found[0]
    refuse(list(dict.fromkeys(problems)))
    return formula, replace(query, **roles)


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
