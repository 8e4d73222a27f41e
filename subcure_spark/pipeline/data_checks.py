"""What the first pass shows to be doubtful in the model's columns, wherever the table came from."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from subcure_spark.engine.derived import Derived
from subcure_spark.engine.hashing import value_words
from subcure_spark.engine.scan import contiguous
from subcure_spark.engine.values import Level, as_floats, kind_of
from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.inspection import LIKE_A_TOTAL
from subcure_spark.io.read.cells.numbers import FEW_VALUES, is_code
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.levels import Stored, yes_level
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import compares_means
from subcure_spark.spec.read_options import ReadOptions

MOST_CODES = 5  # at one end
RARE = 0.1  # of the rows


def refuse_merged_spellings(where: str | None, stored: Mapping[str, Stored]) -> None:
    """A condition sees the labels as they were read, so it would match none that was merged into another."""
    named = {found[1] for found in re.findall(r"""(['"])(.*?)\1""", where or "")}
    for name, column in stored.items():
        for old, new in column.merged.items():
            if old in named and new not in named and name.lower() in str(where).lower():
                raise InputError(
                    f"--where names {old!r}, which is read as {new!r} in {name!r}. Write that, or use --spellings keep."
                )


def refuse_doubts(problem: Problem, reading: ReadOptions) -> None:
    """Where the table could mean two things, and no option says which."""
    if problem.query.singletons and not problem.query.fixed_effects:
        raise InputError("--singletons has no effect without fixed effects. Leave it out.")
    if not reading.keep_totals:
        for cause in (*_total_labels(problem), *_total_rows(problem)):
            raise InputError(
                f"{cause} Delete any rows that are sums of others, or pass --keep-totals if they are data."
            )
    if reading.missing_outcome is None:
        _refuse_missing_zeros(problem)


def _refuse_missing_zeros(problem: Problem) -> None:
    """A join leaves the spend of those who bought nothing empty."""
    profile, missing, name = problem.profile, problem.missing, problem.encoding.outcome.name
    share = missing[name] / (missing[name] + profile.complete)
    is_ratio = missing[problem.query.denominator or ""] >= missing[name]  # such rows add nothing to either sum
    if share > (0.25 if compares_means(problem.query) else 0.5) and profile.extremes[name][0] > 0 and not is_ratio:
        raise InputError(
            f"The outcome {name!r} is missing in {missing[name]:,} rows and is never zero, so an empty cell may mean "
            "zero. Pass --missing-outcome zero if it does, or --missing-outcome drop to exclude those rows."
        )


def code_warnings(problem: Problem) -> Iterator[str]:
    encoding = problem.encoding
    columns = encoding.outcome, encoding.denominator, encoding.dose, *encoding.numeric, encoding.weights
    for name in dict.fromkeys(column.name for column in filter(None, columns)):
        if not isinstance(name, Derived) and kind_of(problem.profile.sample[name].type) == "number":
            yield from _far_codes(problem, name)


def arm_notes(problem: Problem) -> Iterator[str]:
    encoding, name = problem.encoding, problem.encoding.treatment
    levels: Counter[Level] = Counter() if encoding.dose or encoding.cohorts else problem.profile.levels[name]
    controls = sorted((level for level in levels if level != encoding.treated), key=lambda v: (-levels[v], str(v)))
    if len(controls) > 1:
        mixed = f"{name!r} has {len(levels):,} values, so the controls mix {listing(controls)}."
        yield f"{mixed} To compare with one of them, name it in --control."
    elif controls and not problem.expansion and problem.query.treated is None and yes_level(levels) is None:
        yield f"The reference level of {name!r} is {controls[0]!r}. --treated overrides this."


def _total_labels(problem: Problem) -> Iterator[str]:
    for name, labels in {**problem.labels, **problem.profile.levels}.items():
        count = sum(
            rows for label, rows in labels.items() if isinstance(label, str) and re.fullmatch(LIKE_A_TOTAL, label)
        )
        if 0 < count <= RARE * labels.total():
            yield f"In {count:,} of its rows, column {name!r} has a label like that of a total or a subtotal."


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


def _total_rows(problem: Problem) -> Iterator[str]:
    """On a table that the sample holds whole: an outcome that is the sum of all others, or of those in its arm."""
    outcome = problem.encoding.outcome.name
    if not problem.profile.sample_is_whole or isinstance(outcome, Derived):
        return
    sample, copies = problem.profile.sample, problem.profile.sample_counts
    values, arms = as_floats(contiguous(sample[outcome])), value_words(contiguous(sample[problem.encoding.treatment]))
    top = int(np.argmax(values))
    for members in (np.ones(len(values), bool), arms == arms[top]):
        rest = members & (np.arange(len(values)) != top)
        is_sum = np.isclose(copies[rest] @ values[rest], values[top], rtol=1e-6, atol=0)
        if is_sum and values[top] > 0 <= values.min() and np.count_nonzero(values[rest]) >= FEW_VALUES:
            yield f"The highest value of {outcome!r} is the sum of many others, as a total is."
            return
