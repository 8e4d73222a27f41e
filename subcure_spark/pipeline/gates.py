"""The options that fail a scheduled run."""

from subcure_spark.results.reading import by_chance, ratio
from subcure_spark.results.schema import Record, extent
from subcure_spark.results.summary import amount, typical_words
from subcure_spark.results.wording import percent, share
from subcure_spark.spec.options import Output, row_limit


def tripped_gates(record: Record, output: Output) -> str:
    """Why the run must fail. Empty if it need not."""
    (size, total, _), typical, reasons = extent(record), record["typical_removed"] or 0, []
    limit, measured = output.fail_below_typical, ratio(record)
    if limit is not None and measured is not None and size <= row_limit("fail_below_typical", limit, typical):
        small = "small, though chance can explain that" if by_chance(record) else "unusually small"
        reasons.append(
            f"The repair is {small}: it takes {size:,}, which is {percent(measured)} of the typical "
            f"{typical_words(record)}, and the limit is {limit}."
        )
    limit = output.fail_if_fragile
    if limit is not None and record["status"] != "not_found" and size <= row_limit("fail_if_fragile", limit, total):
        removed = f"{amount(record, size)} ({share(size, total)})"
        reasons.append(f"The claim is fragile: removing {removed} meets the target, and the limit is {limit}.")
    return " ".join(reasons)


def idle_gates(record: Record, output: Output) -> list[str]:
    """A warning for a gate that cannot trip."""
    if output.fail_below_typical is None or record["typical_removed"] is not None:
        return []
    cause = "a pattern" if record["settings"]["mode"] == "pattern" else "an effect whose standard error is zero"
    cause = "a joint repair" if record.get("joint") else cause
    return [f"--fail-below-typical has no effect, because {cause} has no typical size. Use --fail-if-fragile."]
