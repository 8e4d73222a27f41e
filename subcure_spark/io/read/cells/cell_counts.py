"""What a column of text cells holds, in a form that is small and merges in any order."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time

import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.io.read.cells.spellings import (
    BEYOND_DOUBLE,
    COMPACT_DATE,
    DATE_LIKE,
    FRACTION,
    ISO_LOCAL,
    ISO_MIDNIGHT,
    ISO_ZONED,
    PLAIN_SHAPES,
    SHAPES,
    SHAPES_OF_RULES_2,
    TELEPHONE,
    UNITS,
    WITH_UNIT,
    has_short_year,
    readings,
    undecorated,
)
from subcure_spark.io.read.cells.strings import any_of, matches, text_array, trimmed
from subcure_spark.spec.claim import RULES

MOST_EXAMPLES = 25
MOST_LABELS = 10_000
MOST_FRACTIONS = 1_000

MAY_BE_MORE_THAN_WORDS = "[^@]{0,24}([0-9\uff10-\uff19]|(?i:inf))[^@]*"
NUMBER_SHAPES = tuple(SHAPES)
DATE_SHAPES = ("date", "dmy", "mdy", "dmy or mdy", "short year")
WORD_SHAPES = ("bad date", "with unit", "word")


@dataclass
class CellCounts:
    """Every cell is in `gaps` or has one shape. `traits` counts what cuts across shapes."""

    gaps: Counter[str] = field(default_factory=Counter)
    shapes: Counter[str] = field(default_factory=Counter)
    traits: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)
    labels: Counter[str] | None = field(default_factory=Counter)  # of word shapes; None if too many
    fractions: set[str] | None = field(default_factory=set)  # those with a point; None if too many

    def count(self, *shapes: str) -> int:
        return sum(self.shapes[shape] for shape in shapes)

    def shown(self, *shapes: str) -> list[str]:
        """The alphabetically first values of these shapes."""
        return sorted({value for shape in shapes for value in self.examples.get(shape, ())})[:MOST_EXAMPLES]

    def keep(self, shape: str, values: Iterable[str]) -> None:
        self.examples[shape] = sorted({*self.examples.get(shape, ()), *values})[:MOST_EXAMPLES]

    def add(self, other: "CellCounts") -> None:
        self.gaps += other.gaps
        self.shapes += other.shapes
        self.traits += other.traits
        for shape, values in other.examples.items():
            self.keep(shape, values)
        labels = None if self.labels is None or other.labels is None else self.labels + other.labels
        self.labels = labels if labels is not None and len(labels) <= MOST_LABELS else None
        fractions = None if self.fractions is None or other.fractions is None else self.fractions | other.fractions
        self.fractions = fractions if fractions is not None and len(fractions) <= MOST_FRACTIONS else None


@dataclass(frozen=True)
class _Values:
    """Distinct cells: as written, in the form that patterns are matched against, and how often."""

    written: pa.Array
    form: pa.Array
    counts: pa.Array

    def __len__(self) -> int:
        return len(self.written)

    def where(self, mask: pa.Array) -> "_Values":
        if mask.true_count == len(self):
            return self
        written = self.written.filter(mask)
        return _Values(
            written, written if self.form is self.written else self.form.filter(mask), self.counts.filter(mask)
        )

    def split(self, mask: pa.Array) -> tuple["_Values", "_Values"]:
        return self.where(mask), self.where(pc.invert(mask))

    def total(self, mask: pa.Array | None = None) -> int:
        return pc.sum(self.counts if mask is None else self.counts.filter(mask)).as_py() or 0

    def counter(self) -> Counter[str]:
        return Counter(dict(zip(self.written.to_pylist(), self.counts.to_pylist(), strict=True)))


def profile_of(
    cells: pa.Array, gap_pattern: str, not_missing: Sequence[str], rules: int = RULES, as_labels: bool = False
) -> CellCounts:
    """`as_labels` takes every cell for a word, which is quicker."""
    profile = CellCounts()
    rest = _distinct(cells)
    if not trimmed(rest.written).equals(rest.written):
        profile.traits["padded"] = 1
        rest = _distinct(trimmed(cells))
    is_gap = pc.and_not(matches(rest.form, gap_pattern), pc.is_in(rest.form, text_array(not_missing)))
    gaps, rest = rest.split(is_gap)
    profile.gaps = gaps.counter()
    if as_labels:
        _record_words(profile, "word", rest)
        return profile
    rest, words = rest.split(matches(rest.form, MAY_BE_MORE_THAN_WORDS))
    _record_words(profile, "word", words)
    rest = _take_numbers(profile, rest, PLAIN_SHAPES, rules, decorated=False)
    if len(rest) and len(rest := _take_iso_dates(profile, rest)):
        telephones, rest = rest.split(matches(rest.form, TELEPHONE))
        _record(profile, "code", telephones)
        profile.traits["decorated"] += telephones.total()
        rest = _Values(rest.written, undecorated(rest.written), rest.counts)
        rest = _take_numbers(profile, rest, SHAPES if rules > 2 else SHAPES_OF_RULES_2, rules, decorated=True)
        _take_words(profile, _take_dates(profile, _Values(rest.written, rest.written, rest.counts)))
    return profile


def _distinct(cells: pa.Array) -> _Values:
    values, counts = pc.value_counts(cells).flatten()
    return _Values(values, values, counts)


def _record(profile: CellCounts, shape: str, values: _Values) -> None:
    if len(values):
        profile.shapes[shape] += values.total()
        first = pc.bottom_k_unstable(values.written, MOST_EXAMPLES)
        profile.keep(shape, values.written.take(first).to_pylist())


def _take_numbers(profile: CellCounts, rest: _Values, shapes: dict[str, str], rules: int, decorated: bool) -> _Values:
    for shape, pattern in shapes.items():
        if not len(rest) or not any_of(mask := matches(rest.form, pattern)):
            continue
        found, rest = rest.split(mask)
        _record(profile, shape, found)
        if shape != "comma" or rules < 3:  # decimals are no long code
            profile.traits["long"] += found.total(pc.match_substring_regex(found.form, BEYOND_DOUBLE))
        for mark, fraction in FRACTION.items() if shape not in ("whole", "code") else ():
            profile.traits[f"fraction{mark}"] += found.total(pc.match_substring_regex(found.form, fraction))
        if shape == "whole":
            digits = pc.max(pc.binary_length(pc.ascii_ltrim(found.form, "-"))).as_py()
            profile.traits[f"whole of {min(digits, 4)} digits"] = 1
        if shape in ("point", "point or group"):
            profile.add(CellCounts(fractions=set(found.form.to_pylist()) if len(found) <= MOST_FRACTIONS else None))
        if shape == "whole" and len(profile.examples[shape][0]) == len("20240131"):
            profile.traits["compact date"] += found.total(matches(found.form, COMPACT_DATE))
        if decorated:
            profile.traits["decorated"] += found.total()
            if len(signed := found.where(matches(found.written, ".*[-\u2212\u2013]")).written):
                profile.keep("trailing minus", signed.take(pc.bottom_k_unstable(signed, MOST_EXAMPLES)).to_pylist())
            for sign in UNITS + "(":
                profile.traits[sign] += found.total(pc.match_substring(found.written, sign))
    return rest


def _take_iso_dates(profile: CellCounts, rest: _Values) -> _Values:
    iso = (("day", ISO_MIDNIGHT, None), ("clock", ISO_LOCAL, None), ("zone", ISO_ZONED, "UTC"))
    for trait, pattern, zone in iso:
        found, others = rest.split(matches(rest.form, pattern))
        try:
            found.form.cast(pa.timestamp("us", zone))
        except pa.ArrowInvalid:
            continue
        _record(profile, "date", found)
        profile.traits[trait] += found.total()
        rest = others
    return rest


def _take_dates(profile: CellCounts, rest: _Values) -> _Values:
    found, rest = rest.split(matches(rest.form, DATE_LIKE))
    shapes = []
    for text, count in zip(found.form.to_pylist(), found.counts.to_pylist(), strict=True):
        moments = readings(text)
        shapes.append(_date_shape(text, moments))
        for order in moments:
            profile.traits[f"order {order}"] += count
        if moment := next(iter(moments.values()), None):
            profile.traits["zone" if moment.tzinfo else "day" if moment.time() == time() else "clock"] += count
    named = text_array(shapes)
    for shape in set(shapes) - {"bad date"}:
        _record(profile, shape, found.where(matches(named, shape)))
    _record_words(profile, "bad date", found.where(matches(named, "bad date")))
    return rest


def _date_shape(text: str, moments: dict[str, datetime]) -> str:
    if not moments:
        return "bad date"
    if "" in moments:
        return "date"
    return "short year" if has_short_year(text) else " or ".join(moments)


def _take_words(profile: CellCounts, rest: _Values) -> None:
    with_unit, words = rest.split(matches(rest.form, WITH_UNIT))
    _record_words(profile, "with unit", with_unit)
    _record_words(profile, "word", words)


def _record_words(profile: CellCounts, shape: str, values: _Values) -> None:
    if len(values):
        _record(profile, shape, values)
        profile.add(CellCounts(labels=values.counter() if len(values) <= MOST_LABELS else None))
