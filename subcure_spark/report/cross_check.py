"""The effect before and after under other estimators, and the worst-case effect over subpopulations."""

import math
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from subcure_spark.engine.scan import log
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Budget
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.estimators.registry import CROSS_CHECKED, estimator_for, model_for
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.report.cross_check_rows import CrossCheckRows, Drawn, build_sample
from subcure_spark.report.figures import percent
from subcure_spark.results.record import CrossCheckRecord, OtherEstimate, Record, WorstCase
from subcure_spark.results.summary import decimals
from subcure_spark.results.wording import number
from subcure_spark.spec.options import ESTIMATORS, Options

NAMES = {name: ESTIMATORS[name].title for name in CROSS_CHECKED} | {
    "dr": "Doubly robust",
    "dml": "Double machine learning",
}
SMALLEST_ARM = 20  # for training models
_Estimate = tuple[float, float] | None


def require_extra() -> None:
    if find_spec("doubleml") is None:
        raise InputError(
            "--cross-check needs DoubleML, which is not installed. Install this package with its extra named "
            "cross-check, or run `pip install doubleml`."
        )


def cross_check(problem: Problem, answer: Answer, drawn: list[Drawn]) -> CrossCheckRecord:
    """What result.json holds under "cross_check". An estimate that cannot be made is null."""
    from subcure_spark.report.learners import cross_fit

    log.info("Cross-checking with other estimators")
    removed, after = answer.removed.rows, answer.fit
    sample = build_sample(drawn, (removed, problem.rows - removed), problem)
    if sample is None:
        caution = "It was skipped: some rows have so many exact copies that a sample needs a key. Give one with --id."
        return {"rows_used": 0, "removed_used": 0, "estimates": [], "worst_case": None, "cautions": [caution]}
    sampled = len(sample.rows) < problem.rows
    cautions: list[str] = []
    samples = [sample, sample.kept()] if removed else [sample]
    estimates: dict[str, list[_Estimate]] = {}
    own = problem.options.estimator
    for name in CROSS_CHECKED:
        if name != own or sampled:  # in a sample, the audit's own estimator shows how much is sampling error
            other = estimator_for(
                model_for(problem.query, Options(estimator=name)), problem.encoding, problem.query, Budget(), False
            )
            estimates[name] = [
                _refit(problem.estimator if name == own else other, part, sampled, cautions) for part in samples
            ]
    bases = [problem.before.basis, after.basis]
    fits = [
        cross_fit(part, basis) if _smaller_arm(part) >= SMALLEST_ARM else None
        for part, basis in zip(samples, bases, strict=False)
    ]
    cautions += dict.fromkeys(caution for fit in fits if fit for caution in fit.cautions)
    if not all(fits):
        cautions.append(f"The cross-fitted estimators need {SMALLEST_ARM} rows in each arm.")
    estimates["dr"] = [fit.doubly_robust() if fit else None for fit in fits]
    estimates["dml"] = [fit.double_ml() if fit else None for fit in fits]
    worst: WorstCase | None = None
    if removed and fits[0]:
        share, direction = 1 - removed / problem.rows, problem.direction
        side = "lowest" if direction < 0 else "highest"
        effect, error = _finite(fits[0].worst_case(share, direction))
        worst = {"share": share, "side": side, "ate": effect, "se": error}
        overall = fits[0].doubly_robust()[0]
        if worst["ate"] is not None and direction * (worst["ate"] - overall) < 0:
            cautions.append(
                "The worst-case effect came out milder than the doubly robust average, which only noise can cause. "
                "Read it as no detectable difference."
            )
    return {
        "rows_used": len(sample.rows),
        "removed_used": int(sample.removed.sum()),
        "estimates": [_other(name, pair[0], pair[-1]) for name, pair in estimates.items()],
        "worst_case": worst,
        "cautions": cautions,
    }


def _refit(estimator: Estimator, sample: CrossCheckRows, sampled: bool, cautions: list[str]) -> _Estimate:
    given_up = estimator.budget.given_up
    if (fit := fit_rows(estimator, sample.rows)) is None:
        if estimator.budget.given_up > given_up:
            cautions.append("An estimate is not available because its fit did not converge.")
        return None
    if not cautions:
        cautions += filter(None, (caution.in_cross_check for caution in estimator.model.cautions(fit)))
    return fit.effect, sample.error(fit.shifts(sample.rows)) if sampled else fit.error


def _smaller_arm(sample: CrossCheckRows) -> int:
    treated = int(sample.rows.treated[sample.trains].sum())
    return min(treated, int(sample.trains.sum()) - treated)


def _finite(estimate: _Estimate) -> tuple[float, float] | tuple[None, None]:
    return estimate if estimate and math.isfinite(sum(estimate)) else (None, None)


def _other(name: str, before: _Estimate, after: _Estimate) -> OtherEstimate:
    (ate_before, se_before), (ate_after, se_after) = _finite(before), _finite(after)
    return {
        "estimator": name,
        "ate_before": ate_before,
        "se_before": se_before,
        "ate_after": ate_after,
        "se_after": se_after,
    }


def coverage(record: Record) -> str:
    check = record.cross_check
    assert check is not None
    if check["rows_used"] in (0, record.rows):
        return f"all {record.rows:,} rows" if check["rows_used"] else "no rows"
    words = f"a weighted sample of {check['rows_used']:,} of the {record.rows:,} rows"
    return words + (f", with {check['removed_used']:,} of the {record.removed:,} removed" * bool(record.removed))


def estimate_words(record: Record, estimate: Mapping[str, Any], suffix: str) -> str:
    effect, error, places = estimate[f"ate{suffix}"], estimate[f"se{suffix}"], decimals(record)
    return "not available" if effect is None else f"{number(effect, places)} ({number(error, places)})"


def table(record: Record) -> list[tuple[str, Mapping[str, object]]]:
    """The audit's own estimate on the full table, then the others, by name."""
    assert record.cross_check is not None
    own = NAMES[record.settings["estimator"]]
    others = [(NAMES[estimate["estimator"]], estimate) for estimate in record.cross_check["estimates"]]
    return [(f"{own}, as audited", vars(record)), *((name + " in the sample" * (name == own), e) for name, e in others)]


def kept_share(record: Record) -> str:
    kept = record.rows - record.removed
    text = percent(kept, record.rows)
    return text if not text.startswith(">") else f"all but {percent(record.removed, record.rows)}"


def cross_check_notes(record: Record) -> list[str]:
    """The cross-check's lines of the printed summary."""
    if (check := record.cross_check) is None:
        return []
    lines = [f"Cross-check on {coverage(record)}, with standard errors in brackets:"] if check["estimates"] else []
    for name, estimate in table(record)[1:]:
        before, after = (estimate_words(record, estimate, when) for when in ("_before", "_after"))
        change = f"{before} before, {after} after" if record.removed else before
        lines.append(f"  {name}: {change}")
    if worst := check["worst_case"]:
        lines.append(
            f"  The {worst['side']} effect in a subpopulation of {kept_share(record)} (WTE): "
            + estimate_words(record, worst, "")
        )
    return lines + [f"Cross-check: {caution}" for caution in check["cautions"]]
