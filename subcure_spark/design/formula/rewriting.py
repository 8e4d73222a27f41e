"""Make a formula's arithmetic mean what it does on the user's own table: value labels' codes, and time zones."""

import re
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import pyarrow as pa

from subcure_spark.engine.values import kind_of
from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import COMPARISONS, Expression, constant
from subcure_spark.spec.levels import NOTHING_DECLARED, Declaration, Declarations


def as_declared(expression: Expression, declared: Declarations, schema: pa.Schema) -> Expression:
    """In arithmetic a labelled column stands for its codes. It is compared with a quoted label or with a code."""
    operation, arguments = expression.operation, expression.arguments
    if (name := expression.column) is not None:
        pairs = declared.get(name, NOTHING_DECLARED).codes.items()
        return (
            Expression("recode", (expression, *(constant(v) for pair in pairs for v in pair))) if pairs else expression
        )
    columns = [argument.column for argument in arguments if argument.column is not None]
    if operation in (*COMPARISONS, "isin") and len(columns) == 1 and any(map(_is_text, arguments)):
        name = columns[0]
        if (own := declared.get(name, NOTHING_DECLARED)).zone:
            return replace(expression, arguments=tuple(_in_zone(argument, own.zone) for argument in arguments))
        arguments = tuple(_as_held(argument, own, name, kind_of(schema.field(name).type)) for argument in arguments)
        if any(map(_is_text, arguments)):
            return replace(expression, arguments=arguments)
    return replace(expression, arguments=tuple(as_declared(argument, declared, schema) for argument in arguments))


def _is_text(expression: Expression) -> bool:
    return expression.operation == "constant" and isinstance(expression.value, str)


def _as_held(argument: Expression, declared: Declaration, name: str, kind: str) -> Expression:
    if not _is_text(argument) or not declared.aliases:
        return argument
    held = declared.held(argument.value, name)
    return constant(declared.codes.get(held, held) if kind == "text" else held)


def _in_zone(argument: Expression, zone: str) -> Expression:
    try:
        time = datetime.fromisoformat(str(argument.value))
    except ValueError:
        return argument
    return argument if time.tzinfo else constant(time.replace(tzinfo=_zone(zone)).isoformat())


def _zone(name: str) -> tzinfo:
    if offset := re.fullmatch(r"(?:UTC|GMT|UT|Z)?(?:([-+])(\d\d?):?(\d\d)?)?", name):
        return timezone(
            (-1 if offset[1] == "-" else 1) * timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        )
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {name!r} is not known. Add an offset: '2024-03-01T00:00-08:00'") from None
