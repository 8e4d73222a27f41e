"""`subcure repair`: open the table, solve the problem, and deliver the result."""

from typing import cast

from subcure_spark.errors import FragileError, InputError
from subcure_spark.io.places import table_name
from subcure_spark.io.read.source import open_source
from subcure_spark.io.write.history import append_history, check_history
from subcure_spark.io.write.opening import open_folder
from subcure_spark.io.write.saved import RESULT
from subcure_spark.pipeline.methods import solve
from subcure_spark.pipeline.preparing import prepare
from subcure_spark.pipeline.questions import refuse_unhonoured
from subcure_spark.pipeline.record import build_record
from subcure_spark.pipeline.result import Result, extra
from subcure_spark.results.schema import Record, extent
from subcure_spark.results.summary import amount
from subcure_spark.results.wording import share
from subcure_spark.spec.fits import category_orders
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.options import Options, Output, row_limit
from subcure_spark.spec.query import Query, facts_of, with_unit
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import Target


def audit(
    df: object, query: Query, target: Target, settings: Options, output: Output, reading: ReadOptions, started: float
) -> Result:
    if facts_of(query) is not None and settings.estimator != "ols":
        raise InputError(f"The fit is a regression, so --estimator {settings.estimator} would audit another model.")
    refuse_unhonoured(with_unit(query, None), settings)
    if settings.cross_check:
        from subcure_spark.report.cross_check import require_extra

        require_extra()
    needs = Needs.of(with_unit(query, settings.unit), settings.id)
    catalog = table_name(output.history or "") is not None
    source = open_source(df, settings.engine, settings.where, reading, needs, catalog)
    if output.out is not None:
        open_folder(output.out, source.session).check_writable(RESULT, output.overwrite, source.places())
    if output.history is not None:
        check_history(output.history, source, output.out)

    try:
        problem, answer = solve(prepare(source.table, query, target, settings, started, category_orders(df)))
        result = Result(build_record(problem, answer, source, reading), problem, answer, source, output.hide_rows)
        if output.out is not None:
            result.save(output.out, output.overwrite, output.hide_rows)
    finally:
        source.table.release()
    if output.history is not None:
        said = len(result.warnings)
        with extra(f"The history in {output.history}", result.warnings):
            append_history(output.history, source, cast(Record, result.to_dict()), output.out)
        if output.out is not None and len(result.warnings) > said:  # the saved result must say so too
            result.save(output.out, True, output.hide_rows)
    if output.fail_if_fragile is not None:
        _fail_if_fragile(result, output.fail_if_fragile)
    return result


def _fail_if_fragile(result: Result, limit: str) -> None:
    record = cast(Record, result.to_dict())
    size, total, _ = extent(record)
    if result.status != "not_found" and size <= row_limit("fail_if_fragile", limit, total):
        removed = f"{amount(record, size)} ({share(size, total)})"
        raise FragileError(
            f"The claim is fragile: removing {removed} meets the target, and the limit is {limit}.", result
        )
