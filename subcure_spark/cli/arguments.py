"""Parse the command line into a command and its values."""

from collections.abc import Sequence
from dataclasses import Field
from typing import Any

from subcure_spark.cli.commands import COMMANDS
from subcure_spark.cli.config import read_config
from subcure_spark.cli.usage import label, parser
from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.fields import flag, value_type
from subcure_spark.spec.names import suggestion
from subcure_spark.spec.target_options import override

_TRUTH = {"true": True, "false": False}


def parse(words: Sequence[str]) -> tuple[str, dict[str, object]]:
    """Values that were not given are absent. Their types and ranges are checked by `options.build`."""
    items = COMMANDS[words[0]].options if words and words[0] in COMMANDS else []
    flags, switches = _joined(words, items) if items else (list(words), {})
    values: dict[str, Any] = vars(parser().parse_args(flags)) | switches
    command, paths = values.pop("command"), values.pop("paths", [])
    slots = [item.name for item in items if item.metadata.get("positional") and item.name not in values]
    if len(paths) > len(slots):
        raise InputError(f"Unexpected argument {paths[len(slots)]!r}. Separate names with commas, and quote spaces.")
    values |= dict(zip(slots, paths, strict=False))
    if config := values.pop("config", ""):
        kinds = list(COMMANDS[command].groups.values())
        values = override(read_config(config, kinds, command == "repair-many"), values)
    if command == "repair-many":  # the rest is complete only in each claim
        items = [item for item in items if item.metadata.get("positional")]
    return command, complete(values, items)


def complete(values: dict[str, Any], items: list[Field[object]]) -> dict[str, object]:
    """The values without the blank ones. Those that are required must be there."""
    blank = {item.name for item in items if item.metadata.get("blank")}
    values = {name: value for name, value in values.items() if name not in blank or value != ""}
    missing = [item for item in items if _is_required(item, values) and not values.get(item.name)]
    refuse([f"{label(item)} is required: {item.metadata['help']}." for item in missing])
    return values


def _is_required(item: Field[object], values: dict[str, Any]) -> bool:
    rules = item.metadata
    return not values.get(rules["unless"]) if "unless" in rules else bool(rules.get("required"))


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
