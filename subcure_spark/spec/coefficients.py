"""The name of a term or of one of its coefficients, such as `t:post`, `C(arm)[T.b]:post` or `year::2015:g`."""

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
