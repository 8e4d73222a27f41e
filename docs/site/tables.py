"""Write the manual's tables of options and of result.json's keys, from their declarations."""

import re
from dataclasses import fields
from pathlib import Path

from subcure_spark.cli.commands import COMMANDS, sections
from subcure_spark.results.record import Record


def _sentence(text):
    text = re.sub(r"--[a-z-]+", r"`\g<0>`", text.replace("%%", "%"))
    return text[0].upper() + text[1:]


def options():
    """Those of the paper's methods have a page of their own."""
    for title, own in sections(COMMANDS["repair-many"]._replace(common=())).items():
        if own and "paper" not in title:
            yield f"**{_sentence(title)}**", ""
            for name, about in own.items():
                values = about.get("metavar", "").replace("|", "`, `")
                yield (
                    f"`{f'--{name} '.replace('_', '-')}{values}`".replace(" `", "`", not values),
                    _sentence(about["help"]),
                )


def keys():
    return ((f"`{item.name}`", _sentence(item.metadata["help"])) for item in fields(Record))


def pages():
    """Each page as it should be."""
    for name, heading, lines in (("options.md", "Option", options()), ("results.md", "Key", keys())):
        page, header = Path(__file__).parents[1] / name, f"| {heading} | Meaning |\n|---|---|\n"
        table = header + "".join(f"| {left} | {right} |\n" for left, right in lines)
        before, after = re.split(re.escape(header) + r"(?:\|.*\n)+", page.read_text("utf-8"))
        yield page, before + table + after


if __name__ == "__main__":
    for page, text in pages():
        page.write_text(text, "utf-8")
