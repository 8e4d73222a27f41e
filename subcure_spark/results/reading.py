"""A repair beside the yardstick, in plain words."""

from subcure_spark.results.schema import Record, extent

FEW = 10  # below this typical size, chance moves the ratio a lot
UNUSUAL, SOMEWHAT, STURDIER = 0.5, 0.75, 1.5


def ratio(record: Record) -> float | None:
    """The repair's size over the typical one. None unless there is a repair and a yardstick."""
    typical = record["typical_removed"]
    return extent(record)[0] / typical if typical and record["status"] == "reached" else None


def judgement(record: Record, things: str) -> str:
    """Completes "The claim ...". `things` is what is deleted, in the plural."""
    measured = ratio(record)
    assert measured is not None
    if measured <= UNUSUAL:
        return f"rests on a few unusual {things}"
    if measured < SOMEWHAT:
        return "is somewhat more fragile than clean data of this strength"
    return f"is {'sturdier than' if measured > STURDIER else 'about as sturdy as'} clean data of this strength"


def caveat(record: Record) -> str:
    """What else explains a ratio. Empty if there is none."""
    if ratio(record) is None:
        return ""
    chance = "With so small a typical size, chance alone moves this share a lot. " * (
        (record["typical_removed"] or 0) < FEW
    )
    return (
        f"{chance}A skewed outcome, such as revenue, lowers the share without any fault in the data. "
        "The history of a scheduled audit shows whether it has changed."
    )
