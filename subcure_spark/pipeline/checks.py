"""The checks on a solved problem. Each gives the texts of its findings, which become notes and warnings."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from subcure_spark.engine.scan import contiguous
from subcure_spark.engine.values import Derived, Level, as_floats, kind_of, sources_of
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.support import FEW_CLUSTERS
from subcure_spark.io.read.cells.spellings import FEW_VALUES, is_code
from subcure_spark.io.read.source import Source, guess_warnings
from subcure_spark.pipeline.doubts import RARE, is_experiment
from subcure_spark.pipeline.terms import dropped_notes, level_notes
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.results.record import Finding
from subcure_spark.spec.levels import yes_level
from subcure_spark.spec.limits import LIMITS
from subcure_spark.spec.names import listing

WEAK_F = 10  # Staiger and Stock's rule of thumb
WIDE_COLUMNS = 40
MOST_CODES = 5  # at one end
LEVEL = 0.001  # as is usual for this test
SPLITS = ((1, 1), (1, 2), (2, 3), (1, 3), (3, 7), (1, 4), (1, 9), (1, 19), (1, 49), (1, 99))  # either way round


def findings_of(problem: Problem, answer: Answer, source: Source) -> list[Finding]:
    """In the order in which a summary lists them. A new check is one more line."""
    expansion, before, after = problem.expansion, problem.before, answer.fit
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
        "suspect-values": _suspect_values(problem),
        "search": [*answer.warnings, *_left_undone(problem)],
        "infinite-effect": _smaller_but_infinite(problem, answer),
        "model": _cautions(problem, after),
        "unreliable-error": _unreliable_errors(problem, answer),
        "weak-instrument": _weak_instruments(problem, after),
        "arms-mismatched": _mismatched_arms(problem, answer),
    }
    checks = [(*check, False) for check in notes.items()] + [(*check, True) for check in warnings.items()]
    return [Finding(kind, text, is_warning) for kind, texts, is_warning in checks for text in texts]


def _wide_table(problem: Problem, answer: Answer) -> list[str]:
    options, unused = problem.options, len(problem.table.schema) - len(sources_of(problem.encoding.columns)) - 1
    is_slow = problem.table.engine == "spark" and unused >= WIDE_COLUMNS and problem.rows > LIMITS.long_rows
    if not (is_slow and answer.removed.rows) or options.save_columns is not None:
        return []
    if options.mode == "pattern" and options.pattern_columns is None:
        return []
    remedy = "Name those that you need in --save-columns" + ", and a key in --id" * (options.id is None)
    return [f"Spark reads {unused:,} columns only to save and report the removed rows, which is slow. {remedy}."]


def _suspect_values(problem: Problem) -> Iterator[str]:
    encoding = problem.encoding
    columns = encoding.outcome, encoding.denominator, encoding.dose, *encoding.numeric, encoding.weights
    for name in dict.fromkeys(column.name for column in filter(None, columns)):
        if not isinstance(name, Derived) and kind_of(problem.profile.sample[name].type) == "number":
            yield from _far_codes(problem, name)


def _arms(problem: Problem) -> Iterator[str]:
    encoding, name = problem.encoding, problem.encoding.treatment
    levels: Counter[Level] = Counter() if encoding.dose or encoding.cohorts else problem.profile.levels[name]
    controls = sorted((level for level in levels if level != encoding.treated), key=lambda v: (-levels[v], str(v)))
    if len(controls) > 1:
        mixed = f"{name!r} has {len(levels):,} values, so the controls mix {listing(controls)}."
        yield f"{mixed} To compare with one of them, name it in --control."
    elif controls and not problem.expansion and problem.query.treated is None and yes_level(levels) is None:
        yield f"The reference level of {name!r} is {controls[0]!r}. --treated overrides this."


def _far_codes(problem: Problem, name: str) -> Iterator[str]:
    """At either end: values such as 999 that lie well outside the others, or any repeated value that lies far out."""
    profile = problem.profile
    sampled = as_floats(contiguous(profile.sample[name]))
    values, places = np.unique(np.append(sampled, profile.extremes[name]), return_inverse=True)
    counts = np.bincount(places[:-2], profile.sample_counts, len(values))
    if found := sorted({*_apart_at_the_end(values, counts), *_apart_at_the_end(values[::-1], counts[::-1])}):
        yield (
            f"Column {name!r} holds {', '.join(f'{value:,.15g}' for value in found)}, far from its other values. "
            "If that is a code for a missing value, list it in --missing."
        )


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


def _cautions(problem: Problem, after: Fit) -> list[str]:
    first, last = ([text for text, _ in problem.estimator.model.cautions(fit)] for fit in (problem.before, after))
    return first or [f"After the deletion: {text}" for text in last]


def _unreliable_errors(problem: Problem, answer: Answer) -> Iterator[str]:
    yield from (f"The standard error {doubt}" for doubt in error_doubts(problem, problem.before))
    if answer.removed.rows:
        yield from (f"After the deletion, the standard error {doubt}" for doubt in error_doubts(problem, answer.fit))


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


def _mismatched_arms(problem: Problem, answer: Answer) -> Iterator[str]:
    """The planned split is taken to be even if the sizes allow that, or else the usual one that they fit best."""
    fits, units = (problem.before, answer.fit), answer.units
    if not is_experiment(problem.query, problem.estimator.model, problem.encoding.among):
        return
    if units is not None and 0 < 2 * units.in_both_arms < units.count:
        yield (
            f"{units.in_both_arms:,} of the {units.count:,} {problem.noun()} have rows in "
            "both arms. If each was meant to see one arm, the assignment or its logging is faulty."
        )
    (before, after), things = (fit.support.loadings[::-1, 0] for fit in fits if fit.support), "rows"
    if answer.units is not None and answer.units.by_arm is not None:
        (before, after), things = answer.units.by_arm, problem.noun()
    splits = [split for pair in SPLITS for split in (pair, (pair[1], pair[0]))]
    split = max(splits, key=lambda each: (each == (1, 1) and p_value(before, each) >= LEVEL, p_value(before, each)))
    if p_value(before, split) >= LEVEL > (chance := p_value(after, split)):
        yield (
            f"After the deletion, the arms would fail a sample-ratio check that they passed before: {after[0]:,.0f} "
            f"treated and {after[1]:,.0f} control {things} do not fit a split of {split[0]}:{split[1]} "
            f"(p {'< 1e-9' if chance < 1e-9 else f'= {chance:.1g}'}). So that check would reveal such a loss of data."
        )


def p_value(sizes: np.ndarray, split: tuple[int, int]) -> float:
    """Of Pearson's chi-squared test."""
    expected = sizes.sum() * np.array(split) / sum(split)
    return math.erfc(math.sqrt(np.sum((sizes - expected) ** 2 / expected) / 2))
