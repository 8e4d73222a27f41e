"""A formula in pyfixest's syntax, as its parts and their terms: `y ~ x + C(g) | firm + year | t ~ z`."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

from subcure_spark.errors import InputError
from subcure_spark.spec.expressions import QUOTED, Variable, column_variable, parse_factor

MOST_CHARACTERS = 20_000
MOST_NESTING = 40
MOST_TERMS = 2_000
MOST_FACTORS = 6  # in one interaction
MOST_FORMED_TERMS = 10_000  # before those that repeat are dropped
FORM = "Write it like y ~ t + x, y ~ t + x | firm + year, or y ~ x | firm + year | t ~ z."

Interaction = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """Terms stand in the order of their degree."""

    outcome: Variable
    terms: tuple[Interaction, ...]
    has_intercept: bool
    fixed_effects: tuple[Interaction, ...] = ()
    endogenous: Interaction = ()
    instruments: tuple[Interaction, ...] = ()
    idle_powers: tuple[str, ...] = ()  # variables that are raised to a power outside I(), which changes nothing

    @property
    def regressors(self) -> list[Variable]:
        return list(dict.fromkeys(item for term in (self.endogenous, *self.terms, *self.instruments) for item in term))

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys([self.outcome, *self.regressors, *(v for term in self.fixed_effects for v in term)]))

    def changed(self, change: Callable[[Variable], Variable]) -> "Formula":
        """With each variable changed. Factors and terms that have become the same stand once."""

        def each(*terms: Interaction) -> tuple[Interaction, ...]:
            found = [tuple(dict.fromkeys(map(change, term))) for term in terms]
            return tuple({frozenset(term): term for term in found}.values())

        return replace(
            self,
            outcome=change(self.outcome),
            terms=each(*self.terms),
            fixed_effects=each(*self.fixed_effects),
            endogenous=each(self.endogenous)[0],
            instruments=each(*self.instruments),
        )


def outside_brackets(text: str, signs: str) -> Iterator[int]:
    """Where these signs stand outside all brackets and quotes."""
    depth = 0
    for found in re.finditer(rf"{QUOTED}|[][(){{}}{re.escape(signs)}]", text):
        if found[0] in signs and not depth:
            yield found.start()
        elif found[0] in "([{" or found[0] in ")]}":
            depth += 1 if found[0] in "([{" else -1
            if depth > MOST_NESTING:
                raise InputError(f"The formula has more than {MOST_NESTING} brackets within one another.")


def _split(text: str, sign: str) -> list[str]:
    places = [-1, *outside_brackets(text, sign), len(text)]
    return [text[start + 1 : end].strip() for start, end in zip(places, places[1:], strict=False)]


def _without_brackets(text: str) -> str:
    """From y ~ x + [t ~ z] | firm, as linearmodels writes it, to y ~ x | firm | t ~ z."""
    for start in outside_brackets(text, "["):
        end = start + 1 + next(outside_brackets(text[start + 1 :], "]"), 0)
        if len(_split(inner := text[start + 1 : end], "~")) == 2:
            before, after = text[:start].rstrip(), text[end + 1 :].lstrip()
            if before.endswith("+"):
                return f"{before[:-1]} {after} | {inner}"
            return f"{before} {after[1:] if after.startswith('+') else '1 ' + after} | {inner}"
    return text


@lru_cache(maxsize=16)
def parse_formula(text: str) -> Formula:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}.")
    parts = [_split(part, "~") for part in _split(_without_brackets(text), "|")]
    if [len(part) for part in parts] not in ([2], [2, 1], [2, 2], [2, 1, 2]) or not all(map(all, parts)):
        raise InputError(f"The formula {text[:200]!r} is not complete, or has its parts out of order. {FORM}")
    outcome, *others = _terms(parts[0][0], "The formula has no outcome.").terms
    if others or len(outcome) > 1:
        raise InputError(
            f"The formula's outcome {parts[0][0]!r} is not one variable. For successes and failures, make the outcome "
            "the share of successes, and the weights the trials. Put other arithmetic in I()."
        )
    terms, has_intercept, powers = _terms(parts[0][1])
    effects = next((_terms(":".join(_split(part[0], "^"))).terms for part in parts[1:] if len(part) == 1), ())
    if len(parts) == 1 or len(parts[-1]) == 1:
        return Formula(outcome[0], terms, has_intercept, effects, idle_powers=powers)
    endogenous, *others = _terms(parts[-1][0], "The formula has instruments for nothing.").terms
    if others:
        raise InputError(f"Only one term can have instruments, not {parts[-1][0]!r}.")
    instruments, _, more = _terms(parts[-1][1], "The formula names no instrument.")
    return Formula(outcome[0], terms, has_intercept, effects, endogenous, instruments, powers + more)


class _Terms(NamedTuple):
    terms: tuple[Interaction, ...]
    has_intercept: bool
    idle_powers: tuple[str, ...]


def _terms(text: str, if_empty: str = "") -> _Terms:
    if re.search(r"(^|[\s+*:(-])\.($|[\s+*:)-])", re.sub(QUOTED, "", text)):
        raise InputError("A formula cannot have a dot for all other columns. Write out their names.")
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=set())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            nodes = [parser.get_ast(text)]
            for node in nodes:  # a long sum is too deep for recursion
                nodes += getattr(node, "args", ())
            if _terms_formed(nodes) > MOST_FORMED_TERMS:
                raise _too_many_terms()
            found = [term.factors for term in parser.get_terms(text).root]
            if len(found) > MOST_TERMS + 1:
                raise _too_many_terms()
            terms = [sum(map(_variables, factors), ()) for factors in found if list(map(str, factors)) != ["1"]]
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError, StopIteration) as problem:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", (str(problem).strip().splitlines() or [""])[0])[:200]
        raise InputError(f"The formula's part {text[:200]!r} cannot be read: {reason}") from None
    except (RecursionError, MemoryError):
        raise InputError("A term of the formula has too many operations within one another.") from None
    if any(len(term) > MOST_FACTORS for term in terms):
        raise InputError(f"The formula has an interaction of more than {MOST_FACTORS} variables.")
    if if_empty and not terms:
        raise InputError(f"{if_empty} {FORM}")
    terms.sort(key=lambda term: len(term) - sum(item.of_i == 2 for item in term) // 2)
    return _Terms(tuple(terms), len(terms) < len(found), tuple(_idle_powers(nodes)))


def _idle_powers(nodes: list[Any]) -> Iterator[str]:
    """Such as x**2 and x:x."""
    for node in nodes:
        tokens = [getattr(part, "token", None) for part in getattr(node, "args", ())]
        if len(tokens) == 2 and tokens[0] is not None:
            symbol = node.operator.symbol
            if symbol in ("**", "^") or (symbol in (":", "*") and tokens[0] == tokens[1]):
                yield tokens[0]


def _too_many_terms() -> InputError:
    return InputError(f"The formula expands to more than {MOST_TERMS:,} terms, the limit for encoded columns.")


def _terms_formed(nodes: list[Any]) -> float:
    """At most how many terms formulaic forms on its way through this tree, whose root comes first."""
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        sizes, symbol = [counts[id(part)] for part in getattr(node, "args", ())], getattr(node, "operator", None)
        count = sum(sizes) or 1.0
        if symbol is not None and len(sizes) == 2:
            if symbol.symbol in ("*", ":"):
                count = sizes[0] * sizes[1] + count * (symbol.symbol == "*")
            elif symbol.symbol in ("**", "^"):
                power = str(getattr(node.args[1], "token", ""))
                if not power.isdecimal() or not 1 <= float(power) <= MOST_FACTORS:
                    raise InputError(f"Outside I(), a formula's power must be a whole number from 1 to {MOST_FACTORS}.")
                count = sizes[0] ** int(power)
        counts[id(node)] = min(count, 1e9)
    return counts[id(nodes[0])]


def _variables(factor: Any) -> Interaction:
    method = factor.eval_method.value
    if method == "literal":
        raise InputError(f"The formula has {factor.expr} as a factor. Put arithmetic in I(), and names in `backticks`.")
    return (column_variable(factor.expr),) if method == "lookup" else parse_factor(factor.expr)
