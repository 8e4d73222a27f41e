"""Write the table of result.json's keys into docs/results.md, from the fields of `Record`."""

import re
from dataclasses import fields
from pathlib import Path

from subcure_spark.results.record import Record


def table():
    meanings = {item.name: re.sub(r"--[a-z-]+", r"`\g<0>`", item.metadata["help"]) for item in fields(Record)}
    lines = [f"| `{key}` | {text[0].upper()}{text[1:]} |" for key, text in meanings.items()]
    return "\n".join(["| Key | Meaning |", "|---|---|", *lines, ""])


if __name__ == "__main__":
    page = Path(__file__).parents[1] / "results.md"
    text = re.sub(r"\| Key \| Meaning \|\n(\|.*\n)+", lambda _: table(), page.read_text("utf-8"), count=1)
    page.write_text(text, "utf-8")
