"""The outcome of an audit."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from subcure_spark.design.encoding import CellDigest
from subcure_spark.engine.scan import Table, log
from subcure_spark.errors import DataChangedError
from subcure_spark.io.read.source import Source
from subcure_spark.io.write.folders import Pieces
from subcure_spark.io.write.opening import open_folder
from subcure_spark.io.write.saved import RESULT, content_fingerprint, to_json, write_folder
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.results.schema import CrossCheckRecord, CurvePoint, PatternRecord, Record, Term
from subcure_spark.results.summary import summary

if TYPE_CHECKING:
    from subcure_spark.report.gathering import ReportData


class Result:
    """What `repair` returns. The keys of result.json are its attributes, and `print` shows the summary.

    A notebook shows the report. The report, `curve` and `save` share one pass over the table, made on first use.
    """

    status: str
    rows: int
    rows_excluded: int
    ate_before: float
    ate_after: float
    se_before: float
    se_after: float
    removed: int
    lower_bound: int | None
    pattern: PatternRecord | None
    engine: str
    passes: int
    seconds: float
    terms: list[Term]
    warnings: list[str]
    cross_check: CrossCheckRecord | None

    def __init__(
        self, record: Record, problem: Problem, answer: Answer, source: Source, hide_rows: bool = False
    ) -> None:
        self._problem, self._answer, self._source, self._hide_rows = problem, answer, source, hide_rows
        self._record: Record = json.loads(to_json(record))
        self._spent(problem.started)
        if problem.options.cross_check:
            with extra("The cross-check", self.warnings):
                self._run_cross_check()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._record:
            raise AttributeError(f"A Result has no attribute {name!r}")
        return self._record.get(name)

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self._record})

    def __repr__(self) -> str:
        return summary(self._record)

    def _repr_html_(self) -> str:
        return self._report(self._hide_rows)

    @property
    def curve(self) -> list[CurvePoint]:
        """The effect as the repair's rows are deleted: `removed`, `ate`, `se`, `ate_exact` and `se_exact` per point."""
        return [point.copy() for point in self._gathered.curve]

    @cached_property
    def removed_rows(self) -> Any:
        """The rows that the repair deletes, as a frame of the kind that was passed in."""
        return self._source.origin.removed(self._answer.selection)

    @cached_property
    def kept_rows(self) -> Any:
        """All other rows, including those that were excluded or lie outside `where`."""
        return self._source.origin.kept(self._answer.selection)

    def to_dict(self) -> dict[str, Any]:
        """A copy of what result.json holds."""
        return json.loads(self.to_json())

    def to_json(self) -> str:
        return to_json(self._record)

    def save(self, out: str | os.PathLike[str], overwrite: bool = False, hide_rows: bool = False) -> None:
        """Write result.json, removed/ and report.html to a folder or URI.

        `hide_rows`, here or in `repair`, leaves individual rows out of report.html.
        """
        from subcure_spark.report.page import document

        folder = open_folder(os.fspath(out), self._source.session)
        folder.check_writable(RESULT, overwrite, self._source.places())
        report, pieces = self._report(hide_rows or self._hide_rows), self._removed_pieces()
        started = time.monotonic()

        def manifest(written: Table) -> Record:
            if written.scan(CellDigest(self._problem.encoding)) != self._answer.removed:
                raise DataChangedError("The table changed after the repair was found. Audit a snapshot of it.")
            self._record["fingerprints"]["removed"] = content_fingerprint(written)
            self._spent(started)
            return self._record

        write_folder(folder, RESULT, document(self._record, report), pieces, manifest)

    @cached_property
    def _gathered(self) -> "ReportData":
        started = time.monotonic()
        from subcure_spark.report.gathering import gather

        found = gather(self._problem, self._answer)
        self._record["curve"] = found.curve
        self._spent(started)
        return found

    def _report(self, hide_rows: bool) -> str:
        from subcure_spark.report.page import charts, fragment, plain_fragment

        with extra("The report", self.warnings):
            gathered = self._gathered
            drawn: dict[str, str] = {}
            with extra("The chart", self.warnings):
                drawn = charts(self._record, self._problem.goal, gathered)
            return fragment(self._record, gathered, drawn, hide_rows)
        return plain_fragment(self._record, hide_rows)

    def _run_cross_check(self) -> None:
        from subcure_spark.report.cross_check import cross_check, notes

        drawn = self._gathered.drawn
        started = time.monotonic()
        self._record["cross_check"] = cross_check(self._problem, self._answer, drawn)
        self._record["notes"] += notes(self._record)
        self._spent(started)

    def _removed_pieces(self) -> Pieces:
        table, fetched = self._problem.table, self._gathered.fetched if "_gathered" in vars(self) else None
        if fetched is None:
            return Pieces.of(table, self._answer.selection, removed=True)
        return Pieces(lambda: [fetched.cast(table.schema)])

    def _spent(self, since: float) -> None:
        self._record["passes"] = self._problem.table.passes
        self._record["seconds"] = round(self._record["seconds"] + time.monotonic() - since, 3)


@contextmanager
def extra(name: str, warnings: list[str]) -> Iterator[None]:
    """The audit stands without this part, so its failure is only a warning. Changed data stays an error."""
    try:
        yield
    except DataChangedError:
        raise
    except Exception as failure:
        log.debug("%s failed", name, exc_info=True)
        cause = (str(failure).strip().splitlines() or [type(failure).__name__])[0][:300]
        warning = f"{name} failed and was left out. The audit's own numbers do not depend on it. Cause: {cause}"
        if warning not in warnings:
            warnings.append(warning)
