"""How each of the model's columns was taken, and which of its directions were dropped."""

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.linalg import whitener
from subcure_spark.estimators.fit import Fit
from subcure_spark.results.record import Term
from subcure_spark.results.wording import rows
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import Query, columns_by_role


def describe_terms(query: Query, encoding: Encoding, fit: Fit, units: int | None) -> list[Term]:
    """What result.json holds under "terms". `dropped` counts the column's coefficients that others determine."""
    dropped = dropped_columns(encoding, fit)
    levels: dict[str, dict[str, int | None]] = {
        "labels": {encoding.treatment: len(encoding.cohorts.cohorts) if encoding.cohorts else 2},
        "either": {factor.name: len(factor.levels) for factor in encoding.categorical},
        "keys": dict(zip(encoding.fixed_effects, fit.levels.levels if fit.levels else (), strict=True)),
    }
    levels["keys"] |= dict(zip(encoding.clusters, fit.ways, strict=True))
    if encoding.unit is not None:
        levels["keys"][encoding.unit] = units
    terms: list[Term] = []
    for name, role in columns_by_role(query):
        count = levels.get(role.holds or "", {}).get(name)
        lost = dropped.get(name, 0) if role.holds == "either" else 0
        kind = "number" if count is None else "categories"
        terms.append({"column": name, "role": role.label, "kind": kind, "levels": count, "dropped": lost})
    return terms


def level_notes(query: Query, before: Fit, after: Fit) -> list[str]:
    if before.levels is None or after.levels is None:
        return []
    notes = []
    if zeros := before.levels.zero_rows:
        notes.append(
            f"Levels whose outcomes are all zero have no part in the effect or its error. They hold {rows(zeros)}."
        )
    if dropped := before.levels.dropped_rows - zeros:
        notes.append(f"Singletons: the standard error does not count {rows(dropped)} alone in a fixed effect's level.")
    for i, name in enumerate(query.fixed_effects):
        levels, singletons = before.levels.levels[i], before.levels.singletons[i]
        if singletons and not dropped:
            notes.append(
                f"{singletons:,} of the {levels:,} levels of {name!r} {'has' if singletons == 1 else 'have'} only one "
                "row. Such singletons have no part in the effect, but they count in the standard error's small-sample "
                "factor. --singletons drop leaves them out of it, as pyfixest and reghdfe do."
            )
        if emptied := levels - after.levels.levels[i]:
            notes.append(f"The deletion empties {emptied:,} of the {levels:,} levels of {name!r}.")
    return notes


def dropped_notes(encoding: Encoding, before: Fit, after: Fit) -> list[str]:
    first, last = dropped_columns(encoding, before), dropped_columns(encoding, after)
    notes = []
    for i, column in enumerate(encoding.numeric, 1):
        if (name := column.name) in first:
            causes = encoding.confounders_in(before.basis.mixes[i]) if i in before.basis.dropped else []
            others = listing(cause for cause in causes if cause != name)
            reason = f"collinear with {others}" if others else "constant"
            if encoding.fixed_effects:
                absorbed = f"absorbed by the fixed effects ({listing(encoding.fixed_effects)})"
                reason = f"{reason} and the fixed effects" if others else absorbed
            if before.gram[i, i]:
                reason = "collinear with the categories of other instruments"
            notes.append(f"{name!r} was dropped from the model: it is {reason}.")
    notes += [
        f"{first[factor.name]:,} of the {len(factor.levels):,} categories of {factor.name!r} were dropped from the "
        f"model: they are collinear with {_earlier(encoding, factor.name)}."
        for factor in encoding.categorical
        if factor.name in first
    ]
    if lost := [name for name, count in last.items() if count > first.get(name, 0)]:
        notes.append(
            f"After the deletion, the model has fewer coefficients for {listing(lost)}: a category is empty, "
            "or a column has become constant or collinear."
        )
    return notes


def _earlier(encoding: Encoding, name: str) -> str:
    fixed = "the fixed effects or " * bool(encoding.fixed_effects)
    return fixed + ("other columns" if name in encoding.instruments else "the categories of earlier confounders")


def dropped_columns(encoding: Encoding, fit: Fit) -> dict[str, int]:
    """The basis has decided on the numeric confounders. The others lose what adds no rank to those before them."""
    gram = fit.gram
    numeric = [column.name for column in encoding.numeric if column.name not in encoding.instruments]
    dropped = {name: 1 for i, name in enumerate(numeric, 1) if not gram[i, i]}
    factors = [factor.name for factor in encoding.categorical]
    instruments = sorted(encoding.instruments, key=lambda name: name not in factors)
    columns, rank = [0], 1
    for name in [*(name for name in factors if name not in instruments), *instruments]:
        if name in instruments[:1]:
            columns += range(1, 1 + len(numeric))
            rank += len(numeric) - len(dropped.keys() & numeric)
        own, earlier = encoding.columns_of(name), rank
        if columns == [0] and name in factors and not encoding.fixed_effects:  # the quick way for many categories
            rank = int(np.count_nonzero(gram.diagonal()[own]))
        else:
            rank = whitener(gram[np.ix_([*columns, *own], [*columns, *own])]).shape[1]
        columns += own
        if lost := len(own) - (name in factors) - (rank - earlier):
            dropped[name] = lost
    return dropped
