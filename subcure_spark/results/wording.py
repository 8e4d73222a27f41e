"""Numbers as they stand in a sentence."""

import math
import re
from typing import NamedTuple

from subcure_spark.errors import without_secrets
from subcure_spark.results.record import DriverRecord, PatternRecord

_NOUNS = (
    "account city cluster company country county customer day device district event firm hospital household market "
    "merchant month order patient region row school seller session shop site state store student unit user village "
    "visitor week year"
)


class Act(NamedTuple):
    """What a repair does to its rows."""

    doing: str
    done: str
    noun: str


def act_of(mode: str) -> Act:
    return Act("changing", "changed", "change") if mode == "edit" else Act("removing", "removed", "deletion")


def places_for(before: float, after: float, error: float, epsilon: float | None) -> int:
    """Enough decimals for three digits of the effect, to tell before from after, and to show a narrow range."""
    size = max(abs(before), abs(after)) or error or 1.0
    steps = [size / 100, abs(before - after) / 2, epsilon or 0]
    return max(0, *(-math.floor(math.log10(step)) for step in steps if step > size * 1e-8))


def number(value: float, places: int) -> str:
    """A value that would round to zero keeps two digits, so that its sign shows."""
    if 10.0 ** (-places - 6) < abs(value) < 0.5 * 10.0**-places:
        places = 1 - math.floor(math.log10(abs(value)))
    return f"{value:.2e}" if places > 12 else f"{round(value, places) + 0.0:,.{places}f}"


def effect_text(value: float, places: int, is_lift: bool) -> str:
    """`places` are those of the plain number."""
    return f"{number(100 * value, max(places - 2, 0))}%" if is_lift else number(value, places)


def share(part: int, whole: int) -> str:
    percent = 100 * part / whole
    return f"{percent:.{max(1, 1 - math.floor(math.log10(percent))) if 0 < percent < 1 else 1}f}%"


def percent(ratio: float) -> str:
    return f"{100 * ratio:,.0f}%" if ratio >= 0.01 else "under 1%"


def item_noun(column: str | None, count: int = 2) -> str:
    """For so many rows, or units of a column: `user_id` gives "users", and `villnum` "villnum values"."""
    column = column or "row"
    word = re.sub(r"(?<=[a-z])(Id|ID)$|(?i:[_ ](id|key|code|name))$", "", column).lower()
    if word not in _NOUNS.split():
        return f"{column if column.isidentifier() else repr(column)} value{'s' * (count != 1)}"
    return word if count == 1 else re.sub("(?<=[^a])y$", "ie", word) + "s"


def cause_of(failure: BaseException) -> str:
    """An unexpected error in one line. Spark's messages end with the executor's own error."""
    lines = str(failure).strip().splitlines() or [type(failure).__name__]
    return without_secrets(lines[-1 if lines[0].endswith(":") else 0])[:300]


def rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"


def in_words(pattern: PatternRecord | DriverRecord) -> str:
    """
    >>> in_words({"predicates": [{"column": "age", "op": ">=", "value": 65}]})
    'age is at least 65'
    """
    verbs = {"=": "is", ">=": "is at least", "<=": "is at most"}
    clauses = []
    for predicate in pattern["predicates"]:
        value, op = predicate["value"], predicate["op"]
        shown = f'"{value}"' if isinstance(value, str) and op == "=" else str(value)
        clauses.append(f"{predicate['column']} {verbs[op]} {shown.lower() if isinstance(value, bool) else shown}")
    return " and ".join(filter(None, [", ".join(clauses[:-1]), *clauses[-1:]]))
