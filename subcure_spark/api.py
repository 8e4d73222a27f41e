"""The Python entry points."""

import time
from collections.abc import Mapping
from functools import partial
from numbers import Real

from typing_extensions import Unpack

from subcure_spark.errors import InputError
from subcure_spark.pipeline.auditing import audit
from subcure_spark.pipeline.claim_results import Results
from subcure_spark.pipeline.result import Result
from subcure_spark.spec.claim import Claim
from subcure_spark.spec.keywords import Keywords, check_keywords, with_keywords
from subcure_spark.spec.options import Output, build
from subcure_spark.spec.query import Query
from subcure_spark.spec.target import Target
from subcure_spark.spec.target_options import override


@with_keywords
def repair(df: object, query: Query, target: Target | float | str | None = None, **options: Unpack[Keywords]) -> Result:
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
        FragileError: `fail_below_typical` or `fail_if_fragile` was tripped. The error has the `result`.

    Examples:
        >>> import pandas as pd
        >>> df = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0], "y": [1, 3, 5, -4, 0, 0, 0]})
        >>> repair(df, Query("t", "y")).removed_rows["y"].tolist()
        [5]
        >>> repair(df, Query("t", "y"), at_most=-1).removed
        2

    Keyword Args:
        goal: The target in words. `"flip-sign"` is zero or the opposite sign, `"lose-significance"` is no longer
            significant, and `"reverse"` is significant with the opposite sign.
        alpha: The level of the two-sided test in `goal`. It is 0.05 unless given.
        at_most: The target is this value or less. A lift also takes a percentage, such as `"2%"`.
        at_least: The target is this value or more.
        epsilon: How far the effect may lie from a `target` that is a number. It may be 0.
        id: A column of unique keys. Without one, a row is known by all its values, which is slow on a wide table.
        where: A Spark SQL condition, such as `"country = 'FR'"`. Only those rows are analysed. It needs Spark.
        estimator: `"ols"`, the default, is a regression of the query's `family`. `"ipw"` and `"aipw"` weight the rows
            by their chance of treatment. `"did2s"` and `"callaway-santanna"` are for staggered adoption.
        estimand: For `"ipw"`, whose effect is estimated: all rows (`"ate"`, the default), the treated rows
            (`"att"`), or the rows that could have been in either arm (`"overlap"`).
        trim: For `"ipw"` and `"aipw"`: rows whose chance of treatment is this close to 0 or 1 get no weight.
        penalty: For `"ipw"`: the strength of a ridge penalty on the propensity model, which is scikit-learn's 1/C.
        comparison: For `"callaway-santanna"`: the controls are the units that are `"never"` treated (the default),
            or `"not-yet"` treated.
        never_treated: For `"callaway-santanna"`: the cohort that marks the units which are never treated, or
            `"none"` if each value is a period. It is 0 unless given, or unless that is a period too.
        unit: A column such as a user or a country. All rows of a unit are deleted together, and units are counted.
        mode: `"rows"`, the default, deletes any rows. `"pattern"` deletes a group that conditions describe.
        max_removed: The largest deletion to look for, such as `500` or `"5%"`. It is 50% unless given, or 20% for a
            pattern.
        pattern_columns: The columns that may describe a pattern. By default, all that are suitable.
        max_predicates: The most conditions in a pattern. It is 4 unless given.
        max_groups: Let a pattern join up to so many groups with OR. It is 1 unless given.
        equality_only: Describe a pattern with `=` alone, and not with `<=` or `>=`.
        bound: The effort spent on proving that no smaller deletion exists: `"auto"`, `"tight"` for more, or `"none"`.
        engine: Where the table is read: `"local"` in memory, or on `"spark"`. The default chooses by the input.
        seed: The seed of all random choices. The same seed gives the same answer on both engines.
        time_limit: Stop searching after so many seconds, and confirm the best deletion so far.
        cross_check: Also estimate the effect before and after with other estimators. It needs DoubleML.
        out: A folder or URI in which to save `result.json`, `removed/` and `report.html`.
        overwrite: Replace a result that is already in `out`.
        hide_rows: Leave single rows out of the report, so that it can be passed around.
        save_columns: Save only these columns of the removed rows, beside those of the model. It needs `id`.
        history: A folder, a URI or `"table:NAME"`, to which one row is appended for each audit.
        fail_below_typical: Raise `FragileError` if the deletion is at most this share of what clean data would
            need, such as `"25%"`, and is below the range of chance.
        fail_if_fragile: Raise `FragileError` if the deletion is at most this share of the table, such as `"1%"`.
        defer_gates: Raise nothing for a tripped gate. The result has `gate_tripped` in any case.
        encoding: A text file's encoding, such as `"cp1252"`. Like the next four, it is guessed unless given.
        separator: The character between a text file's fields, or its name, such as `"tab"`.
        decimal: A file's decimal mark, `"point"` or `"comma"`.
        date_order: How to read a date like 01/02/2024: `"dmy"`, `"mdy"` or `"ymd"`.
        skip_lines: How many lines stand above a file's column names.
        missing: More values that mean missing, such as `[-99, "refused"]`.
        not_missing: Text that must not be taken as missing, such as `["NA"]`.
        keep_totals: Analyse rows that look like totals as any other.
        drop_totals: Skip a file's rows whose first cell is like "Subtotal" or "North Total".
        filtered_rows: Whether to `"keep"` or `"drop"` a sheet's hidden rows.
        spellings: Whether to `"merge"` labels that differ only in letter case, accents or punctuation, or to `"keep"`
            them apart.
        numeric: Columns of numbers that could be taken for codes, such as `007`, or `2.5` beside `2.50`.
        missing_outcome: Whether to `"drop"` a row that has no outcome, or to take that as `"zero"`.
        sheet: A workbook's sheet, by name or by its number from 1.
        stata_codes: Read the codes of a Stata or SPSS file, and not their labels.
        table_version: The version of a Delta table, or the snapshot, tag or branch of an Iceberg table.
        method: The search. `"auto"` is the default, and `"exhaustive"` tries every deletion on a small table. The
            others reproduce the SubCure paper, and the keywords below are for them alone.
        update: How the estimate follows each deletion: `"exact"` (the default), `"approx"` or `"refit"`.
        sample: For `"amplified"`: a folder that `subcure sample` wrote.
        sample_share: For `"amplified"` and `"walk"`: the share of rows in the sample. It is 0.1 unless given.
        clusters: The number of k-means clusters. For clustered standard errors, use the query's `cluster_by`.
        representatives: The rows that stand for each k-means cluster. It is 2 unless given.
        draws: The rows that are drawn from each k-means cluster in one step. It is 5 unless given.
        refresh: The steps after which the rows' influence is computed again. It is 10 unless given.
        neighbors: For `"amplified"`: the similar rows that go with each chosen row. It is 100 unless given.
        walks: For `"walk"`: the most random walks. It is 1,000 unless given.
        fisher_batch: For `"ipw"` with `update="approx"`: the deleted rows for each step. It is 100 unless given.
        fisher_noise: The standard deviation of the noise in that step. It is 0 unless given.
    """
    started = time.monotonic()
    return audit(df, _claim(query, {**options, "target": target}), started)


@with_keywords
def repair_many(
    df: object,
    claims: Mapping[str, Mapping[str, object]],
    *,
    jointly: bool = False,
    query: Query | None = None,
    target: Target | float | str | None = None,
    **options: Unpack[Keywords],
) -> Results:
    """Audit several claims on one table, and share the work of reading it. Each gets the answer that `repair` gives.

    Args:
        df: The table, as for `repair`.
        claims: The claims by name. Each is a dict with a `query`, and perhaps a `target` and keywords of `repair`.
        jointly: Find one deletion that meets every claim's target at once.
        query: The model of the claims that have none of their own.
        target: The target of the claims that have none of their own.
        **options: Any keyword of `repair`, as the default for all claims. With `out`, each result is saved in a
            folder that has the claim's name, beside an `index.html`.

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
    from subcure_spark.pipeline.many import audit_many

    if not isinstance(claims, Mapping) or not claims or not all(isinstance(name, str) for name in claims):
        raise InputError("Call repair_many(df, {'name': {'query': Query(...)}, ...}), with at least one claim.")
    if not isinstance(jointly, bool):
        raise InputError(f"jointly must be True or False, not {jointly!r}.")
    check_keywords(options)
    defaults = {**options, "query": query, "target": target}
    makers = {name: partial(_with_defaults, given, defaults) for name, given in claims.items()}
    return audit_many(df, makers, build(Output, options), jointly).results_or_error()


if repair.__doc__ and repair_many.__doc__:  # so that `help` explains the keywords of both
    repair_many.__doc__ += "".join(repair.__doc__.rpartition("\n\n")[1:])


def _claim(query: object, keywords: Mapping[str, object]) -> Claim:
    target = keywords.get("target")
    is_value = isinstance(target, Real) or (isinstance(target, str) and keywords.get("epsilon") is not None)
    if not isinstance(query, Query) or not (is_value or isinstance(target, Target | None)):
        raise InputError("Call repair(df, Query(...), Target...), such as Target.near(0, epsilon=0.01).")
    check_keywords(keywords)
    return Claim.of(query, keywords)


def _with_defaults(given: object, defaults: Mapping[str, object]) -> Claim:
    if not isinstance(given, Mapping) or not isinstance(given.get("query", defaults["query"]), Query):
        raise InputError("A claim is a dict with a query, such as {'query': Query('t', 'y'), 'estimator': 'ipw'}.")
    if "out" in given:
        raise InputError("`out` is one folder for all claims. Give it to repair_many, not to a claim.")
    keywords = override(defaults, given)
    return _claim(keywords.pop("query"), keywords)
