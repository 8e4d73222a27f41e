"""From a table and a question to a `Problem`: the first pass and the first fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from subcure_spark.design.arranging import arrange
from subcure_spark.design.building import build_encoding, first_pass_for
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import count_labels
from subcure_spark.design.fixed.levels import index_levels
from subcure_spark.design.panel import Cohorts
from subcure_spark.engine.by_key import Grouping, count_buckets, finest, has_many_keys
from subcure_spark.engine.identity import Digest, check_ids, fingerprint, summarise_ids
from subcure_spark.engine.scan import Block, Table, named
from subcure_spark.engine.values import kind_of, with_derived
from subcure_spark.errors import InputError
from subcure_spark.estimators.absorber import Absorber
from subcure_spark.estimators.fit import Budget
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.registry import estimator_for
from subcure_spark.estimators.reweighting import Predictor
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.binding import (
    Binding,
    Resolved,
    bind_and_hold,
    bind_to,
    fingerprint_columns,
    resolve,
    with_dummies,
)
from subcure_spark.pipeline.doubts import assignment, is_experiment, refuse_doubts, refuse_merged_spellings
from subcure_spark.pipeline.fit_check import compared_with_fit
from subcure_spark.problem.full_fits import (
    Absorbed,
    absorb,
    all_kept,
    fit_and_recall,
    identified,
    refusing,
    whole_table,
)
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.levels import Declarations
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, facts_of, model_columns, names_in, unit_of
from subcure_spark.spec.target import Goal, Target, first_tolerance, needs_error


def fit(source: Source, claim: Claim, started: float) -> Problem:
    """Where the table could mean two things, or another model was fitted to it, this refuses."""
    refuse_merged_spellings(claim.settings.where, source.stored)
    problem = prepare(source.table, claim.query, claim.target, claim.settings, started, source.declared)
    problem = replace(problem, stored=source.stored)
    refuse_doubts(problem, claim.reading)
    return compared_with_fit(problem, facts, source.guesses) if (facts := facts_of(claim.query)) else problem


def prepare(
    table: Table, query: Query, target: Target, options: Options, started: float, declared: Declarations | None = None
) -> Problem:
    """Check the question against the table, and fit the model. The caller must `release` the table."""
    given, facts, declared = query, facts_of(query), declared or {}
    binding = bind_and_hold(query, options, table, declared)
    resolved = resolve(table, binding, declared, facts)
    asked, options, model, among, expansion, panel = resolved
    query = asked if model.solver else with_dummies(asked)
    first = _first_pass(table, query, binding, resolved)
    profile, digest, buckets, notes = first.profile, first.digest, first.buckets, list[str]()
    cohorts = panel.timing if panel and isinstance(panel.timing, Cohorts) else None
    encoding = build_encoding(query, profile, declared, model.in_outcome_units, among, resolved.changes, cohorts)
    encoding = replace(
        encoding,
        numeric=tuple(column.shared_in(table) for column in encoding.numeric),
        treated_weight=model.treated_weight,
        keeps_measured=encoding.keeps_measured or bool(query.fixed_effects and not model.family.is_linear),
    )
    if options.id is not None:
        check_ids(table, options.id, first.ids)
    if query.test == "fisher" and not (
        encoding.step and encoding.width == 1 and not (encoding.dose or query.fixed_effects)
    ):
        raise InputError(
            f"--test fisher needs two arms without confounders, and an outcome of two values in {query.outcome!r}."
        )
    levels = [len(profile.levels[name]) for name in asked.fixed_effects if name in profile.levels]
    levels = levels or [int(np.count_nonzero(buckets[name])) for name in query.fixed_effects]
    model.family.check_levels(asked, sum(levels))
    grouping = arrange(table, encoding, buckets, model.family.is_binary)
    if (unit := encoding.unit) is not None and facts is None and query.cluster_by is None and query.errors is None:
        clustered = bind_to(table, replace(given, cluster_by=unit), options, declared)
        if found := _treated_whole(table, encoding, clustered, is_experiment(query, model, among)):
            query, encoding, digest = replace(query, cluster_by=unit), replace(encoding, clusters=(unit,)), found
            notes.append(f"The treatment was given to whole units of {unit!r}, so the errors are clustered by it.")
    sample = encoding(Block.of(profile.sample)).with_copies(profile.sample_counts).collapsed()
    model = model.tuned(encoding, sample)
    encoding = replace(encoding, effect_scale=model.effect_scale(encoding, sample))
    budget = Budget(math.inf if options.time_limit is None else started + options.time_limit)
    estimator = estimator_for(model, encoding, query, budget, needs_error(target)).tuned(sample, options.penalty)
    if grouping and any(name in grouping.whole and has_many_keys(buckets[name]) for name in encoding.clusters):
        estimator = replace(estimator, variance=replace(estimator.variance, has_many_clusters=True))
    with refusing(query, encoding):
        fitted = None
        if not query.fixed_effects:
            measure = whole_table(table, encoding, "fitting the model")
            fitted = estimator.first_fit(sample, profile.sample_is_whole, measure)
        elif absorbed := _absorbed(table, query, estimator, finest(query.fixed_effects, buckets), grouping):
            before, sample = fit_and_recall(table, absorbed, sample.cell, "fitting the model")
            encoding, fitted = absorbed.encoding, None if before is None else (absorbed.estimator, before)
    if fitted is None:
        model.family.check_outcomes(query.outcome, profile.extremes[query.outcome][1], encoding.outcome.scale)
    if fitted is None and budget.undefined:
        raise InputError(f"The effect of {query.treatment!r} has no finite value, because {budget.undefined[-1][1]}.")
    estimator, before = identified(fitted, query, expansion.remedy if expansion else "")
    goal = Goal.of(target, before.effect, first_tolerance(before.effect, encoding.effect_scale), before.freedom)
    problem = Problem(
        table, query, target, options, profile, digest, encoding, sample, estimator, before, goal, started
    )
    problem = replace(problem, expansion=expansion, labels=first.labels, panel=panel, notes=tuple(notes))
    nearest = min(abs(before.effect - edge) for edge in (0, goal.low, goal.high))
    if not before.has_exact_effect and nearest < 1e-5 * encoding.effect_scale:
        problem = problem.settled()
        problem = problem.aiming(first_tolerance(problem.before.effect, encoding.effect_scale))
    return problem.settled() if goal.error_factor else problem


def _first_pass(table: Table, query: Query, binding: Binding, resolved: Resolved) -> Any:
    names, key, schema = table.schema.names, binding.options.id, with_derived(table.schema, model_columns(query))
    keys = [*query.fixed_effects, *names_in(query, "cluster_by"), *filter(None, [unit_of(query)])]
    domains = resolved.model.family.domains(query)
    reading = first_pass_for(query, schema, resolved.among, resolved.changes, resolved.query.fixed_effects, domains)
    heading = [name for name in names[:1] if table.engine == "local" or name in binding.scanned]  # it names any totals
    texts = [name for name in dict.fromkeys([*heading, *binding.stored]) if kind_of(schema.field(name).type) == "text"]
    kernel = named(
        profile=reading,
        labels=count_labels([name for name in texts if name not in reading.discrete]),
        digest=fingerprint(fingerprint_columns(binding.stored, key, names)),
        ids=None if key is None else summarise_ids(key),
        buckets=count_buckets(list(dict.fromkeys(keys))),
    )
    return table.scan(kernel, "reading the columns")


def _treated_whole(table: Table, encoding: Encoding, clustered: Binding, may_leak: bool) -> Digest | None:
    """If the treatment went to whole units: the table's fingerprint once the errors are `clustered` by them."""
    assigning, options = assignment(encoding, str(encoding.unit)), clustered.options
    digest = fingerprint(fingerprint_columns(clustered.stored, options.id, table.schema.names))
    found = table.scan(named(units=assigning, digest=digest), "finding the units' arms")
    if not assigning.finish(found.units).is_whole(may_leak):
        return None
    if options.cross_check:
        raise InputError(
            f"Whole units of {encoding.unit!r} were treated, and --cross-check has no clustered errors. Leave it out."
        )
    return found.digest


def _absorbed(
    table: Table, query: Query, estimator: Estimator, largest: str, grouping: Grouping | None
) -> Absorbed | None:
    encoding, family = estimator.encoding, estimator.model.family
    index = index_levels(table, encoding, largest, grouping, query.singletons == "drop")
    predictor = None if family.is_linear else Predictor.start(family, index, encoding.width)
    estimator = replace(estimator, absorber=Absorber(index, predictor=predictor))
    return absorb(table, estimator, estimator.origin(), all_kept)
