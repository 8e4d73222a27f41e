"""How each of the model's columns was taken, and which of its directions were dropped."""

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.linalg import whitener
from subcure_spark.estimators.interface import Fit
from subcure_spark.results.schema import Term
from subcure_spark.spec.names import listing
from subcure_spark.spec.query import Query
from subcure_spark.spec.roles import columns_by_role


def describe_terms(query: Query, encoding: Encoding, fit: Fit) -> list[Term]:
    """What result.json holds under "terms". `dropped` counts the column's coefficients that others determine."""
    dropped = _dropped(encoding, fit)
    levels = {factor.name: len(factor.levels) for factor in encoding.categorical} | {encoding.treatment: 2}
    return [
        {
            "column": name,
            "role": role.label,
            "kind": "categories" if name in levels else "number",
            "levels": levels.get(name),
            "dropped": dropped.get(name, 0),
        }
        for name, role in columns_by_role(query)
    ]


def dropped_notes(encoding: Encoding, before: Fit, after: Fit) -> list[str]:
    first, last = _dropped(encoding, before), _dropped(encoding, after)
    notes = []
    for i, column in enumerate(encoding.numeric, 1):
        if (name := column.name) in first:
            causes = encoding.confounders_in(before.basis.mixes[i]) if i in before.basis.dropped else []
            others = listing(cause for cause in causes if cause != name)
            reason = f"collinear with {others}" if others else "constant"
            notes.append(f"{name!r} was dropped from the model: it is {reason}.")
    notes += [
        f"{first[factor.name]:,} of the {len(factor.levels):,} categories of {factor.name!r} were dropped from the "
        "model: they are collinear with the categories of earlier confounders."
        for factor in encoding.categorical
        if factor.name in first
    ]
    if lost := [name for name, count in last.items() if count > first.get(name, 0)]:
        notes.append(
            f"After the deletion, the model has fewer coefficients for {listing(lost)}: a category is empty, "
            "or a column has become constant or collinear."
        )
    return notes


def _dropped(encoding: Encoding, fit: Fit) -> dict[str, int]:
    gram, numeric = fit.gram, fit.basis.numeric
    dropped = {column.name: 1 for i, column in enumerate(encoding.numeric, 1) if not gram[i, i]}
    rank = 1
    for i, factor in enumerate(encoding.categorical):
        so_far = slice(numeric.stop, factor.start + len(factor.levels))
        earlier = rank
        rank = whitener(gram[so_far, so_far]).shape[1] if i else int(np.count_nonzero(gram.diagonal()[so_far]))
        if lost := len(factor.levels) - 1 - (rank - earlier):
            dropped[factor.name] = lost
    return dropped
