"""A repair beside the yardstick, or a joint one beside each claim's own, in plain words."""

from subcure_spark.results.record import Record, extent
from subcure_spark.results.wording import item_noun, rows
from subcure_spark.spec.names import listing

UNUSUAL, SOMEWHAT, STURDIER = 0.5, 0.75, 1.5
_GROUPS = {
    "treated": "lie in the treated arm",
    "control": "lie in the control arm",
    "heavy": "weigh more than twice the average in the estimate",
    "raising": "push the effect up",
    "lowering": "push the effect down",
}
_DOSE_GROUPS = _GROUPS | {"treated": "have a high dose", "control": "have a low dose"}


def noun(record: Record, count: int = 2) -> str:
    return item_noun(record.units["column"] if record.units else record.settings["on"] and "event", count)


def amount(record: Record, count: int) -> str:
    return f"{count:,} {noun(record, count)}"


def ratio(record: Record) -> float | None:
    """The repair's size over the typical one. None unless there is a repair and a yardstick."""
    typical = record.typical_removed
    return extent(record)[0] / typical if typical and record.status == "reached" else None


def by_chance(record: Record) -> bool:
    """Whether the repair lies within the range of the dealt tables."""
    low, high = record.typical_range or (0, 0)
    return low <= extent(record)[0] <= high


def is_unusual(record: Record) -> bool:
    is_small = (measured := ratio(record)) is not None and measured <= UNUSUAL and not by_chance(record)
    return is_small and not blind_spot(record)


def blind_spot(record: Record) -> str | None:
    return record.yardstick.get("blind_to") if record.yardstick else None


def judgement(record: Record) -> str:
    """Completes "The claim ..."."""
    measured = ratio(record)
    assert measured is not None
    if is_unusual(record):
        return f"rests on a few unusual {noun(record)}"
    if blind_to := blind_spot(record):
        return f"cannot be compared with clean data, because {blind_to}"
    if SOMEWHAT <= measured <= STURDIER:
        return "is about as sturdy as clean data of this strength"
    if by_chance(record):
        return "differs from clean data of this strength by no more than chance"
    return f"is {'sturdier' if measured > STURDIER else 'somewhat more fragile'} than clean data of this strength"


def what_stands_out(record: Record) -> str:
    """Empty unless the repair is unusual."""
    if not is_unusual(record) or not (tail := record.yardstick and record.yardstick["tail"]):
        return ""
    place = (_DOSE_GROUPS if "continuous" in record.query else _GROUPS)[tail["group"]]
    return (
        f"Of the {tail['count']:,} {noun(record)} with the {tail['end']} outcomes, measured from the model's "
        f"prediction, {tail['found']:,} {place}. Chance would make that about {tail['expected']:,.0f}."
    )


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
