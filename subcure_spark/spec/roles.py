"""The parts that a column can play in a model. `Query` declares each role once, and all else derives from that."""

from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Literal, get_args

from subcure_spark.spec.fields import option

# How a file's reader takes a column. Where a column has two roles, the later one here decides.
# A "computed" column is in a formula's arithmetic, or holds times.
Reading = Literal["group", "computed", "confounder", "treatment", "categorical", "id", "outcome"]
READINGS: tuple[Reading, ...] = get_args(Reading)
SHARED = 10  # rows that must have a value of a column without a role, for it to be shown


@dataclass(frozen=True)
class Role:
    """`holds` is the type of its columns: labels, numbers, either one as it is stored, or keys of any number.

    A role that holds nothing only says more about columns that have another role. All others enter the
    fingerprints, and a row that misses a value in one is excluded.
    """

    label: str  # in messages
    holds: Literal["labels", "numbers", "either", "keys"] | None
    reading: Reading
    many: bool = False
    in_patterns: bool = True
    exclusive: bool = True  # its columns have no other exclusive role
    numbers_with: str | None = None  # the switch of `Query` under which it holds numbers


def role(declared: Role, help: str, required: bool = False, **rules: object) -> Any:
    """A field of `Query`, and with it a flag and a config key."""
    default = MISSING if required else () if declared.many else None
    return option(default, help, role=declared, required=required, **rules)


def roles_of(query: Any) -> dict[str, Role]:
    """By field, for `Query` or one of its instances."""
    return {item.name: item.metadata["role"] for item in fields(query) if "role" in item.metadata}


def names_in(query: object, name: str) -> tuple[str, ...]:
    value = getattr(query, name)
    return value if isinstance(value, tuple) else () if value is None else (value,)


def columns_by_role(query: object) -> Iterator[tuple[str, Role]]:
    """The model's columns, in the order of the fields."""
    for name, declared in roles_of(query).items():
        if declared.numbers_with and getattr(query, declared.numbers_with):
            declared = replace(declared, holds="numbers")
        yield from ((column, declared) for column in names_in(query, name) if declared.holds)
