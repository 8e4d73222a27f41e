"""The Python entry point."""

import time
from dataclasses import fields

from subcure_spark.errors import InputError
from subcure_spark.pipeline.auditing import audit
from subcure_spark.pipeline.result import Result
from subcure_spark.spec.options import Options, Output, build, refuse_unknown
from subcure_spark.spec.query import Query
from subcure_spark.spec.read_options import ReadOptions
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
    target = Target.flip_sign() if target is None else target
    if not isinstance(query, Query) or not isinstance(target, Target):
        raise InputError("Call repair(df, Query(...), Target...), such as Target.near(0, epsilon=0.01).")
    for name in (item.name for item in fields(Query)):
        if name in options or (name == "cluster_by" and "cluster" in options):
            raise InputError(f"{name} belongs to the model: give it as Query(..., {name}=...).")
    refuse_unknown(options, [Options, Output, ReadOptions], "an option of repair()")
    settings, output, reading = build(Options, options), build(Output, options), build(ReadOptions, options)
    return audit(df, query, target, settings, output, reading, started)
