"""Find the fewest rows whose deletion moves a causal effect into a target range."""

from importlib import import_module
from typing import TYPE_CHECKING

from subcure_spark.errors import DataChangedError, FragileError, InputError, SubcureError
from subcure_spark.spec.query import Query
from subcure_spark.spec.target import Target
from subcure_spark.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from subcure_spark.api import repair
    from subcure_spark.pipeline.result import Result

__all__ = [
    "DataChangedError",
    "FragileError",
    "InputError",
    "Query",
    "Result",
    "SubcureError",
    "Target",
    "repair",
]
_LAZY = {"repair": "api", "Result": "pipeline.result"}  # so that `subcure --help` loads no numerical library


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
