"""What leads a result beside the checks: its driver, the findings that follow from its figures, and the gates."""

from collections.abc import Iterator
from dataclasses import replace

from subcure_spark.results.reading import amount, blind_spot, is_unusual, judgement, noun, ratio, what_stands_out
from subcure_spark.results.record import Finding, Record, doubts, extent
from subcure_spark.results.summary import (
    act,
    confidence,
    effect_noun,
    explained_share,
    interval,
    interval_words,
    is_significant,
    shown,
    typical_words,
)
from subcure_spark.results.wording import in_words, percent, share
from subcure_spark.search.drivers.scan import Scanned
from subcure_spark.spec.options import Output, row_limit


def verdicts_of(record: Record, looked_for: list[str], scanned: Scanned | None) -> Iterator[Finding]:
    """`record` has the checks' findings. `scanned` is None without a scan for drivers."""
    if found := [*_driver(record), *_unusual(record), *_not_significant(record)]:
        yield from found
    elif not doubts(record):
        kind = "none" if record.typical_removed is None else "typical"
        yield Finding(kind, _all_clear(record, looked_for, scanned), None, {"share_of_typical": ratio(record)})


def _driver(record: Record) -> Iterator[Finding]:
    if (driver := record.driver) is None:
        return
    effect, explained = (
        f"{effect_noun(record)} of {shown(record, record.ate_before)}",
        explained_share(record, driver["ate_after"]),
    )
    lead = f"{'The' if explained > 0.75 else 'Most of the'} {effect} comes from one group"
    if explained <= 0.5:
        lead = f"One group carries more of the {effect} than chance explains"
    group = f"the {noun(replace(record, units=None))} in which {in_words(driver)}"
    size, without = share(driver["rows"], record.rows), shown(record, driver["ate_after"])
    text = f"{lead}: {group}, which are {size} of all. Without them it is {without}."
    yield Finding("driver", text, None, {key: dict(driver)[key] for key in ("sql", "rows", "ate_after", "z")})


def _unusual(record: Record) -> Iterator[Finding]:
    if is_unusual(record):
        size, typical = extent(record)[0], record.typical_removed
        text = f"The claim {judgement(record)}: {size:,}, where clean data would take about {typical:,}."
        figures = {"removed": size, "typical_removed": typical, "share_of_typical": ratio(record)}
        yield Finding("unusual-rows", f"{text} {what_stands_out(record)}".strip(), None, figures)


def _not_significant(record: Record) -> Iterator[Finding]:
    low, high = interval(record, "before")
    if record.se_before and low < high and not is_significant(record, "before"):
        cause = f"its {confidence(record)} interval is {interval_words(record, low, high)}"
        cause = f"Fisher's test gives p = {record.p_before:.3g}" if record.query.get("test") == "fisher" else cause
        text = (
            f"The {effect_noun(record)} of {shown(record, record.ate_before)} cannot be told from zero to begin with: "
            f"{cause}."
        )
        yield Finding("not-significant", text, None, {"low": record.low_before, "high": record.high_before})


def _all_clear(record: Record, looked_for: list[str], scanned: Scanned | None) -> str:
    """With what was looked for, since other faults remain possible."""
    if "function" in record.query:
        return "The analysis is a function, so only its fragility was measured."
    lead = "Nothing stood out" if ratio(record) is None else f"The claim {judgement(record)}"
    if record.pattern and record.status == "not_found" and explained_share(record, record.ate_after) > 0.5:
        lead = f"No group meets the target, but the closest explains most of the {effect_noun(record)}"
    elif record.search.get("beyond_chance"):
        lead = "The deleted rows move the estimate further than chance explains"
    is_measured = ratio(record) is not None and not blind_spot(record)
    text = (
        f"{lead}. The audit looked for {', for '.join(looked_for + [f'a few outlying {noun(record)}'] * is_measured)}"
    )
    group = f"a group that drives the {effect_noun(record)}"
    if scanned is None or not (count := len(scanned.columns)):
        return f"{text}, but {'not for' if scanned is None else 'had no column to describe'} {group}."
    return f"{text}, and in {count:,} column{'s' * (count > 1)} for {group}."


def gate_message(record: Record, output: Output) -> str | None:
    """Why the run must fail, after the verdict."""
    (size, items, _), typical = extent(record), record.typical_removed or 0
    named = [finding for finding in record.findings if finding["kind"] in (output.fail_on or ())]
    reasons = [f"The gate fails on {kind}." for kind in dict.fromkeys(finding["kind"] for finding in named)]
    limit, measured = output.fail_below_typical, ratio(record)
    is_below_chance = size < (record.typical_range or [0])[0]
    if limit is not None and measured and is_below_chance and size <= row_limit("fail_below_typical", limit, typical):
        reasons.append(
            f"The repair is unusually small: it takes {size:,}, which is {percent(measured)} of the typical "
            f"{typical_words(record)}, and the limit is {limit}."
        )
    limit = output.fail_if_fragile
    if limit is not None and record.status != "not_found" and size <= row_limit("fail_if_fragile", limit, items):
        removed = f"{amount(record, size)} ({share(size, items)})"
        reasons.append(
            f"The gate calls it fragile: {act(record).doing} {removed} meets the target, and the limit is {limit}."
        )
    texts = dict.fromkeys(finding["text"] for finding in (*record.findings[:1], *named))
    return " ".join([*texts, *reasons]) if reasons else None
