"""An option is declared once, as a dataclass field. Its flag, config key, keyword, type and help derive from that."""

import inspect
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import Field, field, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast, get_args, get_origin

from subcure_spark.errors import refuse
from subcure_spark.spec.names import listing, suggestion

T = TypeVar("T")
Given = TypeVar("Given")

if TYPE_CHECKING:

    class Taking(Generic[Given, T]):
        """The type of a field that is given as one type, and held as another."""

        def __get__(self, instance: object, owner: type) -> T: ...

        def __set__(self, instance: object, value: Given) -> None: ...

else:

    class Taking:
        def __class_getitem__(cls, types: tuple) -> type:
            return types[0]


Place = Taking[str | os.PathLike[str] | None, str | None]
Text = Taking[str | float | None, str | None]


def option(default: object, help: str, **rules: object) -> Any:
    """Rules: `choices`, `aliases`, `least`, `above`, `below`, `most`, and `only`, the settings that give it effect.

    A `hint` follows any complaint about the option. A `blank` one is unset by an empty value, as schedulers pass.
    The `placeholder` stands for the value in --help, where text is otherwise taken to name a column.
    """
    return field(default=default, metadata={"help": help, **rules})


def like(kind: Any, name: str) -> Any:
    """The same option, for another command."""
    (item,) = (item for item in fields(kind) if item.name == name)
    rules = {rule: value for rule, value in item.metadata.items() if rule not in ("only", "hint")}
    return option(item.default, choices=choices_of(item), **rules)


def choices_of(item: Field[object]) -> Sequence[str]:
    literals = (kind for kind in (item.type, *get_args(item.type)) if get_origin(kind) is Literal)
    return item.metadata.get("choices") or get_args(next(literals, None))


def explained(heading: str, items: Iterable[Field[object]]) -> str:
    """A section of a docstring, in which flags are spelled as keywords."""
    lines = [f"\n{heading}:"]
    for item in items:
        text = re.sub(r"--([a-z-]+)", lambda found: f"`{found[1].replace('-', '_')}`", item.metadata["help"])
        choices = f". One of {listing(choices_of(item))}" * any(f"`{word}`" not in text for word in choices_of(item))
        lines.append(f"    {item.name}: {text[0].upper()}{text[1:]}{choices}.")
    return "\n".join(lines)


def documented(kind: type[T]) -> type[T]:
    """Add a dataclass's fields to its docstring."""
    kind.__doc__ = f"{inspect.getdoc(kind)}\n{explained('Attributes', fields(cast(Any, kind)))}"
    return kind


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def number_or_percentage(value: object) -> float | str:
    """The type of a target. A percentage stays text, since only a lift takes one."""
    return value if isinstance(value, str) and value.strip().endswith("%") else _converted(value, float)


def name_or_names(value: object) -> str | tuple[str, ...]:
    """Text stays whole, since a column's own name may hold a comma."""
    return _converted(value, list if isinstance(value, list | tuple) else str)


def value_type(item: Field[object]) -> type:
    """bool, int, float, str, one of the two functions above, or list for a sequence of names."""
    annotation = item.metadata.get("type", str if choices_of(item) else item.type)
    inner = next((kind for kind in get_args(annotation) if kind is not type(None)), annotation)
    return list if Sequence in (get_origin(annotation), get_origin(inner)) else inner


def build(kind: type[T], values: Mapping[str, object]) -> T:
    """A dataclass of options from those `values` that are its own, with all faults reported at once."""
    problems, given = [], {}
    for item in fields(kind):  # type: ignore[arg-type]
        if (value := values.get(item.name)) is not None:
            try:
                given[item.name] = _checked(_converted(value, value_type(item)), item)
            except ValueError as rule:
                problems.append(f"{flag(item.name)} must be {rule}, not {value!r}.{item.metadata.get('hint', '')}")
    refuse(problems)
    return kind(**given)


def _converted(value: Any, kind: Any) -> Any:
    if kind in (number_or_percentage, name_or_names):
        return kind(value)
    if kind is object:
        return value
    if kind is list:
        names = [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value
        if not hasattr(names, "__iter__") or isinstance(names, Mapping):
            raise ValueError("a list of names")
        return tuple(str(name) for name in names)
    if kind is bool:
        if value not in (True, False):
            raise ValueError("true or false")
        return bool(value)
    if kind is str:
        if not isinstance(value, str | os.PathLike | Real):
            raise ValueError("text")
        return str(value)
    try:
        if isinstance(value, bool) or not isinstance(value, str | (Integral if kind is int else Real)):
            raise ValueError
        if math.isfinite(number := kind(value)):
            return number
    except (ValueError, OverflowError):
        pass
    raise ValueError("a whole number" if kind is int else "a finite number")


def _checked(value: Any, item: Field[object]) -> Any:
    rules, choices = item.metadata, choices_of(item)
    value = rules["aliases"].get(value, value) if "aliases" in rules else value
    if choices and value not in choices:
        raise ValueError(f"one of {listing(choices)}")
    if "least" in rules and value < rules["least"]:
        raise ValueError(f"at least {rules['least']}")
    if "above" in rules and value <= rules["above"]:
        raise ValueError(f"above {rules['above']}")
    if "below" in rules and value >= rules["below"]:
        raise ValueError(f"below {rules['below']}")
    if "most" in rules and value > rules["most"]:
        raise ValueError(f"at most {rules['most']}")
    return value


def refuse_unknown(values: Mapping[str, object], kinds: Sequence[type], what: str) -> None:
    known = [item.name for kind in kinds for item in fields(kind)]
    refuse([f"{name!r} is not {what}. {suggestion(name, known)}" for name in values if name not in known])
