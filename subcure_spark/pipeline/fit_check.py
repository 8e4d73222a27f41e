"""Compare the first fit with the one that the query was taken from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.scan import Block, Scan
from subcure_spark.engine.values import as_floats, kind_of, sources_of
from subcure_spark.errors import InputError
from subcure_spark.pipeline.terms import dropped_columns
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.fits import FitFacts
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import compares_means

TOLERANCE = 1e-3  # of a standard error


def compared_with_fit(problem: Problem, facts: FitFacts, guesses: Mapping[str, object]) -> Problem:
    """Refuse another effect, or another test where the target is about that. Any other difference gets a warning."""
    problem = problem.settled()
    before, is_coefficient = problem.before, not compares_means(problem.query)
    error = facts.error if is_coefficient else None
    scale = facts.error if (facts.error or 0) > 0 else before.error if is_coefficient else abs(facts.effect)
    found, rows = {}, before.counted
    if facts.rows not in (None, rows):
        found["rows"] = f"{rows:,} rows, not {facts.rows:,}"
    for name, ours, theirs in [
        ("an effect", before.coefficient, facts.effect),
        ("a standard error", before.error, error),
    ]:
        if (
            theirs is not None
            and math.isfinite(theirs)
            and not abs(ours - theirs) <= TOLERANCE * (scale or 0) + 1e-12 * abs(theirs)
        ):
            found[name] = f"{name} of {ours:.6g}, not {theirs:.6g}"
    inverses = (1 / (freedom or math.inf) for freedom in (before.freedom, facts.freedom))
    if facts.has_own_test and not math.isclose(*inverses, abs_tol=1e-4):
        found["test"] = f"{_test(before.freedom)}, not {_test(facts.freedom)}"
    if not found:
        return problem
    cause = _other_reading(facts, guesses) if "an effect" in found else ""
    cause = (
        cause
        or _other_rows(problem, (facts.rows or rows) - rows, "an effect" in found)
        or _other_numbers(problem, facts, set(found))
    )
    difference = f"This differs from the fit that was passed in: it has {'; '.join(found.values())}. {cause}"
    if "an effect" in found:
        raise InputError(f"{difference} To audit the model on this table all the same, use Query.from_formula.")
    if problem.goal.error_factor and set(found) != {"rows"}:
        raise InputError(f"{difference} To test it with subcure's errors all the same, use Query.from_formula.")
    return replace(problem, warnings=(*problem.warnings, difference))


def _other_reading(facts: FitFacts, guesses: Mapping[str, object]) -> str:
    if facts.rows is None:
        return "The fit was saved without its data, so name any weights, exposure or offset in Query.from_fit."
    if "merged_labels" in guesses:
        return "Spellings of one label were merged, which the fit kept apart. Tidy them, or pass spellings='keep'."
    if "missing" in guesses and "format" not in guesses:
        return f"Text in {listing(cast(dict, guesses['missing']))} was read as missing. Tidy it, or use not_missing."
    return ""


def _test(freedom: int | None) -> str:
    return "a normal test" if freedom is None else f"a t test with {freedom:,} degrees of freedom"


def _other_rows(problem: Problem, fewer: int, has_other_effect: bool) -> str:
    profile, levels = problem.profile, problem.before.levels
    if not fewer:
        return ""
    if levels and (fewer == levels.dropped_rows or (any(levels.singletons) and fewer < 0 and not levels.dropped_rows)):
        return f"Most likely the fit treats singletons otherwise. Try singletons={'keep' if fewer > 0 else 'drop'!r}."
    if fewer == profile.excluded["weightless"]:
        return f"The fit counts the rows of weight zero in {problem.query.weights!r}, which subcure excludes."
    if 0 < fewer <= profile.rows - profile.complete and problem.expansion:
        return (
            f"Most likely the fit kept rows that miss a value in {listing(+problem.expansion.missing)}: in a unit or "
            "cluster, or inside a comparison, which pandas takes for false. Fill those in, or fit without them."
        )
    if fewer < 0 and not problem.estimator.model.family.is_linear and not has_other_effect:
        return "Most likely the fit dropped rows for separation. They have no part in the effect."
    return "Most likely the fit was made on other rows, such as a subset. Audit the table that was fitted."


def _other_numbers(problem: Problem, facts: FitFacts, found: set[str]) -> str:
    if found != {"test"} and (changed := _changed_columns(problem, facts)):
        return f"The values of {listing(changed)} are not those that were fitted. Audit the table that was fitted."
    if "an effect" in found and problem.expansion and (unused := problem.expansion.unused_references):
        return f"No row has the fit's reference level of {listing(unused)}. Remove unused categories, and fit again."
    if "an effect" in found:
        return (
            "No column of numbers is known to have changed. Check the categories and the fixed effects, and whether "
            "the fit lost digits to nearly collinear columns."
        )
    if found == {"a standard error"} and (cause := problem.estimator.model.family.other_errors):
        return f"Most likely {cause}."
    if dropped := dropped_columns(problem.encoding, problem.before):
        return f"Most likely the fit counts the collinear columns {listing(dropped)} in its small-sample factor."
    if found == {"test"}:
        return "The fit counts its degrees of freedom otherwise, or the query sets another test."
    if isinstance(problem.query.cluster_by, tuple):
        return "These two-way errors have pyfixest's small-sample factor. statsmodels gives each way its own."
    clusters = f"the clusters of {problem.query.cluster_by!r}" if problem.query.cluster_by else "no clusters"
    return f"The fit's errors follow another convention. These are {problem.query.errors or 'hc1'}, with {clusters}."


def _moments(names: Sequence[str], analysed: Complete) -> Scan[np.ndarray]:
    """The number of analysed rows, and each column's sum and sum of squares over them."""

    def sums(block: Block) -> np.ndarray:
        values = np.array([as_floats(block[name])[block.derive(analysed)] for name in names])
        return np.array([(values**power).sum(axis=1) for power in range(3)])

    return Scan([*names, *analysed.columns], sums)


def _changed_columns(problem: Problem, facts: FitFacts) -> list[str]:
    """One pass. The fit's rows lack any singletons that it dropped, so they cannot be compared then."""
    schema, stored, levels = problem.table.schema, sources_of(problem.encoding.columns), problem.before.levels
    names = tuple(name for name in stored if name in facts.moments and kind_of(schema.field(name).type) == "number")
    if not names or (levels and levels.dropped_rows):
        return []
    counts, sums, squares = problem.table.scan(_moments(names, problem.encoding.complete), "comparing with the fit")
    means, mean_squares = np.array([facts.moments[name] for name in names]).T
    same = (np.abs(sums / counts - means) <= 1e-6 * np.sqrt(mean_squares)) & np.isclose(
        squares / counts, mean_squares, 1e-6, 0
    )
    return [name for name, is_same in zip(names, same, strict=True) if not is_same]
