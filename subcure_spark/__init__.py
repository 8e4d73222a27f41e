"""Find the fewest rows whose deletion moves a causal effect into a target range."""

from importlib import import_module
from typing import TYPE_CHECKING

from subcure_spark.errors import DataChangedError, InputError, SubcureError
from subcure_spark.spec.query import Query
from subcure_spark.spec.target import Target
from subcure_spark.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from subcure_spark.api import repair, repair_many
    from subcure_spark.pipeline.result import ClaimsError, FragileError, Result, Results

__all__ = [
    "ClaimsError",
    "DataChangedError",
    "FragileError",
    "InputError",
    "Query",
    "Result",
    "Results",
    "SubcureError",
    "Target",
    "repair",
    "repair_many",
]
# So that `subcure --help` loads no numerical library.
_LAZY = dict.fromkeys(["Result", "Results", "ClaimsError", "FragileError"], "pipeline.result")
_LAZY |= dict.fromkeys(["repair", "repair_many"], "api")


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
