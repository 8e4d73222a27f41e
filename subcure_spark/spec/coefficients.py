"""The name of a term or of one of its coefficients, such as `t:post` or `C(arm)[T.b]:post`."""

import re
from dataclasses import replace

from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import Variable, column_variable, parse_variable
from subcure_spark.spec.formula import MOST_CHARACTERS, outside_brackets

# Each factor, with its level if one is named.
Coefficient = list[tuple[Variable, str | None]]


def parse_coefficient(name: str) -> Coefficient:
    if len(name) > MOST_CHARACTERS:
        raise InputError(f"The treatment's name has more than {MOST_CHARACTERS:,} characters.")
    factors, rest = [], name.strip()
    while rest:
        end = next(outside_brackets(rest, ":["), len(rest))
        text, rest, level = rest[:end].strip(), rest[end:], None
        if named := re.match(r"\[(?:T\.)?(.*?)\](?=\s*:|$)", rest, re.DOTALL):
            level, rest = named[1], rest[named.end() :].lstrip()
        factors.append((_factor(text), level))
        rest = rest[1:].strip()
    return factors


def _factor(text: str) -> Variable:
    """A fit names a column without its quotes, so whatever is no expression is taken for a column."""
    try:
        variable = parse_variable(text[1:-1] if text.startswith("{") and text.endswith("}") else text)
    except InputError:
        return column_variable(text)
    return replace(variable, text=text)


def means(named: Variable, variable: Variable) -> bool:
    """`g` means C(g) too, however that is coded."""
    if named.is_labelled and not variable.is_labelled:
        return False
    return named.expression == variable.expression or named.text in (variable.text, variable.expression.column)
