"""Bring what the input declares about its columns into the query: categories, and the codes behind labels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from subcure_spark.design.arms import matching_levels, meaning
from subcure_spark.errors import InputError
from subcure_spark.spec.names import fold, matching_columns
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.query import Query


def as_declared(query: Query, guesses: Mapping[str, Any]) -> Query:
    if declared := list(guesses.get("declared_codes", ())):
        codes = [name for name, role in Needs.of(query, None).roles(declared).items() if role == "confounder"]
        query = replace(query, categorical=[*query.categorical, *codes])
    for column in matching_columns(query.treatment, list(guesses.get("label_codes", ()))):
        query = replace(query, treated=_treated_label(column, guesses["label_codes"][column], query.treated))
    return query


def _treated_label(column: str, codes: Mapping[str, object], given: object) -> object:
    """`--treated` may be a label or its code. Without it, code 1 of 0 and 1 is treated unless the labels say so."""
    if given is None:
        says_so = set(map(meaning, codes)) == {0, 1}
        return None if says_so or set(codes.values()) != {0, 1} else next(label for label in codes if codes[label] == 1)
    if any(fold(label) == fold(str(given)) for label in codes):
        return given
    by_code, by_label = (
        [label for label in codes if meaning(codes[label]) == meaning(given)],
        matching_levels(codes, given),
    )
    if by_code and by_label and by_code != by_label:
        raise InputError(
            f"--treated {given} could mean {by_code[0]!r}, which has that code in {column!r}, or {by_label[0]!r}. "
            "Give the label."
        )
    return by_code[0] if by_code else given
