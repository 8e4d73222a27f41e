"""The commands, the groups of options that each one takes, and from those the parser and the text of --help."""

import argparse
import re
import textwrap
from dataclasses import MISSING, Field, dataclass, fields
from functools import partial
from typing import Any, NamedTuple, NoReturn

from subcure_spark.errors import InputError
from subcure_spark.spec.fields import choices_of, flag, number_or_percentage, option, value_type
from subcure_spark.spec.options import (
    ApplyRequest,
    FunctionFlags,
    Options,
    Output,
    SampleRequest,
    SecondTable,
    input_option,
)
from subcure_spark.spec.query import Query
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import TargetOptions
from subcure_spark.version import VERSION

WIDTH = 80
_PLACEHOLDERS = {list: "COL,COL", int: "N", float: "X", number_or_percentage: "X"}
_PAPER = "the SubCure paper's methods"
Arguments = dict[str, dict[str, Any]]  # by an option's name, the keywords of `add_argument`


@dataclass(frozen=True)
class RepairRequest:
    input: str | None = input_option()
    json: bool = option(False, "print result.json instead of the summary")


@dataclass(frozen=True)
class ManyRequest(RepairRequest):
    jointly: bool = option(False, "find one deletion that meets every claim's target at once")


class Command(NamedTuple):
    purpose: str
    examples: dict[str, str]  # what each one does, and its arguments
    common: tuple[str, ...]  # the options that most people need
    groups: dict[str, type]
    function: str = ""  # which takes the groups, and returns what to print

    @property
    def options(self) -> list[Field[object]]:
        return [item for kind in self.groups.values() for item in fields(kind)]


CLAIM_GROUPS: dict[str, type] = {
    "model": Query,
    "a second table": SecondTable,
    "any other analysis": FunctionFlags,
    "target": TargetOptions,
    "estimator and search": Options,
    "output": Output,
    "reading files": ReadOptions,
}
COMMANDS = {
    "repair": Command(
        "find the fewest rows, or the smallest group, whose deletion meets a target",
        {
            "How few rows flip the sign of a regression's effect?": (
                "sales.csv --treatment coupon --outcome spend --confounders age,region --out audit"
            ),
            "How few whole users does its significance rest on?": (
                'sales.csv --formula "spend ~ coupon + age | region" --treatment coupon '
                "--cluster-by user --unit user --goal lose-significance"
            ),
        },
        ("treatment", "outcome", "confounders", "formula", "cluster_by", "goal", "unit", "out"),
        {**CLAIM_GROUPS, "other options": RepairRequest},
    ),
    "repair-many": Command(
        "audit each [claims.NAME] of a config file; any flag is a default for all claims",
        {
            "Audit each claim, and rank them in audits/index.html.": "sales.csv --config claims.toml --out audits",
            "Find one deletion that overturns them all.": "sales.csv --config claims.toml --jointly",
        },
        ("config", "out", "jointly", "fail_on", "history"),
        {**CLAIM_GROUPS, "other options": ManyRequest},
    ),
    "apply": Command(
        "write a table without a saved repair's rows",
        {
            "Write the rows that remain after the repair in audit/.": "audit sales.csv --out kept.parquet",
            "Write them as text, in place of an earlier copy.": "audit sales.csv --out kept.csv --overwrite",
        },
        ("out", "overwrite"),
        {"reading files": ReadOptions, "other options": ApplyRequest},
        "pipeline.applying.apply_repair",
    ),
    "sample": Command(
        "save a sample for the SubCure paper's --method amplified",
        {
            "Sample a tenth of the rows.": "sales.csv --columns coupon,spend,age,region --out sample",
            "Sample half of them.": "sales.csv --columns coupon,spend --sample-share 0.5 --out half",
        },
        ("columns", "out", "id", "sample_share"),
        {"reading files": ReadOptions, "other options": SampleRequest},
        "paper.sample.save_sample",
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = partial(argparse.RawDescriptionHelpFormatter, max_help_position=26)
        super().__init__(formatter_class=formatter, add_help=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def add_section(self, title: str, arguments: Arguments) -> None:
        group = self.add_argument_group(title)
        for name, settings in arguments.items():
            group.add_argument(*["-h"] * (name == "help"), flag(name), **settings)


def label(item: Field[object]) -> str:
    return item.name.upper() if item.metadata.get("positional") else flag(item.name)


def parser() -> argparse.ArgumentParser:
    common = _Parser(usage=argparse.SUPPRESS)
    common.add_section("common options of `subcure repair`", sections(COMMANDS["repair"])["common options"])
    top = _Parser(
        prog="subcure",
        usage="subcure COMMAND [options]",
        description=f"Stress-test a causal claim by deleting rows.\n\n{_examples('repair')}\n\n{common.format_help()}",
        epilog="`subcure COMMAND --help` lists all the options of a command.",
        allow_abbrev=False,
    )
    commands = top.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")
    version = {"action": "version", "version": f"subcure-spark {VERSION}", "help": "show the version"}
    top.add_section("other options", {"version": version, "help": _HELP})
    for name, command in COMMANDS.items():
        slots = [item for item in command.options if item.metadata.get("positional")]
        purpose = textwrap.fill(f"{command.purpose[0].upper()}{command.purpose[1:]}.", WIDTH)
        meanings = textwrap.fill(" ".join(f"{label(item)} is {item.metadata['help']}." for item in slots), WIDTH)
        own = commands.add_parser(
            name,
            help=command.purpose,
            description=f"{purpose}\n\n{_examples(name)}\n\n{meanings}",
            usage=f"subcure {name} {' '.join(map(label, slots))} [options]",
            prog=f"subcure {name}",
            argument_default=argparse.SUPPRESS,
        )
        own.add_argument("paths", nargs="*", help=argparse.SUPPRESS)
        for title, arguments in sections(command).items():
            own.add_section(title, arguments)
    return top


_HELP = {"action": "help", "help": "show this help"}
_CONFIG = {"metavar": "FILE", "help": "a TOML file whose keys are these options; flags win over it"}


def _examples(name: str) -> str:
    lines = ["examples:"]
    for purpose, arguments in COMMANDS[name].examples.items():
        lines += [f"  # {purpose}", f"  subcure {name}"]
        for part in re.split(" (?=--)", arguments):
            if len(lines[-1]) + len(part) > WIDTH - 3:
                lines[-1:] = [f"{lines[-1]} \\", " " * 5]
            lines[-1] += f" {part}"
    return "\n".join(lines)


def sections(command: Command) -> dict[str, Arguments]:
    """The common options come first, and no option stands twice."""
    found: dict[str, Arguments] = {title: {} for title in command.groups}
    for title, kind in command.groups.items():
        for item in fields(kind):
            is_papers = bool({"method", "update"} & set(item.metadata.get("only", ())))
            found.setdefault(_PAPER if is_papers else title, {})[item.name] = _described(item)
    found["other options"] = found.pop("other options") | {"config": _CONFIG, "help": _HELP}
    common = {name: own.pop(name) for name in command.common for own in found.values() if name in own}
    return {"common options": common, **found}


def _described(item: Field[object]) -> dict[str, Any]:
    rules, kind = item.metadata, value_type(item)
    text = f"another way to give {label(item)}" if rules.get("positional") else rules["help"].replace("%", "%%")
    if kind is bool:
        return {"action": "store_true", "help": text}
    if item.default not in (None, (), MISSING):
        text += f" (default: {item.default})"
    placeholder = rules.get("placeholder") or "|".join(choices_of(item)) or _PLACEHOLDERS.get(kind, "COL")
    return {"metavar": placeholder, "help": text}
