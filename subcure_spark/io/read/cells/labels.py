"""Spellings of missing values and of category labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from string import ascii_lowercase

from subcure_spark.io.read.cells.numbers import FEW_VALUES
from subcure_spark.spec.names import fold

USUAL_GAPS = ("", "na", "n/a", "null", ".", "nan", "#n/a", "<na>", "#null!", "\\n")
# These are missing among numbers and dates, but are real labels elsewhere.
_NUMBER_GAPS = r"none|-nan|nat|n\.a\.|\.[a-z]"
STATA_GAPS = tuple(f".{letter}" for letter in ascii_lowercase)  # but these are missing anywhere
_NAMES = ("Na", "Nan")

# ISO 3166 country codes by first letter, with the continents and the EU's own codes.
_PLACES = (
    "A:DEFGILMNOPQRSTUWXZ B:ABDEFGHIJLMNOQRSTVWYZ C:ACDFGHIKLMNORUVWXYZ D:EJKMOZ E:CEGHLRSTU F:IJKMOR "
    "G:ABDEFGHILMNPQRSTUWY H:KMNRTU I:DELMNOQRST J:EMOP K:EGHIMNPRWYZ L:ABCIKRSTUVY "
    "M:ACDEFGHKLMNOPQRSTUVWXYZ N:ACEFGILOPRUZ O:CM P:AEFGHKLMNRSTWY Q:A R:EOSUW S:ABCDEGHIJKLMNORSTVXYZ "
    "T:CDFGHJKLMNORTVWZ U:AGKMSYZ V:ACEGINU W:FS X:K Y:ET Z:AMW"
)
_PLACE_CODES = {group[0] + second for group in _PLACES.split() for second in group[2:]}
_SALES_REGIONS = {"EMEA", "APAC", "LATAM"}
_PLACE_NAME = re.compile(r"countr|nation|iso|cntry|ctry|continent|geo", re.IGNORECASE)
_NUMBER = r"[-+]?(\d[\d,' ]*)?[.,]?\d+(e[-+]?\d+)?"
_QUANTITY = re.compile(
    rf"[<>≤≥~≈=]* ?[$€£¥₹]? ?{_NUMBER} ?(%|[kmb]|mm|bn|[$€£¥₹]|kg|g|lbs?|cm|km|mi|ms|s|sec|min|h|hrs?|days?|years?)?\+?"
    r"|(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?|(\d+(\.\d+)? ?[dhms] ?){2,4}|pt?(\d+(\.\d+)?[dhms]t?)+"
)
_MARK = re.compile(
    r"\W+|#.*|x+|n\.?[./ ]?[adk]\.?|unk(nown)?|missing|refused|declined|tb[acd]|err(or)?|blank|(not?|don'?t) .*"
)


def gap_pattern(extra: Sequence[str]) -> str:
    """An RE2 pattern for every spelling that may mean a missing value."""
    spellings = [_literal(spelling) for spelling in USUAL_GAPS]
    for spelling in extra:
        is_whole = re.fullmatch(r"-?\d+", spelling)
        spellings.append(_literal(spelling) + (r"([.,](00?|0{4,}))?" if is_whole else ""))
    return f"(?i:{'|'.join(spellings)}|{_NUMBER_GAPS})"


def _literal(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)


def is_label(gap: str, extra: Sequence[str], rules: int) -> bool:
    """Whether a spelling that would be missing among numbers is a label in a text column."""
    if gap.lower() in map(str.lower, extra) or (gap in STATA_GAPS and rules > 1):
        return False
    return gap in _NAMES or (gap == "Null" and rules > 2) or re.fullmatch(_NUMBER_GAPS, gap, re.IGNORECASE) is not None


def holds_places(name: str, labels: Collection[str]) -> bool:
    """Whether NA is Namibia or North America in a column with these other labels."""
    codes = {label.upper() for label in labels}
    known = len(codes & _PLACE_CODES)
    if _PLACE_NAME.search(name):
        return 2 * known > len(codes) or bool(codes & _SALES_REGIONS)
    return (known >= 2 and known >= 0.9 * len(codes)) or bool(codes & _SALES_REGIONS)


def are_keys(counts: Mapping[str, int]) -> bool:
    """Nearly all are distinct."""
    return len(counts) > 100 and len(counts) > 0.9 * sum(counts.values())


def plain(label: str) -> str:
    """Without accents, wide letters, full stops, stray marks at the ends, or dashes between words."""
    with suppress(UnicodeError):  # as where a file mixes two encodings
        label = label.encode("cp1252").decode()
    letters = unicodedata.normalize("NFKD", label)
    text = fold(re.sub("(?<=[A-Za-z])[\u0300-\u036f]+|[\u200b\ufeff]", "", letters))
    text = re.sub(r"(?<=[^\W\d_])[-_ ]+(?=[^\W\d_])", " ", text)
    text = re.sub(r"[.。](?!\d)", "", text)
    return text.strip(" '\"").rstrip(" .,;:") or text


def alike(counts: Mapping[str, int], form: Callable[[str], str]) -> list[list[str]]:
    """The sets of spellings that have one form, each with the commonest first."""
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for label in sorted(counts, key=lambda label: (-counts[label], len(label), label)):
        groups[form(label)].append(label)
    return sorted(group for group in groups.values() if len(group) > 1)


def case_tells(groups: Sequence[Sequence[str]], of_keys: bool) -> bool | None:
    """Whether letter case tells these spellings apart, as in aB3x and Ab3X. It does not in words. None if unclear."""

    def is_jumbled(label: str) -> bool:
        return any(a.islower() and b.isupper() for a, b in pairwise(filter(str.isalpha, label.split()[0])))

    cased = [group for group in groups if len({" ".join(label.split()) for label in group}) > 1]
    codes = [label for group in cased for label in group if re.search(r"\d[^\W\d_]|[^\W\d_]\d", label)]
    if any(map(is_jumbled, codes)):
        return True
    are_letters = of_keys and any(len(group[0]) == 1 for group in cased)
    return None if codes or are_letters or any(sum(map(is_jumbled, group)) > 1 for group in cased) else False


def quantities(labels: Collection[str]) -> tuple[list[str], list[str]]:
    """If these labels were most likely meant as numbers: those that are amounts, and the others.

    Codes of one width, such as 01 and 02, and a few classes, such as <5 and 5+, are meant as labels.
    """
    amounts = sorted(label for label in labels if _QUANTITY.fullmatch(fold(label)))
    others, numbers = sorted(set(labels) - set(amounts)), [label for label in amounts if re.fullmatch(_NUMBER, label)]
    has_marks = len(numbers) > 1 and 0 < len(others) <= 2 and all(_MARK.fullmatch(fold(label)) for label in others)
    is_scale = len(amounts) > max(FEW_VALUES, 0.7 * len(labels))
    are_codes = any(re.fullmatch(r"0\d+", label) for label in amounts)
    return (amounts, others) if (has_marks or is_scale) and not are_codes else ([], [])
