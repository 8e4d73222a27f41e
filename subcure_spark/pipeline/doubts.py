"""What the first pass shows about how the treatment was assigned, and where the table could mean two things."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from subcure_spark.design.arms import TwoArms
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Among
from subcure_spark.design.panel_survey import by_key_of
from subcure_spark.engine.by_key import ByKey, Reducing
from subcure_spark.engine.hashing import value_words
from subcure_spark.engine.scan import Block, contiguous
from subcure_spark.engine.values import Derived, as_floats
from subcure_spark.errors import InputError
from subcure_spark.estimators.model import Model
from subcure_spark.io.read.cells.inspection import LIKE_A_TOTAL
from subcure_spark.io.read.cells.spellings import FEW_VALUES
from subcure_spark.problem.statement import Problem
from subcure_spark.search.patterns.language import candidate_columns
from subcure_spark.spec.levels import Stored
from subcure_spark.spec.query import Query, compares_means
from subcure_spark.spec.read_options import ReadOptions

RARE = 0.1  # of the rows


def is_experiment(query: Query, model: Model, among: Among | None) -> bool:
    is_metric = compares_means(query) and model.is_least_squares
    return (is_metric or isinstance(among, TwoArms)) and not query.continuous


class Assignment(NamedTuple):
    units: int
    in_both_arms: int  # or with several doses
    rows: int
    treated: int  # of the others
    by_chance: float  # in both arms, had the treatment gone to rows

    def is_whole(self, may_leak: bool) -> bool:
        """Whether the treatment went to units, and not to rows. In an experiment, a minority may have leaked."""
        return self.units < self.rows and (not self.in_both_arms or (may_leak and 2 * self.in_both_arms < self.units))


def assignment(encoding: Encoding, column: str, treated_share: float = 0.5) -> Reducing[Assignment]:
    """A kernel."""

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        arms = as_floats(block[encoding.treatment]) if encoding.dose else encoding.is_treated(block) * 1.0
        return [np.ones(block.size)], [arms, -arms]

    def counted(units: ByKey) -> Assignment:
        sizes, crossed = units.sums[0], int(np.sum(units.lows[0] != -units.lows[1]))
        by_chance = np.sum(1 - treated_share**sizes - (1 - treated_share) ** sizes)
        return Assignment(len(sizes), crossed, round(sizes.sum()), int(np.sum(units.lows[0] == 1)), by_chance)

    return by_key_of(column, encoding.complete, lines, counted)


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
    candidate_columns(problem)  # a misspelt one is refused before any search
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


def _total_labels(problem: Problem) -> Iterator[str]:
    for name, labels in {**problem.labels, **problem.profile.levels}.items():
        count = sum(
            rows for label, rows in labels.items() if isinstance(label, str) and re.fullmatch(LIKE_A_TOTAL, label)
        )
        if 0 < count <= RARE * labels.total():
            yield f"In {count:,} of its rows, column {name!r} has a label like that of a total or a subtotal."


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
