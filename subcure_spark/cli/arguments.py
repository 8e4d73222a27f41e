"""Parse the command line into a command and its values."""

import argparse
from collections.abc import Sequence
from dataclasses import MISSING, Field, fields
from typing import Any, NoReturn

from subcure_spark.cli.commands import COMMANDS
from subcure_spark.cli.config import override, read_config
from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.names import suggestion
from subcure_spark.spec.options import flag, name_or_names, number_or_percentage, value_type
from subcure_spark.version import VERSION

_PLACEHOLDERS = {list: "A,B", int: "N", float: "X", number_or_percentage: "X", str: "TEXT", name_or_names: "A,B"}
_TRUTH = {"true": True, "false": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(words: Sequence[str]) -> tuple[str, dict[str, object]]:
    """Values that were not given are absent. Their types and ranges are checked by `options.build`."""
    kinds = list(COMMANDS[words[0]][1].values()) if words and words[0] in COMMANDS else []
    items = [item for kind in kinds for item in fields(kind)]
    flags, switches = _joined(words, items) if items else (list(words), {})
    values: dict[str, Any] = vars(_parser().parse_args(flags)) | switches
    command, paths = values.pop("command"), values.pop("paths", [])
    slots = [item.name for item in items if item.metadata.get("positional") and item.name not in values]
    if len(paths) > len(slots):
        raise InputError(f"Unexpected argument {paths[len(slots)]!r}. Separate names with commas, and quote spaces.")
    values |= dict(zip(slots, paths, strict=False))
    if config := values.pop("config", ""):
        values = override(read_config(config, kinds, command == "repair-many"), values)
    if command == "repair-many":  # the rest is complete only in each claim
        items = [item for item in items if item.metadata.get("positional")]
    return command, complete(values, items)


def complete(values: dict[str, Any], items: list[Field[object]]) -> dict[str, object]:
    """The values without the blank ones. Those that are required must be there."""
    blank = {item.name for item in items if item.metadata.get("blank")}
    values = {name: value for name, value in values.items() if name not in blank or value != ""}
    missing = [item for item in items if _is_required(item, values) and not values.get(item.name)]
    refuse([f"{_label(item)} is required: {item.metadata['help']}." for item in missing])
    return values


def _is_required(item: Field[object], values: dict[str, Any]) -> bool:
    rules = item.metadata
    return not values.get(rules["unless"]) if "unless" in rules else bool(rules.get("required"))


def _label(item: Field[object]) -> str:
    return item.name.upper() if item.metadata.get("positional") else flag(item.name)


def _joined(words: Sequence[str], items: list[Field[object]]) -> tuple[list[str], dict[str, object]]:
    """Join each flag to its value, since argparse takes -1e-3 for a flag. Switches may say true or false."""
    known = {flag(item.name): item for item in items}
    plain, joined, rest = [], [], list(words)
    switches: dict[str, object] = {}
    while rest:
        word = rest.pop(0)
        name, equals, value = word.partition("=")
        if not word.startswith("--") or word == "--help":
            plain.append(word)
        elif name not in (*known, "--config"):
            raise InputError(
                f"{name} is not an option of `subcure {words[0]}`. {suggestion(name, [*known, '--config'])}"
            )
        elif name in known and value_type(known[name]) is bool:
            value = value if equals else rest.pop(0) if rest and rest[0].lower() in _TRUTH else "true"
            switches[known[name].name] = _TRUTH.get(value.lower(), value)
        else:
            takes_next = not equals and rest and rest[0].partition("=")[0] not in known
            joined.append(f"{name}={rest.pop(0)}" if takes_next else word)
    return plain + joined, switches


def _parser() -> _Parser:
    parser = _Parser(prog="subcure", description="Stress-test a causal claim by deleting rows.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"subcure-spark {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, groups) in COMMANDS.items():
        items = [item for kind in groups.values() for item in fields(kind)]
        slots = " ".join(_label(item) for item in items if item.metadata.get("positional"))
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            usage=f"subcure {name} {slots} [options]",
            prog=f"subcure {name}",
            argument_default=argparse.SUPPRESS,
        )
        command.add_argument("paths", nargs="*", help=argparse.SUPPRESS)
        command.add_argument("--config", metavar="FILE", help="a TOML file of options; flags win over it")
        for title, kind in groups.items():
            group = command.add_argument_group(title)
            for item in fields(kind):
                group.add_argument(flag(item.name), **_described(item))
    return parser


def _described(item: Field[object]) -> dict[str, Any]:
    text, kind = item.metadata["help"], value_type(item)
    if kind is bool:
        return {"action": "store_true", "help": text}
    if item.metadata.get("positional"):
        text = f"the same as {_label(item)}: {text}"
    if item.default not in (None, (), MISSING):
        text += f" (default: {item.default})"
    return {
        "metavar": "|".join(item.metadata.get("choices", ())) or _PLACEHOLDERS[kind],
        "help": text.replace("%", "%%"),
    }
