"""From a table and a question to a `Problem`: the first pass and the first fit."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.encoding import build_encoding, first_pass_for
from subcure_spark.design.first_pass import CountLabels
from subcure_spark.design.fixed.level_index import index_levels
from subcure_spark.design.formula.binding import BoundFormula, bind_formula
from subcure_spark.engine.derived import Derived, with_derived
from subcure_spark.engine.fingerprint import Fingerprint
from subcure_spark.engine.grouping import CountBuckets
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.ids import IdScan, check_ids
from subcure_spark.engine.scan import Block, Both, Each, Table
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.estimators.absorber import Absorber
from subcure_spark.estimators.interface import Budget, Estimator
from subcure_spark.estimators.registry import estimator_for, model_for
from subcure_spark.estimators.reweighting import Predictor
from subcure_spark.pipeline.questions import check_levels, expanded, two_arms, with_dummies
from subcure_spark.problem.absorbed import Absorbed, absorb, all_kept, fit_and_recall
from subcure_spark.problem.full_fits import identified, refusing, whole_table
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.levels import Declarations
from subcure_spark.spec.names import find_column, matching_columns
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, bind, facts_of, model_columns, unit_of, with_unit
from subcure_spark.spec.target import Goal, Target, first_tolerance, needs_error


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
    formula = None if query.formula is None else bind_formula(query, table.schema, declared, facts)
    if formula is None:
        query, id_column = bind(query, options.id, names)
        listed = [name for name in (*query.confounders, *query.instruments) if name in declared]
        codes = [n for n in listed if declared[n].is_categorical and kind_of(table.schema.field(n).type) != "text"]
        query = replace(query, categorical=[*query.categorical, *codes])
    else:
        id_column = None if options.id is None else find_column(options.id, names, "id")
    stored, options = formula.sources if formula else model_columns(query), replace(options, id=id_column)
    return Binding(query, options, formula, stored, _scanned_columns(stored, options, names))


def _absorbed(table: Table, query: Query, estimator: Estimator, buckets: list[np.ndarray]) -> Absorbed | None:
    encoding, family = estimator.encoding, estimator.model.family
    index = index_levels(table, encoding, buckets, query.singletons == "drop", family.is_binary)
    predictor = None if query.family == "linear" else Predictor.start(family, index, encoding.width)
    variance = replace(estimator.variance, whole_clusters=index.clusters == index.largest)
    estimator = replace(estimator, absorber=Absorber(index, predictor=predictor), variance=variance)
    return absorb(table, estimator, estimator.origin(), all_kept)


def prepare(
    table: Table, query: Query, target: Target, options: Options, started: float, declared: Declarations | None = None
) -> Problem:
    """Check the question against the table, and fit the model. The caller must `release` the table."""
    facts, names, declared = facts_of(query), table.schema.names, declared or {}
    query, options, formula, stored, scanned = bind_to(table, query, options, declared)
    id_column = options.id
    table.watch(stored)
    table.hold(scanned)
    arms, expansion = two_arms(table, query, formula, declared), None
    if formula is None and arms is not None:
        query = replace(query, treated=arms.treated)
    if formula is not None:
        expansion = expanded(table, formula, options, facts, arms)
        derived = [name for name in model_columns(expansion.query) if isinstance(name, Derived)]
        query, _ = bind(expansion.query, id_column, [*names, *derived])
    changes, asked_effects = expansion.changes if expansion else {}, query.fixed_effects
    model = model_for(query, options, bool(changes))
    query = query if model.solver else with_dummies(query)
    schema = with_derived(table.schema, model_columns(query))
    options = replace(options, unit=unit_of(query))

    fingerprinting = Fingerprint(fingerprint_columns(stored, id_column, names))
    id_scans = Each([] if id_column is None else [IdScan((id_column,))])
    counting = CountBuckets(tuple(query.fixed_effects))
    reading = first_pass_for(query, schema, arms, changes)
    texts = [name for name in stored if name not in reading.discrete and kind_of(schema.field(name).type) == "text"]
    kernel = Both(Both(Both(reading, CountLabels(tuple(texts))), fingerprinting), Both(id_scans, counting))
    ((profile, labels), fingerprint), (ids, buckets) = table.scan(kernel, "reading the columns")
    encoding = build_encoding(query, profile, declared, model.in_outcome_units, arms, changes)
    if id_column is not None:
        check_ids(table, id_column, ids[0])

    sample = encoding(Block.of(profile.sample)).with_copies(profile.sample_counts).collapsed()
    model = model.tuned(encoding, sample)
    encoding = replace(encoding, effect_scale=model.effect_scale(encoding, sample))
    budget = Budget(math.inf if options.time_limit is None else started + options.time_limit)
    estimator = estimator_for(model, encoding, query, budget, needs_error(target)).tuned(sample, options.penalty)
    check_levels(query.family, asked_effects, profile, buckets)
    with refusing(query, encoding):
        if not query.fixed_effects:
            measure = whole_table(table, encoding, "fitting the model")
            found = estimator.first_fit(sample, profile.sample_is_whole, measure)
        elif absorbed := _absorbed(table, query, estimator, buckets):
            fit, sample = fit_and_recall(table, absorbed, sample.cell, "fitting the model")
            encoding, found = absorbed.encoding, None if fit is None else (absorbed.estimator, fit)
        else:
            found = None
    if found is None and budget.undefined:
        raise InputError(f"The effect of {query.treatment!r} has no finite value, because {budget.undefined[-1][1]}.")
    estimator, before = identified(found, query, expansion.remedy if expansion else "")
    tolerance = first_tolerance(before.effect, encoding.effect_scale)
    goal = Goal.of(target, before.effect, tolerance, before.freedom)
    problem = Problem(
        table, query, target, options, profile, fingerprint, encoding, sample, estimator, before, goal, started
    )
    problem = replace(problem, expansion=expansion, facts=facts, labels=labels)
    return problem.settled() if goal.error_factor else problem
