"""From a table and a question to a `Problem`: the first pass and the first fit."""

import math
from dataclasses import replace

from subcure_spark.design.arranging import arrange
from subcure_spark.design.building import build_encoding, first_pass_for
from subcure_spark.design.first_pass import CountLabels
from subcure_spark.design.fixed.level_index import index_levels
from subcure_spark.design.panel import Cohorts
from subcure_spark.engine.derived import with_derived
from subcure_spark.engine.fingerprint import Fingerprint
from subcure_spark.engine.grouping import CountBuckets, Grouping, finest, has_many_keys
from subcure_spark.engine.ids import IdScan, check_ids
from subcure_spark.engine.scan import Block, Both, Each, Table
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.estimators.absorber import Absorber
from subcure_spark.estimators.interface import Budget, Estimator
from subcure_spark.estimators.registry import estimator_for
from subcure_spark.estimators.reweighting import Predictor
from subcure_spark.pipeline.assignment import assignment, is_experiment
from subcure_spark.pipeline.questions import check_levels, with_dummies
from subcure_spark.pipeline.resolving import Binding, bind_to, fingerprint_columns, resolve
from subcure_spark.problem.absorbed import Absorbed, absorb, all_kept, fit_and_recall
from subcure_spark.problem.full_fits import identified, refusing, whole_table
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.levels import Declarations
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, facts_of, model_columns, unit_of
from subcure_spark.spec.roles import names_in
from subcure_spark.spec.target import Goal, Target, first_tolerance, needs_error


def _absorbed(
    table: Table, query: Query, estimator: Estimator, largest: str, grouping: Grouping | None
) -> Absorbed | None:
    encoding, family = estimator.encoding, estimator.model.family
    index = index_levels(table, encoding, largest, grouping, query.singletons == "drop")
    predictor = None if query.family == "linear" else Predictor.start(family, index, encoding.width)
    estimator = replace(estimator, absorber=Absorber(index, predictor=predictor))
    return absorb(table, estimator, estimator.origin(), all_kept)


def bind_and_hold(query: Query, options: Options, table: Table, declared: Declarations) -> Binding:
    binding = bind_to(table, query, options, declared)
    table.watch(binding.stored)
    table.hold(binding.scanned)
    return binding


def prepare(
    table: Table, query: Query, target: Target, options: Options, started: float, declared: Declarations | None = None
) -> Problem:
    """Check the question against the table, and fit the model. The caller must `release` the table."""
    given, facts, names, declared = query, facts_of(query), table.schema.names, declared or {}
    binding = bind_and_hold(query, options, table, declared)
    stored, id_column = binding.stored, binding.options.id
    resolved = resolve(table, binding, declared, facts)
    (asked, options, model, among, expansion, panel), changes = resolved, resolved.changes
    query = asked if model.solver else with_dummies(asked)
    schema = with_derived(table.schema, model_columns(query))

    fingerprinting = Fingerprint(fingerprint_columns(stored, id_column, names))
    id_scans = Each([] if id_column is None else [IdScan((id_column,))])
    keys = [*query.fixed_effects, *names_in(query, "cluster_by"), *filter(None, [unit_of(query)])]
    counting = CountBuckets(tuple(dict.fromkeys(keys)))
    reading = first_pass_for(query, schema, among, changes, asked.fixed_effects)
    # Totals are named in the first column.
    heading = [name for name in names[:1] if table.engine == "local" or name in binding.scanned]
    texts = [name for name in dict.fromkeys([*heading, *stored]) if kind_of(schema.field(name).type) == "text"]
    texts = [name for name in texts if name not in reading.discrete]
    kernel = Both(Both(Both(reading, CountLabels(tuple(texts))), fingerprinting), Both(id_scans, counting))
    ((profile, labels), fingerprint), (ids, buckets) = table.scan(kernel, "reading the columns")
    cohorts = panel.timing if panel and isinstance(panel.timing, Cohorts) else None
    encoding = build_encoding(query, profile, declared, model.in_outcome_units, among, changes, cohorts)
    numeric = tuple(column.shared_in(table) for column in encoding.numeric)
    encoding = replace(encoding, numeric=numeric, treated_weight=model.treated_weight)
    if id_column is not None:
        check_ids(table, id_column, ids[0])

    check_levels(query.family, asked.fixed_effects, profile, [buckets[name] for name in query.fixed_effects])
    grouping, notes = arrange(table, encoding, buckets, model.family.is_binary), list[str]()
    if (unit := encoding.unit) is not None and facts is None and query.cluster_by is None and query.errors is None:
        clustered = bind_to(table, replace(given, cluster_by=unit), options, declared)
        assigning = assignment(encoding)
        fingerprinting = Fingerprint(fingerprint_columns(clustered.stored, id_column, names))
        found_units, other_fingerprint = table.scan(Both(assigning, fingerprinting), "finding the units' arms")
        if assigning.finish(found_units).is_whole(is_experiment(query, options, among)):
            if options.cross_check:
                raise InputError(
                    f"Whole units of {unit!r} were treated, and --cross-check has no clustered errors. Leave it out."
                )
            query, encoding = replace(query, cluster_by=unit), replace(encoding, clusters=(unit,))
            fingerprint = other_fingerprint
            notes.append(f"The treatment was given to whole units of {unit!r}, so the errors are clustered by it.")
    sample = encoding(Block.of(profile.sample)).with_copies(profile.sample_counts).collapsed()
    model = model.tuned(encoding, sample)
    encoding = replace(encoding, effect_scale=model.effect_scale(encoding, sample))
    budget = Budget(math.inf if options.time_limit is None else started + options.time_limit)
    estimator = estimator_for(model, encoding, query, budget, needs_error(target)).tuned(sample, options.penalty)
    if grouping and any(name in grouping.whole and has_many_keys(buckets[name]) for name in encoding.clusters):
        estimator = replace(estimator, variance=replace(estimator.variance, has_many_clusters=True))
    with refusing(query, encoding):
        if not query.fixed_effects:
            measure = whole_table(table, encoding, "fitting the model")
            found = estimator.first_fit(sample, profile.sample_is_whole, measure)
        elif absorbed := _absorbed(table, query, estimator, finest(query.fixed_effects, buckets), grouping):
            fit, sample = fit_and_recall(table, absorbed, sample.cell, "fitting the model")
            encoding, found = absorbed.encoding, None if fit is None else (absorbed.estimator, fit)
        else:
            found = None
    if (
        found is None
        and query.family == "poisson"
        and (top := profile.extremes[query.outcome][1]) > 1e8 * encoding.outcome.scale
    ):
        raise InputError(
            f"The outcome {query.outcome!r} reaches {top:g}, which leaves the Poisson model no digits for the other "
            "rows. If that is a code for a missing value, list it in --missing."
        )
    if found is None and budget.undefined:
        raise InputError(f"The effect of {query.treatment!r} has no finite value, because {budget.undefined[-1][1]}.")
    estimator, before = identified(found, query, expansion.remedy if expansion else "")
    tolerance = first_tolerance(before.effect, encoding.effect_scale)
    goal = Goal.of(target, before.effect, tolerance, before.freedom)
    problem = Problem(
        table, query, target, options, profile, fingerprint, encoding, sample, estimator, before, goal, started
    )
    problem = replace(problem, expansion=expansion, facts=facts, labels=labels, panel=panel, notes=tuple(notes))
    return problem.settled() if goal.error_factor else problem
