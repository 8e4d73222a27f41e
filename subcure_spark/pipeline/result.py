"""The outcome of an audit."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pyarrow as pa

from subcure_spark.design.encoding import Summarised
from subcure_spark.engine.caching import cached_property
from subcure_spark.engine.fingerprint import Fingerprint
from subcure_spark.engine.scan import Selection, Table, log
from subcure_spark.engine.session import spark_session
from subcure_spark.errors import DataChangedError, InputError, without_secrets
from subcure_spark.io.read.source import Source
from subcure_spark.io.write.folders import Pieces
from subcure_spark.io.write.opening import open_folder
from subcure_spark.io.write.saved import RESULT, content_fingerprint, to_json, write_folder
from subcure_spark.problem.answer import CHANGED, Answer
from subcure_spark.problem.full_fits import digest_of
from subcure_spark.problem.statement import Problem
from subcure_spark.results.schema import (
    ArmsRecord,
    CrossCheckRecord,
    CurvePoint,
    EventPoint,
    InputRecord,
    JointRecord,
    PatternRecord,
    QueryRecord,
    Record,
    SearchRecord,
    Status,
    TargetRecord,
    Term,
    UnitsRecord,
    YardstickRecord,
    as_analysed,
)
from subcure_spark.results.summary import summary
from subcure_spark.results.wording import cause_of

if TYPE_CHECKING:
    from subcure_spark.report.gathering import Gathering, ReportData


SURELY_FETCHED_VALUES = 400_000  # the report's pass brings so few to the driver, unless they are very long
_FRAMES = ("removed_rows", "kept_rows", "removed_units")


class JointRows(NamedTuple):
    """All the rows of a joint repair, in the input without any filter."""

    source: Source
    selection: Selection
    size: int


class Result:
    """What `repair` returns. `print` shows its summary, and a notebook shows its report.

    Each key of `result.json` is an attribute. The report, `curve` and `save` read the table again on first use.

    Attributes:
        status: `"reached"`, `"already_met"`, or `"not_found"`. In the last case, all else is about the closest attempt.
        rows: The rows that were analysed.
        rows_excluded: The rows that were left out, such as those with a missing value.
        ate_before: The audited effect on all analysed rows. A lift of 2% is 0.02.
        ate_after: The effect without the removed rows, from a fresh fit.
        se_before: The standard error of `ate_before`.
        se_after: The standard error of `ate_after`.
        low_before: The low end of the confidence interval of `ate_before`. A lift's is Fieller's, and may lack an end.
        high_before: Its high end.
        low_after: The low end of that of `ate_after`.
        high_after: Its high end.
        arms_before: The `treated` and `control` values that a difference, a lift or a ratio compares.
        arms_after: The same without the removed rows.
        clusters_before: The number of clusters. With two cluster columns, the smaller number.
        clusters_after: The same without the removed rows.
        degrees_of_freedom_before: Those of the t test. None for a normal test.
        degrees_of_freedom_after: The same without the removed rows.
        first_stage_f_before: The strength of the instruments.
        first_stage_f_after: The same without the removed rows.
        trimmed_before: The rows that `trim` gives no weight.
        trimmed_after: The same without the removed rows.
        removed: The number of rows deleted. It counts rows even if whole units are deleted.
        lower_bound: It is proven that fewer rows cannot meet the target. None without a proof, and with `unit`.
        unproven: Why there is no lower bound, or none above 1.
        typical_removed: How many rows, or units, it would take on clean data with the same effect.
        typical_range: The low and the high end of what chance alone would make that number.
        yardstick: How the typical size was found, and what stands out if the repair is unusual.
        units: With `unit`: their `count`, how many were `removed`, and the `lower_bound` in units.
        pattern: With `mode="pattern"`: the deleted group, as `sql` and as `predicates`.
        query: The model, with names as the table spells them.
        terms: How each of the model's columns was taken: as a number, as categories, or not at all.
        target: The target that was asked for.
        settings: The keywords of the estimator and the search, with their defaults.
        input: The table's source, what was guessed about it, and why rows were left out.
        fingerprints: Checksums of the input and of the saved rows.
        search: The largest deletion that was allowed, and details that depend on the method.
        gate_tripped: Whether `fail_below_typical` or `fail_if_fragile` was tripped.
        gate_message: Why, or None.
        cross_check: With `cross_check=True`: the effect before and after under other estimators.
        notes: Facts about how the table and the model were taken.
        warnings: Reasons to doubt a number. Read them before you quote one.
        engine: `"local"` or `"spark"`.
        passes: How many times the table was read.
        seconds: How long the audit took.
        format: The version of the format of `result.json`.
        tool: Always `"subcure-spark"`.
        version: The release that made the result.
    """

    status: Status
    rows: int
    rows_excluded: int
    ate_before: float
    ate_after: float
    se_before: float
    se_after: float
    low_before: float | None
    high_before: float | None
    low_after: float | None
    high_after: float | None
    arms_before: ArmsRecord | None
    arms_after: ArmsRecord | None
    clusters_before: int | None
    clusters_after: int | None
    degrees_of_freedom_before: int | None
    degrees_of_freedom_after: int | None
    first_stage_f_before: float | None
    first_stage_f_after: float | None
    trimmed_before: int | None
    trimmed_after: int | None
    removed: int
    lower_bound: int | None
    unproven: str | None
    typical_removed: int | None
    typical_range: list[int] | None
    yardstick: YardstickRecord | None
    units: UnitsRecord | None
    pattern: PatternRecord | None
    query: QueryRecord
    terms: list[Term]
    target: TargetRecord
    settings: dict[str, Any]
    input: InputRecord
    fingerprints: dict[str, str]
    search: SearchRecord
    gate_tripped: bool
    gate_message: str | None
    cross_check: CrossCheckRecord | None
    notes: list[str]
    warnings: list[str]
    engine: str
    passes: int
    seconds: float
    format: int
    tool: str
    version: str

    def __init__(
        self,
        record: Record,
        problem: Problem,
        answer: Answer,
        source: Source,
        hide_rows: bool = False,
        joint: JointRows | None = None,
    ) -> None:
        self._joint = joint  # only where it has rows that this claim does not analyse
        self._problem, self._answer, self._source, self._hide_rows = problem, answer, source, hide_rows
        self._record: Record = json.loads(to_json(record))
        self._spent(problem.started)
        if problem.table.is_holding:  # while that is cheap, and so that a costly frame is computed only once more
            with extra("The report", self.warnings), self._timed():
                self._gathering.narrow()
        if problem.options.cross_check:
            with extra("The cross-check", self.warnings):
                self._run_cross_check()

    if not TYPE_CHECKING:  # so that a type checker finds a misspelt attribute

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name not in self._record:
                raise AttributeError(f"A Result has no attribute {name!r}")
            return self._record[name]

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self._record})

    def __repr__(self) -> str:
        return summary(self._record)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result has no table behind it, so all that needs one is made now."""
        with self._holding_removed_rows():
            reports = {hidden: self._report(hidden or self._hide_rows) for hidden in (False, True)}
            removed = pa.concat_tables(self._removed_pieces().stream())
        self._record["event_study"] = self.event_study
        frames = {name: getattr(self, name) for name in _FRAMES if self._source.origin.engine == "local"}
        return _Unpickled, (self._record, reports, removed, self._source.places(), frames)

    def _repr_html_(self) -> str:
        return self._report(self._hide_rows)

    @property
    def joint(self) -> JointRecord | None:
        """For a joint repair, its size beside each claim's own. Otherwise None."""
        return self._record.get("joint")

    @property
    def curve(self) -> list[CurvePoint]:
        """The effect as the repair's rows are deleted: `removed`, `ate`, `se`, `ate_exact` and `se_exact` per point."""
        return [point.copy() for point in self._gathered.curve]

    @property
    def event_study(self) -> list[EventPoint] | None:
        """For staggered adoption, the mean effect `before` and `after` the deletion in each `period` since adoption."""
        with self._timed():
            return deepcopy(self._gathering.event_study)

    @cached_property
    def removed_rows(self) -> Any:
        """The rows that the repair deletes, as a frame of the kind that was passed in."""
        origin = self._checked_origin()
        if (joint := self._joint) is not None:
            return joint.source.restored(joint.source.origin.removed(joint.selection))
        return self._source.restored(origin.removed(self._answer.selection))

    @cached_property
    def kept_rows(self) -> Any:
        """All other rows, including those that were excluded or lie outside `where`."""
        self._checked_origin()
        source, selection = self._joint[:2] if self._joint else (self._source, self._answer.selection)
        return source.restored(source.origin.kept(selection))

    @cached_property
    def removed_units(self) -> Any:
        """With `unit`, a frame of the deleted units: `unit`, `rows`, `shift` and `exact`. Otherwise None."""
        units = self._answer.units
        return None if units is None else self._source.origin.frame_of(units.removed)

    def to_dict(self) -> dict[str, Any]:
        """A copy of what `result.json` holds."""
        return json.loads(self.to_json())

    def to_json(self) -> str:
        """The text of `result.json`."""
        return to_json(self._record)

    def save(self, out: str | os.PathLike[str], overwrite: bool = False, hide_rows: bool = False) -> None:
        """Write `result.json`, `removed/` and `report.html`.

        Args:
            out: A folder or a URI.
            overwrite: Replace a result that is already there.
            hide_rows: Leave single rows out of the report. They are also left out if `repair` was told so.
        """
        self._save(os.fspath(out), lambda: overwrite, hide_rows)

    def _save(self, out: str, may_replace: Callable[[], bool], hide_rows: bool) -> None:
        from subcure_spark.report.page import document

        folder = open_folder(out, self._source.session, places := self._source.places())

        def check() -> None:
            folder.check_writable(RESULT, may_replace(), places)

        def manifest(written: Table) -> Record:
            if self._joint is None:
                self._check_removed(written)
            elif written.scan(Fingerprint(())).rows != self._joint.size:
                raise DataChangedError(CHANGED)
            self._record["fingerprints"]["removed"] = content_fingerprint(written)
            self._spent(started)
            return self._record

        check()
        with self._holding_removed_rows():
            report, pieces = self._report(hide_rows or self._hide_rows), self._removed_pieces()
            started = time.monotonic()
            write_folder(folder, RESULT, document(self._record, report), pieces, manifest, check)

    @cached_property
    def _gathering(self) -> "Gathering":
        from subcure_spark.report.gathering import Gathering

        return Gathering(self._problem, self._answer)

    @cached_property
    def _gathered(self) -> "ReportData":
        with self._timed():
            found = self._gathering.data
            self._record["event_study"] = self._gathering.event_study
        self._record["curve"] = found.curve
        return found

    def _report(self, hide_rows: bool) -> str:
        from subcure_spark.report.page import charts, fragment, plain_fragment

        with extra("The report", self.warnings):
            gathered = self._gathered
            drawn: dict[str, str] = {}
            with extra("The chart", self.warnings):
                drawn = charts(
                    as_analysed(self._record), self._problem.goal, (self._problem.before, self._answer.fit), gathered
                )
            return fragment(as_analysed(self._record), gathered, drawn, hide_rows)
        return plain_fragment(self._record, hide_rows)

    def _forget_fetched_rows(self) -> None:
        """To free the driver's memory once they are saved. Another `save` reads them again."""
        if self._record["curve"] is not None:
            self._gathered = replace(self._gathered, fetched=None)
            self._gathering.forget()

    def _run_cross_check(self) -> None:
        from subcure_spark.report.cross_check import cross_check, notes

        with self._timed():
            self._record["cross_check"] = cross_check(self._problem, self._answer, self._gathering.drawn)
        self._record["notes"] += notes(as_analysed(self._record))

    def _removed_pieces(self) -> Pieces:
        table = self._gathering.table
        if (joint := self._joint) is not None:
            return Pieces.of(joint.source.table.projected(table.schema.names), joint.selection, removed=True)
        fetched = None if self._record["curve"] is None else self._gathered.fetched  # the report may have failed
        if fetched is None:
            return Pieces.of(table, self._answer.selection, removed=True)
        return Pieces(lambda: [fetched.cast(table.schema)])

    @contextmanager
    def _holding_removed_rows(self) -> Iterator[None]:
        """A large repair's rows are read twice, for the report and to be written, but must be computed once."""
        table = self._gathering.table
        if self.removed * len(table.schema) <= SURELY_FETCHED_VALUES:
            yield
            return
        table.hold(table.schema.names)
        try:
            yield
        finally:
            table.release()

    def _checked_origin(self) -> Table:
        """A Spark frame is computed anew, so make sure that it still holds the rows that the repair deletes."""
        source = self._source
        table = self._gathering.table if source.origin is source.table else source.origin
        table = table if len(table.schema) == len(source.origin.schema) else source.origin
        if self._answer.removed.rows and (rows := table.selected(self._answer.selection)):
            self._check_removed(rows)
        return table

    def _check_removed(self, rows: Table) -> None:
        if rows.scan(Summarised(self._problem.encoding.raw, digest_of)) != self._answer.removed:
            raise DataChangedError(CHANGED)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._spent(started)

    def _spent(self, since: float) -> None:
        self._record["passes"] = self._problem.table.passes
        self._record["seconds"] = round(self._record["seconds"] + time.monotonic() - since, 3)


