"""What result.json holds."""

from dataclasses import asdict
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.estimators.base import Fit
from subcure_spark.io.read_options import ReadOptions
from subcure_spark.io.saved import FORMAT
from subcure_spark.io.source import Source
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.terms import describe_terms, dropped_notes
from subcure_spark.version import TOOL, VERSION


def build_record(problem: Problem, answer: Answer, source: Source, reading: ReadOptions) -> dict[str, Any]:
    """All but `passes` and `seconds`, which saving adds to."""
    before, after, profile, treated = problem.before, answer.fit, problem.profile, problem.encoding.treated
    cautions = problem.estimator.cautions(before)
    later = [] if cautions else [f"After the deletion: {text}" for text in problem.estimator.cautions(after)]
    doubts = [f"The standard error {doubt}" for doubt in error_doubts(problem, before)]
    if answer.removed.rows:
        doubts += [f"After the deletion, the standard error {doubt}" for doubt in error_doubts(problem, after)]
    return {
        "format": FORMAT,
        "tool": TOOL,
        "version": VERSION,
        "status": "not_found" if not problem.goal.met(after) else "reached" if answer.removed.rows else "already_met",
        "rows": profile.complete,
        "rows_excluded": profile.rows - profile.complete,
        "ate_before": before.effect,
        "ate_after": after.effect,
        "se_before": before.error,
        "se_after": after.error,
        "removed": answer.removed.rows,
        "lower_bound": answer.lower_bound,
        "pattern": answer.pattern,
        "query": asdict(problem.query)
        | {"treated": treated if isinstance(treated, str | int | float) else str(treated)},
        "terms": describe_terms(problem.encoding, before),
        "target": asdict(problem.target),
        "settings": asdict(problem.options),
        "input": {
            "source": source.place,
            "options": asdict(reading),
            "guessed": source.guesses,
            "missing": {name: count for name, count in sorted(profile.missing.items()) if count},
        },
        "fingerprints": {"input": str(problem.fingerprint)},
        "search": {"most_removed": problem.most_removed, **(answer.details or {})},
        "engine": problem.table.engine,
        "notes": [*source.notes, *dropped_notes(problem.encoding, before, after), *answer.notes],
        "warnings": [*problem.warnings, *cautions, *later, *doubts],
    }


def error_doubts(problem: Problem, fit: Fit) -> list[str]:
    """Each completes the sentence "The standard error ...". A fit whose digits rounding has taken is refused."""
    assert fit.support is not None
    outcome = problem.encoding.outcome
    if fit.error > 2_000 * fit.rounding:
        return fit.support.doubts()
    if fit.error > 200 * fit.rounding or fit.rounding > 1e-11 * max(outcome.scale, abs(fit.effect)):
        raise InputError(
            f"The outcome {outcome.name!r} holds values so much larger than its residuals that 64-bit numbers cannot "
            "give the effect to a thousandth of its standard error. Make missing-value codes missing, or subtract "
            "the part that a confounder determines."
        )
    return ["is zero, because the model fits the outcomes exactly. It supports no test and no interval."]
