"""The paper's single-update baseline: score every row's influence once, then delete in that order."""

import numpy as np

from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.search.paper.in_memory import collect
from subcure_spark.search.paper.ranked import MOST_ROWS, search_ranked


def search(problem: Problem) -> Answer:
    first = collect(problem, MOST_ROWS)
    return search_ranked(problem, first, first.shifts(np.arange(len(first.rows)), problem.goal.error_factor), {})
