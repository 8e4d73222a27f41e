"""From a claim about events, a cap or a quantile to its `Metric`: the subjects' model, and the items to delete."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import FirstPass
from subcure_spark.engine.identity import (
    KeySelection,
    check_ids,
    fingerprint,
    key_columns,
    key_counts,
    on_selected,
    summarise_ids,
)
from subcure_spark.engine.mapped import Mapped
from subcure_spark.engine.scan import EVERY_COPY, Selection, named
from subcure_spark.engine.values import Derived, kind_of, sources_of
from subcure_spark.errors import InputError, without_secrets
from subcure_spark.estimators.fit import Budget, Fit
from subcure_spark.io.read.events import Joined
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.binding import fingerprint_columns, unit_in
from subcure_spark.pipeline.fitting import fit
from subcure_spark.problem.edits import Edit, Edits
from subcure_spark.problem.events import Analysed, Counted, Events, Summed
from subcure_spark.problem.full_fits import identified, refusing
from subcure_spark.problem.metric import Metric
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.record import EditsRecord
from subcure_spark.spec.claim import EVENT, Claim, needs_of_both
from subcure_spark.spec.names import find_column, matching_columns, parts_of
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import (
    Query,
    cap_of,
    model_columns,
    names_in,
    with_unit,
    without_metric,
)
from subcure_spark.spec.target import first_tolerance


def fit_metric(source: Source, joined: Joined | None, claim: Claim, started: float) -> Metric:
    plain, summed = replace(claim, query=without_metric(claim.query)), None
    if joined is not None:
        summed, source, plain = _subjects(joined, plain, claim.query.aggregate or "sum")
    model = fit(source, plain, started)
    is_edit = claim.settings.mode == "edit"
    metric = Edits(model) if is_edit else Metric(model, summed, cap_of(claim.query), claim.query.quantile)
    with refusing(model.query, model.encoding):
        first = metric.fit(None, None, model.before, budget := model.estimator.budget)
    if first is None and budget.undefined:
        raise InputError(
            f"The effect of {model.query.treatment!r} has no finite value, because {budget.undefined[-1][1]}."
        )
    metric.first = first = identified(first, model.query)

    def without_subjects(gone: Selection) -> Fit | None:
        found = metric.fit(None, gone, first.fit, Budget())
        return found and found.fit

    model = replace(model, before=first.fit, true_fit=without_subjects)
    metric.model = model = model.aiming(
        first_tolerance(first.fit.effect, min(model.encoding.effect_scale, first.fit.reported.error or math.inf))
    )
    if joined is None or summed is None:
        metric.stand_in(replace(model, encoding=model.encoding.raw))
        return metric
    items = _events(joined, summed, model, claim.settings)
    metric.stand_in(items, FirstPass((), [items.encoding.outcome.name], keys=list(filter(None, [items.encoding.unit]))))
    if not metric.items.rows:
        raise InputError(f"No event belongs to an analysed subject and has all its values. Check --on {joined.on}.")
    return metric


def _subjects(joined: Joined, claim: Claim, aggregate: str) -> tuple[Summed, Source, Claim]:
    """Where both tables have a column, the model takes the subjects', and all else the events'."""
    theirs, ours, query = joined.events.table.schema, joined.subjects.table.schema, claim.query
    needs, needs_of_events = needs_of_both(query, claim.settings)
    summed = [find_column(str(claim.needs.outcome), theirs.names, "outcome of the events")]
    summed += (
        matching_columns(query.denominator, theirs.names)[:1]
        if query.denominator and not matching_columns(query.denominator, ours.names)
        else []
    )
    for name in summed[aggregate == "count" :]:
        if kind_of(theirs.field(name).type) not in ("number", "boolean"):
            raise InputError(f"Column {name!r} of the events holds no numbers. Convert it, or use --aggregate count.")
    modelled = [name for name in needs.roles(ours.names) if name not in summed]
    own = frozenset(theirs.names) - set(modelled)
    view = Summed(Events(joined.on, own | set(summed), tuple(summed), aggregate))
    schema = pa.schema([*map(ours.field, modelled), *((name, pa.float64()) for name in summed)])
    parts = parts_of(claim.settings.unit or "", "^", modelled)
    unit = claim.settings.unit if all(matching_columns(part, modelled) for part in parts) else None
    listed = [
        name
        for name in query.categorical
        if matching_columns(name, modelled) or not matching_columns(name, theirs.names)
    ]
    settings = replace(claim.settings, id=None, unit=unit, save_columns=None, pattern_columns=None, where=None)
    of_events = [*summed, *(name for name in needs_of_events.roles(theirs.names) if name in own)]
    joined.table.hold(
        view.events.stored([*modelled, *(of_events if claim.settings.id else (EVENT + name for name in theirs.names))])
    )
    source = replace(joined.subjects, table=Mapped(joined.table, view, schema))
    return view, source, replace(claim, query=replace(query, categorical=listed), settings=settings)


def _events(joined: Joined, summed: Summed, model: Problem, options: Options) -> Problem:
    """The analysed events, with their subjects' columns. It takes a pass over the events as given."""
    layout, encoding, theirs = summed.events, model.encoding, joined.events.table.schema
    subjects = (field for field in joined.subjects.table.schema if field.name not in layout.own)
    schema = pa.schema([*(field for field in theirs if field.name in layout.own), *subjects])
    key = None if options.id is None else find_column(options.id, theirs.names, "id of the events")
    unit = unit_in(schema, options.unit)
    saved = options.save_columns and tuple(
        find_column(name, schema.names, "saved column") for name in options.save_columns
    )
    if key is not None and key not in layout.own:
        raise InputError(
            f"With --events, --id names an event, and {key!r} is a column of the subjects. Name another, or none."
        )
    table = Mapped(joined.table, Analysed(summed, encoding.complete, sources_of(encoding.columns)), schema)
    outcome = (
        Derived("1 for each event", Counted((joined.on,)), pa.float64())
        if layout.aggregate == "count"
        else layout.summed[0]
    )
    query = Query(encoding.treatment, outcome, cluster_by=encoding.clusters or joined.on, fixed_effects=[joined.on])
    query = with_unit(replace(query, continuous=model.query.continuous), unit)
    items = Encoding(
        tuple(model_columns(query)),
        encoding.treatment,
        encoding.treated,
        replace(encoding.outcome, name=outcome),
        (),
        (),
        dose=encoding.dose,
        clusters=names_in(query, "cluster_by"),
        fixed_effects=(joined.on,),
        unit=unit,
        effect_scale=encoding.effect_scale,
    )
    compared = fingerprint_columns([joined.events_on, *layout.summed], key, theirs.names)
    found = joined.events.table.scan(
        named(digest=fingerprint(compared), ids=key and summarise_ids(key) or None), "checking the events"
    )
    if key is not None:
        check_ids(joined.events.table, key, found.ids)
    codes = [*model.query.categorical, *(name for name in schema.names if name in joined.events.declared)]
    return replace(
        model,
        table=table,
        query=replace(model.query, categorical=codes),
        options=replace(options, id=key, unit=unit, save_columns=saved),
        fingerprint=found.digest,
        encoding=items,
        expansion=None,
        stored={**joined.subjects.stored, **joined.events.stored},
        keys=(key,) if key else tuple(EVENT + name for name in key_columns(None, theirs.names)),
    )


