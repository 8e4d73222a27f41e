"""The page that lists several claims."""

from collections.abc import Mapping, Sequence
from urllib.parse import quote

from subcure_spark.report.gauge import gauge
from subcure_spark.report.overlap import Overlap
from subcure_spark.report.page import asset, html_document, source_name, template
from subcure_spark.results import reading, summary
from subcure_spark.results.overview import Audited, outcome, ranked
from subcure_spark.results.wording import percent
from subcure_spark.version import TOOL, VERSION


def index_page(
    claims: Sequence[Audited],
    failures: Mapping[str, str],
    overlaps: Sequence[Overlap],
    warnings: Sequence[str],
    hide_rows: bool,
) -> str:
    count = len(claims) + len(failures)
    title = f"Audit of {count:,} claim{'s' * (count != 1)}"
    body = template("index.html").render(
        title=title,
        claims=ranked(claims),
        failures=failures,
        overlaps=overlaps,
        warnings=warnings,
        hide_rows=hide_rows,
        unusual=sum(reading.is_unusual(claim.record) for claim in claims),
        measured=sum(reading.ratio(claim.record) is not None for claim in claims),
        source=source_name(claims[0].record) if claims else "",
        made_by=f"{TOOL} {VERSION}",
        css=asset("report.css") + asset("index.css"),
        words=summary,
        joint=claims[0].record if claims and claims[0].record.joint else None,
        reading=reading,
        outcome=outcome,
        gauge=gauge,
        as_percent=percent,
        link=lambda name: f"./{quote(name, safe='')}/report.html",
    )
    return html_document(title, body)
