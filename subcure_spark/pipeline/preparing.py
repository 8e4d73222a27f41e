"""From a table and a question to a `Problem`: the first pass and the first fit."""

import math
from collections.abc import Iterable
from dataclasses import replace

from subcure_spark.design.encoding import build_encoding, first_pass_for, with_declared_codes
from subcure_spark.engine.fingerprint import Fingerprint
from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.ids import IdScan, check_ids
from subcure_spark.engine.scan import Block, Both, Each, Table
from subcure_spark.errors import refuse
from subcure_spark.estimators.interface import Budget, FirstLook
from subcure_spark.estimators.registry import estimator_named
from subcure_spark.problem.full_fits import identified, refusing, whole_table
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.names import matching_columns
from subcure_spark.spec.options import Options, flag
from subcure_spark.spec.query import Query, bind, fields_in_use, model_columns
from subcure_spark.spec.target import Goal, Target, first_tolerance


def fingerprint_columns(query: Query, id_column: str | None, columns: list[str]) -> tuple[str, ...]:
    """What must be the same for a repair to hold: each row's key and its part in the model."""
    return tuple(dict.fromkeys([*key_columns(id_column, columns), *model_columns(query)]))


def _scanned_columns(query: Query, options: Options, columns: list[str]) -> set[str]:
    """All that the passes of a search read."""
    tested: Iterable[str] = ()
    if options.mode == "pattern":
        tested = (found for name in options.pattern_columns or columns for found in matching_columns(name, columns))
    return {*fingerprint_columns(query, options.id, columns), *tested}


def prepare(table: Table, query: Query, target: Target, options: Options, started: float) -> Problem:
    """Check the question against the table, and fit the model. The caller must `release` the table."""
    kind = estimator_named(options.estimator)
    unknown = [flag(name) for name in fields_in_use(query) if name not in kind.roles]
    refuse(
        [
            f"--estimator {options.estimator} cannot take {name}. Leave it out, or use another estimator."
            for name in unknown
        ]
    )
    query, id_column = bind(query, options.id, table.schema.names)
    query, options = with_declared_codes(query, table.schema), replace(options, id=id_column)

    table.watch(model_columns(query))
    table.hold(_scanned_columns(query, options, table.schema.names))
    fingerprinting = Fingerprint(fingerprint_columns(query, id_column, table.schema.names))
    id_scans = Each([] if id_column is None else [IdScan((id_column,))])
    kernel = Both(Both(first_pass_for(query, table.schema), fingerprinting), id_scans)
    (profile, fingerprint), ids = table.scan(kernel, "reading the columns")
    encoding = build_encoding(query, profile)
    if id_column is not None:
        check_ids(table, id_column, ids[0])

    sample = encoding(Block.of(profile.sample)).with_copies(profile.sample_counts).collapsed()
    budget = Budget(math.inf if options.time_limit is None else started + options.time_limit)
    measure = whole_table(table, encoding, "fitting the model")
    with refusing(query, encoding):
        found = kind.first_fit(FirstLook(encoding, options, sample, profile.sample_is_whole, measure, budget))
    estimator, before = identified(found, query)
    goal = Goal.of(target, before.effect, first_tolerance(before.effect, encoding.outcome.scale))
    problem = Problem(
        table, query, target, options, profile, fingerprint, encoding, sample, estimator, before, goal, started
    )
    return problem.settled() if goal.error_factor else problem
