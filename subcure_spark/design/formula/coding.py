"""Which columns a term has. The rule is that of patsy and formulaic, so a coefficient means what it does there.

A term spans one piece for each subset of its labelled variables. It gets columns for the pieces that no earlier term
spans, each without the reference levels. Two pieces that differ by one variable merge, and that keeps all its levels.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

from subcure_spark.engine.values import Level
from subcure_spark.errors import InputError
from subcure_spark.spec.coefficients import Factor
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.formula import Interaction
from subcure_spark.spec.levels import Declaration, matching_levels, meaning
from subcure_spark.spec.names import listing

Piece = dict[Variable, bool]  # whether each labelled variable keeps its reference level
Pieces = dict[Interaction, list[Piece]]
Levels = Mapping[Variable, Sequence[Level]]  # the reference first


@dataclass(frozen=True)
class Coded:
    """One column. `levels` has the level of each labelled variable in its piece."""

    term: Interaction
    piece: Piece
    levels: dict[Variable, Level]

    @property
    def name(self) -> str:
        return ":".join(self._factor(item) for item in self.term if item in self.piece or not item.is_labelled)

    def _factor(self, item: Variable) -> str:
        if not item.is_labelled:
            return item.text
        level = level_text(self.levels[item])
        return f"{item.text}::{level}" if item.of_i else f"{item.text}[{'T.' * (not self.piece[item])}{level}]"


def level_text(level: Level) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def pieces_by_term(terms: Sequence[Interaction]) -> Pieces:
    """For a model with an intercept."""
    spanned: set[frozenset[Variable]] = {frozenset()}
    found = {}
    for term in terms:
        labels = [item for item in term if item.is_labelled and item.of_i < 2]
        numbers = [item for item in term if item not in labels]
        subsets = [subset for size in range(len(labels) + 1) for subset in combinations(labels, size)]
        fresh = [subset for subset in subsets if frozenset([*numbers, *subset]) not in spanned]
        spanned |= {frozenset([*numbers, *subset]) for subset in fresh}
        paired = {item: True for item in numbers if item.is_labelled}
        found[term] = [
            {item: whole and not (item.of_i and item.reference is not None) for item, whole in (piece | paired).items()}
            for piece in _merged([dict.fromkeys(subset, False) for subset in fresh])
        ]
    return found


def _merged(pieces: list[Piece]) -> list[Piece]:
    for i, short in enumerate(pieces):
        for j, long in enumerate(pieces[i + 1 :], i + 1):
            if len(long) == len(short) + 1 and short.items() <= long.items():
                whole = long | dict.fromkeys(long.keys() - short.keys(), True)
                return _merged([*pieces[:i], *pieces[i + 1 : j], whole, *pieces[j + 1 :]])
    return pieces


def column_count(pieces: Sequence[Piece], levels: Levels) -> int:
    return sum(math.prod(len(levels[item]) - (not whole) for item, whole in piece.items()) for piece in pieces)


def coded_columns(term: Interaction, pieces: Sequence[Piece], levels: Levels) -> Iterator[Coded]:
    """Of two categorical variables in one i(), the two first levels together are the reference."""
    pair = [item for item in term if item.of_i == 2 and item.is_labelled]
    for piece in pieces:
        for chosen in product(*(levels[item][not whole :] for item, whole in piece.items())):
            column = Coded(term, piece, dict(zip(piece, chosen, strict=True)))
            if len(pair) != 2 or any(column.levels[item] != levels[item][0] for item in pair):
                yield column


def ordered_levels(
    variable: Variable, found: set[Level], declared: Declaration, fitted: Sequence[Factor]
) -> list[Level]:
    """The reference comes first. It is the one that C() names, or else the first that the fit compares with nothing."""
    order = declared.ordered(found)
    if variable.order:
        order = [
            level for given in variable.order for level in matching_levels(found, declared.held(given, variable.text))
        ]
        if unlisted := sorted(found.difference(order)):
            raise InputError(f"The formula's {variable.text} leaves out some levels: {listing(unlisted)}.")
    if (reference := variable.reference) is None:
        compared = [factor.level for factor in fitted if factor.is_contrast or variable.of_i == 1]
        taken = {meaning(declared.held(level, variable.text)) for level in compared}
        first = [level for level in order if meaning(level) not in taken][:1] or order[:1]
    else:
        first = matching_levels(found, declared.held(reference, variable.text))
        is_place = type(reference) is int and not (variable.of_i or declared.aliases or "contr." in variable.text)
        if not first and is_place and -len(order) <= int(reference) < len(order):  # as patsy takes it
            first = [order[int(reference)]]
        if len(first) != 1:
            raise InputError(f"The reference of {variable.text} is not one of its levels: {listing(order)}.")
    return list(dict.fromkeys([*first, *sorted(found)]))
