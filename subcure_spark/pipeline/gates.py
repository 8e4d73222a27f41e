"""The options that fail a scheduled run."""

from subcure_spark.errors import InputError
from subcure_spark.results.reading import ratio
from subcure_spark.results.schema import Record, extent
from subcure_spark.results.summary import amount, typical_words
from subcure_spark.results.wording import percent, share
from subcure_spark.spec.options import Output, row_limit


def tripped_gates(record: Record, output: Output) -> str:
    """Why the run must fail. Empty if it need not."""
    (size, total, _), typical, reasons = extent(record), record["typical_removed"] or 0, []
    limit, measured = output.fail_below_typical, ratio(record)
    is_below_chance = size < (record["typical_range"] or [0])[0]
    if limit is not None and measured and is_below_chance and size <= row_limit("fail_below_typical", limit, typical):
        reasons.append(
            f"The repair is unusually small: it takes {size:,}, which is {percent(measured)} of the typical "
            f"{typical_words(record)}, and the limit is {limit}."
        )
    limit = output.fail_if_fragile
    if limit is not None and record["status"] != "not_found" and size <= row_limit("fail_if_fragile", limit, total):
        removed = f"{amount(record, size)} ({share(size, total)})"
        reasons.append(f"The claim is fragile: removing {removed} meets the target, and the limit is {limit}.")
    return " ".join(reasons)


def no_typical_size(what: str) -> InputError:
    return InputError(f"--fail-below-typical cannot act, because {what} has no typical size. Use --fail-if-fragile.")
