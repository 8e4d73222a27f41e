"""What result.json holds."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import cast

from subcure_spark.design.arms import TwoArms
from subcure_spark.engine.derived import Derived, sources_of
from subcure_spark.engine.scan import contiguous
from subcure_spark.errors import InputError, without_secrets
from subcure_spark.estimators.interface import Fit
from subcure_spark.estimators.support import FEW_CLUSTERS
from subcure_spark.io.read import account
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.assignment import assignment_warnings
from subcure_spark.pipeline.data_checks import arm_notes, code_warnings
from subcure_spark.pipeline.terms import describe_terms, dropped_notes, level_notes
from subcure_spark.pipeline.yardstick.typical import Typical, typical_size
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.report.figures import cell_texts
from subcure_spark.results.schema import (
    FORMAT,
    ArmsRecord,
    QueryRecord,
    Record,
    SettingsRecord,
    TargetRecord,
    UnitRecord,
    UnitsRecord,
)
from subcure_spark.results.wording import rows, unit_noun
from subcure_spark.search.patterns.sql import among_analysed
from subcure_spark.spec.names import listing
from subcure_spark.spec.needs import RULES
from subcure_spark.spec.query import compares_means, fields_in_use
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import critical_value
from subcure_spark.version import TOOL, VERSION

NAMED_UNITS = 20
WEAK_F = 10  # Staiger and Stock's rule of thumb

WIDE_COLUMNS, LONG_ROWS = 40, 100_000


def build_record(
    problem: Problem, answer: Answer, source: Source, reading: ReadOptions, with_yardstick: bool = True
) -> Record:
    """The report, the cross-check and saving add to it."""
    before, after, profile = problem.before, answer.fit, problem.profile
    cautions = [text for text, _ in problem.estimator.model.cautions(before)]
    cautions = cautions or [f"After the deletion: {text}" for text, _ in problem.estimator.model.cautions(after)]
    doubts = [f"The standard error {doubt}" for doubt in error_doubts(problem, before)]
    if answer.removed.rows:
        doubts += [f"After the deletion, the standard error {doubt}" for doubt in error_doubts(problem, after)]
    unit_count, expansion = answer.units.count if answer.units else None, problem.expansion
    target = {name: value for name, value in asdict(problem.target).items() if name != "is_percentage"}
    missing = problem.missing
    sample = problem.options.sample
    intervals = (fit.interval(critical_value(problem.goal.alpha, fit.freedom)) for fit in (before, after))
    ends = [float(end) if math.isfinite(end) else None for interval in intervals for end in interval]
    typical = typical_size(problem, answer) if with_yardstick else Typical(None)
    return {
        "format": FORMAT,
        "tool": TOOL,
        "version": VERSION,
        "status": "not_found" if not problem.goal.met(after) else "reached" if answer.removed.rows else "already_met",
        "rows": profile.complete,
        "rows_excluded": profile.rows - profile.complete,
        "ate_before": before.effect,
        "ate_after": after.effect,
        "se_before": before.reported.error,
        "se_after": after.reported.error,
        "low_before": ends[0],
        "high_before": ends[1],
        "low_after": ends[2],
        "high_after": ends[3],
        "arms_before": _arms(problem, before),
        "arms_after": _arms(problem, after),
        "clusters_before": before.clusters,
        "clusters_after": after.clusters,
        "degrees_of_freedom_before": before.freedom,
        "degrees_of_freedom_after": after.freedom,
        "first_stage_f_before": before.first_stage_f,
        "first_stage_f_after": after.first_stage_f,
        "trimmed_before": problem.estimator.model.trimmed(before),
        "trimmed_after": problem.estimator.model.trimmed(after),
        "removed": answer.removed.rows,
        "lower_bound": None if answer.units else answer.lower_bound,
        "unproven": answer.unproven,
        "typical_removed": typical.removed,
        "typical_range": typical.range,
        "yardstick": typical.details,
        "units": _units(problem, answer),
        "pattern": answer.pattern and among_analysed(answer.pattern, problem),
        "query": _query(problem),
        "terms": describe_terms(problem.query, problem.encoding, before, unit_count),
        "target": cast(TargetRecord, target),
        "settings": cast(SettingsRecord, asdict(problem.options) | {"sample": sample and without_secrets(sample)}),
        "input": {
            "source": source.place and without_secrets(source.place),
            "options": asdict(reading),
            "guessed": source.guesses,
            "missing": {name: count for name, count in sorted(missing.items()) if count},
            "weightless": profile.excluded["weightless"],
            "other_arms": profile.excluded["other_arms"],
            "without_comparison": profile.excluded["without_comparison"],
            "rules": RULES,
        },
        "fingerprints": {"input": str(problem.fingerprint)},
        "search": {"most_removed": problem.most_removed, **(answer.details or {})},
        "engine": problem.table.engine,
        "notes": [
            *source.notes,
            *problem.table.notes,
            *_wide_table(problem, answer),
            *(expansion.notes if expansion else ()),
            *arm_notes(problem),
            *problem.notes,
            *(problem.panel.notes if problem.panel else ()),
            *dropped_notes(problem.encoding, before, after),
            *level_notes(problem.query, before, after),
            *answer.notes,
        ],
        "warnings": [
            *problem.warnings,
            *(expansion.warnings if expansion else ()),
            *account.warnings(source.guesses),
            *code_warnings(problem),
            *answer.warnings,
            *_left_undone(problem),
            *_smaller_but_infinite(problem, answer),
            *cautions,
            *doubts,
            *_weak_instruments(problem, after),
            *assignment_warnings(problem, answer),
        ],
        "gate_tripped": False,
        "gate_message": None,
        "cross_check": None,
        "curve": None,
        "event_study": None,
        "passes": 0,
        "seconds": 0.0,
    }


def _query(problem: Problem) -> QueryRecord:
    query = {name: getattr(problem.query, name) for name in fields_in_use(problem.query) if name != "unit"}
    if problem.encoding.cohorts is not None:
        query["treatment"] = sources_of([problem.query.treatment])[0]
    levels = {"treated": problem.encoding.treated}
    if isinstance(arms := problem.encoding.among, TwoArms):
        levels["control"] = arms.control
    query |= {key: arm if isinstance(arm, str | int | float | None) else str(arm) for key, arm in levels.items()}
    query["categorical"] = [name for name in problem.query.categorical if not isinstance(name, Derived)]
    if problem.expansion is not None:
        query["formula"] = problem.expansion.text
        query |= {"combination": problem.expansion.combination} if problem.expansion.combination else {}
    return cast(QueryRecord, query)


def _wide_table(problem: Problem, answer: Answer) -> list[str]:
    options, unused = problem.options, len(problem.table.schema) - len(sources_of(problem.encoding.columns)) - 1
    is_slow = problem.table.engine == "spark" and unused >= WIDE_COLUMNS and problem.rows > LONG_ROWS
    if not (is_slow and answer.removed.rows) or options.save_columns is not None:
        return []
    if options.mode == "pattern" and options.pattern_columns is None:
        return []
    remedy = "Name those that you need in --save-columns" + ", and a key in --id" * (options.id is None)
    return [f"Spark reads {unused:,} columns only to save and report the removed rows, which is slow. {remedy}."]


def _arms(problem: Problem, fit: Fit) -> ArmsRecord | None:
    is_asked = compares_means(problem.query) or problem.options.estimator == "aipw"
    return {"treated": fit.arms[0], "control": fit.arms[1]} if fit.arms and is_asked else None


def _units(problem: Problem, answer: Answer) -> UnitsRecord | None:
    if (units := answer.units) is None:
        return None
    leading, spread = units.removed[:NAMED_UNITS], units.leave_one_out
    labels = cell_texts(contiguous(leading["unit"]))
    record: UnitsRecord = {
        "column": str(problem.options.unit),
        "count": units.count,
        "removed": len(units.removed),
        "lower_bound": answer.lower_bound,
        "leading": [
            cast(UnitRecord, {**u, "unit": label}) for u, label in zip(leading.to_pylist(), labels, strict=True)
        ],
        "leave_one_out": None,
    }
    if spread is not None:
        lowest, highest = map(str, cell_texts(spread.units))
        record["leave_one_out"] = {
            "low": {"unit": lowest, "ate": spread.effects[0]},
            "high": {"unit": highest, "ate": spread.effects[1]},
            "exact": spread.exact,
            "unidentified": spread.unidentified,
        }
    return record


def _left_undone(problem: Problem) -> Iterator[str]:
    budget, limit = problem.estimator.budget, problem.options.time_limit
    if budget.cut_short:
        yield f"The time limit of {limit:g} s cut the work short. A longer run may find a better answer."
    if budget.given_up:
        yield (
            "The fit did not converge, or was too ill-conditioned, after some of the deletions that were tried. "
            "The search passed over those, so it may have missed a smaller repair."
        )


def _smaller_but_infinite(problem: Problem, answer: Answer) -> Iterator[str]:
    budget, size = problem.estimator.budget, answer.removed.rows if answer.units is None else len(answer.units.removed)
    met = budget.undefined_units if answer.units else [(problem.rows - kept, cause) for kept, cause in budget.undefined]
    count, cause = min((each for each in met if each[0] > 0), default=(0, ""))
    if count and (count < size or not problem.goal.met(answer.fit)):
        things = rows(count) if answer.units is None else f"{count:,} {unit_noun(str(problem.options.unit), count)}"
        yield (
            f"The search met a deletion of only {things} after which the effect is infinite or undefined, because "
            f"{cause}. That is no repair, but it shows how little the estimate rests on."
        )


def _weak_instruments(problem: Problem, after: Fit) -> Iterator[str]:
    names, first, last = listing(problem.query.instruments), problem.before.first_stage_f, after.first_stage_f
    if names and first is None:
        yield (
            f"The first stage has no F statistic: either the instruments ({names}) determine the treatment, or there "
            "are too few clusters or rows for so many of them."
        )
    if first is not None and first < WEAK_F:
        yield (
            f"The instruments ({names}) are weak: the first-stage F is {first:.1f}, below {WEAK_F}. The estimate is "
            "biased toward that of OLS, and its test and interval are unreliable. Use fewer or stronger instruments."
        )
    if first is not None and last is not None and last < first / 2 and (last < WEAK_F or last < first / 10):
        yield (
            f"The repair works in part by destroying the first stage of {names}: its F falls from {first:,.1f} to "
            f"{last:,.1f}. The estimate after it is then mostly noise, and says little about the effect."
        )


def error_doubts(problem: Problem, fit: Fit) -> list[str]:
    """Each completes the sentence "The standard error ...". A fit whose digits rounding has taken is refused."""
    assert fit.support is not None
    encoding, outcome = problem.encoding, problem.encoding.outcome
    arms = ("low-dose", "high-dose") if encoding.dose else ("control", "treated")
    doubts = []
    if encoding.clusters and fit.sums is not None:
        counts, fourths, squares = fit.sums.scores.moments()
        way = int(counts.argmin()) if counts.min() < FEW_CLUSTERS else 0
        effective = squares[0, 0] / fourths * squares[0, 0] if fourths > 0 and len(counts) == 1 else counts[way]
        doubts = fit.support.cluster_doubts(encoding.clusters[way], int(counts[way]), effective, arms)
    if fit.is_negative:
        mended = "It was mended as in fixest, by raising the negative eigenvalues to zero" + (
            "" if fit.error > 2_000 * fit.rounding else ", and is now zero, which supports no test"
        )
        return [*doubts, f"comes from a two-way variance that is negative. {mended}. Cluster in one way instead."]
    if fit.error > 2_000 * fit.rounding:
        return doubts + fit.support.doubts(arms)
    if doubts and fit.support.scores[1] > (2_000 * fit.rounding) ** 2:
        return [
            f"is zero, because the model fits the mean of each cluster of {listing(encoding.clusters)}. "
            "It needs more clusters."
        ]
    if fit.error > 200 * fit.rounding or fit.rounding > 1e-11 * max(encoding.effect_scale, abs(fit.effect)):
        raise InputError(
            f"The outcome {outcome.name!r} holds values so much larger than its residuals that 64-bit numbers cannot "
            "give the effect to a thousandth of its standard error. Make missing-value codes missing, or subtract "
            "the part that a confounder determines."
        )
    return ["is zero, because the model fits the outcomes exactly. It supports no test and no interval."]
