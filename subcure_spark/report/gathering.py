"""The report's passes: one, or on a large table a second for the columns that the model does not use."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.engine.identity import fetch_if_small, key_columns, on_selected
from subcure_spark.engine.scan import Kernel, Scan, Table, named
from subcure_spark.engine.turns import cached_property
from subcure_spark.engine.values import kind_of, sources_of, with_derived
from subcure_spark.errors import DataChangedError
from subcure_spark.estimators.shifted import Returned
from subcure_spark.problem.full_fits import digest_of
from subcure_spark.problem.statement import CHANGED, Answer, Problem
from subcure_spark.report.balance import Imbalance, imbalances, sum_balance
from subcure_spark.report.contrast import Comparison, count_contents
from subcure_spark.report.cross_check_rows import Drawn, draw_sides
from subcure_spark.report.curve import CurveSums, ShiftCurve, is_refitted, point, unit_curve
from subcure_spark.report.event_study import event_study
from subcure_spark.report.figures import figure
from subcure_spark.report.influential import SHOWN_COLUMNS, Influence, MostInfluential, leading_cells
from subcure_spark.report.outcomes import Outcomes, band_edges, count_outcomes
from subcure_spark.report.split import Remembered, RestSample, SplitKernel, SplitScan, Wanted
from subcure_spark.report.tallies import MOST_COLUMNS, TallyColumns
from subcure_spark.results.record import CurvePoint, EventPoint
from subcure_spark.search.drivers.sample import ScoreDraw, ScoredSample
from subcure_spark.spec.limits import LIMITS


@dataclass(frozen=True)
class ReportData:
    """`fetched` has the removed rows if they are small enough."""

    curve: list[CurvePoint]
    fetched: pa.Table | None
    comparison: Comparison | None = None
    balance: Sequence[Imbalance] = ()


@dataclass(frozen=True)
class _Scanned:
    results: dict[str, Any]  # by the name of the split kernel
    fetched: pa.Table | None
    carried: Any  # for the scan for drivers


class Gathering:
    """Each pass is made once, when it is first needed."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self.problem, self.answer, self.selection = problem, answer, Remembered(answer.selection)
        names = problem.saved_columns(answer.selection.columns)
        self.saved = pa.schema([problem.table.schema.field(name) for name in names])
        is_sampled = answer.removed.rows and not problem.encoding.needs_whole_units
        self.sample = RestSample.of(problem, len(names)) if is_sampled else None
        self._narrowed: Table | None = None
        self._draw: ScoreDraw | None = None
        self._holds: list[ExitStack] = []
        encoding = problem.encoding
        outcome, self.stored = encoding.outcome.name, sources_of(encoding.columns)
        self.schema = schema = with_derived(problem.table.schema, [outcome])
        modelled = [
            column for name in encoding.columns for column in ([name] if name == outcome else sources_of([name]))
        ]
        self.key = [] if problem.options.id is None else [problem.options.id]
        ordered = dict.fromkeys([*self.key, *modelled, *self.stored, *self.saved.names])
        plain = [name for name in ordered if kind_of(schema.field(name).type) != "other" and name[:1] != "\0"]
        self.shown = plain[:SHOWN_COLUMNS]
        self.compared = [
            name for name in plain if name not in (*self.key, None if encoding.dose else encoding.treatment)
        ][:MOST_COLUMNS]
        self.sampled = [name for name in self.compared if self.sample and name not in (outcome, *self.stored)]

    @cached_property
    def drawn(self) -> list[Drawn]:
        """The cross-check's sample."""
        return self._first.results["drawn"]

    @cached_property
    def event_study(self) -> list[EventPoint] | None:
        return event_study(self.problem, self.answer)

    @property
    def table(self) -> Table:
        """One that has the removed rows, with the saved columns."""
        whole = self.problem.table
        if len(self.saved) < len(whole.schema):
            return self._projected
        return whole if self._narrowed is None or whole.holds(self.saved.names) else self._narrowed

    @cached_property
    def _projected(self) -> Table:
        return (self._narrowed or self.problem.table).projected(self.saved.names)

    def narrow(self) -> None:
        """With a sample, make the first pass, and leave out of `table` the rows that the second does not read."""
        if self.sample and self._narrowed is None and (ids := self._first.fetched) is not None:
            drawn = self._first.carried.values.column(0).chunks if self._draw else []
            wanted = pa.chunked_array([*ids.column(0).chunks, *(part.cast(ids.column(0).type) for part in drawn)])
            self._narrowed = self.problem.table.narrowed(self.sample.id, wanted)
            vars(self).pop("_projected", None)

    def carry(self, draw: ScoreDraw) -> ScoredSample | None:
        """Make the report's passes now, and in them draw the rows on which drivers are sought, if they can."""
        if not {*draw.columns} <= {*self.saved.names}:
            return None
        self._draw = draw
        try:
            return draw.sample(self._first.carried, self._last.carried if self.sample else None)
        finally:
            self._draw = None

    @contextmanager
    def holding_removed_rows(self) -> Iterator[None]:
        """A large repair's rows are read twice, for the report and to be written, but must be computed once."""
        with ExitStack() as held:
            self._holds.append(held)
            held.callback(self._holds.pop)
            yield

    def _hold(self) -> None:
        if self._holds and self.answer.removed.rows * len(self.saved) > LIMITS.surely_fetched_values:
            self.table.hold(self.saved.names)
            self._holds[0].callback(self.table.release)

    def forget(self) -> None:
        """Free what the passes brought."""
        for name in ("data", "_first", "_last", "_curve"):
            vars(self).pop(name, None)

    @cached_property
    def data(self) -> ReportData:
        problem, answer, schema = self.problem, self.answer, self.saved
        if not answer.removed.rows:
            return ReportData([point(0, problem.before)], schema.empty_table())
        first, last = self._first, self._last
        found, tallies = first.results | last.results, first.results["tallies"] | last.results["tallies"]
        if last.results["digest"] != answer.removed:
            raise DataChangedError(CHANGED)
        encoding = problem.encoding
        comparison = Comparison(
            self.schema,
            encoding.outcome.name,
            Outcomes(self._edges, *found["outcomes"]),
            {name: tallies[name] for name in self.compared},
            found["contents"],
            found.get("examples", []),
            self.shown,
            problem.estimator.has_exact_shifts,
            self.sampled,
            _arm_names(encoding),
            sources_of(
                column.name for column in filter(None, (encoding.outcome, encoding.denominator, *encoding.numeric))
            ),
            {*self.key, *self.stored, encoding.outcome.name},
        )
        balance = imbalances(found["balance"], encoding) if "balance" in found else ()
        if isinstance(problem.before, Returned):  # only its ends were called
            ends = [point(0, problem.before), point(answer.removed.rows, answer.fit)]
            return ReportData(ends, last.fetched, comparison)
        if answer.units is not None:
            return ReportData(unit_curve(problem, answer, answer.units), last.fetched, comparison, balance)
        return ReportData(self._curve.points(problem, answer, found["curve"]), last.fetched, comparison, balance)

    @cached_property
    def _last(self) -> _Scanned:
        if not self.sample:
            return self._first
        self.narrow()
        self._hold()
        kernels = self._on_whole_rows(self._first.results.get("leading"))
        kernels["tallies"] = TallyColumns(self.sampled, self.sample.by_id)
        scan = SplitScan(self.saved.names, self.problem.encoding.raw, self.selection, kernels)
        carried = self._draw.second(self._first.carried) if self._draw else None
        kernel = named(report=on_selected(self._wanted(), named(measured=scan, fetched=self._fetch())), carried=carried)
        found = self.table.scan(kernel, "reading the removed rows")
        return _scanned(scan, found.report, found.carried)

    @cached_property
    def _edges(self) -> np.ndarray:
        return band_edges(self.problem)

    @cached_property
    def _curve(self) -> CurveSums | ShiftCurve:
        problem = self.problem
        kind = (
            CurveSums if not problem.true_fit and (problem.estimator.additive or is_refitted(problem)) else ShiftCurve
        )
        return kind.of(problem, self.answer, Influence.of(problem))

    @cached_property
    def _first(self) -> _Scanned:
        """Over every row. With a sample, it reads only the columns that the search read, and fetches ids."""
        problem, schema = self.problem, self.saved
        kernels: dict[str, SplitKernel] = {"drawn": draw_sides(problem)} if problem.options.cross_check else {}
        columns = list(dict.fromkeys([*problem.key_columns, *self.stored, *sources_of(self.selection.columns)]))
        fetch: Kernel[Any] | None = None
        if self.answer.removed.rows:
            tallies = TallyColumns([name for name in self.compared if name not in self.sampled])
            outcomes = Scan((), partial(count_outcomes, problem.encoding.outcome.name, self._edges))
            kernels |= {"outcomes": outcomes, "tallies": tallies}
            if problem.before.arm_weights(problem.sample) is not None:
                kernels["balance"] = Scan((), partial(sum_balance, problem.before, self.answer.fit))
            if self.answer.units is None and not isinstance(problem.before, Returned):
                kernels["curve"] = self._curve
            if self.sample:
                fetch = fetch_if_small(self._wanted(), pa.schema([schema.field(self.sample.id)]))
                if problem.encoding.view is not None:
                    kernels["leading"] = leading_cells(Influence.of(problem))
            else:
                self._hold()
                kernels, columns, fetch = kernels | self._on_whole_rows(), schema.names, self._fetch()
        scan = SplitScan(columns, problem.encoding, self.selection, kernels)
        carried = self._draw.first([self.sample.id] if self.sample else self._draw.columns) if self._draw else None
        found = problem.table.scan(named(measured=scan, fetched=fetch, carried=carried), "gathering the report")
        return _scanned(scan, found, found.carried)

    def _on_whole_rows(self, leading: Rows | None = None) -> dict[str, SplitKernel]:
        problem = self.problem
        content = key_columns(None, [name for name in self.saved.names if name not in self.key])
        kernels: dict[str, SplitKernel] = {
            "contents": count_contents(content, self.sample.cell_rate if self.sample else problem.profile.sample_rate),
            "digest": Scan((), lambda split: digest_of(split.removed.of(split.rows))),
        }
        if not isinstance(problem.before, Returned):
            kernels["examples"] = MostInfluential(Influence.of(problem), self.shown, leading)
        return kernels

    def _wanted(self) -> Wanted:
        assert self.sample is not None
        return Wanted(self.sample, self.problem.encoding.raw, self.selection)

    def _fetch(self) -> Kernel[Any] | None:
        return fetch_if_small(self.selection, self.saved)


def _scanned(scan: SplitScan, found: Any, carried: object) -> _Scanned:
    return _Scanned(scan.finish(found.measured), found.fetched and found.fetched.rows, carried)


def _arm_names(encoding: Encoding) -> tuple[str, str]:
    if encoding.dose is None:
        return "Control", "Treated"
    usual = figure(encoding.dose.centre)
    return f"{encoding.treatment} up to {usual}", f"{encoding.treatment} above {usual}"
