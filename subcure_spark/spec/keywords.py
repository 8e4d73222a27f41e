"""Messages name options by their flags. An error that reaches a Python caller names keywords instead."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields

from subcure_spark.errors import SubcureError
from subcure_spark.spec.fields import choices_of, value_type


def as_keywords(message: str, kinds: Sequence[type]) -> str:
    known = {item.name: item for kind in kinds for item in fields(kind)}

    def keyword(found: re.Match[str]) -> str:
        name, rest, word = found[1].replace("-", "_"), found[2] or "", found[3]
        if (item := known.get(name)) is None:
            return found[0]
        if value_type(item) is bool:
            return f"`{name}=True`{rest}"
        if word in (*choices_of(item), *item.metadata.get("aliases", ())):
            return f'`{name}="{word}"`'
        return f"`{name}={word}`" if re.fullmatch(r"[\d.]+", word or "") else f"`{name}=`{rest}"

    return re.sub(r"(?<![\w'-])--([a-z][a-z-]*)( (\w(?:[\w.-]*\w)?))?", keyword, message)


@contextmanager
def naming_keywords(*kinds: type) -> Iterator[None]:
    """For the options that these dataclasses declare."""
    try:
        yield
    except SubcureError as error:
        for each in (error, *getattr(error, "failures", {}).values()):
            if isinstance(each, SubcureError):
                each.args = (as_keywords(str(each), kinds),)
        raise
