"""The report as HTML. The template escapes every value."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from html import escape
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from subcure_spark.estimators.fit import Fit
from subcure_spark.io.folders import SIGNATURE
from subcure_spark.report import balance, cross_check
from subcure_spark.report.charts import driver_sides, event_chart, fragility_chart, gauge
from subcure_spark.report.contrast import contrast
from subcure_spark.report.figures import SMALLEST_GROUP, figure, percent
from subcure_spark.report.gathering import ReportData
from subcure_spark.results import summary
from subcure_spark.results.record import Record, RunnerUp, extent
from subcure_spark.results.summary import interval, is_lift
from subcure_spark.results.wording import in_words, rows
from subcure_spark.search.patterns.language import KEY_NAME
from subcure_spark.spec.names import listing
from subcure_spark.spec.target import Goal

CHART_SIZES = {"wide": (880, 430), "narrow": (400, 350)}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def template(name: str) -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"count": "{:,}".format, "percent": percent, "figure": figure}
    return environment.from_string(asset(name))


def charts(record: Record, goal: Goal, ends: Sequence[Fit], gathered: ReportData) -> dict[str, str]:
    reach, bound, noun = summary.reach(record, "before"), extent(record)[2], summary.noun(record)
    ratios = [fit.error / (fit.reported.error or 1) for fit in ends]
    sizes = CHART_SIZES if record.removed and "function" not in record.query else {}
    draw = partial(
        fragility_chart,
        gathered.curve,
        goal,
        ratios,
        reach,
        bound,
        noun,
        summary.act(record).done,
        summary.is_lift(record),
    )
    events = record.event_study
    studies = {f"events_{name}": event_chart(events, reach, *size) for name, size in CHART_SIZES.items() if events}
    return {name: draw(*size) for name, size in sizes.items()} | studies


def unnamed(record: Record) -> Record:
    """A unit or a cluster may be one person, so its name and figures are hidden with the rows."""
    if record.edits is not None:
        record = replace(record, edits={**record.edits, "changes": []})
    if (units := record.units) is not None:
        record = replace(record, units={**units, "leading": [], "leave_one_out": None})
    keys = {term["column"] for term in record.terms if term["role"] in ("unit", "cluster")} | {
        record.settings["unit"],
        record.settings["on"],
    }
    tested = [predicate["column"] for predicate in record.driver["predicates"]] if record.driver else []
    if record.driver is None or not any(name in keys or KEY_NAME.search(name) for name in tested):
        return record
    named, hidden = in_words(record.driver), f"{listing(tested)} take values that only result.json gives"
    findings = [{**finding, "text": finding["text"].replace(named, hidden)} for finding in record.findings]
    message = record.gate_message and record.gate_message.replace(named, hidden)
    return replace(record, driver={**record.driver, "sql": ""}, findings=findings, gate_message=message)


def plain_fragment(record: Record, hide_rows: bool) -> str:
    """The printed summary, in place of a report that could not be made. Notes and groups may quote single values."""
    shown = replace(unnamed(record), notes=[], pattern=None) if hide_rows else record
    return f'<pre style="white-space: pre-wrap; margin: 1em">{escape(summary.summary(shown))}</pre>'


def fragment(record: Record, gathered: ReportData, drawn: dict[str, str], hide_rows: bool) -> str:
    """One element, with styles that apply inside it only."""
    fewest, (size, _, bound) = SMALLEST_GROUP if hide_rows else 1, extent(record)
    described = gathered.comparison if size >= fewest else None
    runners_up = record.search.get("runners_up", [])
    return template("report.html").render(
        r=unnamed(record) if hide_rows else record,
        bound=bound,
        words=summary,
        act=summary.act(record),
        gauge=gauge(record),
        sides=driver_sides(record),
        first_sentence=first_sentence,
        number=partial(summary.shown, record),
        css=asset("report.css"),
        charts=drawn,
        ate_exact=all(point["ate_exact"] for point in gathered.curve),
        se_exact=all(point["se_exact"] for point in gathered.curve) and not summary.is_lift(record),
        found=described and contrast(record, described, fewest),
        comparison=None if hide_rows else described,
        balance=[each for each in gathered.balance if each.rows >= fewest] if described else [],
        most_balance=balance.SHOWN,
        fewest=fewest,
        hide_rows=hide_rows,
        in_words=in_words,
        runners_up=[other for other in runners_up if other["removed"] >= fewest],
        random_deletion=random_deletion(record),
        konfound=konfound(record),
        cross=cross_check,
        notes=_other_notes(record, runners_up),
        listing=listing,
        source=source_name(record),
    )


def first_sentence(text: str) -> tuple[str, str]:
    first, *rest = re.split(r"(?<=\.) (?=[A-Z])", text, maxsplit=1)
    return first, "".join(rest)


def source_name(record: Record) -> str:
    """Without its folders, or a URI's credentials."""
    return re.split(r"[/\\]", (record.input["source"] or "").partition("?")[0].rstrip("/"))[-1]


