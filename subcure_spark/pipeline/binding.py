"""A question on one table: its columns as the table spells them, its model, and the rows that it is about."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from subcure_spark.design.arms import TwoArms
from subcure_spark.design.building import Changes, unmodelled
from subcure_spark.design.first_pass import Among
from subcure_spark.design.formula.binding import BoundFormula, arm_column, bind_formula
from subcure_spark.design.formula.computing import JointKey, Values
from subcure_spark.design.formula.expanding import Expansion, expand
from subcure_spark.design.panel import Cohorts, Panel
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.scan import Table
from subcure_spark.engine.values import Derived, kind_of, sources_of, with_derived
from subcure_spark.errors import InputError, refuse
from subcure_spark.estimators.model import Model
from subcure_spark.estimators.registry import CROSS_CHECKED, model_for, model_named
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.expressions import column_variable
from subcure_spark.spec.fields import flag
from subcure_spark.spec.fits import FitFacts
from subcure_spark.spec.levels import NOTHING_DECLARED, Declarations
from subcure_spark.spec.names import cluster_ways, find_column, matching_columns, parts_of
from subcure_spark.spec.options import ESTIMATORS, METHOD_ROLES, Options
from subcure_spark.spec.query import (
    BASIC_FIELDS,
    Query,
    bind,
    check_formula,
    facts_of,
    fields_in_use,
    model_columns,
    names_in,
    unit_of,
    with_unit,
    without_metric,
)


def refuse_unhonoured(query: Query, options: Options) -> None:
    """Nothing may ignore a role, so whatever cannot honour one refuses it by name."""
    problems, asked = [], f"--estimator {options.estimator}"
    if options.cross_check and options.estimator not in CROSS_CHECKED:
        problems.append(f"The estimators of --cross-check do not check {asked}. Leave --cross-check out.")
    for name in (name for name in fields_in_use(query) if name not in (*BASIC_FIELDS, "formula", "unit", "test")):
        if name not in model_named(options.estimator).roles:
            remedy = _first_that(lambda model, name=name: name in model.roles)
            problems.append(f"{asked} cannot take {flag(name)}. Leave it out, or use {remedy}.")
        if name not in METHOD_ROLES.get(options.method, [name]):
            problems.append(f"--method {options.method} cannot take {flag(name)}. Use --method auto.")
        if options.cross_check and name != "control":
            problems.append(f"The estimators of --cross-check cannot take {flag(name)}. Leave --cross-check out.")
    refuse(problems)
    model_for(query, options)


def _first_that(suits: Callable[..., bool]) -> str:
    return next((f"--estimator {name}" for name in ESTIMATORS if suits(model_named(name))), "another estimator")


def with_cluster_keys(query: Query, schema: pa.Schema) -> Query:
    """With a column for each way of clustering. pyfixest calls an interacted fixed effect a^b or a_b."""
    effects = () if query.formula is None else check_formula(query).fixed_effects
    aliases = {"_".join(names): "^".join(names) for names in ([item.text for item in term] for term in effects)}
    given = [
        text if matching_columns(str(text), schema.names) else aliases.get(text, text)
        for text in names_in(query, "cluster_by")
    ]
    found = (key_of(way, schema, "cluster") for way in cluster_ways(given, schema.names))
    return replace(query, cluster_by=tuple(dict.fromkeys(found)))


def key_of(typed: Sequence[str], schema: pa.Schema, role: str) -> str:
    """The column, or one that has a key for each combination of several."""
    names = [find_column(str(name), schema.names, role) for name in typed]
    refuse(unmodelled({name: schema.field(name).type for name in names}))
    key = JointKey(tuple(Values(column_variable(name).expression, True) for name in names))
    return names[0] if len(names) == 1 else Derived("^".join(names), key, pa.int64())


def unit_in(schema: pa.Schema, typed: str | None) -> str | None:
    return typed and key_of(parts_of(typed, "^", schema.names), schema, "unit")


def two_arms(table: Table, query: Query, formula: BoundFormula | None, declared: Declarations) -> TwoArms | None:
    """With --control, the arms as the table holds them. That takes a pass."""
    if query.control is None:
        return None
    column, treated = (query.treatment, query.treated) if formula is None else arm_column(query, table.schema)
    refuse(unmodelled({column: table.schema.field(column).type}))
    return TwoArms.named(table, column, treated, query.control, declared.get(column, NOTHING_DECLARED))


def with_dummies(query: Query) -> Query:
    """For a model that cannot absorb fixed effects, their levels are columns."""
    if query.fixed_effects and query.singletons == "drop":
        raise InputError("For this effect the fixed effects are columns, so singletons count. Use --singletons keep.")
    effects = query.fixed_effects
    return replace(
        query, confounders=[*query.confounders, *effects], categorical=[*query.categorical, *effects], fixed_effects=()
    )


def expanded(
    table: Table, bound: BoundFormula, options: Options, facts: FitFacts | None, arms: TwoArms | None
) -> Expansion:
    if arms is not None:
        bound = replace(bound, query=replace(bound.query, treatment=arms.column, treated=arms.treated))
    expansion = expand(table, bound, facts, arms)
    query, problems = expansion.query, []
    refuse_unhonoured(query, options)
    if set(sources_of([query.treatment])) & set(sources_of(query.confounders)):
        cause = "a formula whose treatment shares a column with another term"
        if not model_named(options.estimator).takes_interactions:
            remedy = _first_that(lambda model: model.takes_interactions)
            problems.append(f"--estimator {options.estimator} cannot take {cause}. Use {remedy}.")
        if options.cross_check:
            problems.append(f"The estimators of --cross-check cannot take {cause}. Leave --cross-check out.")
    computed = [name for name in model_columns(query) if isinstance(name, Derived)]
    if options.method == "amplified" and computed:
        problems.append(f"--method amplified cannot take a computed term such as {computed[0]}. Use --method auto.")
    refuse(problems)
    return expansion


def check_claim(claim: Claim) -> None:
    """Refuse what is wrong whatever the table is."""
    settings = claim.settings
    if (facts := facts_of(claim.query)) is not None and settings.estimator != facts.estimator:
        raise InputError(f"The fit is a regression, so --estimator {settings.estimator} would audit another model.")
    if claim.target.is_percentage and claim.query.effect != "lift":
        raise InputError("A percentage is a target only for --effect lift. Give this one in the effect's own units.")
    refuse_unhonoured(with_unit(without_metric(claim.query), None), settings)
    refuse(settings.without_effect())
    if claim.output.fail_below_typical is not None and settings.mode != "rows":
        raise no_typical_size("a pattern" if settings.mode == "pattern" else "a repair by edits")
    if "driver" in (claim.output.fail_on or ()) and settings.drivers == "none":
        raise InputError("--fail-on driver cannot act with --drivers none. Leave one of them out.")
    if settings.planned() and (claim.query.continuous or "period" in model_named(settings.estimator).roles):
        raise InputError("--planned-share is about two arms, which a dose or a staggered design lacks. Leave it out.")
    for name in dict.fromkeys(() if claim.query.formula is None else check_formula(claim.query).idle_powers):
        raise InputError(
            f"Outside I(), a power of {name} is just {name}, so it adds no term. For its square, write I({name}**2). "
            "Otherwise leave it out."
        )
    if settings.cross_check:
        from subcure_spark.report.cross_check import require_extra

        require_extra()


def no_typical_size(what: str) -> InputError:
    return InputError(f"--fail-below-typical cannot act, because {what} has no typical size. Use --fail-if-fragile.")


def fingerprint_columns(stored: Iterable[str], id_column: str | None, columns: list[str]) -> tuple[str, ...]:
    """What must be the same for a repair to hold: each row's key, and the stored columns of the model."""
    return tuple(dict.fromkeys([*key_columns(id_column, columns), *stored]))


