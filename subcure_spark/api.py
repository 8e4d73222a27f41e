"""The Python entry point."""

import time
from typing import Any

from subcure_spark.commands import refuse_unknown
from subcure_spark.errors import FragileError, InputError
from subcure_spark.io.folders import open_folder
from subcure_spark.io.history import append_history, check_history
from subcure_spark.io.places import table_name
from subcure_spark.io.read_options import Needs, ReadOptions
from subcure_spark.io.saved import RESULT
from subcure_spark.io.source import open_source
from subcure_spark.methods import solve
from subcure_spark.options import Options, Output, build, row_limit
from subcure_spark.problem import prepare
from subcure_spark.query import Query
from subcure_spark.record import build_record
from subcure_spark.result import Result
from subcure_spark.summary import rows, share
from subcure_spark.target import Target


def repair(df: Any, query: Query, target: Target | None = None, **options: Any) -> Result:
    """Find the fewest rows whose deletion moves the effect to the target, which by default flips its sign.

    `df` is a Spark or pandas DataFrame, an Arrow table, or anything that the command line takes as INPUT.
    The options are the command line's, such as `id="key"`, `estimator="ipw"` or `max_removed="5%"`.

    >>> import pandas as pd
    >>> df = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0], "y": [1, 3, 5, -4, 0, 0, 0]})
    >>> repair(df, Query("t", "y"), Target.near(0, epsilon=0)).removed_rows["y"].tolist()
    [5]
    """
    started = time.monotonic()
    target = Target.flip_sign() if target is None else target
    if not isinstance(query, Query) or not isinstance(target, Target):
        raise InputError("Call repair(df, Query(...), Target...), such as Target.near(0, epsilon=0.01).")
    refuse_unknown(options, [Options, Output, ReadOptions], "an option of repair()")
    settings, output, reading = build(Options, options), build(Output, options), build(ReadOptions, options)
    if settings.cross_check:
        from subcure_spark.report.cross_check import require_extra

        require_extra()
    needs = Needs(query.treatment, query.outcome, query.confounders, query.categorical, settings.id)
    catalog = table_name(output.history or "") is not None
    source = open_source(df, settings.engine, settings.where, reading, needs, catalog)
    if output.out is not None:
        open_folder(output.out, source.session).check_writable(RESULT, output.overwrite, source.places())
    if output.history is not None:
        check_history(output.history, source, output.out)

    problem = prepare(source.table, query, target, settings, started)
    answer = solve(problem)
    result = Result(build_record(problem, answer, source, reading), problem, answer, source, output.hide_rows)

    if output.out is not None:
        result.save(output.out, output.overwrite, output.hide_rows)
    if output.history is not None:
        said = len(result.warnings)
        with result._extra(f"The history in {output.history}"):
            append_history(output.history, source, result.to_dict(), output.out)
        if output.out is not None and len(result.warnings) > said:  # the saved result must say so too
            result.save(output.out, True, output.hide_rows)
    if output.fail_if_fragile is not None:
        _fail_if_fragile(result, output.fail_if_fragile)
    return result


def _fail_if_fragile(result: Result, limit: str) -> None:
    if result.status != "not_found" and result.removed <= row_limit("fail_if_fragile", limit, result.rows):
        removed = f"{rows(result.removed)} ({share(result.removed, result.rows)})"
        raise FragileError(
            f"The claim is fragile: removing {removed} meets the target, and the limit is {limit}.", result
        )
