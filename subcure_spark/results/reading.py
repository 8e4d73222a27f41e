"""A repair beside the yardstick, in plain words."""

from subcure_spark.results.schema import Record, extent
from subcure_spark.results.wording import item_noun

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
    return item_noun(record.units and record.units["column"], count)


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
    return (measured := ratio(record)) is not None and measured <= UNUSUAL and not by_chance(record)


def judgement(record: Record) -> str:
    """Completes "The claim ..."."""
    measured = ratio(record)
    assert measured is not None
    if is_unusual(record):
        return f"rests on a few unusual {noun(record)}"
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
