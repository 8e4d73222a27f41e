"""Parse the command line and its config file into a command, its values and its claims."""

import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, fields
from functools import partial
from pathlib import Path
from typing import Any

from subcure_spark.cli.commands import CLAIM_GROUPS, COMMANDS, label, parser
from subcure_spark.errors import InputError, refuse
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.fields import build, flag, refuse_unknown, value_type
from subcure_spark.spec.names import suggestion
from subcure_spark.spec.options import FunctionFlags
from subcure_spark.spec.query import IN_A_FORMULA, Query
from subcure_spark.spec.target import override

_TRUTH = {"true": True, "false": False}
_EXAMPLE = "such as [claims.revenue], with the keys of `subcure repair` below it"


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
    if "role" in rules and values.get("function") and not _names_a_model(values):
        return False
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


if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CONFIG_VERSION = 1


def read_config(path: str, kinds: Sequence[type], with_claims: bool = False) -> dict[str, object]:
    try:
        raw = Path(path).expanduser().read_bytes()
        table = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as problem:
        raise InputError(f"Cannot read the config file {path}: {problem.strerror}.") from None
    except ValueError as problem:
        raise InputError(f"The config file {path} is not valid TOML in UTF-8: {problem}") from None
    values = underscored(table, f"The config file {path}")
    if (version := values.pop("config_version", CONFIG_VERSION)) not in (CONFIG_VERSION, str(CONFIG_VERSION)):
        raise InputError(
            f"{path} has config-version {version!r}; this release reads {CONFIG_VERSION}. Upgrade subcure."
        )
    if "claims" in values and not with_claims:
        raise InputError(f"The config file {path} has a table of claims. Run it with `subcure repair-many`.")
    refuse_unknown({key: None for key in values if key != "claims"}, kinds, f"a key of the config file {path}")
    return values


def underscored(table: dict[str, object], owner: str) -> dict[str, object]:
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{owner} gives a key twice, with - and with _. Keep one.")
    return values


def claim_of(values: Mapping[str, object]) -> Claim:
    given = build(FunctionFlags, values)
    if given.function is None:
        refuse(["--columns has no effect without --function. Leave it out."] * (given.columns is not None))
        return Claim.of(build(Query, values), values)
    guide = build(Query, values) if _names_a_model(values) else None
    return Claim.of(Query.from_function(_function_in(given.function), given.columns, guide), values)


def _names_a_model(values: Mapping[str, object]) -> bool:
    return any(values.get(item.name) for item in fields(Query))


def _function_in(place: str) -> Any:
    """The file runs as a script would, with its own folder on the path, but not as `__main__`."""
    file, _, name = place.rpartition(":")
    if not (path := Path(file).expanduser()).is_file():
        raise InputError(f"--function takes FILE.py:NAME, and {file or place} is no file with a name after it.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name="subcure_function")
    except Exception as failure:
        raise InputError(f"{file} failed as it was loaded: {type(failure).__name__}: {failure}") from failure
    if name not in names:
        raise InputError(f"{file} has no {name!r}. {suggestion(name, [key for key in names if callable(names[key])])}")
    return names[name]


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