def _other_notes(record: Record, runners_up: list[RunnerUp]) -> list[str]:
    """The summary's notes that no section of the page covers."""
    covered = [*cross_check.cross_check_notes(record), *(other["sql"] for other in runners_up)]
    return [note for note in record.notes if not any(text in note for text in covered)]


def document(record: Record, body: str) -> str:
    query = record.query
    subject = query.get("function") or f"the effect of {query['treatment']} on {query['outcome']}"
    return html_document(f"Audit of {subject}", body)


def html_document(title: str, body: str) -> str:
    return (
        f'<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n{SIGNATURE}\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">\n'
        f'<title>{escape(title)}</title>\n</head>\n<body style="margin: 0">\n{body}\n</body>\n</html>\n'
    )


def random_spread(record: Record) -> float:
    """The standard deviation of the effect over random deletions of k rows: se * sqrt(k / (n - k)), to first order."""
    return (record.se_before or 0.0) * math.sqrt(record.removed / (record.rows - record.removed))


def random_deletion(record: Record) -> str:
    independent_rows = (
        record.clusters_before is None and record.units is None and not record.settings["on"] and not record.edits
    )
    if not independent_rows or not (spread := random_spread(record)):
        return ""
    moved = abs(record.ate_after - record.ate_before)
    usual, chosen = figure(spread, 2, is_lift(record)), figure(moved, 3, is_lift(record))
    return (
        f"Deleting {rows(record.removed)} at random would typically move the effect by about {usual}, "
        f"up or down (one standard deviation, approximated from the standard error). The chosen deletion moves it by "
        f"{chosen}, about {figure(moved / spread, 2)} times as far. A search that looks for the worst rows "
        "will beat chance on any table, so this is a scale and not a test."
    )


def konfound(record: Record) -> str:
    """Frank et al. (2013): the bias that separates the estimate from the threshold of significance."""
    alpha = record.target["alpha"] or 0.05
    size = abs(effect := record.ate_before)
    threshold = abs(effect - interval(record, "before")[effect < 0])  # as far as the interval reaches toward zero
    level, shown = f"at the {100 * alpha:g}% level", figure(threshold, 3, is_lift(record))
    if not 0 < threshold < math.inf:
        return ""
    if size <= threshold:
        return (
            f"The estimate is not significant {level}, so there is no inference to invalidate. "
            f"Its size falls {1 - size / threshold:.1%} short of the threshold, {shown}."
        )
    bias = 1 - threshold / size
    replaced = round(bias * record.input.get("subjects", record.rows))
    return (
        f"{bias:.1%} of the estimate would have to be bias for it to lose significance {level}. That is like "
        f"replacing about {rows(replaced)} with rows in which the treatment has no effect. "
        "KonFound replaces average rows, whereas a repair takes chosen ones, so the two counts can lie far apart."
    )