class _Unpickled(Result):
    def __init__(
        self, record: Record, reports: dict[bool, str], removed: pa.Table, places: list[str], frames: dict[str, Any]
    ) -> None:
        self._record, self._hide_rows = record, False
        self._reports, self._removed, self._places, self._frames = reports, removed, places, frames

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unpickled, (self._record, self._reports, self._removed, self._places, self._frames)

    def _frame(self, name: str) -> Any:
        if name not in self._frames:
            raise InputError(f"A Spark frame cannot be pickled, so this result has no {name}. Save it, and use apply.")
        return self._frames[name]

    @cached_property
    def removed_rows(self) -> Any:
        return self._frame("removed_rows")

    @cached_property
    def kept_rows(self) -> Any:
        return self._frame("kept_rows")

    @cached_property
    def removed_units(self) -> Any:
        return self._frame("removed_units")

    @property
    def curve(self) -> list[CurvePoint]:
        return deepcopy(self._record["curve"] or [])

    @property
    def event_study(self) -> list[EventPoint] | None:
        return deepcopy(self._record["event_study"])

    def _report(self, hide_rows: bool) -> str:
        return self._reports[hide_rows]

    def save(self, out: str | os.PathLike[str], overwrite: bool = False, hide_rows: bool = False) -> None:
        from subcure_spark.report.page import document

        folder = open_folder(os.fspath(out), spark_session, self._places)
        check = partial(folder.check_writable, RESULT, overwrite, self._places)
        check()

        def manifest(written: Table) -> Record:
            self._record["fingerprints"]["removed"] = content_fingerprint(written)
            return self._record

        report = document(self._record, self._report(hide_rows))
        write_folder(folder, RESULT, report, Pieces(lambda: [self._removed]), manifest, check)


def record_of(result: Result) -> Record:
    return cast(Record, result.to_dict())


@contextmanager
def extra(name: str, warnings: list[str]) -> Iterator[None]:
    """The audit stands without this part, so its failure is only a warning. Changed data stays an error."""
    try:
        yield
    except DataChangedError:
        raise
    except Exception as failure:
        log.debug("%s failed", name, exc_info=True)
        cause = cause_of(failure)
        name = without_secrets(name)
        warning = f"{name} failed and was left out. The audit's own numbers do not depend on it. Cause: {cause}"
        if warning not in warnings:
            warnings.append(warning)
