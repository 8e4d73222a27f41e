"""The check by which an experiment's team would notice the repair: are the arms as large as they were planned?"""

import math
from collections.abc import Iterator

import numpy as np

from subcure_spark.design.arms import TwoArms
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.wording import unit_noun
from subcure_spark.spec.query import compares_means

LEVEL = 0.001  # as is usual for this test
SPLITS = ((1, 1), (1, 2), (2, 3), (1, 3), (3, 7), (1, 4), (1, 9), (1, 19), (1, 49), (1, 99))  # either way round


def p_value(sizes: np.ndarray, split: tuple[int, int]) -> float:
    """Of Pearson's chi-squared test."""
    expected = sizes.sum() * np.array(split) / sum(split)
    return math.erfc(math.sqrt(np.sum((sizes - expected) ** 2 / expected) / 2))


def sample_ratio_warnings(problem: Problem, answer: Answer) -> Iterator[str]:
    """The planned split is taken to be even if the sizes allow that, or else the usual one that they fit best."""
    query, fits = problem.query, (problem.before, answer.fit)
    is_experiment = (
        compares_means(query) and (problem.options.estimator, query.family) == ("ols", "linear")
    ) or isinstance(problem.encoding.among, TwoArms)
    if not is_experiment or query.continuous:
        return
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
