"""Spellings of missing values and of category labels."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from string import ascii_lowercase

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


def gap_pattern(extra: Sequence[str]) -> str:
    """An RE2 pattern for every spelling that may mean a missing value."""
    spellings = [_literal(spelling) for spelling in USUAL_GAPS]
    for spelling in extra:
        is_whole = re.fullmatch(r"-?\d+", spelling)
        spellings.append(_literal(spelling) + (r"([.,](00?|0{4,}))?" if is_whole else ""))
    return f"(?i:{'|'.join(spellings)}|{_NUMBER_GAPS})"


def _literal(text: str) -> str:
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)


def is_label(gap: str, extra: Sequence[str]) -> bool:
    """Whether a spelling that would be missing among numbers is a label in a text column."""
    if gap.lower() in map(str.lower, extra):
        return False
    return gap in _NAMES or re.fullmatch(_NUMBER_GAPS, gap, re.IGNORECASE) is not None


def holds_places(name: str, labels: Collection[str]) -> bool:
    """Whether NA is Namibia or North America in a column with these other labels."""
    codes = {label.upper() for label in labels}
    known = len(codes & _PLACE_CODES)
    if _PLACE_NAME.search(name):
        return 2 * known > len(codes) or bool(codes & _SALES_REGIONS)
    return (known >= 2 and known >= 0.9 * len(codes)) or bool(codes & _SALES_REGIONS)


def merges(counts: Mapping[str, int]) -> dict[str, str]:
    """For labels that differ only in case or spacing, each rarer spelling with the commonest one."""
    if len(counts) > 100 and len(counts) > 0.9 * sum(counts.values()):
        return {}  # keys, in which case matters
    groups: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for label, count in counts.items():
        groups[fold(label)][label] = count
    merged = {}
    for spellings in groups.values():
        chosen = min(spellings.items(), key=lambda item: (-item[1], len(item[0]), item[0]))[0]
        merged.update({label: chosen for label in spellings if label != chosen})
    return dict(sorted(merged.items()))
