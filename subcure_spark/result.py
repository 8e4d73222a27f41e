"""The outcome of an audit."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from subcure_spark.errors import DataChangedError
from subcure_spark.io.folders import Pieces, open_folder
from subcure_spark.io.saved import RESULT, content_fingerprint, to_json, write_folder
from subcure_spark.io.source import Source
from subcure_spark.problem import Problem
from subcure_spark.refit import Answer
from subcure_spark.summary import summary
from subcure_spark.tables.fingerprint import CellDigest
from subcure_spark.tables.scan import Table, log

if TYPE_CHECKING:
    from subcure_spark.report.survey import Survey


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
    pattern: dict[str, Any] | None
    engine: str
    passes: int
    seconds: float
    terms: list[dict[str, Any]]
    warnings: list[str]
    cross_check: dict[str, Any] | None

    def __init__(
        self, record: dict[str, Any], problem: Problem, answer: Answer, source: Source, hide_rows: bool = False
    ) -> None:
        self._problem, self._answer, self._source, self._hide_rows = problem, answer, source, hide_rows
        self._record = json.loads(to_json(record)) | {"cross_check": None, "curve": None, "passes": 0, "seconds": 0.0}
        self._spent(problem.started)
        if problem.options.cross_check:
            with self._extra("The cross-check"):
                self._run_cross_check()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._record:
            raise AttributeError(f"A Result has no attribute {name!r}")
        return self._record[name]

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self._record})

    def __repr__(self) -> str:
        return summary(self._record)

    def _repr_html_(self) -> str:
        return self._report(self._hide_rows)

    @property
    def curve(self) -> list[dict[str, Any]]:
        """The effect as the repair's rows are deleted: `removed`, `ate`, `se`, `ate_exact` and `se_exact` per point."""
        return [dict(point) for point in self._survey.curve]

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

        def manifest(written: Table) -> dict[str, Any]:
            if written.scan(CellDigest(self._problem.encoding)) != self._answer.removed:
                raise DataChangedError("The table changed after the repair was found. Audit a snapshot of it.")
            self._record["fingerprints"]["removed"] = content_fingerprint(written)
            self._spent(started)
            return self._record

        write_folder(folder, RESULT, document(self._record, report), pieces, manifest)

    @cached_property
    def _survey(self) -> "Survey":
        started = time.monotonic()
        from subcure_spark.report.survey import survey

        found = survey(self._problem, self._answer)
        self._record["curve"] = found.curve
        self._spent(started)
        return found

    def _report(self, hide_rows: bool) -> str:
        from subcure_spark.report.page import charts, fragment, plain_fragment

        with self._extra("The report"):
            survey, drawn = self._survey, {}
            with self._extra("The chart"):
                drawn = charts(self._record, self._problem.goal, survey)
            return fragment(self._record, survey, drawn, hide_rows)
        return plain_fragment(self._record, hide_rows)

    @contextmanager
    def _extra(self, name: str) -> Iterator[None]:
        """The audit stands without this part, so its failure is only a warning. Changed data stays an error."""
        try:
            yield
        except DataChangedError:
            raise
        except Exception as failure:
            log.debug("%s failed", name, exc_info=True)
            cause = (str(failure).strip().splitlines() or [type(failure).__name__])[0][:300]
            warning = f"{name} failed and was left out. The audit's own numbers do not depend on it. Cause: {cause}"
            if warning not in self.warnings:
                self.warnings.append(warning)

    def _run_cross_check(self) -> None:
        from subcure_spark.report.cross_check import cross_check, notes

        drawn = self._survey.drawn
        started = time.monotonic()
        self._record["cross_check"] = cross_check(self._problem, self._answer, drawn)
        self._record["notes"] += notes(self._record)
        self._spent(started)

    def _removed_pieces(self) -> Pieces:
        table, fetched = self._problem.table, self._survey.fetched if "_survey" in vars(self) else None
        if fetched is None:
            return Pieces.of(table, self._answer.selection, removed=True)
        return Pieces(lambda: [fetched.cast(table.schema)])

    def _spent(self, since: float) -> None:
        self._record["passes"] = self._problem.table.passes
        self._record["seconds"] = round(self._record["seconds"] + time.monotonic() - since, 3)
