"""Which columns a term has. The rule is that of patsy and formulaic, so a coefficient means what it does there.

A term spans one piece for each subset of its labelled variables. It gets columns for the pieces that no earlier term
spans, each without the reference levels. Two pieces that differ by one variable merge, and that keeps all its levels.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

from subcure_spark.design.arms import matching_levels
from subcure_spark.engine.values import Level
from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import Variable
from subcure_spark.spec.formula import Interaction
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
        return ":".join(
            f"{item.text}[{'T.' * (not self.piece[item])}{level_text(self.levels[item])}]"
            if item.is_labelled
            else item.text
            for item in self.term
            if item in self.piece or not item.is_labelled
        )


def level_text(level: Level) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def pieces_by_term(terms: Sequence[Interaction]) -> Pieces:
    """For a model with an intercept."""
    spanned: set[frozenset[Variable]] = {frozenset()}
    found = {}
    for term in terms:
        numbers, labels = ([item for item in term if item.is_labelled == kind] for kind in (False, True))
        subsets = [subset for size in range(len(labels) + 1) for subset in combinations(labels, size)]
        fresh = [subset for subset in subsets if frozenset([*numbers, *subset]) not in spanned]
        spanned |= {frozenset([*numbers, *subset]) for subset in fresh}
        found[term] = _merged([dict.fromkeys(subset, False) for subset in fresh])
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
    for piece in pieces:
        for chosen in product(*(levels[item][not whole :] for item, whole in piece.items())):
            yield Coded(term, piece, dict(zip(piece, chosen, strict=True)))


def ordered_levels(variable: Variable, found: set[Level], declared: Sequence[object]) -> list[Level]:
    """The reference is the one that C() names, or else the first: as listed there, as `declared`, or as sorted."""
    order = [level for given in variable.order or declared for level in matching_levels(found, given)[:1]]
    if variable.order and (unlisted := sorted(found.difference(order))):
        raise InputError(f"The formula's {variable.text} leaves out some levels: {listing(unlisted)}.")
    if variable.reference is not None and len(order := matching_levels(found, variable.reference)) != 1:
        raise InputError(f"The reference of {variable.text} is not one of its levels: {listing(sorted(found))}.")
    return list(dict.fromkeys([*order[:1], *sorted(found)]))
