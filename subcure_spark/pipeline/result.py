"""What `repair` and `repair_many` return, and the errors that carry it."""

import inspect
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from copy import deepcopy
from dataclasses import fields, replace
from html import escape
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from subcure_spark.design.encoding import summarised
from subcure_spark.engine.identity import fingerprint
from subcure_spark.engine.scan import Table
from subcure_spark.engine.session import spark_session
from subcure_spark.engine.turns import cached_property
from subcure_spark.errors import DataChangedError, InputError, SubcureError
from subcure_spark.io.folders import Pieces
from subcure_spark.io.write.edited import Changes, edited, with_new_values
from subcure_spark.io.write.results import RESULT, content_fingerprint, open_folder, to_json, write_folder
from subcure_spark.pipeline.explain import Solved, warn_on_failure
from subcure_spark.problem.full_fits import digest_of
from subcure_spark.problem.statement import CHANGED
from subcure_spark.results.overview import Audited, overview, overview_parts
from subcure_spark.results.record import (
    CurvePoint,
    EventPoint,
    Finding,
    Record,
    Status,
    as_analysed,
    as_stored,
    with_findings,
)
from subcure_spark.results.summary import summary
from subcure_spark.spec.fields import explained
from subcure_spark.spec.keywords import naming_keywords
from subcure_spark.spec.options import Output

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from subcure_spark.report.gathering import ReportData

    _Keys = Record  # so that a type checker knows them, and finds a misspelt one
else:

    class _Keys:
        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name not in vars(self._record):
                raise AttributeError(f"A Result has no attribute {name!r}")
            return getattr(self._record, name)

        def __dir__(self) -> list[str]:
            return list({*super().__dir__(), *vars(self._record)})


_FRAMES = ("removed_rows", "kept_rows", "removed_units", "influence")
_DTYPES: dict[object, str] = {int: "int64", int | None: "Int64", float: "float64", float | None: "float64"}
_DTYPES |= dict.fromkeys([str, str | None, Status], "object") | {bool: "bool"}
_SCALARS = {key: _DTYPES[kind] for key, kind in Record.__annotations__.items() if kind in _DTYPES}
_OF_UNITS = {"unit": "column", "units_count": "count", "units_removed": "removed", "units_lower_bound": "lower_bound"}


