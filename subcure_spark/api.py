"""The Python entry points."""

import time
from collections.abc import Mapping
from functools import partial

from subcure_spark.errors import InputError
from subcure_spark.pipeline.auditing import audit
from subcure_spark.pipeline.result import Result
from subcure_spark.spec.claim import Claim, check_option_names
from subcure_spark.spec.options import Output, build
from subcure_spark.spec.query import Query
from subcure_spark.spec.target import Target


def repair(df: object, query: Query, target: Target | None = None, **options: object) -> Result:
    """Find the fewest rows whose deletion moves the effect to the target, which by default flips its sign.

    `df` is a Spark or pandas DataFrame, an Arrow table, or anything that the command line takes as INPUT.
    The options are the command line's, such as `id="key"`, `estimator="ipw"` or `max_removed="5%"`.

    >>> import pandas as pd
    >>> df = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0], "y": [1, 3, 5, -4, 0, 0, 0]})
    >>> repair(df, Query("t", "y"), Target.near(0, epsilon=0)).removed_rows["y"].tolist()
    [5]
    """
    started = time.monotonic()
    return audit(df, Claim.of(query, target, options), started)


def repair_many(
    df: object, claims: Mapping[str, Mapping[str, object]], *, jointly: bool = False, **options: object
) -> dict[str, Result]:
    """Audit several claims on one table in shared passes. Each gets the answer that `repair` gives.

    A claim is a dict of `query`, and of `target` and any other argument of `repair`. The `options` are defaults for
    all claims. With `out`, each result is saved in a folder of the claim's name, beside an index.html.
    If some claims fail, the others are finished, and `ClaimsError` carries their results.
    With `jointly`, one deletion meets every claim's target at once, and all results have its rows.

    >>> import pandas as pd
    >>> df = pd.DataFrame({"t": [1, 1, 1, 0, 0], "y": [1, -1, 5, 0, 0], "z": [-1, 2, 3, 0, 0]})
    >>> results = repair_many(df, {name: {"query": Query("t", name)} for name in "yz"})
    >>> results["y"].removed, results["z"].removed
    (1, 2)
    """
    from subcure_spark.pipeline.many import audit_many

    if not isinstance(claims, Mapping) or not claims or not all(isinstance(name, str) for name in claims):
        raise InputError("Call repair_many(df, {'name': {'query': Query(...)}, ...}), with at least one claim.")
    if not isinstance(jointly, bool):
        raise InputError(f"jointly must be True or False, not {jointly!r}.")
    check_option_names({key: value for key, value in options.items() if key not in ("query", "target")})
    makers = {name: partial(_claim, given, options) for name, given in claims.items()}
    return audit_many(df, makers, build(Output, options), jointly).results_or_error()


def _claim(given: object, defaults: Mapping[str, object]) -> Claim:
    if not isinstance(given, Mapping) or not isinstance(given.get("query", defaults.get("query")), Query):
        raise InputError("A claim is a dict with a query, such as {'query': Query('t', 'y'), 'estimator': 'ipw'}.")
    if "out" in given:
        raise InputError("`out` is one folder for all claims. Give it to repair_many, not to a claim.")
    options = {**defaults, **given}
    return Claim.of(options.pop("query"), options.pop("target", None), options)