def removed_events(joined: Joined, items: Problem, answer: Answer) -> KeySelection:
    """As a selection of the events' own table, which lacks the subjects' columns."""
    columns, selection = key_columns(items.options.id, joined.events.table.schema.names), answer.selection
    if isinstance(selection, KeySelection):
        return KeySelection(columns, selection.keys, selection.quota)
    keys, _ = items.table.scan(on_selected(selection, key_counts(items.key_columns)), "listing the removed events")
    return KeySelection(columns, keys, np.full(len(keys), EVERY_COPY))


def about_events(joined: Joined, model: Problem, items: Problem) -> tuple[dict[str, Any], list[str]]:
    """Keys of the record's `input`, and notes."""
    left_out = items.fingerprint.rows - items.rows
    (strays, example), excluded = joined.unmatched() if left_out else (0, None), model.profile.rows - model.rows
    notes = [
        f"{strays:,} events belong to no subject, and were left out. One has {joined.events_on} {example!r}."
    ] * bool(strays)
    causes = ", ".join(f"{name}: {count:,}" for name, count in (model.missing + model.profile.excluded).items())
    notes += [f"Excluded {excluded:,} subjects with their events ({causes})."] * bool(excluded)
    if others := left_out - strays:
        notes.append(f"{others:,} events miss a value, or belong to a subject that is not analysed.")
    place = joined.subjects.place
    figures = {"subjects": model.rows, "unmatched_events": strays, "subjects_source": place and without_secrets(place)}
    return figures | {
        "compared": [joined.events_on, *cast(Summed, cast(Mapped, model.table).view).events.summed]
    }, notes


def about_edits(edits: Edits, listed: Sequence[Edit]) -> EditsRecord:
    model, walsh = edits.model, None
    encoding, is_trial = (
        model.encoding,
        model.target.kind == "lose-significance" and model.estimator.model.is_least_squares,
    )
    others = encoding.width > 1 or encoding.dose or encoding.weights or encoding.clusters or encoding.fixed_effects
    if is_trial and encoding.step and not others:
        trial = edits.trial()
        yes = trial if encoding.step > 0 else trial._replace(counts=trial.counts[:, ::-1], sign=-trial.sign)
        walsh = yes.walsh_index()
    changes = [{"rows": edit.rows, "old": [edit.low, edit.high], "new": edit.value} for edit in listed]
    return {"within": list(edits.new.ends), "changes": changes, "walsh_index": walsh}
