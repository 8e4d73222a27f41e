"""What a cohort's value means: in which of the panel's periods its units adopt, if they ever do."""

from datetime import datetime, timedelta, timezone
from decimal import Decimal

import numpy as np

from subcure_spark.errors import InputError
from subcure_spark.spec.levels import meaning

ROUNDING = 2e-7  # of a fraction that was stored in single precision


def period_text(value: float, is_time: bool) -> str:
    return str(datetime(1970, 1, 1) + timedelta(value)).removesuffix(" 00:00:00") if is_time else f"{value:.15g}"


def onsets_of(
    column: str, values: np.ndarray, has_empty: bool, times: np.ndarray, is_time: bool, never: str | None
) -> tuple[np.ndarray, bool]:
    """The place among the `times` of each value, or infinity. Also whether an empty cell means never."""
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, values)]
    slack = np.minimum(ROUNDING * np.abs(nearest), np.diff(times).min() / 4) * (nearest % 1 != 0)
    adopting = np.where(np.abs(values - nearest) <= slack, nearest, values)
    never = _usual_mark(column, adopting, has_empty, times, is_time) if never is None else never.strip().lower()
    is_never = (adopting > times[-1]) | _is_mark(column, values, never, has_empty)
    between = adopting[~is_never & (adopting > times[0]) & ~np.isin(adopting, times)]
    if len(between) and (is_time or (times % 1).any()):  # a whole number between two others can only mean the later
        earlier, later = (period_text(time, is_time) for time in times[np.searchsorted(times, between[0]) - 1 :][:2])
        raise InputError(
            f"The cohort {period_text(between[0], is_time)} of {column!r} matches no period. It lies between {earlier} "
            f"and {later}, and either could be its first treated one. Round the cohorts to the periods."
        )
    return np.where(is_never, np.inf, np.searchsorted(times, adopting)), has_empty and never == "empty"


def _usual_mark(column: str, values: np.ndarray, has_empty: bool, times: np.ndarray, is_time: bool) -> str:
    has_zero, is_marked = not is_time and 0 in values, np.inf in values
    if not is_time and times[0] >= 0 and values.min(initial=0) < 0 and not (has_zero or is_marked):
        raise _unclear(column, f"{values.min():g}", "a period before the first")
    if has_zero and not times[0] <= 0 <= times[-1]:
        return "0"
    if is_marked:
        return "none"
    if has_zero and (times[0] < 0 or has_empty):
        raise _unclear(column, "0", "period 0")
    if has_empty and (values > times[-1]).any():
        raise _unclear(column, "empty", "that the cohort is not known")
    return "0" if has_zero else "empty" if has_empty else "none"


def _unclear(column: str, mark: str, other: str) -> InputError:
    return InputError(
        f"Where {column!r} is {mark}, that could mean never treated, or {other}. Name the cohort of the units that are "
        f"never treated, as in --never-treated={mark}, or pass --never-treated none."
    )


def _is_mark(column: str, values: np.ndarray, never: str, has_empty: bool) -> np.ndarray:
    mark = meaning(never)
    if isinstance(mark, datetime):
        mark = Decimal(mark.replace(tzinfo=mark.tzinfo or timezone.utc).timestamp() / 86_400)
    found = values == (float(mark) if isinstance(mark, Decimal) else np.inf)
    if not (found.any() or never == "none" or (never == "empty" and has_empty)):
        raise InputError(
            f"--never-treated {never} does not occur in {column!r}. Give one of its values, empty or none."
        )
    return found
