"""From the query as it was asked to one that names a column for each role."""

from subcure_spark.design.formula.binding import BoundFormula
from subcure_spark.design.formula.expanding import Expansion, expand
from subcure_spark.engine.derived import Derived, sources_of
from subcure_spark.engine.scan import Table
from subcure_spark.errors import refuse
from subcure_spark.estimators.registry import estimator_named
from subcure_spark.spec.fits.facts import FitFacts
from subcure_spark.spec.options import METHOD_ROLES, Options, flag
from subcure_spark.spec.query import BASIC_FIELDS, Query, fields_in_use, model_columns


def refuse_unhonoured(query: Query, options: Options) -> None:
    """Nothing may ignore a role, so whatever cannot honour one refuses it by name."""
    problems = []
    for name in (name for name in fields_in_use(query) if name not in (*BASIC_FIELDS, "formula", "unit", "test")):
        if name not in estimator_named(options.estimator).roles:
            remedy = "--estimator ols" if name in estimator_named("ols").roles else "another estimator"
            problems.append(f"--estimator {options.estimator} cannot take {flag(name)}. Leave it out, or use {remedy}.")
        if name not in METHOD_ROLES.get(options.method, [name]):
            problems.append(f"--method {options.method} cannot take {flag(name)}. Use --method auto.")
        if options.cross_check:
            problems.append(f"The estimators of --cross-check cannot take {flag(name)}. Leave --cross-check out.")
    refuse(problems)


def expanded(table: Table, bound: BoundFormula, options: Options, facts: FitFacts | None) -> Expansion:
    expansion = expand(table, bound, facts)
    query, problems = expansion.query, []
    refuse_unhonoured(query, options)
    if set(sources_of([query.treatment])) & set(sources_of(query.confounders)):
        cause = "a formula whose treatment shares a column with another term"
        if options.estimator != "ols":
            problems.append(f"--estimator {options.estimator} cannot take {cause}. Use --estimator ols.")
        if options.cross_check:
            problems.append(f"The estimators of --cross-check cannot take {cause}. Leave --cross-check out.")
    computed = [name for name in model_columns(query) if isinstance(name, Derived)]
    if options.method == "amplified" and computed:
        problems.append(f"--method amplified cannot take a computed term such as {computed[0]}. Use --method auto.")
    refuse(problems)
    return expansion
