"""What the in-memory methods share: collect the table's cells, search them, and confirm the answer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from subcure_spark.design.encoding import Summarised
from subcure_spark.design.rows import Rows
from subcure_spark.errors import InputError
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.confirm import confirm
from subcure_spark.problem.deletions import Copies
from subcure_spark.problem.statement import Problem
from subcure_spark.results.schema import SearchRecord
from subcure_spark.search.paper.updates import Estimate, first_estimate

MOST_VALUES = 20_000_000
SLICE_VALUES = 1_500_000  # per pass. Four partial results of this size fit in 64 MB
MOST_RESUMPTIONS = 20


def _slice(slices: int, remainder: int, rows: Rows) -> Rows:
    return rows.where(rows.cell % np.uint64(slices) == remainder).collapsed()


def collect(problem: Problem, most_rows: int) -> Estimate:
    """All cells in hash order, and their fit. Refuses a table of more than `most_rows` rows."""
    columns = problem.encoding.values_per_row
    if problem.rows > (most := min(most_rows, MOST_VALUES // columns)):
        raise InputError(
            f"--method {problem.options.method} holds the table in memory, so it takes at most {most:,} rows of "
            f"{columns} columns, and this table has {problem.rows:,}. Use --method auto or --method amplified."
        )
    cells = problem.sample
    if not problem.profile.sample_is_whole:
        slices = -(-problem.rows * (columns + 3) // SLICE_VALUES)
        kernels = (Summarised(problem.encoding, partial(_slice, slices, i)) for i in range(slices))
        cells = Rows.total([problem.table.scan(kernel, "collecting the rows") for kernel in kernels])
    estimate = first_estimate(problem.estimator, cells, problem.options)
    if estimate is None:
        raise InputError("The effect is too weakly identified for this method. Use --method auto.")
    return estimate


def conclude(
    problem: Problem, first: Estimate, advance: Callable[[Estimate], Estimate], details: SearchRecord
) -> Answer:
    """Run `advance` until an exact fit agrees that it has arrived, or it gets no further."""
    last = exact = first
    misled = 0
    for _ in range(MOST_RESUMPTIONS):
        last = advance(exact)
        refitted = last.refitted()
        if refitted is None:
            last = exact
            break
        exact = refitted
        if problem.goal.met(exact) or not problem.goal.met(last):
            break
        misled += 1
    deleted = first.rows.with_copies(first.rows.copies - exact.rows.copies)
    answer = confirm(problem, Copies.of(deleted), exact.fit or problem.before) or problem.unchanged()
    notes = ("The updated estimate met the target before a refit did, so the search went on.",) if misled else ()
    return replace(
        answer,
        details={**details, "update_error": last.effect - exact.effect},
        notes=notes,
        warnings=tuple(exact.cautions()),
    )
