"""Errors whose message names the cause and the remedy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager


def without_secrets(text: str) -> str:
    """With no password in a URI, and no query, which may hold a signature or a token."""
    text = re.sub(r"(://)[^/\s:@]*:(?!\d+/)[^\s@]*@", r"\1", text)
    return re.sub(r"""(\w:/[^\s?]*)\?[\w%.-]+=[^\s'"]*?(?=[.,:)]?(?:[\s'"]|$))""", r"\1", text)


class SubcureError(Exception):
    """The base of every error that this package raises on purpose."""

    _exit_status = 2

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class InputError(SubcureError):
    """The table, the question or an option cannot be used as given."""


class DataChangedError(SubcureError):
    """The data is not what an earlier pass, or a saved result, saw."""


@contextmanager
def explaining_memory() -> Iterator[None]:
    """A thread that cannot start has found no room for its stack."""
    try:
        yield
    except Exception as problem:
        causes = "can't start new thread|Failed to launch worker thread|Cannot allocate memory|bad_alloc"
        if not isinstance(problem, MemoryError) and (
            isinstance(problem, SubcureError) or not re.search(causes, str(problem))
        ):
            raise
        raise SubcureError(
            "The audit ran out of memory. Use --engine spark, which reads the table in parts, or give it more memory."
        ) from None


def refuse(problems: list[str]) -> None:
    """Raise one error that lists all the problems, if there are any."""
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        raise InputError(f"{len(problems)} problems:" + "".join(f"\n  - {problem}" for problem in problems))
