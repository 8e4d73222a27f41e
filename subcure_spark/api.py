"""The Python entry points."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from numbers import Real
from typing import ParamSpec, TypeVar

from subcure_spark.errors import InputError
from subcure_spark.pipeline.audit import audit
from subcure_spark.pipeline.result import Result, Results
from subcure_spark.spec.claim import ALONE, Claim
from subcure_spark.spec.fields import build, explained, flag, refuse_unknown
from subcure_spark.spec.keywords import naming_keywords
from subcure_spark.spec.options import Options, Output, SecondTable
from subcure_spark.spec.query import Query
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import Target, TargetOptions, TargetWords, override

P = ParamSpec("P")
T = TypeVar("T")
_KINDS = (TargetWords, SecondTable, Options, Output, ReadOptions)
_IN_PLACE_OF = {"json": "Call to_json() on the result.", "config": "Pass its keys as keywords, and its model as Query."}


@dataclass(frozen=True)
class _OneClaim(ReadOptions, Output, Options, SecondTable, TargetWords):
    df: object
    query: Query
    target: Target | float | str | None = None


@dataclass(frozen=True)
class _ManyClaims(ReadOptions, Output, Options, SecondTable, TargetWords):
    df: object
    claims: Mapping[str, Mapping[str, object]]
    _: KW_ONLY
    jointly: bool = False
    query: Query | None = None
    target: Target | float | str | None = None


def _taking(arguments: Callable[P, object]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a function these arguments, where type checkers, notebooks and `help` look for them."""

    def declare(function: Callable[..., T]) -> Callable[P, T]:
        result = inspect.signature(function).return_annotation
        vars(function)["__signature__"] = inspect.signature(arguments).replace(return_annotation=result)
        keywords = explained("Keyword Args", (item for kind in _KINDS for item in fields(kind)))
        function.__doc__ = f"{inspect.getdoc(function)}\n{keywords}"
        return function

    return declare


@_taking(_OneClaim)
def repair(df: object, query: Query, target: object = None, **options: object) -> Result:
    """Find the fewest rows whose deletion moves the effect to a target. By default, that is to flip its sign.

    Args:
        df: The table, which is never changed. It may be a Spark, pandas or Polars DataFrame, an Arrow table, the
            path of a file or folder, a URI that Spark reads, or `"table:NAME"`.
        query: The model whose effect is audited.
        target: Where the effect must move, such as `Target.lose_significance()`. A number is the middle of a range,
            and needs `epsilon`. You can also leave it out, and give `goal`, `at_most` or `at_least`.

    Returns:
        The rows that were found, the effect with and without them, and what is proven. Print it for a summary.

    Raises:
        InputError: The table, the model or a keyword cannot be used. The message says why.
        DataChangedError: The table changed during the audit.
        FragileError: A gate, such as `fail_on`, was tripped. The error has the `result`.

    Examples:
        >>> import pandas as pd
        >>> df = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0], "y": [1, 3, 5, -4, 0, 0, 0]})
        >>> repair(df, Query("t", "y")).removed_rows["y"].tolist()
        [5]
        >>> repair(df, Query("t", "y"), at_most=-1).removed
        2
    """
    with naming_keywords(Query, TargetOptions, *_KINDS):
        claim = _claim(query, {**options, "target": target})
        return audit(df, {ALONE: lambda: claim}, claim.output).only_result()


@_taking(_ManyClaims)
def repair_many(
    df: object,
    claims: object,
    *,
    jointly: object = False,
    query: object = None,
    target: object = None,
    **options: object,
) -> Results:
    """Audit several claims on one table, and share the work of reading it. Each gets the answer that `repair` gives.

    Any keyword of `repair` is the default for all claims. With `out`, each result is saved in a folder that has the
    claim's name, beside an `index.html`.

    Args:
        df: The table, as for `repair`.
        claims: The claims by name. Each is a dict with a `query`, and perhaps a `target` and keywords of `repair`.
        jointly: Find one deletion that meets every claim's target at once.
        query: The model of the claims that have none of their own.
        target: The target of the claims that have none of their own.

    Returns:
        A dict of each claim's `Result`. It prints as a table, and `to_frame()` makes a DataFrame of it.

    Raises:
        ClaimsError: Some claims failed. The others were finished, and the error has their `results`.
        FragileError: A claim tripped its gate. The error has all the `results`.

    Examples:
        >>> import pandas as pd
        >>> df = pd.DataFrame({"t": [1, 1, 1, 0, 0], "y": [1, -1, 5, 0, 0], "z": [-1, 2, 3, 0, 0]})
        >>> results = repair_many(df, {name: {"query": Query("t", name)} for name in "yz"})
        >>> results.to_frame()["removed"].to_dict()
        {'y': 1, 'z': 2}
    """

    if not isinstance(claims, Mapping) or not claims or not all(isinstance(name, str) for name in claims):
        raise InputError("Call repair_many(df, {'name': {'query': Query(...)}, ...}), with at least one claim.")
    if not isinstance(jointly, bool):
        raise InputError(f"jointly must be True or False, not {jointly!r}.")
    defaults = {**options, "query": query, "target": target}
    makers = {name: partial(_with_defaults, given, defaults) for name, given in claims.items()}
    with naming_keywords(Query, TargetOptions, *_KINDS):
        _check_keywords(options)
        return audit(df, makers, build(Output, options), jointly).results_or_error()


def _claim(query: object, keywords: Mapping[str, object]) -> Claim:
    target = keywords.get("target")
    is_value = isinstance(target, Real) or (isinstance(target, str) and keywords.get("epsilon") is not None)
    if not isinstance(query, Query) or not (is_value or isinstance(target, Target | None)):
        raise InputError("Call repair(df, Query(...), Target...), such as Target.near(0, epsilon=0.01).")
    _check_keywords(keywords)
    return Claim.of(query, keywords)


def _with_defaults(given: object, defaults: Mapping[str, object]) -> Claim:
    if not isinstance(given, Mapping) or not isinstance(given.get("query", defaults["query"]), Query):
        raise InputError("A claim is a dict with a query, such as {'query': Query('t', 'y'), 'estimator': 'ipw'}.")
    if "out" in given:
        raise InputError("`out` is one folder for all claims. Give it to repair_many, not to a claim.")
    keywords = override(defaults, given)
    return _claim(keywords.pop("query"), keywords)


def _check_keywords(given: Mapping[str, object]) -> None:
    for name in (item.name for item in fields(Query)):
        if name in given or (name == "cluster_by" and "cluster" in given):
            raise InputError(f"{name} belongs to the model: give it as Query(..., {name}=...).")
    for name, remedy in _IN_PLACE_OF.items():
        if name in given:
            raise InputError(f"{flag(name)} belongs to the command line, and is no keyword. {remedy}")
    refuse_unknown(given, (TargetOptions, *_KINDS), "an option of repair()")
