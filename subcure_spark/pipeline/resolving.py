"""A question on one table: its columns as the table spells them, its model, and the rows that it is about."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from subcure_spark.design.building import Changes
from subcure_spark.design.first_pass import Among
from subcure_spark.design.formula.binding import BoundFormula, bind_formula
from subcure_spark.design.formula.expanding import Expansion
from subcure_spark.design.panel import Cohorts, Panel
from subcure_spark.engine.derived import Derived, sources_of, with_derived
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.scan import Table
from subcure_spark.engine.values import kind_of
from subcure_spark.estimators.model import Model
from subcure_spark.estimators.registry import model_for, model_named
from subcure_spark.pipeline.questions import expanded, two_arms, with_cluster_keys
from subcure_spark.spec.fits.facts import FitFacts
from subcure_spark.spec.levels import Declarations
from subcure_spark.spec.names import find_column, matching_columns
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, bind, facts_of, model_columns, unit_of, with_unit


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
    facts, query, names = facts_of(query), with_unit(query, options.unit), table.schema.names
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
