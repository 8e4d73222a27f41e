"""Copy the manual to build/manual, with the files outside docs/ that its pages link to."""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]
MANUAL = ROOT / "build" / "manual"
OUTSIDE = re.compile(r"\]\(((?:\.\./)*)\.\./(CHANGELOG\.md|(?:conf|jobs|notebooks)/[^)]+)\)")
LANGUAGES = {".toml": "toml", ".json": "json", ".py": "python", ".conf": "properties"}


def included(link):
    """A text file becomes a page. A notebook is downloaded."""
    upward, name = link.groups()
    text = (ROOT / name).read_text("utf-8")
    if name == "CHANGELOG.md":
        name, text = "changelog.md", text.replace("](docs/", "](")
    elif language := LANGUAGES.get(Path(name).suffix):
        name, text = f"{name}.md", f"# {name}\n\n```{language}\n{text}```\n"
    (MANUAL / name).parent.mkdir(exist_ok=True)
    (MANUAL / name).write_text(text, "utf-8")
    return f"]({upward}{name})"


if __name__ == "__main__":
    shutil.rmtree(MANUAL, ignore_errors=True)
    shutil.copytree(ROOT / "docs", MANUAL, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for page in list(MANUAL.rglob("*.md")):
        page.write_text(OUTSIDE.sub(included, page.read_text("utf-8")), "utf-8")