class Result(_Keys):
    """What `repair` returns. `print` shows its summary, and a notebook shows its report.

    Each key of `result.json` is an attribute. The report, `curve`, `to_dict` and `save` read the table again on first
    use.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, record: Record, solved: Solved) -> None:
        self._record, self._solved, self._hide_rows = record, solved, solved.claim.output.hide_rows
        self._spent(solved.problem.started)

    def __repr__(self) -> str:
        return summary(self._record)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result has no table behind it, so all that needs one is made now."""
        with self._holding_removed_rows():
            reports = {hidden: self._report(hidden or self._hide_rows) for hidden in (False, True)}
            removed = pa.concat_tables(self._removed_pieces().stream())
        frames = {name: getattr(self, name) for name in _FRAMES if self._solved.source.origin.engine == "local"}
        return _Unpickled, (self._record, reports, removed, self._places(), frames)

    def _repr_html_(self) -> str:
        return self._report(self._hide_rows)

    @property
    def curve(self) -> list[CurvePoint]:
        """The effect as the repair's rows are deleted: `removed`, `ate`, `se`, `ate_exact` and `se_exact` per point."""
        return deepcopy(self._record.curve or self._gathered.curve)

    @property
    def event_study(self) -> list[EventPoint] | None:
        """For staggered adoption, the mean effect `before` and `after` the deletion in each `period` since adoption."""
        if self._record.curve is not None:
            return deepcopy(self._record.event_study)
        with self._timed():
            return deepcopy(self._solved.gathering.event_study)

    @cached_property
    def removed_rows(self) -> Any:
        """The rows that the repair deletes or changes, as they were, in a frame of the kind that was passed in."""
        origin = self._checked_origin()
        if (other := self._solved.elsewhere) is not None:
            return other.source.restored(other.source.origin.removed(other.selection))
        return self._solved.source.restored(origin.removed(self._solved.answer.selection))

    @cached_property
    def kept_rows(self) -> Any:
        """All other rows, including those that were excluded or lie outside `where`. After edits, all as changed."""
        self._checked_origin()
        if (solved := self._solved).edits:
            return edited(solved.source, solved.problem.query.outcome, self._changes(), solved.claim.reading.decimal)
        source, selection, *_ = self._solved.elsewhere or (self._solved.source, self._solved.answer.selection)
        return source.restored(source.origin.kept(selection))

    @cached_property
    def removed_units(self) -> Any:
        """With `unit`, a frame of the deleted units: `unit`, `rows`, `shift` and `exact`. Otherwise None."""
        units = self._solved.answer.units
        return None if units is None else self._solved.source.origin.frame_of(units.removed)

    @cached_property
    def influence(self) -> Any:
        """The removed rows, with a column `shift`: how far leaving out that one moves the effect. None for a function.

        The furthest toward the target come first. A column that was itself named `shift` becomes `shift_`.
        """
        from subcure_spark.report.influential import with_shifts

        if (solved := self._solved).is_function:
            return None
        names = [name for name in solved.source.table.schema.names if name in solved.items.table.schema.names]
        with self._timed():
            return solved.source.origin.frame_of(with_shifts(solved.items, solved.answer.selection, names))

    def plot(self) -> "Figure":
        """The `curve` with its interval, the target and the lower bound, as a Matplotlib figure."""
        from subcure_spark.report.plot import plot

        return plot(as_analysed(self._record), self.curve)

    def to_dict(self) -> dict[str, Any]:
        """A copy of what `result.json` holds."""
        return json.loads(self.to_json())

    def to_json(self) -> str:
        """The text of `result.json`. It has no `curve` if the table has changed before that was first asked for."""
        with suppress(DataChangedError):
            self._complete()
        return to_json(as_stored(self._record))

    @naming_keywords(Output)
    def save(self, out: str | os.PathLike[str], overwrite: bool = False, hide_rows: bool = False) -> None:
        """Write `result.json`, `removed/` and `report.html`.

        Args:
            out: A folder or a URI.
            overwrite: Replace a result that is already there.
            hide_rows: Leave single rows out of the report. They are also left out if `repair` was told so.
        """
        self._save(os.fspath(out), lambda: overwrite, hide_rows)

    def _save(self, out: str, may_replace: Callable[[], bool], hide_rows: bool = False) -> None:
        from subcure_spark.report.page import document

        folder = open_folder(out, self._session, places := self._places())

        def check() -> None:
            folder.check_writable(RESULT, may_replace(), places)

        def manifest(written: Table) -> dict[str, Any]:
            self._check_written(written)
            self._update(fingerprints=self._record.fingerprints | {"removed": content_fingerprint(written)})
            self._spent(started)
            return as_stored(self._record)

        check()
        with self._holding_removed_rows():
            report, pieces = self._report(hide_rows or self._hide_rows), self._removed_pieces()
            started = time.monotonic()
            write_folder(folder, RESULT, document(self._record, report), pieces, manifest, check)

    def _update(self, **keys: Any) -> None:
        """The record is frozen, so what is learnt later makes a new one."""
        self._record = replace(self._record, **keys)

    def _note(self, *findings: Finding) -> None:
        self._record = with_findings(self._record, findings)

    def _places(self) -> list[str]:
        return self._solved.source.places()

    def _session(self) -> Any:
        return self._solved.source.session()

    @cached_property
    def _gathered(self) -> "ReportData":
        with self._timed():
            found = self._solved.gathering.data
            self._update(event_study=self._solved.gathering.event_study, curve=found.curve)
        return found

    def _complete(self) -> None:
        if self._record.curve is None:
            with warn_on_failure("The report", self._note):
                _ = self._gathered

    def _report(self, hide_rows: bool) -> str:
        from subcure_spark.report.page import charts, fragment, plain_fragment

        problem, drawn = self._solved.problem, dict[str, str]()
        with warn_on_failure("The report", self._note):
            gathered, ends = self._gathered, (problem.before, self._solved.answer.fit)
            with warn_on_failure("The chart", self._note):
                drawn = charts(as_analysed(self._record), problem.goal, ends, gathered)
            return fragment(as_analysed(self._record), gathered, drawn, hide_rows)
        return plain_fragment(self._record, hide_rows)

    def _forget_fetched_rows(self) -> None:
        """To free the driver's memory once they are saved. Another `save` reads them again."""
        if self._record.curve is not None:
            self._gathered = replace(self._gathered, fetched=None)
            self._solved.gathering.forget()

    def _changes(self) -> Changes:
        return [(edit.selection, edit.value) for edit in self._solved.edits]

    def _removed_pieces(self) -> Pieces:
        rows = self._removed_as_they_were()
        if self._solved.about_edits is None:
            return rows
        return Pieces(lambda: [with_new_values(pa.concat_tables(rows.stream()), self._changes())])

    def _removed_as_they_were(self) -> Pieces:
        table, other = self._solved.gathering.table, self._solved.elsewhere
        selection, schema = self._solved.answer.selection, table.schema
        fetched = None if self._record.curve is None else self._gathered.fetched  # the report may have failed
        if other is not None:
            names = [name for name in other.source.table.schema.names if name in schema.names]
            table, selection = other.source.table.projected(names), other.selection
            fetched = fetched if other.is_as_searched else None
        if fetched is None:
            return Pieces.of(table, selection, removed=True)
        return Pieces(lambda: [fetched.select(table.schema.names).cast(table.schema)])

    def _holding_removed_rows(self) -> AbstractContextManager[None]:
        return self._solved.gathering.holding_removed_rows()

    def _checked_origin(self) -> Table:
        """A Spark frame is computed anew, so make sure that it still holds the rows that the repair deletes."""
        source, answer = self._solved.source, self._solved.answer
        if self._solved.joined and (other := self._solved.elsewhere):
            if rows := source.origin.selected(other.selection):
                self._check_written(rows)
            return source.origin
        table = source.original or self._solved.gathering.table
        table = table if len(table.schema) == len(source.origin.schema) else source.origin
        if answer.removed.rows and (rows := table.selected(answer.selection)):
            self._check_removed(rows)
        return table

    def _check_removed(self, rows: Table) -> None:
        if rows.scan(summarised(self._solved.items.encoding.raw, digest_of)) != self._solved.answer.removed:
            raise DataChangedError(CHANGED)

    def _check_written(self, rows: Table) -> None:
        if (other := self._solved.elsewhere) is None:
            self._check_removed(rows)
        elif rows.scan(fingerprint(())).rows != other.rows:
            raise DataChangedError(CHANGED)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._spent(started)

    def _spent(self, since: float) -> None:
        seconds = round(self._record.seconds + time.monotonic() - since, 3)
        self._update(passes=self._solved.problem.table.passes, seconds=seconds)


