"""From the values of flags and config keys to claims."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial

from subcure_spark.cli.arguments import complete
from subcure_spark.cli.commands import CLAIM_GROUPS
from subcure_spark.cli.config import underscored
from subcure_spark.errors import InputError
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.fields import build, refuse_unknown
from subcure_spark.spec.query import IN_A_FORMULA, Query
from subcure_spark.spec.target_options import override

_EXAMPLE = "such as [claims.revenue], with the keys of `subcure repair` below it"


def claim_of(values: Mapping[str, object]) -> Claim:
    return Claim.of(build(Query, values), values)


def claim_makers(values: Mapping[str, object]) -> dict[str, Callable[[], Claim]]:
    """`values` has the config file's `claims`, and the defaults for them."""
    tables = values.get("claims")
    if not isinstance(tables, dict) or not tables:
        raise InputError(f"repair-many needs --config FILE with a table for each claim, {_EXAMPLE}.")
    return {name: partial(_with_defaults, table, values) for name, table in tables.items()}


def _with_defaults(table: object, defaults: Mapping[str, object]) -> Claim:
    if not isinstance(table, dict):
        raise InputError(f"A claim is a table, {_EXAMPLE}.")
    own = underscored(table, "The claim")
    if nested := [key for key, value in own.items() if isinstance(value, dict)]:
        raise InputError(f'It holds a table {nested[0]!r}. Put a name that has a dot in quotes: [claims."v1.2"].')
    if whole := [key for key in ("input", "out", "json", "jointly") if key in own]:
        raise InputError(f"{whole[0]!r} is the same for all claims. Move it to the top of the config file.")
    refuse_unknown(own, list(CLAIM_GROUPS.values()), "a key of a claim")
    replaced = IN_A_FORMULA if own.get("formula") else ("formula",) if own.get("outcome") else ()
    inherited = {key: value for key, value in defaults.items() if key not in replaced}
    values = {key: value for key, value in override(inherited, own).items() if own.get(key) != ""}
    return claim_of(complete(values, [item for kind in CLAIM_GROUPS.values() for item in fields(kind)]))
