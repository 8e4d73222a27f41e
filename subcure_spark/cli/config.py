"""The TOML file behind --config. Its keys are the flags' names."""

import sys
from collections.abc import Sequence
from pathlib import Path

from subcure_spark.errors import InputError
from subcure_spark.spec.fields import refuse_unknown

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
