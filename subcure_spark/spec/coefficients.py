"""What a treatment names: a term or coefficient such as `C(arm)[T.b]:post`, or a combination such as `a - b`."""

import math
import re
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import Variable, column_variable, parse_factor
from subcure_spark.spec.formula import MOST_CHARACTERS, outside_brackets

_LEVEL = re.compile(  # a level may hold a bracket, but not one that a sum or a product goes on from
    r"\[(?P<contrast>T\.)?(?P<bracketed>(?:(?!\][\s)]*[-+*/]).)*?)\](?=\s*:|$)|::(?P<of_i>.*?)(?=:(?!\d\d)|$)",
    re.DOTALL,
)
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_BEFORE_EXPONENT = re.compile(r"(^|[\s*/(+-])(\d+\.?\d*|\.\d+)e$", re.IGNORECASE)
_CONSTANT = ""


class Factor(NamedTuple):
    """`is_contrast` says that the level is compared with a reference level."""

    variable: Variable
    level: str | None = None
    is_contrast: bool = False


def parse_coefficient(name: str) -> list[Factor]:
    if len(name) > MOST_CHARACTERS:
        raise InputError(f"The treatment's name has more than {MOST_CHARACTERS:,} characters.")
    factors, rest = [], name.strip()
    while rest:
        end = next(outside_brackets(rest, ":["), len(rest))
        (first, *others), rest = _variables(rest[:end].strip()), rest[end:]
        if named := _LEVEL.match(rest):
            level = named["bracketed"] if named["of_i"] is None else named["of_i"]
            factors.append(Factor(first, _plain(level), named["contrast"] is not None))
            rest = rest[named.end() :].lstrip()
        else:
            factors.append(Factor(first))
        factors += map(Factor, others)
        rest = rest[1:].strip()
    return factors


@lru_cache(maxsize=256)
def _variables(text: str) -> tuple[Variable, ...]:
    """A fit names a column without its quotes, so whatever is no expression is taken for a column."""
    try:
        variables = parse_factor(text[1:-1] if text.startswith("{") and text.endswith("}") else text)
    except InputError:
        return (column_variable(text),)
    return variables if variables[0].of_i else (replace(variables[0], text=text),)


def _plain(level: str) -> str:
    """patsy names a level that is no number or text by its repr."""
    if found := re.fullmatch(r"Interval\((.*), closed='(\w+)'\)", level):
        return "(["[found[2] in ("left", "both")] + found[1] + ")]"[found[2] in ("right", "both")]
    if found := re.fullmatch(r"datetime\.date\((\d+), (\d+), (\d+)\)", level):
        return "{:0>4}-{:0>2}-{:0>2}".format(*found.groups())
    if found := re.fullmatch(r"(?:Timestamp|Period|np\.\w+|Decimal)\('?([^',]*)'?(, .*)?\)", level):
        return re.sub(r"(:\d\d[-+]\d\d)(\d\d)$", r"\1:\2", found[1])
    return level


def means(named: Variable, variable: Variable) -> bool:
    """`g` means C(g) too, however that is coded."""
    if named.is_labelled and not variable.is_labelled:
        return False
    return named.expression == variable.expression or named.text in (variable.text, variable.expression.column)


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
