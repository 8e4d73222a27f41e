"""Find a text file's encoding, and turn the file into UTF-8."""

import codecs
import heapq
import re
import zlib
from collections.abc import Iterable, Sequence

import pyarrow as pa

from subcure_spark.errors import InputError

MOST_EVIDENCE = 300
_FEW_LETTERS = 5  # with no more letters beyond ASCII than this, language statistics mislead
# UTF-32 comes first, since its mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman")
_OTHER_ALPHABETS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874")
_EAST_ASIAN = ("cp932", "gb18030", "cp949", "cp950")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def keeps_ascii(encoding: str) -> bool:
    """Whether lines can be found in the bytes, and decoded one by one."""
    return not encoding.startswith(("utf-16", "utf-32", "utf-7", "iso2022")) and "\n".encode(encoding) == b"\n"


def given_encoding(name: str) -> str:
    return codecs.lookup(name).name.removesuffix("-sig")


def is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    offsets = pa.py_buffer(bytes(8) + len(data).to_bytes(8, "little"))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def evidence(lines: Iterable[bytes]) -> list[bytes]:
    """A sample of the lines that are not ASCII, which does not depend on their order."""
    unusual = {line for line in lines if not line.isascii()}
    return heapq.nsmallest(MOST_EVIDENCE, unusual, key=lambda line: (zlib.crc32(line), line))


def code_page(lines: Sequence[bytes]) -> str | None:
    """The likeliest legacy encoding of the `evidence` from a file that is not UTF-8, if one fits."""
    fields = [text for line in lines for text in re.split(rb'[,;\t"]', line) if not text.isascii()]
    if 2 * sum(map(is_utf8, fields)) >= len(fields):
        return None
    sample = b" ".join(fields)
    guesses = (_latin, _other_script) if _looks_latin(sample) else (_other_script, _latin)
    name = next(filter(None, (guess(sample) for guess in guesses)), None)
    if name is None or (name not in _EAST_ASIAN and any(map(is_utf8, lines))):
        return None  # by chance, a line of an East Asian encoding can be valid UTF-8
    return codecs.lookup(name).name


def _looks_latin(sample: bytes) -> bool:
    """Latin alphabets have a few accents among ASCII letters. The others have whole words beyond ASCII."""
    words = re.findall(rb"[\x80-\xff]{4,}|(?<![A-Za-z])[\x80-\xff]{2,}(?![A-Za-z])", sample)
    return sum(map(len, words)) < sum(byte > 127 for byte in sample) / 4


def _plausible(sample: bytes, pages: Sequence[str]) -> list[str]:
    """The code pages in which the sample reads like a language, best first."""
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        raise InputError("The text is not in UTF-8. Pass --encoding, or install charset-normalizer.") from None
    found = from_bytes(sample, cp_isolation=list(pages), threshold=0.5, enable_fallback=False)
    return [name for match in found for name in match.could_be_from_charset]


def _other_script(sample: bytes) -> str | None:
    return next(iter(_plausible(sample, _OTHER_ALPHABETS + _EAST_ASIAN)), None)


def _latin(sample: bytes) -> str | None:
    """The commonest Latin code page that reads well."""
    texts = {name: sample.decode(name, "replace") for name in _LATIN}
    fitting = [name for name, text in texts.items() if "\ufffd" not in text]
    if len({byte for byte in sample if byte > 127}) > _FEW_LETTERS:
        plausible = _plausible(sample, _LATIN)
        fitting = [name for name in fitting if name in plausible] or fitting
    return min(fitting, key=lambda name: _oddities(texts[name]), default=None)


def _oddities(text: str) -> int:
    """How many signs and capitals beyond ASCII stand inside words."""
    inside = re.findall(r"(?<=[a-z])[^\0-\x7f](?=[a-z])", text)
    return sum(not letter.islower() and letter not in "’´–—\u00a0" for letter in inside)


def to_utf8(data: bytes, given: str | None, file: str) -> tuple[bytes, str]:
    """The file in UTF-8 without a byte-order mark, and the encoding that it had."""
    encoding = given_encoding(given) if given else marked_encoding(data)
    if encoding in (None, "utf-8") and is_utf8(data):
        return data.removeprefix(codecs.BOM_UTF8), "utf-8"
    encoding = encoding or code_page(evidence(data.splitlines())) or "utf-8"
    try:
        return data.decode(encoding).encode().removeprefix(codecs.BOM_UTF8), encoding
    except UnicodeDecodeError as problem:
        line = len(re.split("\r\n|\r|\n", data[: problem.start].decode(encoding, "replace")))
        raise InputError(
            f"Line {line:,} of {file!r} has the byte 0x{data[problem.start]:02X}, which is not valid in the "
            f"encoding {encoding}. The file may mix encodings. Save it again as UTF-8, or pass --encoding."
        ) from None
    except UnicodeError as problem:
        raise InputError(f"{file!r} is not in the encoding {encoding}: {problem}. Check --encoding.") from None
