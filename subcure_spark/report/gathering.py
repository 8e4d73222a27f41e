"""The report's one pass over the table."""

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from subcure_spark.engine.identity import key_columns
from subcure_spark.engine.scan import Both, Each
from subcure_spark.engine.selected import MOST_FETCHED_VALUES, FetchSelected
from subcure_spark.engine.values import kind_of
from subcure_spark.errors import DataChangedError
from subcure_spark.problem.answer import Answer
from subcure_spark.problem.statement import Problem
from subcure_spark.report.cross_check_rows import Drawn, DrawSample
from subcure_spark.report.curve import CurveSums, point
from subcure_spark.report.faults import Contents, CountContents
from subcure_spark.report.influential import SHOWN_COLUMNS, Example, Influence, MostInfluential
from subcure_spark.report.outcomes import CountOutcomes, Outcomes
from subcure_spark.report.split import Remembered, SplitKernel, SplitScan
from subcure_spark.report.tallies import MOST_COLUMNS, Tally, TallyColumns
from subcure_spark.results.schema import CurvePoint


@dataclass(frozen=True)
class Comparison:
    """The removed rows against the rest. `shown` names the examples' cells."""

    schema: pa.Schema
    outcomes: Outcomes
    tallies: dict[str, list[Tally]]
    contents: list[Contents]
    examples: list[Example]
    shown: list[str]
    exact_shifts: bool


@dataclass(frozen=True)
class ReportData:
    """`fetched` has the removed rows if they are few, and `drawn` the cross-check's sample if it was asked for."""

    curve: list[CurvePoint]
    fetched: pa.Table | None
    comparison: Comparison | None = None
    drawn: list[Drawn] = field(default_factory=list)


def gather(problem: Problem, answer: Answer) -> ReportData:
    table, removed = problem.table, answer.removed.rows
    measures: dict[str, SplitKernel] = {"drawn": DrawSample.of(problem)} if problem.options.cross_check else {}
    if not removed:
        drawn = _scan(problem, answer, measures, fetch=False)["drawn"] if measures else []
        return ReportData([point(0, problem.before)], table.schema.empty_table(), drawn=drawn)

    key = [] if problem.options.id is None else [problem.options.id]
    ordered = dict.fromkeys([*key, *problem.encoding.columns, *table.schema.names])
    plain = [name for name in ordered if kind_of(table.schema.field(name).type) != "other"]
    compared = [name for name in plain if name not in (*key, problem.encoding.treatment)][:MOST_COLUMNS]
    content = key_columns(None, [name for name in table.schema.names if name not in key])
    influence = Influence.of(problem)
    curve, shown = CurveSums.of(problem, answer, influence), plain[:SHOWN_COLUMNS]
    measures |= {
        "curve": curve,
        "outcomes": CountOutcomes.of(problem),
        "tallies": TallyColumns(compared),
        "contents": CountContents(content, problem.profile.sample_rate),
        "examples": MostInfluential(influence, shown),
    }
    found = _scan(problem, answer, measures, fetch=removed * len(table.schema) <= MOST_FETCHED_VALUES)
    if found["outcomes"].counts.sum(axis=(1, 2)).tolist() != [removed, problem.rows - removed]:
        raise DataChangedError("The table changed after the repair was found. Audit a snapshot of it.")
    comparison = Comparison(
        table.schema,
        found["outcomes"],
        found["tallies"],
        found["contents"],
        found["examples"],
        shown,
        problem.estimator.exact_from_sums,
    )
    return ReportData(
        curve.points(problem, answer, found["curve"]), found["fetched"], comparison, found.get("drawn", [])
    )


def _scan(problem: Problem, answer: Answer, measures: dict[str, SplitKernel], fetch: bool) -> dict[str, Any]:
    names, selection = problem.table.schema.names, Remembered(answer.selection)
    scan = SplitScan(names, problem.encoding, selection, measures)
    kernel = Both(scan, Each([FetchSelected(selection, names)] if fetch else []))
    measured, fetched = problem.table.scan(kernel, "gathering the report")
    return scan.finish(measured) | {"fetched": fetched[0].rows if fetch else None}
