"""From a table and a question to a `Problem`: the first pass and the first fit."""

import math
from collections.abc import Iterable
from dataclasses import replace

from subcure_spark.design.encoding import build_encoding, first_pass_for, with_declared_codes
from subcure_spark.design.fixed.level_index import index_levels
from subcure_spark.engine.fingerprint import Fingerprint
from subcure_spark.engine.grouping import CountBuckets
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.ids import IdScan, check_ids
from subcure_spark.engine.scan import Block, Both, Each, Table
from subcure_spark.errors import refuse
from subcure_spark.estimators.interface import Budget, FirstLook
from subcure_spark.estimators.registry import absorbing_estimator, estimator_named
from subcure_spark.estimators.variance import Errors
from subcure_spark.problem.absorbed import absorb, all_kept, fit_and_recall
from subcure_spark.problem.full_fits import identified, refusing, whole_table
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.names import matching_columns
from subcure_spark.spec.options import METHOD_ROLES, Options, flag
from subcure_spark.spec.query import BASIC_FIELDS, Query, bind, fields_in_use, model_columns, unit_of
from subcure_spark.spec.target import Goal, Target, first_tolerance, needs_error


def fingerprint_columns(query: Query, id_column: str | None, columns: list[str]) -> tuple[str, ...]:
    """What must be the same for a repair to hold: each row's key and its part in the model."""
    return tuple(dict.fromkeys([*key_columns(id_column, columns), *model_columns(query)]))


def _scanned_columns(query: Query, options: Options, columns: list[str]) -> set[str]:
    """All that the passes of a search read."""
    tested: Iterable[str] = ()
    if options.mode == "pattern":
        tested = (found for name in options.pattern_columns or columns for found in matching_columns(name, columns))
    return {*fingerprint_columns(query, options.id, columns), *tested}


def refuse_unhonoured(query: Query, options: Options) -> None:
    """Nothing may ignore a role, so whatever cannot honour one refuses it by name."""
    problems = []
    for name in (name for name in fields_in_use(query) if name not in BASIC_FIELDS):
        if name not in estimator_named(options.estimator).roles:
            remedy = "--estimator ols" if name in estimator_named("ols").roles else "another estimator"
            problems.append(f"--estimator {options.estimator} cannot take {flag(name)}. Leave it out, or use {remedy}.")
        if name not in METHOD_ROLES.get(options.method, [name]):
            problems.append(f"--method {options.method} cannot take {flag(name)}. Use --method auto.")
        if options.cross_check:
            problems.append(f"The estimators of --cross-check cannot take {flag(name)}. Leave --cross-check out.")
    refuse(problems)


def prepare(table: Table, query: Query, target: Target, options: Options, started: float) -> Problem:
    """Check the question against the table, and fit the model. The caller must `release` the table."""
    query, id_column = bind(query, options.id, table.schema.names)
    query, options = with_declared_codes(query, table.schema), replace(options, id=id_column, unit=unit_of(query))

    table.watch(model_columns(query))
    table.hold(_scanned_columns(query, options, table.schema.names))
    fingerprinting = Fingerprint(fingerprint_columns(query, id_column, table.schema.names))
    id_scans = Each([] if id_column is None else [IdScan((id_column,))])
    counting = CountBuckets(tuple(query.fixed_effects))
    kernel = Both(Both(first_pass_for(query, table.schema), fingerprinting), Both(id_scans, counting))
    (profile, fingerprint), (ids, buckets) = table.scan(kernel, "reading the columns")
    encoding = build_encoding(query, profile)
    if id_column is not None:
        check_ids(table, id_column, ids[0])

    sample = encoding(Block.of(profile.sample)).with_copies(profile.sample_counts).collapsed()
    budget = Budget(math.inf if options.time_limit is None else started + options.time_limit)
    measure = whole_table(table, encoding, "fitting the model")
    errors = Errors(query.errors or "hc1", followed=needs_error(target))
    look = FirstLook(encoding, options, sample, profile.sample_is_whole, measure, budget, errors)
    with refusing(query, encoding):
        if query.fixed_effects:
            estimator = absorbing_estimator(look, index_levels(table, encoding, buckets))
            absorbed = absorb(table, encoding, estimator, estimator.origin(), all_kept)
            fit, sample = fit_and_recall(table, absorbed, sample.cell, "fitting the model")
            encoding, found = absorbed.encoding, None if fit is None else (absorbed.estimator, fit)
        else:
            found = estimator_named(options.estimator).first_fit(look)
    estimator, before = identified(found, query)
    tolerance = first_tolerance(before.effect, encoding.effect_scale)
    goal = Goal.of(target, before.effect, tolerance, before.clusters)
    problem = Problem(
        table, query, target, options, profile, fingerprint, encoding, sample, estimator, before, goal, started
    )
    return problem.settled() if goal.error_factor else problem
