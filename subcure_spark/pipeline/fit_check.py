"""Compare the first fit with the one that the query was taken from."""

from collections.abc import Iterator

from subcure_spark.problem.statement import Problem
from subcure_spark.spec.fits import FitFacts

TOLERANCE = 1e-3  # of a standard error


def fit_warnings(problem: Problem, facts: FitFacts) -> Iterator[str]:
    before = problem.before
    differences = {
        f"{problem.rows:,} rows, not {facts.rows:,}": problem.rows != facts.rows,
        f"an effect of {before.effect:.6g}, not {facts.effect:.6g}": _differs(before.effect, facts.effect, facts),
        f"a standard error of {before.error:.6g}, not {facts.error:.6g}": _differs(before.error, facts.error, facts),
    }
    if found := [words for words, differs in differences.items() if differs]:
        cause = _likely_cause(problem, facts)
        yield f"This differs from the fit that was passed in: it has {'; '.join(found)}. {cause}"


def _differs(ours: float, theirs: float, facts: FitFacts) -> bool:
    return not abs(ours - theirs) <= TOLERANCE * facts.error + 1e-12 * abs(theirs)


def _likely_cause(problem: Problem, facts: FitFacts) -> str:
    before, profile, fewer = problem.before, problem.profile, facts.rows - problem.rows
    same_effect = not _differs(before.effect, facts.effect, facts)
    if fewer < 0 and same_effect and facts.drops_singletons:
        return "Most likely pyfixest dropped the singletons, which subcure keeps. Fit with fixef_rm='none' to match."
    if fewer > 0 and fewer == profile.weightless:
        return "The fit counts the rows of weight zero, which subcure excludes."
    if 0 < fewer <= profile.rows - profile.complete:
        return (
            "Most likely the fit kept rows that subcure excludes: those with no unit or cluster, or with a missing "
            "value inside a comparison, which pandas takes for false."
        )
    if fewer:
        return "Most likely the fit was made on other rows, such as a subset. Audit the table that was fitted."
    if same_effect:
        return "Most likely the fit counts collinear columns in its small-sample factor, or has other clusters."
    return (
        "Most likely a column has changed since the fit, or has another type here. Or the fit lost digits to nearly "
        "collinear columns."
    )