Result.__doc__ = f"{inspect.getdoc(Result)}\n{explained('Attributes', fields(Record))}"


class _Unpickled(Result):
    """It has what was made of the table, in place of the table."""

    def __init__(
        self, record: Record, reports: dict[bool, str], removed: pa.Table, places: list[str], frames: dict[str, Any]
    ) -> None:
        self._record, self._hide_rows = record, False
        self._reports, self._removed, self._inputs, self._frames = reports, removed, places, frames
        vars(self).update(frames)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unpickled, (self._record, self._reports, self._removed, self._inputs, self._frames)

    @property
    def _solved(self) -> Solved:  # type: ignore[override]
        raise InputError("A Spark frame cannot be pickled, so this result has none. Save it, and use apply.")

    def _report(self, hide_rows: bool) -> str:
        return self._reports[hide_rows]

    def _removed_pieces(self) -> Pieces:
        return Pieces(lambda: [self._removed])

    def _places(self) -> list[str]:
        return self._inputs

    _session = staticmethod(spark_session)
    _holding_removed_rows = staticmethod(nullcontext)  # type: ignore[assignment]
    _complete = _check_written = _spent = staticmethod(lambda *_: None)  # type: ignore[assignment]


class Results(dict[str, Result]):
    """What `repair_many` returns: a dict of each claim's `Result`, by the claim's name.

    `print` and a notebook show one line for each claim, the gravest verdict first.
    """

    def to_frame(self) -> "pd.DataFrame":
        """One row for each claim, in the order given, with the claim's name as the index.

        The columns are those attributes of a `Result` that hold one value, with `typical_low` and `typical_high`.
        If a claim deletes units, there are four more: `unit`, `units_count`, `units_removed` and `units_lower_bound`.
        Its `removed` still counts rows, so compare its `typical_removed` with `units_removed`.
        """
        import pandas as pd

        columns = {key: ([getattr(result, key) for result in self.values()], kind) for key, kind in _SCALARS.items()}
        for end, name in enumerate(("typical_low", "typical_high")):
            columns[name] = ([own.typical_range and own.typical_range[end] for own in self.values()], "Int64")
        if any(units := [result.units for result in self.values()]):
            for name, key in _OF_UNITS.items():
                columns[name] = ([own and dict(own)[key] for own in units], "object" if name == "unit" else "Int64")
        index = pd.Index(list(self), name="claim")
        return pd.DataFrame({name: pd.Series(values, index, kind) for name, (values, kind) in columns.items()})

    def __repr__(self) -> str:
        return overview(claims) if (claims := self._audited()) else super().__repr__()

    def _repr_html_(self) -> str | None:
        if not (claims := self._audited()):
            return None
        above, (header, *lines), below = overview_parts(claims)

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        head, body = tagged("th", header), "".join(f"<tr>{tagged('td', line)}</tr>" for line in lines)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", above)}{table}{tagged("p", below)}</div>'

    def _audited(self) -> list[Audited]:
        """Empty once the caller has stored other things here, as any dict allows."""
        if not all(isinstance(name, str) and isinstance(result, Result) for name, result in self.items()):
            return []
        return [Audited(name, result._record) for name, result in self.items()]


class FragileError(SubcureError):
    """A gate was tripped: `fail_on`, `fail_below_typical` or `fail_if_fragile`. The audit is complete and saved.

    Attributes:
        result: The audit's result. From `repair_many`, that of the first claim that tripped its gate.
        results: From `repair_many`, the results of all claims.
    """

    _exit_status = 3

    def __init__(self, message: str, result: Any = None, results: Any = None) -> None:
        super().__init__(message)
        self.result: Result = result
        self.results: Results = results or Results()


class ClaimsError(InputError):
    """Some claims of `repair_many` failed.

    Attributes:
        failures: Their errors, by the claim's name.
        results: The results of the other claims, which are complete and saved.
    """

    def __init__(self, message: str, results: Any = None, failures: dict[str, Exception] | None = None) -> None:
        super().__init__(message)
        self.results: Results = results or Results()
        self.failures = failures or {}
