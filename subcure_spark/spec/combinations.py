"""A treatment that is a linear combination of coefficients, such as `a - b` or (`year::1:g` + `year::2:g`) / 2."""

import math
import re

from subcure_spark.errors import InputError
from subcure_spark.spec.formula import MOST_CHARACTERS, outside_brackets

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_BEFORE_EXPONENT = re.compile(r"(^|[\s*/(+-])(\d+\.?\d*|\.\d+)e$", re.IGNORECASE)
_CONSTANT = ""


def parse_combination(text: str) -> dict[str, float] | None:
    """Each name's weight. None for text that is one name, or is no such combination."""
    if len(text) > MOST_CHARACTERS or (weights := _sum(text)) is None or weights == {text.strip(): 1.0}:
        return None
    if weights.pop(_CONSTANT, 0):
        raise InputError(f"The treatment {text!r} adds a constant. Move that into the target.")
    return {name: weight for name, weight in weights.items() if weight} or None


def _sum(text: str) -> dict[str, float] | None:
    places = [i for i in outside_brackets(text, "+-") if not _BEFORE_EXPONENT.search(text[max(i - 40, 0) : i])]
    total: dict[str, float] = {}
    for start, end in zip([-1, *places], [*places, len(text)], strict=True):
        if start < 0 and places and not text[:end].strip():
            continue
        if (weights := _product(text[start + 1 : end])) is None:
            return None
        for name, weight in weights.items():
            total[name] = total.get(name, 0.0) + weight * (-1 if start >= 0 and text[start] == "-" else 1)
    return total if all(map(math.isfinite, total.values())) else None


def _product(text: str) -> dict[str, float] | None:
    places, factor, named = list(outside_brackets(text, "*/")), 1.0, None
    for start, end in zip([-1, *places], [*places, len(text)], strict=True):
        part, divides = text[start + 1 : end].strip(), start >= 0 and text[start] == "/"
        if _NUMBER.fullmatch(part) and not (divides and not float(part)):
            factor = factor / float(part) if divides else factor * float(part)
        elif divides or named is not None or not part:
            return None
        elif part[0] == "(" and part[-1] == ")" and not list(outside_brackets(part, ":")):
            if (named := _sum(part[1:-1])) is None:
                return None
        else:
            named = {part[1:-1] if re.fullmatch("`[^`]+`", part) else part: 1.0}
    return {name: factor * weight for name, weight in (named or {_CONSTANT: 1.0}).items()}
