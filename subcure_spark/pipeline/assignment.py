"""How the treatment was assigned: to whole units or not, and in arms that are as large as was planned."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subcure_spark.design.arms import TwoArms
from subcure_spark.design.encoding import Encoding
from subcure_spark.design.first_pass import Among
from subcure_spark.design.panel_survey import by_key_of
from subcure_spark.engine.by_key import ByKey, Reducing
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import as_floats
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.wording import unit_noun
from subcure_spark.spec.options import Options
from subcure_spark.spec.query import Query, compares_means

LEVEL = 0.001  # as is usual for this test
SPLITS = ((1, 1), (1, 2), (2, 3), (1, 3), (3, 7), (1, 4), (1, 9), (1, 19), (1, 49), (1, 99))  # either way round


def is_experiment(query: Query, options: Options, among: Among | None) -> bool:
    is_metric = compares_means(query) and (options.estimator, query.family) == ("ols", "linear")
    return (is_metric or isinstance(among, TwoArms)) and not query.continuous


class Assignment(NamedTuple):
    units: int
    in_both_arms: int  # or with several doses
    rows: int

    def is_whole(self, may_leak: bool) -> bool:
        """Whether the treatment went to units, and not to rows. In an experiment, a minority may have leaked."""
        return self.units < self.rows and (not self.in_both_arms or (may_leak and 2 * self.in_both_arms < self.units))


def assignment(encoding: Encoding) -> Reducing[Assignment]:
    """A kernel."""

    def lines(block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        arms = as_floats(block[encoding.treatment]) if encoding.dose else encoding.is_treated(block) * 1.0
        return [np.ones(block.size)], [arms, -arms]

    def counted(units: ByKey) -> Assignment:
        return Assignment(len(units.keys), int(np.sum(units.lows[0] != -units.lows[1])), round(units.sums.sum()))

    return by_key_of(str(encoding.unit), encoding.complete, lines, counted)


def p_value(sizes: np.ndarray, split: tuple[int, int]) -> float:
    """Of Pearson's chi-squared test."""
    expected = sizes.sum() * np.array(split) / sum(split)
    return math.erfc(math.sqrt(np.sum((sizes - expected) ** 2 / expected) / 2))


def assignment_warnings(problem: Problem, answer: Answer) -> Iterator[str]:
    """The planned split is taken to be even if the sizes allow that, or else the usual one that they fit best."""
    fits, units = (problem.before, answer.fit), answer.units
    if not is_experiment(problem.query, problem.options, problem.encoding.among):
        return
    if units is not None and 0 < 2 * units.in_both_arms < units.count:
        yield (
            f"{units.in_both_arms:,} of the {units.count:,} {unit_noun(str(problem.options.unit), 2)} have rows in "
            "both arms. If each was meant to see one arm, the assignment or its logging is faulty."
        )
    (before, after), things = (fit.support.loadings[::-1, 0] for fit in fits if fit.support), "rows"
    if answer.units is not None and answer.units.by_arm is not None:
        (before, after), things = answer.units.by_arm, unit_noun(str(problem.options.unit), 2)
    splits = [split for pair in SPLITS for split in (pair, (pair[1], pair[0]))]
    split = max(splits, key=lambda each: (each == (1, 1) and p_value(before, each) >= LEVEL, p_value(before, each)))
    if p_value(before, split) >= LEVEL > (chance := p_value(after, split)):
        yield (
            f"After the deletion, the arms would fail a sample-ratio check that they passed before: {after[0]:,.0f} "
            f"treated and {after[1]:,.0f} control {things} do not fit a split of {split[0]}:{split[1]} "
            f"(p {'< 1e-9' if chance < 1e-9 else f'= {chance:.1g}'}). So that check would reveal such a loss of data."
        )
