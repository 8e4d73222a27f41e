"""The checks on a solved problem. Their findings become its verdict, its warnings and its notes."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from subcure_spark.engine.scan import contiguous
from subcure_spark.engine.values import Derived, Level, as_floats, kind_of, sources_of
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.shifted import Returned
from subcure_spark.estimators.support import FEW_CLUSTERS
from subcure_spark.io.read.cells.spellings import FEW_VALUES, is_code
from subcure_spark.io.read.source import Source, guess_warnings
from subcure_spark.pipeline.doubts import RARE, assignment, is_experiment
from subcure_spark.pipeline.terms import dropped_notes, level_notes
from subcure_spark.problem.refit import fits_without
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.record import Finding
from subcure_spark.results.wording import act_of, effect_text, item_noun, places_for
from subcure_spark.search.patterns.predicates import AnyOf, PatternSelection, Predicate
from subcure_spark.spec.levels import yes_level
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import listing

WEAK_F = 10  # Staiger and Stock's rule of thumb
WIDE_COLUMNS = 40
MOST_CODES = 5  # at one end
LEVEL = 0.001  # as is usual for this test
NEARLY_EVEN = 0.05
SPLITS = ((1, 1), (1, 2), (2, 3), (1, 3), (3, 7), (1, 4), (1, 9), (1, 19), (1, 49), (1, 99))  # either way round


def findings_of(problem: Problem, answer: Answer, source: Source) -> list[Finding]:
    """In the order in which a summary lists them. A new check is one more line."""
    expansion, before, after = problem.expansion, problem.before, answer.fit
    if isinstance(before, Returned):  # nothing is known of a function's model
        facts, doubts = (
            [*source.notes, *answer.notes],
            [*guess_warnings(source.guesses), *answer.warnings, *_left_undone(problem)],
        )
        return [
            *(Finding("function", text, "notes") for text in facts),
            *(Finding("function", text) for text in doubts),
        ]
    notes = {
        "reading": [*source.notes, *problem.table.notes],
        "wide-table": _wide_table(problem, answer),
        "formula": expansion.notes if expansion else (),
        "arms": _arms(problem),
        "errors": problem.notes,
        "panel": problem.panel.notes if problem.panel else (),
        "dropped-terms": dropped_notes(problem.encoding, before, after),
        "fixed-effects": level_notes(problem.query, before, after),
        "search": answer.notes,
    }
    warnings = {
        "other-fit": problem.warnings,
        "formula": expansion.warnings if expansion else (),
        "reading": guess_warnings(source.guesses),
        "search": [*answer.warnings, *_left_undone(problem)],
        "infinite-effect": _smaller_but_infinite(problem, answer),
    }
    return [
        *(Finding(kind, text, "notes") for kind, texts in notes.items() for text in texts),
        *(Finding(kind, text) for kind, texts in warnings.items() for text in texts),
        *_suspect_values(problem),
        *_cautions(problem, after),
        *_unreliable_errors(problem, answer),
        *_weak_instruments(problem, after),
        *_mismatched_arms(problem, answer),
    ]


def looked_for(problem: Problem, findings: Sequence[Finding]) -> list[str]:
    """What a verdict without a finding vouches for."""
    if isinstance(problem.before, Returned):
        return []
    applies = {
        "arms of the wrong size": any(finding.kind == "arms-fit" for finding in findings),
        "poor overlap": problem.estimator.model.needs_overlap,
        "weak instruments": problem.query.instruments,
        "codes among the numbers": True,
        "too few clusters": problem.encoding.clusters,
    }
    return [fault for fault, is_checked in applies.items() if is_checked]


def _wide_table(problem: Problem, answer: Answer) -> list[str]:
    options, unused = problem.options, len(problem.table.schema) - len(sources_of(problem.encoding.columns)) - 1
    is_slow = problem.table.engine == "spark" and unused >= WIDE_COLUMNS and problem.rows > LIMITS.long_rows
    if not (is_slow and answer.removed.rows) or options.save_columns is not None:
        return []
    if options.mode == "pattern" and options.pattern_columns is None:
        return []
    remedy = "Name those that you need in --save-columns" + ", and a key in --id" * (options.id is None)
    return [f"Spark reads {unused:,} columns only to save and report the removed rows, which is slow. {remedy}."]


def _suspect_values(problem: Problem) -> Iterator[Finding]:
    """Codes lead the verdict if leaving out their rows moves the effect by half a standard error."""
    encoding, before, sample = problem.encoding, problem.before.reported, problem.profile.sample
    columns = encoding.outcome, encoding.denominator, encoding.dose, *encoding.numeric, encoding.weights
    names = (
        name for name in dict.fromkeys(each.name for each in filter(None, columns)) if not isinstance(name, Derived)
    )
    codes = {
        name: found for name in names if kind_of(sample[name].type) == "number" and (found := _far_codes(problem, name))
    }
    groups = (AnyOf(tuple((Predicate(name, "=", value),) for value in values)) for name, values in codes.items())
    selections = [PatternSelection(group, encoding.complete) for group in groups]
    fits = fits_without(problem, selections, "refitting without values that may be codes") if codes else []
    for (name, values), fit in zip(codes.items(), fits, strict=True):
        text = f"Column {name!r} holds {', '.join(f'{value:,.15g}' for value in values)}, far from its other values."
        matters = fit is None or abs(fit.effect - before.effect) >= min(before.error, fit.reported.error) / 2
        if fit is not None and matters:
            is_lift, places = problem.query.effect == "lift", places_for(before.effect, fit.effect, 0.0, None)
            first, last = (effect_text(each.effect, places, is_lift) for each in (before, fit))
            text += f" Without those rows the {'lift' if is_lift else 'effect'} is {last}, and not {first}."
        text += " If that is a code for a missing value, list it in --missing."
        figures = {"column": name, "values": values, "ate_after": fit and fit.effect}
        yield Finding("suspect-values" if matters else "far-values", text, figures=figures)


def _arms(problem: Problem) -> Iterator[str]:
    encoding, name = problem.encoding, problem.encoding.treatment
    levels: Counter[Level] = Counter() if encoding.dose or encoding.cohorts else problem.profile.levels[name]
    controls = sorted((level for level in levels if level != encoding.treated), key=lambda v: (-levels[v], str(v)))
    if len(controls) > 1:
        mixed = f"{name!r} has {len(levels):,} values, so the controls mix {listing(controls)}."
        yield f"{mixed} To compare with one of them, name it in --control."
    elif controls and not problem.expansion and problem.query.treated is None and yes_level(levels) is None:
        yield f"The reference level of {name!r} is {controls[0]!r}. --treated overrides this."


def _far_codes(problem: Problem, name: str) -> list[float]:
    """At either end: values such as 999 that lie well outside the others, or any repeated value that lies far out."""
    profile = problem.profile
    sampled = as_floats(contiguous(profile.sample[name]))
    values, places = np.unique(np.append(sampled, profile.extremes[name]), return_inverse=True)
    counts = np.bincount(places[:-2], profile.sample_counts, len(values))
    return sorted({*_apart_at_the_end(values, counts), *_apart_at_the_end(values[::-1], counts[::-1])})


def _apart_at_the_end(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """`values` are distinct and in either order."""
    for size in range(min(MOST_CODES, len(values) - 2), 0, -1):
        rest, tail, seen = values[:-size], values[-size:], counts[-size:]
        start = next((value for value in rest[:MOST_CODES] if not is_code(value)), rest[0])  # codes may be at both ends
        gap, span, varied = abs(tail[0] - rest[-1]), abs(rest[-1] - start), len(rest) > FEW_VALUES
        if all(map(is_code, tail)):
            is_heaped = seen.sum() >= 3 and gap != abs(rest[-1] - rest[-2])  # unlike the thin tail of a real scale
            only_negative = varied and rest[-1] >= 0 > tail[0] + 1
            is_apart = gap > max(span / 2, 2) or (only_negative and (is_heaped or gap > max(span / 4, 8)))
        else:
            is_apart = varied and gap > 3 * span and seen.min() >= 3 and seen.sum() <= RARE * counts.sum()
        if is_apart:
            return tail.tolist()
    return []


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
    budget = problem.estimator.budget
    met = budget.undefined_units if answer.units else [(problem.rows - kept, cause) for kept, cause in budget.undefined]
    count, cause = min((each for each in met if each[0] > 0), default=(0, ""))
    if count and (count < answer.size or not problem.goal.met(answer.fit)):
        things = f"{count:,} {problem.noun(count)}"
        yield (
            f"The search met a deletion of only {things} after which the effect is infinite or undefined, because "
            f"{cause}. That is no repair, but it shows how little the estimate rests on."
        )


def _weak_instruments(problem: Problem, after: Fit) -> Iterator[Finding]:
    names, first, last = listing(problem.query.instruments), problem.before.first_stage_f, after.first_stage_f
    if names and first is None:
        yield Finding(
            "first-stage",
            f"The first stage has no F statistic: either the instruments ({names}) determine the treatment, or there "
            "are too few clusters or rows for so many of them.",
        )
    if first is not None and first < WEAK_F:
        text = (
            f"The instruments ({names}) are weak: the first-stage F is {first:.1f}, below {WEAK_F}. The estimate is "
            "biased toward that of OLS, and its test and interval are unreliable. Use fewer or stronger instruments."
        )
        yield Finding("weak-instrument", text, figures={"first_stage_f": first})
    if first is not None and last is not None and last < first / 2 and (last < WEAK_F or last < first / 10):
        yield Finding(
            "first-stage",
            f"The repair works in part by destroying the first stage of {names}: its F falls from {first:,.1f} to "
            f"{last:,.1f}. The estimate after it is then mostly noise, and says little about the effect.",
        )


def _cautions(problem: Problem, after: Fit) -> list[Finding]:
    first, last = map(problem.estimator.model.cautions, (problem.before, after))
    later = [Finding("model", f"After the {act_of(problem.options.mode).noun}: {caution.text}") for caution in last]
    return [Finding(caution.kind, caution.text) for caution in first] or later


def _unreliable_errors(problem: Problem, answer: Answer) -> Iterator[Finding]:
    is_about_clusters = bool(_cluster_doubts(problem, problem.before))  # which then comes first
    for place, doubt in enumerate(error_doubts(problem, problem.before)):
        kind = "unreliable-error" if is_about_clusters and not place else "error"
        yield Finding(kind, f"The standard error {doubt}", figures={"clusters": problem.before.clusters})
    for doubt in error_doubts(problem, answer.fit) if answer.removed.rows else ():
        yield Finding("error", f"After the {act_of(problem.options.mode).noun}, the standard error {doubt}")


def _arm_names(problem: Problem) -> tuple[str, str]:
    return ("low-dose", "high-dose") if problem.encoding.dose else ("control", "treated")


def _cluster_doubts(problem: Problem, fit: Fit) -> list[str]:
    if not problem.encoding.clusters or fit.sums is None or fit.support is None:
        return []
    counts, fourths, squares = fit.sums.scores.moments()
    way = int(counts.argmin()) if counts.min() < FEW_CLUSTERS else 0
    effective = squares[0, 0] / fourths * squares[0, 0] if fourths > 0 and len(counts) == 1 else counts[way]
    return fit.support.cluster_doubts(problem.encoding.clusters[way], int(counts[way]), effective, _arm_names(problem))


def error_doubts(problem: Problem, fit: Fit) -> list[str]:
    """Each completes the sentence "The standard error ...". A fit whose digits rounding has taken is refused."""
    assert fit.support is not None
    encoding, outcome, doubts = problem.encoding, problem.encoding.outcome, _cluster_doubts(problem, fit)
    if fit.is_negative:
        mended = "It was mended as in fixest, by raising the negative eigenvalues to zero" + (
            "" if fit.error > 2_000 * fit.rounding else ", and is now zero, which supports no test"
        )
        return [*doubts, f"comes from a two-way variance that is negative. {mended}. Cluster in one way instead."]
    if fit.error > 2_000 * fit.rounding:
        return doubts + fit.support.doubts(_arm_names(problem))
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


def _planned_share(problem: Problem, sizes: np.ndarray) -> float | None:
    """To which the arms of these sizes are held."""
    if problem.options.planned_share is not None:
        return problem.options.planned()
    return 0.5 if _is_split_test(problem) and abs(sizes[0] / sizes.sum() - 0.5) <= NEARLY_EVEN else None


def _is_split_test(problem: Problem) -> bool:
    query = problem.query
    is_metric = query.effect == "lift" or query.denominator is not None
    return is_metric and problem.estimator.model.is_least_squares and not query.continuous


def _mismatched_arms(problem: Problem, answer: Answer) -> Iterator[Finding]:
    """The arms are counted in what was assigned: units or clusters if those lie in arms, and otherwise rows."""
    encoding, units, given = problem.encoding, answer.units, problem.options.planned()
    if not (given or is_experiment(problem.query, problem.estimator.model, encoding.among)):
        return
    before, after = (fit.support.loadings[::-1, 0] for fit in (problem.before, answer.fit) if fit.support)
    things, crossed, count, is_whole = "rows", 0, 0, False
    is_planned = given or (problem.options.planned_share is None and _is_split_test(problem))
    if units is not None and units.by_arm is not None:
        (before, after), things = units.by_arm, problem.noun()
    elif (column := encoding.unit or next(iter(encoding.clusters), None)) and (is_planned or units):
        found = assignment(encoding, column, before[0] / before.sum()).over(problem.table, "counting the arms")
        crossed, count = found.in_both_arms, found.units
        is_chance = not encoding.unit and found.by_chance / 2 <= crossed <= 1.5 * found.by_chance
        if is_whole := 2 * crossed < count and not is_chance:
            before = after = np.array([found.treated, count - crossed - found.treated])
            things = item_noun(column)
    if crossed and is_whole:
        text = (
            f"{crossed:,} of the {count:,} {things} have rows in both arms. If each was meant to see one arm, the "
            "assignment or its logging is faulty."
        )
        yield Finding("arms-mismatched", text, figures={"in_both_arms": crossed, "units": count})
    if (share := _planned_share(problem, before)) and (chance := p_value(before, share)) < LEVEL:
        assumed = " An even split was assumed: if another was planned, pass --planned-share." * (not given)
        text = (
            f"The arms are not of the planned sizes: {_split_words(before, things, share, chance)}. If one arm has "
            f"lost {things}, they are no longer alike, and the estimate is biased.{assumed}"
        )
        figures = {"treated": int(before[0]), "control": int(before[1]), "planned_share": share, "p_value": chance}
        yield Finding("arms-mismatched", text, figures=figures | {"assumed": not given})
    elif share:
        yield Finding("arms-fit", "The arms are of the planned sizes.", None)
    usual = [part / sum(split) for split in SPLITS for part in split]
    share = given or max(
        usual, key=lambda each: (each == 0.5 and p_value(before, each) >= LEVEL, p_value(before, each))
    )
    if problem.options.planned_share != "none" and p_value(before, share) >= LEVEL > (chance := p_value(after, share)):
        yield Finding(
            "arms",
            "After the deletion, the arms would fail a sample-ratio check that they passed before: "
            f"{_split_words(after, things, share, chance)}. So that check would reveal such a loss of data.",
        )


def _split_words(sizes: np.ndarray, things: str, share: float, chance: float) -> str:
    treated, control = Fraction(share / (1 - share)).limit_denominator(1_000).as_integer_ratio()
    return (
        f"{sizes[0]:,.0f} treated and {sizes[1]:,.0f} control {things} do not fit a split of {treated}:{control} "
        f"(p {'< 1e-9' if chance < 1e-9 else f'= {chance:.1g}'})"
    )


def p_value(sizes: np.ndarray, share: float) -> float:
    """Of Pearson's chi-squared test."""
    expected = sizes.sum() * np.array([share, 1 - share])
    return math.erfc(math.sqrt(np.sum((sizes - expected) ** 2 / expected) / 2))
