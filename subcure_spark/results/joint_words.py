"""A joint repair in plain words."""

from subcure_spark.results.reading import amount
from subcure_spark.results.schema import Record
from subcure_spark.results.wording import rows
from subcure_spark.spec.names import listing


def joint_verdict(record: Record) -> str:
    """The same for all claims. Empty for a repair that is not joint."""
    if (joint := record.joint) is None:
        return ""
    claims, limit = joint["claims"], amount(record, joint["most_removed"])
    if hopeless := [claim["name"] for claim in claims if claim["alone"] is None and record.status == "not_found"]:
        return f"No joint repair was found. Even alone, none of at most {limit} was found for {listing(hopeless)}."
    if len(conflict := [claim["name"] for claim in claims if claim["conflicts"]]) > 1:
        return f"No joint repair of at most {limit} was found. The targets of {listing(conflict)} conflict."
    if conflict:
        return f"No joint repair of at most {limit} was found. The search missed the target of {listing(conflict)}."
    if not joint["removed"]:
        return f"All {len(claims)} claims already meet their targets."
    text = f"One deletion of {amount(record, joint['removed'])} meets the targets of all {len(claims)} claims."
    dearest = max(claims, key=lambda claim: claim["saving"] or 0)
    if saving := dearest["saving"]:
        text += f" {dearest['name']!r} costs the most: without it, it would take about {saving:,} fewer."
    return text


def joint_share(record: Record) -> str:
    """Empty if this claim analyses all the removed rows. `record` must count them all."""
    if (joint := record.joint) is None or joint["analysed"] == record.removed:
        return ""
    return f"The joint repair removes {rows(record.removed)}, of which this claim analyses {joint['analysed']:,}."


def joint_table(record: Record) -> list[list[str]]:
    """A header, and a line for each claim, the dearest first."""
    assert record.joint is not None
    cells = [["claim", "alone", "at least", "joint", "fewer without it"]]
    for claim in sorted(record.joint["claims"], key=lambda claim: -(claim["saving"] or 0)):
        alone = "not found" if claim["alone"] is None else f"{claim['alone']:,}"
        bound = "" if claim["lower_bound"] is None else f"{claim['lower_bound']:,}"
        joint = f"{record.joint['removed']:,}" if record.status != "not_found" else "conflicts" * claim["conflicts"]
        cells.append(
            [claim["name"], alone, bound, joint, "" if claim["saving"] is None else f"about {claim['saving']:,}"]
        )
    return cells