def _scanned_columns(stored: Iterable[str], options: Options, columns: list[str]) -> set[str]:
    """All that the passes of a search read."""
    tested: Iterable[str] = ()
    if options.mode == "pattern":
        tested = (found for name in options.pattern_columns or columns for found in matching_columns(name, columns))
    return {*fingerprint_columns(stored, options.id, columns), *tested}


class Binding(NamedTuple):
    """A question in the table's own spelling. `stored` are the model's columns, and `scanned` all that passes read."""

    query: Query
    options: Options
    formula: BoundFormula | None
    stored: tuple[str, ...]
    scanned: set[str]


def bind_to(table: Table, query: Query, options: Options, declared: Declarations) -> Binding:
    names = table.schema.names
    is_combined = options.unit and len(parts_of(options.unit, "^", names)) > 1
    facts, query = (
        facts_of(query),
        with_unit(query, unit_in(table.schema, options.unit) if is_combined else options.unit),
    )
    if query.cluster_by is None and model_named(options.estimator).clusters_by_unit:
        query = replace(query, cluster_by=options.unit)
    query = with_cluster_keys(query, table.schema)
    formula = None if query.formula is None else bind_formula(query, table.schema, declared, facts)
    if formula is None:
        query, id_column = _bound(query, options.id, names)
        listed = [name for name in (*query.confounders, *query.instruments) if name in declared]
        codes = [n for n in listed if declared[n].is_categorical and kind_of(table.schema.field(n).type) != "text"]
        query = replace(query, categorical=[*query.categorical, *codes])
    else:
        id_column = None if options.id is None else find_column(options.id, names, "id")
    stored, options = formula.sources if formula else sources_of(model_columns(query)), replace(options, id=id_column)
    if options.save_columns is not None:
        saved = tuple(find_column(name, names, "saved column") for name in options.save_columns)
        options = replace(options, save_columns=saved)
    return Binding(query, options, formula, stored, _scanned_columns(stored, options, names))


def _bound(query: Query, id_column: str | None, stored: list[str]) -> tuple[Query, str | None]:
    return bind(query, id_column, [*stored, *(name for name in model_columns(query) if isinstance(name, Derived))])


class Resolved(NamedTuple):
    """`query` names a column for each role."""

    query: Query
    options: Options
    model: Model
    among: Among | None
    expansion: Expansion | None
    panel: Panel | None

    @property
    def changes(self) -> Changes:
        return self.expansion.changes if self.expansion else {}


def resolve(table: Table, binding: Binding, declared: Declarations, facts: FitFacts | None = None) -> Resolved:
    """A pass each for --control, a formula and a staggered design."""
    query, options, formula, *_ = binding
    arms, expansion = two_arms(table, query, formula, declared), None
    if formula is not None:
        expansion = expanded(table, formula, options, facts, arms)
        query, _ = _bound(expansion.query, options.id, table.schema.names)
    elif arms is not None:
        query = replace(query, treated=arms.treated)
    model = model_for(query, options, bool(expansion and expansion.changes))
    panel = model.survey(table, with_derived(table.schema, model_columns(query)), query, declared)
    among = panel.among if panel else arms
    if panel and isinstance(panel.timing, Cohorts):
        query = replace(query, treatment=panel.timing.column)
    return Resolved(query, replace(options, unit=unit_of(query)), model, among, expansion, panel)


def bind_and_hold(query: Query, options: Options, table: Table, declared: Declarations) -> Binding:
    binding = bind_to(table, query, options, declared)
    table.watch(binding.stored)
    table.hold(binding.scanned)
    return binding
