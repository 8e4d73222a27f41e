"""What the first pass shows to be doubtful in the model's columns, wherever the table came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np

from subcure_spark.design.arms import order_warnings
from subcure_spark.engine.derived import Derived
from subcure_spark.engine.hashing import value_words
from subcure_spark.engine.scan import contiguous
from subcure_spark.engine.values import Level, as_floats, kind_of
from subcure_spark.io.read.cells.inspection import LIKE_A_TOTAL
from subcure_spark.problem.statement import Problem
from subcure_spark.report.faults import FEW_VALUES, is_code
from subcure_spark.spec.levels import Declarations, yes_level
from subcure_spark.spec.names import fold, listing

_NUMBER = r"[-+]?(\d[\d,' ]*)?[.,]?\d+(e[-+]?\d+)?"
_QUANTITY = re.compile(
    rf"[<>≤≥~≈=]* ?[$€£¥₹]? ?{_NUMBER} ?(%|[kmb]|mm|bn|[$€£¥₹]|kg|g|lbs?|cm|km|mi|ms|s|sec|min|h|hrs?|days?|years?)?\+?"
    r"|(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?|(\d+(\.\d+)? ?[dhms] ?){2,4}|pt?(\d+(\.\d+)?[dhms]t?)+"
)
FEW_QUANTITIES = 3
MOSTLY = 0.7  # of the labels
MOST_CODES = 5  # at one end
RARE = 0.1  # of the rows


def data_warnings(problem: Problem) -> list[str]:
    warnings = [warning for name, labels in problem.labels.items() for warning in _alike_labels(name, labels)]
    for name, levels in problem.profile.levels.items():
        labels = Counter({level: count for level, count in levels.items() if isinstance(level, str)})
        warnings += [*_alike_labels(name, labels), *_total_labels(name, labels)]
        if name != problem.encoding.treatment and name not in problem.query.categorical:
            warnings += _quantities(name, labels)
    encoding = problem.encoding
    for column in filter(
        None, (encoding.outcome, encoding.denominator, encoding.dose, *encoding.numeric, encoding.weights)
    ):
        if not isinstance(column.name, Derived) and kind_of(problem.profile.sample[column.name].type) == "number":
            warnings += _far_codes(problem, column.name)
    return [*dict.fromkeys(warnings), *_total_rows(problem)]


def arm_remarks(problem: Problem, declared: Declarations) -> tuple[list[str], list[str]]:
    """The notes and the warnings on which arms are compared."""
    encoding, name = problem.encoding, problem.encoding.treatment
    levels: Counter[Level] = Counter() if encoding.dose or encoding.cohorts else problem.profile.levels[name]
    controls = sorted((level for level in levels if level != encoding.treated), key=lambda v: (-levels[v], str(v)))
    if len(controls) > 1:
        mixed = f"{name!r} has {len(levels):,} values, so the controls mix {listing(controls)}."
        return [f"{mixed} To compare with one of them, name it in --control."], []
    if not controls or problem.expansion or problem.query.treated is not None or name not in declared:
        return [], []
    note = f"The reference level of {name!r} is {controls[0]!r}, which it declares first. --treated overrides this."
    return [note] * (yes_level(levels) is None), order_warnings(name, declared[name].ordered(levels), encoding.treated)


def _plain(label: str) -> str:
    """Without accents, wide letters, full stops, stray marks at the ends, or dashes between words."""
    letters = unicodedata.normalize("NFKD", label)
    text = fold(re.sub("(?<=[A-Za-z])[\u0300-\u036f]+|[\u200b\ufeff]", "", letters))
    text = re.sub(r"(?<=[^\W\d_])[-_ ]+(?=[^\W\d_])", " ", text)
    text = re.sub(r"[.。](?!\d)", "", text)
    return text.strip(" '\"").rstrip(" .,;:") or text


def _alike_labels(name: str, labels: Counter[str]) -> Iterator[str]:
    spellings: dict[str, list[str]] = {}
    for label in sorted(labels):
        spellings.setdefault(_plain(label), []).append(label)
    if alike := [listing(group) for group in spellings.values() if len(group) > 1]:
        yield (
            f"Column {name!r} has labels that differ only in letter case, spaces, accents or punctuation "
            f"({'; '.join(alike[:3])}). They count as different categories."
        )


def _total_labels(name: str, labels: Counter[str]) -> Iterator[str]:
    totals = sorted(label for label in labels if re.fullmatch(LIKE_A_TOTAL, label))
    if totals and sum(labels[label] for label in totals) <= RARE * labels.total():
        yield f"Column {name!r} has the label {listing(totals, 3)}. If those rows are sums of others, delete them."


def _quantities(name: str, labels: Counter[str]) -> Iterator[str]:
    """Codes of one width, such as 01 and 02, and a few classes, such as <5 and 5+, are meant as labels."""
    amounts = sorted(label for label in labels if _QUANTITY.fullmatch(fold(label)))
    others = labels.keys() - set(amounts)
    plain = [label for label in amounts if re.fullmatch(_NUMBER, label)]
    are_codes = any(re.fullmatch(r"0\d+", label) for label in amounts)
    has_marks = len(plain) >= 2 and 0 < len(others) <= 2
    is_scale = len(amounts) >= max(FEW_VALUES if len(plain) < FEW_QUANTITIES else FEW_QUANTITIES, MOSTLY * len(labels))
    if not are_codes and (has_marks or is_scale):
        marks = f" beside {listing(sorted(others), 3)}" * bool(others)
        yield (
            f"Column {name!r} is text that looks like a quantity, such as {listing(amounts[:3])}{marks}. It is taken "
            f"as {len(labels):,} categories. If that is meant, name it in --categorical. Otherwise convert it to "
            "numbers, and list marks for a missing value in --missing."
        )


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
            yield f"The highest value of {outcome!r} is the sum of many others. If its row is a total, delete it."
            return
