"""Turn a text file into UTF-8."""

import codecs
import re

import chardet

from subcure_spark.errors import InputError

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1258)), "mac-roman", "cp932", "gb18030", "cp949")


def encoding_of(data: bytes, given: str | None = None) -> str | None:
    """Python's name for it. None for bytes that are no text."""
    name = given or chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_UNICODE + _CODE_PAGES)["encoding"]
    return name and codecs.lookup(name).name.removesuffix("-sig").replace("ascii", "utf-8")


def to_utf8(data: bytes, given: str | None, file: str) -> tuple[bytes, str]:
    """The file in UTF-8 without a byte-order mark, and the encoding that it had."""
    if (encoding := encoding_of(data, given)) is None:
        raise InputError(f"{file!r} does not seem to be text. If it is, pass --encoding.")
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
