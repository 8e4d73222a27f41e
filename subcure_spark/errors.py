"""Errors whose message names the cause and the remedy."""

from typing import Any


class SubcureError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(SubcureError):
    """The table, the question or an option cannot be used as given."""


class DataChangedError(SubcureError):
    """The data is not what an earlier pass, or a saved result, saw."""


class FragileError(SubcureError):
    """A gate, `fail_below_typical` or `fail_if_fragile`, was tripped. The `result` is complete and saved.

    From `repair_many`, it is that of the first fragile claim, and `results` has those of all claims.
    """

    def __init__(self, message: str, result: Any = None, results: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.result, self.results = result, results or {}


class ClaimsError(InputError):
    """Some claims of `repair_many` failed. `failures` has their errors, and `results` the others, which are saved."""

    def __init__(
        self, message: str, results: dict[str, Any] | None = None, failures: dict[str, Exception] | None = None
    ) -> None:
        super().__init__(message)
        self.results, self.failures = results or {}, failures or {}


def refuse(problems: list[str]) -> None:
    """Raise one error that lists all the problems, if there are any."""
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        raise InputError(f"{len(problems)} problems:" + "".join(f"\n  - {problem}" for problem in problems))
