"""Several claims side by side."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from subcure_spark.results.reading import amount, joint_table, joint_verdict, judgement, ratio
from subcure_spark.results.record import Record, as_analysed, doubts, extent
from subcure_spark.results.summary import interval, interval_words, other_warnings, proof, repair_words, shown
from subcure_spark.results.wording import percent
from subcure_spark.spec.options import VERDICTS

_STATUSES = ("reached", "not_found", "already_met")


class Audited(NamedTuple):
    name: str
    record: Record


def ranked(claims: Iterable[Audited]) -> list[Audited]:
    """By their verdicts. Then by the share, then those without a yardstick, and last the claims without a repair."""

    def key(claim: Audited) -> tuple[int, int, bool, float]:
        measured, (size, total, _) = ratio(claim.record), extent(claim.record)
        gravity = min(VERDICTS.index(claim.record.verdict), VERDICTS.index("typical"))
        return gravity, _STATUSES.index(claim.record.status), measured is None, measured or size / total

    return sorted(claims, key=key)


def outcome(record: Record) -> str:
    """Completes "The claim ...". Empty where only a finding judges the repair."""
    if record.status == "already_met":
        return "already meets its target"
    if record.joint:
        return "has no joint repair" if record.status == "not_found" else "meets its target after the joint repair"
    if record.status == "not_found":
        return f"withstood the search up to {amount(record, record.search['most_removed'])}"
    if ratio(record) is None:
        groups = "one group" if "predicates" in (record.pattern or ()) else "a union of groups"
        return f"falls with {groups if record.pattern else 'a repair'}, for which there is no yardstick" * (
            not doubts(record)
        )
    return "" if doubts(record) else judgement(record)


def overview(claims: Sequence[Audited]) -> str:
    above, cells, below = overview_parts(claims)
    return "\n\n".join(filter(None, ["\n".join(above), _lined_up(cells), "\n".join(below)]))


def overview_parts(claims: Sequence[Audited]) -> tuple[list[str], list[list[str]], list[str]]:
    """The sentences above a table, its header and lines, and the sentences below it."""
    found = [f"{name}: {each['text']}" for name, record in ranked(claims) for each in doubts(record)]
    if claims and (record := claims[0].record).joint:
        moves = [f"{name}: {repair_words(as_analysed(own))}" for name, own in claims]
        return [*found, joint_verdict(record), proof(record)], [[*line, ""] for line in joint_table(record)], moves
    cells = [["claim", "verdict", "effect", "interval", "removed", "typical", "range", "share", ""]]
    for name, record in ranked(claims):
        measured, typical, warned = ratio(record), record.typical_removed, len(other_warnings(record))
        effect = [
            shown(record, record.ate_before),
            "" if record.se_before is None else interval_words(record, *interval(record, "before")),
        ]
        size = amount(record, extent(record)[0]) if record.status == "reached" else ""
        span = " to ".join(f"{end:,}" for end in record.typical_range or ())
        figures = [
            size,
            *([f"{typical:,}", span] if typical else ["", ""]),
            "" if measured is None else percent(measured),
        ]
        words = outcome(record) + f" ({warned} warning{'s' * (warned > 1)})" * bool(warned)
        cells.append([name, record.verdict, *effect, *figures, words.strip()])
    return [], cells, found


def _lined_up(cells: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), words] for name, *figures, words in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)
